"""Finding the parts of an expression that are linear in some variables.

Interval bounds treat their inputs as independent, so they can't see that `A + B` is conserved
while both terms move. They are far tighter if each linear part is one input.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxleap.model.expressions.operations import COMPARISONS, MARKERS
from jaxleap.model.expressions.tree import Call, Expr, Number, call, fold

IsVariable = Callable[[Expr], bool]


class _Term(NamedTuple):
    expression: Expr
    degree: float  # 0, 1, or more if it isn't linear with constant coefficients.
    is_timed: bool  # Whether it reads time, other than through a variable.

    @property
    def is_part(self) -> bool:
        return self.degree <= 1 and not self.is_timed


def difference(a: Expr, b: Expr) -> Expr:
    return call("add", a, call("neg", b))


def is_linear(root: Expr, is_variable: IsVariable) -> bool:
    """Whether it is a sum of constant multiples of the variables, and of any function of time."""
    return _folded(root, is_variable, lambda part: part).degree <= 1


def with_linear_parts(root: Expr, is_variable: IsVariable, replace: Callable[[Expr], Expr]) -> Expr:
    """`root` with `replace(part)` for each of its largest parts that is linear in the variables."""
    return _closed(_folded(root, is_variable, replace), replace)


def _closed(term: _Term, replace: Callable[[Expr], Expr]) -> Expr:
    return replace(term.expression) if term.is_part and term.degree else term.expression


def _folded(root: Expr, is_variable: IsVariable, replace: Callable[[Expr], Expr]) -> _Term:
    def leaf(node: Expr) -> _Term:
        return _Term(node, int(is_variable(node)), False)

    def joined(op: str, args: list[_Term]) -> _Term:
        degree, is_timed = _degree(op, args), op == "time" or any(arg.is_timed for arg in args)
        whole = _Term(Call(op, tuple(arg.expression for arg in args)), degree, is_timed)
        if whole.is_part:
            return whole
        if op == "add" and sum(arg.is_part for arg in args) > 1:
            linear = joined("add", [arg for arg in args if arg.is_part])
            args = [linear, *(arg for arg in args if not arg.is_part)]
        return whole._replace(expression=Call(op, tuple(_closed(arg, replace) for arg in args)))

    def branch(node: Call, args: list[_Term]) -> _Term:
        if is_variable(node):
            return leaf(node)
        if node.op in COMPARISONS and all(arg.degree for arg in args):
            args = [joined("add", [args[0], joined("neg", args[1:])]), leaf(Number(0.0))]
        return joined(node.op, args)

    return fold(root, leaf, branch)


def _degree(op: str, args: list[_Term]) -> float:
    degrees = [arg.degree for arg in args]
    if not any(degrees):
        return 0
    if op in ("add", "neg", *MARKERS):
        return max(degrees)
    is_scaling = op == "mul" or (op == "div" and not degrees[1])
    has_timed_factor = any(arg.is_timed and not arg.degree for arg in args)
    return sum(degrees) if is_scaling and not has_timed_factor else math.inf
