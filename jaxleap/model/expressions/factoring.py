"""Taking a shared, varying factor out of a comparison.

Interval bounds on `A / V > B / V` let the two `V` vary apart. Where A equals B they could never
decide it, however short the window. They decide `(A - B) / V > 0` at once.
"""

import operator
from collections import Counter
from collections.abc import Callable, Iterator
from functools import reduce

from jaxleap.model.expressions.operations import COMPARISONS
from jaxleap.model.expressions.tree import Call, Expr, Number, call, fold, uses_time

Factor = tuple[Expr, bool]  # And whether it divides.


def factored(root: Expr, varies: Callable[[Expr], bool] = uses_time) -> Expr:
    """`root`, with the varying factors that all the terms of a comparison share taken out of it.
    The parts that this leaves alone are the same objects as before."""

    def branch(node: Call, args: list[Expr]) -> Expr:
        if any(map(operator.is_not, args, node.args)):
            node = Call(node.op, tuple(args))
        return _factored_comparison(node, varies) if node.op in COMPARISONS else node

    return fold(root, lambda leaf: leaf, branch) if varies(root) else root


def _factored_comparison(comparison: Call, varies: Callable[[Expr], bool]) -> Call:
    left, right = comparison.args
    terms = [Counter(term) for term in (*_terms(left), *_terms(call("neg", right)))]
    if len(terms) < 2:
        return comparison
    shared = Counter(f for f in reduce(operator.and_, terms).elements() if varies(f[0]))
    if not shared:
        return comparison
    rest = call("add", *(_product(list((term - shared).elements())) for term in terms))
    return call(comparison.op, _product([(rest, False), *shared.elements()]), 0)


def _terms(root: Expr) -> Iterator[list[Factor]]:
    """The terms of a sum, each as its factors."""
    match root:
        case Call("add", args):
            for arg in args:
                yield from _terms(arg)
        case Call("neg", (arg,)):
            yield from ([(Number(-1.0), False), *term] for term in _terms(arg))
        case _ if root != Number(0.0):
            yield list(_factors(root, divides=False))


def _factors(root: Expr, divides: bool) -> Iterator[Factor]:
    match root:
        case Call("mul", args):
            for arg in args:
                yield from _factors(arg, divides)
        case Call("div", (numerator, denominator)):
            yield from _factors(numerator, divides)
            yield from _factors(denominator, not divides)
        case _:
            yield root, divides


def _product(factors: list[Factor]) -> Expr:
    product: Expr = Number(1.0)
    for factor, divides in factors:
        product = call("div" if divides else "mul", product, factor)
    return product
