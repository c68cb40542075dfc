"""Prove that a law is never negative.

Counts and time may be anything from 0 up. What can't change during a run has the file's value.
Interval arithmetic settles most laws. Where it loses the link between two terms, as in
`1 - A / (K + A)`, the sum is multiplied out.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum, auto
from functools import reduce
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from jaxleap.formats.algebra import (
    ZERO,
    Factor,
    collected,
    factors,
    negated,
    product,
    terms,
    times,
    total,
)
from jaxleap.formats.polynomials import Expander
from jaxleap.model.expressions import draws
from jaxleap.model.expressions.operations import MARKERS
from jaxleap.model.expressions.tree import LOGICAL, Call, Expr, Number, Symbol, apply, call, symbols
from jaxleap.model.values import MAX_COUNT


class Range(NamedTuple):
    """Bounds on the values that are not NaN."""

    low: float
    high: float


ANY, NON_NEGATIVE = Range(-math.inf, math.inf), Range(0.0, math.inf)
# Stands in for a parameter that is 0, since an override may switch its term on.
TINY = 1e-30

# These bound the time that a proof may take.
_MAX_SIZE = 1_000
_MAX_BRANCHINGS = 16

_INCREASING = {"exp", "floor", "ceil", "trunc", "round", "sign", "sinh", "tanh", "atan", "asinh"}
_INCREASING |= {"min", "max", "if_close", *MARKERS}
_INCREASING_FROM_ZERO = {"sqrt", "ln", "log", "log2", "log10"}
_BOUNDED = {"sin": Range(-1, 1), "cos": Range(-1, 1), "cosh": Range(1, math.inf)}
_BOUNDED |= dict.fromkeys(("acos", "acosh"), NON_NEGATIVE) | dict.fromkeys(LOGICAL, Range(0, 1))


class Sign(Enum):
    NEVER_NEGATIVE = auto()
    NEGATIVE_BY_ROUNDING = auto()  # Terms cancel, so the computed value may fall just below 0.
    UNKNOWN = auto()


class Signs:
    """What is known of the values in one model. A name that is not in `ranges` is a count."""

    def __init__(self, start: Mapping[str, float], assigned: Iterable[tuple[str, Expr]]) -> None:
        """`start` has the parameters and constant counts, and `assigned` what events set."""
        self.ranges = {name: Range(value, value or TINY) for name, value in start.items()}
        self._widen([(name, value) for name, value in assigned if name in start])

    def of(self, expression: Expr) -> Sign:
        plain = _Intervals(self.ranges)
        if plain.range_of(expression).low >= 0:
            return Sign.NEVER_NEGATIVE
        if _Algebra(plain, count()).range_of(expression).low >= 0:
            return Sign.NEGATIVE_BY_ROUNDING
        return Sign.UNKNOWN

    def range_of(self, expression: Expr) -> Range:
        return _Intervals(self.ranges).range_of(expression)

    def _widen(self, assignments: list[tuple[str, Expr]]) -> None:
        """Take in what events assign. A bound that keeps moving goes on to 0 or infinity."""
        rounds, settled = 0, False
        while not settled:
            rounds, settled = rounds + 1, True
            for name, value in assignments:
                old = self.ranges[name]
                low, high = _hull([old, self.range_of(value)])
                if rounds > 2:
                    low = low if low == old.low else 0.0 if low >= 0 else -math.inf
                    high = high if high == old.high else 0.0 if high <= 0 else math.inf
                self.ranges[name] = Range(low, high)
                settled &= self.ranges[name] == old


class _Intervals:
    def __init__(self, ranges: Mapping[str, Range]) -> None:
        self.ranges = ranges
        self._done: dict[int, tuple[Call, Range]] = {}  # Holding a node keeps its id its own.

    def range_of(self, node: Expr) -> Range:
        if isinstance(node, Symbol):
            return self.ranges.get(node.name, NON_NEGATIVE)
        if isinstance(node, Number):
            # A piecewise law with no `otherwise` is NaN there, which is not negative.
            return NON_NEGATIVE if math.isnan(node.value) else Range(node.value, node.value)
        if id(node) not in self._done:
            self._done[id(node)] = node, self.of_call(node)
        return self._done[id(node)][1]

    def of_call(self, node: Call) -> Range:
        if node.op == "if":
            return _hull(map(self.range_of, node.args[1:]))
        return _operation(node, list(map(self.range_of, node.args)))


class _Algebra(_Intervals):
    """Tighter and slower. `facts` are known not to be negative, as within a branch."""

    def __init__(
        self, plain: _Intervals, branchings: Iterator[int], facts: tuple[Expr, ...] = ()
    ) -> None:
        super().__init__(plain.ranges)
        self.plain, self.branchings, self.facts = plain, branchings, facts
        self.expand = Expander(plain.range_of).expand

    def of_call(self, node: Call) -> Range:
        if not _has_both_signs(self.plain.range_of(node)):
            return self.plain.range_of(node)
        found = super().of_call(node)
        if not _has_both_signs(found) or node.size > _MAX_SIZE:
            return found
        if node.op == "if":
            return _overlap(found, self.of_branches(*node.args))
        if node.op in ("mul", "div"):
            return _overlap(found, self.of_factors(collected(factors(node))))
        if node.op == "add" and self.is_non_negative(node):
            return Range(0.0, found.high)
        if node.op == "add" and self.is_non_negative(negated(node)):
            return Range(found.low, 0.0)
        return found

    def of_branches(self, test: Expr, yes: Expr, no: Expr) -> Range:
        if next(self.branchings) >= _MAX_BRANCHINGS:
            return ANY
        cases = [(yes, _facts(test, True)), (no, _facts(test, False))]
        return _hull(
            _Algebra(self.plain, self.branchings, (*self.facts, *facts)).range_of(branch)
            for branch, facts in cases
        )

    def of_factors(self, parts: list[Factor]) -> Range:
        """Factors that read the same count are taken together."""
        groups: dict[tuple[str, ...], list[Factor]] = {}
        for base, power in parts:
            counts = tuple(name for name in symbols(base) if name not in self.ranges)
            groups.setdefault(counts, []).append((base, power))
        ranges = [self.of_group(group, counts) for counts, group in groups.items()]
        return _overlap(reduce(_product, ranges, Range(1.0, 1.0)), self.of_switched(parts))

    def of_group(self, group: list[Factor], counts: tuple[str, ...]) -> Range:
        """A count is whole, so it never lies between the roots of `A * (A - 1)`."""
        found = reduce(_product, (_power(self.range_of(b), Range(p, p)) for b, p in group))
        if len(counts) != 1 or len(group) == 1 or not _has_both_signs(found):
            return found
        roots = (line.root() for base, _ in group if (line := self.expand(base)))
        ends = sorted({0, *(round(root) for root in roots if 0 < root < MAX_COUNT)})
        cases = [Range(end, end) for end in ends]
        cases += [Range(a + 1, b - 1) for a, b in pairwise([*ends, math.inf]) if b - a > 1]
        ranges = (_Intervals({**self.ranges, counts[0]: case}) for case in cases)
        return _overlap(found, _hull(one.range_of(product(group)) for one in ranges))

    def of_switched(self, parts: list[Factor]) -> Range:
        """A switch among the factors, as in `(A - B) * (A > B)`, tells about the others."""
        for i, part in enumerate(parts):
            rest = product(parts[:i] + parts[i + 1 :])
            match part:
                case (Call("if", (test, yes, no)), 1):
                    return self.of_branches(test, times(yes, rest), times(no, rest))
                case (Call(op) as test, 1) if op in LOGICAL:
                    return self.of_branches(test, rest, ZERO)
        return ANY

    def is_non_negative(self, expression: Expr) -> bool:
        found = self.expand(expression)
        if found is not None and found.is_non_negative():
            return True
        facts = filter(None, map(self.expand, self.facts))
        if found is not None and any(map(found.follows_from, facts)):
            return True
        return self.outweighs_root(expression)

    def outweighs_root(self, expression: Expr) -> bool:
        """Whether it is `u - sqrt(v)` with `u^2 >= v`, as where a quadratic has been solved."""
        parts = terms(expression)
        roots = [(i, v) for i, part in enumerate(parts) if (v := self.under_minus_root(part))]
        if len(roots) != 1:
            return False
        place, radicand = roots[0]
        rest = total(parts[:place] + parts[place + 1 :])
        excess = self.expand(call("add", call("pow", rest, 2), call("neg", radicand)))
        return excess is not None and excess.is_non_negative() and self.range_of(rest).low >= 0

    def under_minus_root(self, term: Expr) -> Expr | None:
        match term:
            case Call("mul", (Number(-1.0), Call("sqrt", (inner,)))):
                return inner
            case Call("mul", (Number(-1.0), Call("pow", (inner, exponent)))):
                return inner if self.range_of(exponent) == (0.5, 0.5) else None
        return None


def _facts(test: Expr, holds: bool) -> list[Expr]:
    """What is not negative, given that `test` holds or fails."""
    match test:
        case Call("not", (inner,)):
            return _facts(inner, not holds)
        case Call("and" | "or" as op, args) if holds == (op == "and"):
            return [fact for arg in args for fact in _facts(arg, holds)]
        case Call("gt" | "ge" | "lt" | "le" as op, (a, b)):
            above, below = (a, b) if holds == (op in ("gt", "ge")) else (b, a)
            return [call("add", above, call("neg", below))]
    return []


def _has_both_signs(found: Range) -> bool:
    return found.low < 0 < found.high


def _operation(node: Call, args: list[Range]) -> Range:
    def at(*values: float) -> float:
        with np.errstate(all="ignore"):
            return float(apply(node, [np.asarray(value, float) for value in values], np))

    if draws.is_draw(node.op):
        return _support(node.op, args)
    if node.op in _ARITHMETIC:
        return _ARITHMETIC[node.op](*args)
    if node.op not in LOGICAL and all(low == high for low, high in args):
        return _spanning(at(*(low for low, _ in args)))
    if node.op in _INCREASING:
        return _spanning(at(*(low for low, _ in args)), at(*(high for _, high in args)))
    if node.op in _INCREASING_FROM_ZERO:
        return _spanning(at(max(args[0].low, 0)), at(args[0].high))
    if node.op in ("gamma", "factorial", "rem", "mod"):
        return NON_NEGATIVE if args[node.op == "mod"].low >= 0 else ANY
    return _BOUNDED.get(node.op, ANY)


def _support(op: str, args: list[Range]) -> Range:
    name, own, bounds = draws.parts(op, args, Range(0.0, 0.0))
    if name == "uniform":
        return _hull(own)
    whole = ANY if name in ("normal", "cauchy", "laplace") else NON_NEGATIVE
    return whole if bounds is None else _overlap(whole, _hull(bounds))


def _spanning(*values: float) -> Range:
    return ANY if any(map(math.isnan, values)) else Range(min(values), max(values))


def _hull(ranges: Iterable[Range]) -> Range:
    return _spanning(*(end for one in ranges for end in one))


def _overlap(a: Range, b: Range) -> Range:
    return Range(max(a.low, b.low), min(a.high, b.high))


def _sum(*args: Range) -> Range:
    return _spanning(sum(low for low, _ in args), sum(high for _, high in args))


def _product(a: Range, b: Range) -> Range:
    return _spanning(*(x * y if x and y else 0.0 for x in a for y in b))


def _quotient(a: Range, b: Range) -> Range:
    if b.low > 0 and math.isfinite(b.high):
        return _spanning(*(x / y for x in a for y in b))
    return _product(a, _power(b, Range(-1, -1)))


def _magnitude(a: Range) -> Range:
    return Range(max(a.low, -a.high, 0.0), max(a.high, -a.low))


def _power(base: Range, exponent: Range) -> Range:
    is_fixed = exponent.low == exponent.high
    if is_fixed and exponent.low % 2 == 1 and base.low < 0:
        negative = _power(Range(max(-base.high, 0.0), -base.low), exponent)
        positive = [_power(Range(0.0, base.high), exponent)] if base.high > 0 else []
        return _hull([Range(-negative.high, -negative.low), *positive])
    if base.low < 0 and not is_fixed:
        return ANY
    with np.errstate(all="ignore"):
        return _spanning(
            *(float(np.power(abs(x), float(y))) for x in _magnitude(base) for y in exponent)
        )


_ARITHMETIC: dict[str, Callable[..., Range]] = {
    "time": lambda: NON_NEGATIVE,
    "add": _sum,
    "mul": lambda *args: reduce(_product, args),
    "div": _quotient,
    "pow": _power,
    "neg": lambda a: Range(-a.high, -a.low),
    "abs": _magnitude,
}
