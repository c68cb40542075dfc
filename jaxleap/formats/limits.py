"""Give a law a value where it is 0/0 only because a count is 0.

The rate equations never reach 0 from a positive amount, but counts do, and a trace may start
there. So `X * ln(K / X)` is an ordinary law, and takes its limit.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from jaxleap.formats.algebra import ZERO
from jaxleap.formats.probe import Probe, Values
from jaxleap.formats.signs import Signs
from jaxleap.model.expressions.tree import (
    TIME,
    Call,
    Expr,
    Number,
    Symbol,
    call,
    nodes,
    substitute,
    symbols,
    uses_time,
)

_NEAR_ZERO = 1e-12  # Molecules. The law's value there stands for its limit.


class _Gap(NamedTuple):
    """The law is NaN where `divisor` is 0 for want of `counts`, at `time` if not always."""

    divisor: Expr
    counts: list[str]
    time: float
    has_limit: bool  # It tends to one value other than 0, from two directions.


def with_limits(law: Expr, present: Collection[str], signs: Signs, probe: Probe) -> Expr:
    """The law, guarded if it needs to be. It is used only where the `present` counts are not 0.

    Where it has no single limit, as `A / (A + B)` has none, it is 0.
    """
    gaps = [
        gap
        for divisor in dict.fromkeys(_divisors(law, signs))
        if (gap := _gap(law, divisor, present, probe))
    ]
    if not gaps:
        return law
    nonzero = [
        call("add", call("abs", gap.divisor), call("min", *map(Symbol, gap.counts))) for gap in gaps
    ]
    # A test that read time would leave no bounds on the law over a window.
    test = call("if", call("min", *nonzero), 0, substitute(law, {}, time=Number(gaps[0].time)))
    return call("limit", law, _value(law, gaps), test)


def _value(law: Expr, gaps: list[_Gap]) -> Expr:
    nudged = {name: call("max", Symbol(name), _NEAR_ZERO) for gap in gaps for name in gap.counts}
    if any(gap.has_limit for gap in gaps):
        return substitute(law, nudged)
    if not uses_time(law):
        return ZERO
    # At other times the law may have a value. Nudging only its divisors keeps that.
    divisors = {gap.divisor for gap in gaps}

    def nudge(node: Expr) -> Expr:
        if node in divisors:
            return substitute(node, nudged)
        return Call(node.op, tuple(map(nudge, node.args))) if isinstance(node, Call) else node

    return nudge(law)


def _divisors(law: Expr, signs: Signs) -> Iterator[Expr]:
    """The parts that may be 0, and then make something infinite."""
    for node in nodes(law):
        match node:
            case Call("div", (_, part)) | Call("ln" | "log" | "log2" | "log10", (part,)):
                pass
            case Call("pow", (part, exponent)) if signs.range_of(exponent).low < 0:
                pass
            case _:
                continue
        low, high = signs.range_of(part)
        if low <= 0 <= high:
            yield part


def _gap(law: Expr, divisor: Expr, present: Collection[str], probe: Probe) -> _Gap | None:
    """Try the law as the divisor's counts go to 0. A gap is where only that makes it NaN."""
    counts = [n for n in symbols(divisor) if n not in probe.params and n not in present]

    def at(expression: Expr, size: float, skew: float = 1.0) -> Values:
        small = {name: size * skew ** (i % 8) for i, name in enumerate(counts)}
        return probe.values(expression, dict.fromkeys(present, 1.0) | small)

    near = at(law, _NEAR_ZERO)
    undefined = (at(divisor, 0.0) == 0) & np.isnan(at(law, 0.0)) & ~np.isnan(near)
    if not undefined.any():
        return None
    agrees = (near != 0) & np.isclose(near, at(law, 10 * _NEAR_ZERO, skew=2.0), rtol=1e-3, atol=0)
    time = float(at(TIME, 0.0)[undefined][0])
    return _Gap(divisor, counts, time, has_limit=bool((undefined & agrees).any()))
