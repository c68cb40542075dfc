"""Take products and sums apart, and put them together without clutter."""

import math
from collections.abc import Iterable

import numpy as np

from jaxleap.model.expressions.tree import Call, Expr, Number, call

ZERO, ONE = Number(0.0), Number(1.0)
Factor = tuple[Expr, int]  # A base and its power.


def factors(expression: Expr, power: int = 1) -> list[Factor]:
    match expression:
        case Call("mul", args):
            return [factor for arg in args for factor in factors(arg, power)]
        case Call("div", (above, below)):
            return factors(above, power) + factors(below, -power)
        case Call("neg", (inner,)):
            return [(Number(-1.0), power), *factors(inner, power)]
        case Call("pow", (base, Number(exponent))) if exponent * power in range(-16, 17):
            if exponent == int(exponent):
                return factors(base, power * int(exponent))
    return [(expression, power)]


def collected(parts: Iterable[Factor]) -> list[Factor]:
    """Equal bases merged, so that a compartment's size above and below the line cancels."""
    powers: dict[Expr, int] = {}
    for base, power in parts:
        powers[base] = powers.get(base, 0) + power
    return [(base, power) for base, power in powers.items() if power]


def product(parts: Iterable[Factor]) -> Expr:
    coefficient = np.float64(1)
    above: list[Expr] = []
    below: list[Expr] = []
    for base, power in parts:
        if isinstance(base, Number):
            with np.errstate(all="ignore"):
                coefficient *= np.float64(base.value) ** power
        else:
            raised = base if abs(power) == 1 else call("pow", base, abs(power))
            (above if power > 0 else below).append(raised)
    return over(times(Number(float(coefficient)), *above), times(*below))


def times(*parts: Expr) -> Expr:
    coefficient = math.prod((part.value for part in parts if isinstance(part, Number)), start=1.0)
    rest = [part for part in parts if not isinstance(part, Number)]
    kept = rest if coefficient == 1 and rest else [Number(coefficient), *rest]
    return kept[0] if len(kept) == 1 else call("mul", *kept)


def over(above: Expr, below: Expr) -> Expr:
    return above if below == ONE else call("div", above, below)


def negated(expression: Expr) -> Expr:
    return product([(Number(-1.0), 1), *factors(expression)])


def terms(expression: Expr) -> list[Expr]:
    match expression:
        case Call("add", args):
            return [term for arg in args for term in terms(arg)]
        case Call("neg", (inner,)):
            return [negated(term) for term in terms(inner)]
    return [expression]


def total(parts: Iterable[Expr]) -> Expr:
    kept = [part for part in parts if part != ZERO]
    return call("add", *kept) if len(kept) > 1 else kept[0] if kept else ZERO
