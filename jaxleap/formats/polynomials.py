"""Multiply an expression out into a ratio of polynomials, so that its terms can cancel."""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from jaxleap.model.expressions.tree import Call, Expr, Number

# Coefficients by monomial. A monomial lists its variables by number, each as often as its power.
Polynomial = dict[tuple[int, ...], float]

MAX_PRODUCTS = 2_000
_ROUNDING = 1e-13
_ONE: Polynomial = {(): 1.0}


class Fraction(NamedTuple):
    """No variable in it is ever negative."""

    above: Polynomial
    below: Polynomial

    def is_non_negative(self) -> bool:
        return _has_no_minus(self.above) and _has_no_minus(self.below)

    def root(self) -> float:
        """Where a straight line is 0. NaN for anything else."""
        slopes = [c for m, c in self.above.items() if m]
        is_line = len(slopes) == 1 and max(map(len, self.above)) == 1
        return -self.above.get((), 0.0) / slopes[0] if is_line and slopes[0] else math.nan

    def follows_from(self, fact: "Fraction") -> bool:
        """Whether it is never negative where `fact` is not."""
        if not _has_no_minus(self.below) or not _has_no_minus(fact.below):
            return False
        shared = [m for m, c in self.above.items() if c < 0 and fact.above.get(m, 0) < 0]
        weight = max((self.above[m] / fact.above[m] for m in shared), default=0.0)
        return _has_no_minus(_plus(self.above, _times({(): -weight}, fact.above)))


class Expander:
    """Whatever is not arithmetic becomes a variable, or a number if `bounds` leave it one value."""

    def __init__(self, bounds: Callable[[Expr], tuple[float, float]]) -> None:
        self._bounds = bounds
        self._variables: dict[Expr, int] = {}

    def expand(self, expression: Expr) -> Fraction | None:
        """None if it is too long, or has a part of unknown sign that can't be taken apart."""
        try:
            return self._fraction(expression)
        except ArithmeticError:
            return None

    def _fraction(self, node: Expr) -> Fraction:
        low, high = self._bounds(node)
        if low == high:
            return Fraction({(): low} if low else {}, _ONE)
        match node:
            case Call("add", args):
                return reduce(_sum, map(self._fraction, args))
            case Call("mul", args):
                return reduce(_product, map(self._fraction, args))
            case Call("neg", (inner,)):
                return _product(Fraction({(): -1.0}, _ONE), self._fraction(inner))
            case Call("div", (above, below)):
                return _product(self._fraction(above), _inverse(self._fraction(below)))
            case Call("pow", (base, Number(2.0 | 3.0 | 4.0 as power))):
                return reduce(_product, [self._fraction(base)] * int(power))
        if low < 0:
            raise ArithmeticError
        return Fraction({(self._variables.setdefault(node, len(self._variables)),): 1.0}, _ONE)


def _sum(a: Fraction, b: Fraction) -> Fraction:
    if a.below == b.below:
        return Fraction(_plus(a.above, b.above), a.below)
    above = _plus(_times(a.above, b.below), _times(b.above, a.below))
    return Fraction(above, _times(a.below, b.below))


def _product(a: Fraction, b: Fraction) -> Fraction:
    return Fraction(_times(a.above, b.above), _times(a.below, b.below))


def _inverse(a: Fraction) -> Fraction:
    if list(a.above) == [()]:
        return Fraction(_times({(): 1 / a.above[()]}, a.below), _ONE)
    return Fraction(a.below, a.above)


def _plus(a: Polynomial, b: Polynomial) -> Polynomial:
    sums = {**a, **{m: a.get(m, 0.0) + c for m, c in b.items()}}
    return {m: c for m, c in sums.items() if not abs(c) < _ROUNDING * abs(a.get(m, 0.0))}


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    if len(a) * len(b) > MAX_PRODUCTS:
        raise ArithmeticError
    rows = ({tuple(sorted(m + n)): c * d for n, d in b.items()} for m, c in a.items())
    if any(not c * d for c in a.values() for d in b.values() if c and d):
        raise ArithmeticError  # A term has underflowed, and its sign with it.
    return reduce(_plus, rows, {})


def _has_no_minus(polynomial: Polynomial) -> bool:
    return all(c >= 0 for c in polynomial.values())
