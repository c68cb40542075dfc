"""Expression trees: what strings and model files are turned into."""

from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from jaxleap.errors import ModelError, suggestion
from jaxleap.model.expressions.operations import COMPARISONS, OPERATIONS
from jaxleap.xla import rounding

MAX_DEPTH = 200
MAX_SIZE = 1_000_000

LOGICAL = (*COMPARISONS, "and", "or", "not", "xor")
STEPWISE = (*LOGICAL, "floor", "ceil", "trunc", "round", "sign")
_JUMPS = (*STEPWISE, "mod", "rem", "factorial")
_LOGARITHMS = {"log2": 2.0, "log10": 10.0}


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Symbol:
    """A species, parameter or observable. Files may give it a name that is no identifier."""

    name: str


@dataclass(frozen=True)
class Call:
    """One of `OPERATIONS`, or `time`. Truth is 1 and falsehood 0."""

    op: str
    args: tuple["Expr", ...]
    depth: int = field(init=False, repr=False, compare=False)
    size: int = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        _check_call(self.op, len(self.args))
        calls = [arg for arg in self.args if isinstance(arg, Call)]
        object.__setattr__(self, "depth", 1 + max((arg.depth for arg in calls), default=0))
        object.__setattr__(self, "size", len(self.args) + sum(arg.size for arg in calls))
        if self.depth > MAX_DEPTH or self.size > MAX_SIZE:
            raise too_large()


Expr = Number | Symbol | Call


def too_large() -> ModelError:
    return ModelError(
        f"An expression is nested over {MAX_DEPTH} deep, or has over {MAX_SIZE:,} terms once its "
        "definitions are written out. Simplify it."
    )


def _check_call(op: str, given: int) -> None:
    if op != "time" and op not in OPERATIONS:
        raise ModelError(f"Unknown function {op!r}. {suggestion(op, OPERATIONS)}")
    arity = 0 if op == "time" else OPERATIONS[op].arity
    if given != arity and (arity is not None or given == 0):
        wanted = "at least 1" if arity is None else arity
        raise ModelError(f"The function {op!r} takes {wanted} argument(s), but got {given}.")


TIME = Call("time", ())


def call(op: str, *args: Expr | float) -> Call:
    return Call(op, tuple(arg if isinstance(arg, Expr) else Number(float(arg)) for arg in args))


def nodes(*roots: Expr) -> Iterator[Expr]:
    """Every node, in reading order. One that is shared comes once."""
    seen, stack = set(), list(reversed(roots))
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            stack.extend(reversed(node.args) if isinstance(node, Call) else ())


def symbols(*roots: Expr) -> list[str]:
    return list(dict.fromkeys(node.name for node in nodes(*roots) if isinstance(node, Symbol)))


def uses_time(*roots: Expr) -> bool:
    return any(isinstance(node, Call) and node.op == "time" for node in nodes(*roots))


def fold(root: Expr, leaf: Callable[[Any], Any], branch: Callable[[Call, list], Any]) -> Any:
    """Reduce a tree from its leaves up, visiting a shared node once."""
    done: dict[int, Any] = {}

    def visit(node: Expr) -> Any:
        if not isinstance(node, Call):
            return leaf(node)
        if id(node) not in done:
            done[id(node)] = branch(node, list(map(visit, node.args)))
        return done[id(node)]

    return visit(root)


def substitute(root: Expr, replacements: Mapping[str, Expr], time: Expr = TIME) -> Expr:
    """Replace symbols, and time. The replacements are not themselves searched."""
    return fold(
        root,
        lambda leaf: replacements.get(leaf.name, leaf) if isinstance(leaf, Symbol) else leaf,
        lambda node, args: time if node.op == "time" else Call(node.op, tuple(args)),
    )


def evaluate(
    root: Expr, values: Mapping[str, Any], t: Any = 0.0, xp: Any = np, exactly: bool = False
) -> Any:
    """The value under NumPy or `jax.numpy`, in the floating-point type of `t`.

    Under JAX, whatever feeds a comparison, a rounding or a difference rounds as in NumPy. With
    `exactly`, so does the rest.
    """
    t = xp.asarray(t)
    delicate = set() if xp is np else {id(n) for n in nodes(*([root] if exactly else _sharp(root)))}

    def leaf(node: Number | Symbol) -> Any:
        return xp.asarray(node.value if isinstance(node, Number) else values[node.name], t.dtype)

    def branch(node: Call, args: list) -> Any:
        if node.op == "time":
            return t
        return _apply_exactly(node, args, xp) if id(node) in delicate else apply(node, args, xp)

    with np.errstate(all="ignore"):
        return fold(root, leaf, branch)


def apply(node: Call, args: list, xp: Any) -> Any:
    """The operation at `node`, on the values of its arguments."""
    power = node.args[-1]
    if node.op == "pow" and isinstance(power, Number) and power.value in range(-16, 17):
        return args[0] ** int(power.value)  # Multiplications are far cheaper than `pow`.
    return xp.asarray(OPERATIONS[node.op].apply(xp, *args), args[0].dtype)


def _apply_exactly(node: Call, args: list, xp: Any) -> Any:
    if node.op in ("add", "mul"):
        return reduce(lambda a, b: rounding.rounded(apply(node, [a, b], xp)), args)
    value = rounding.divide(*args) if node.op == "div" else apply(node, args, xp)
    if node.op in _LOGARITHMS:
        return rounding.whole_logarithm(value, _LOGARITHMS[node.op], args[0])
    return value if node.op in (*STEPWISE, "neg", "if") else rounding.rounded(value)


def hoist_constants(
    roots: list[Expr], constant: Container[str]
) -> tuple[list[Expr], dict[str, Expr]]:
    """`roots` with a new symbol for each largest part that reads only `constant` names, and those
    parts by name. One that must round like the rest of its comparison or difference stays."""
    delicate = {id(node) for root in roots for node in nodes(*_sharp(root))}
    names: dict[Expr, str] = {}

    def hoisted(node: Expr, is_constant: bool) -> Expr:
        if is_constant and isinstance(node, Call) and id(node) not in delicate and symbols(node):
            return Symbol(names.setdefault(node, f"#{len(names)}"))
        return node

    def branch(node: Call, args: list[tuple[Expr, bool]]) -> tuple[Expr, bool]:
        if node.op != "time" and all(is_constant for _, is_constant in args):
            return node, True
        is_fixed = node.op == "time" or id(node) in delicate
        return node if is_fixed else Call(node.op, tuple(hoisted(*arg) for arg in args)), False

    def leaf(node: Number | Symbol) -> tuple[Expr, bool]:
        return node, isinstance(node, Number) or node.name in constant

    rewritten = [hoisted(*fold(root, leaf, branch)) for root in roots]
    return rewritten, {name: part for part, name in names.items()}


def _sharp(root: Expr) -> Iterator[Expr]:
    """The parts whose last bit can decide a jump, or the sign of a propensity."""
    for node in nodes(root):
        if isinstance(node, Call) and node.op == "if":
            yield node.args[0]
        elif isinstance(node, Call) and (node.op in _JUMPS or _is_difference(node)):
            yield node


def _is_difference(node: Call) -> bool:
    return node.op == "add" and any(map(_is_negated, node.args))


def _is_negated(term: Expr) -> bool:
    if isinstance(term, Call):
        return term.op == "neg" or (term.op in ("mul", "div") and _is_negated(term.args[0]))
    return isinstance(term, Number) and term.value < 0
