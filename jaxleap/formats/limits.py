"""Give a law a value where it is 0/0 only because a count is 0.

The rate equations never reach 0 from a positive amount, but counts do, and a trace may start
there. So `X * ln(K / X)` is an ordinary law, and takes its limit.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from jaxleap.formats.algebra import ZERO
from jaxleap.formats.probe import Probe, Values
from jaxleap.formats.signs import Signs
from jaxleap.model.expression import Call, Expr, Symbol, call, nodes, substitute, symbols

_NEAR_ZERO = 1e-12  # Molecules. The law's value there stands for its limit.


def with_limits(law: Expr, present: Collection[str], signs: Signs, probe: Probe) -> Expr:
    """The law, guarded if it needs to be. It is used only where the `present` counts are not 0.

    Where it has no single limit, as `A / (A + B)` has none, it is 0.
    """
    zero_tests: list[Expr] = []
    vanishing: dict[str, None] = {}
    has_limit = False
    for divisor in dict.fromkeys(_divisors(law, signs)):
        counts = [n for n in symbols(divisor) if n not in probe.params and n not in present]
        approach = _Approach(probe, counts, dict.fromkeys(present, 1.0))
        if counts and (undefined := approach.undefined(law, divisor)).any():
            least = call("min", *map(Symbol, counts))
            zero_tests.append(call("add", call("abs", divisor), least))
            vanishing |= dict.fromkeys(counts)
            has_limit |= bool((undefined & approach.has_limit(law)).any())
    if not zero_tests:
        return law
    nudged = {name: call("max", Symbol(name), _NEAR_ZERO) for name in vanishing}
    value = substitute(law, nudged) if has_limit else ZERO
    return call("limit", law, value, call("min", *zero_tests))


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


@dataclass(frozen=True)
class _Approach:
    """The probe's states, as `counts` go to 0."""

    probe: Probe
    counts: list[str]
    others: dict[str, float]

    def undefined(self, law: Expr, divisor: Expr) -> Bool[np.ndarray, " states"]:
        """Where the law is NaN without the counts, but not with a trace of each."""
        is_nan = (self._values(divisor, 0.0) == 0) & np.isnan(self._values(law, 0.0))
        return is_nan & ~np.isnan(self._values(law, _NEAR_ZERO))

    def has_limit(self, law: Expr) -> Bool[np.ndarray, " states"]:
        """Where it tends to one value other than 0, from two directions."""
        near, far = self._values(law, _NEAR_ZERO), self._values(law, 10 * _NEAR_ZERO, skew=2.0)
        return (near != 0) & np.isclose(near, far, rtol=1e-3, atol=0)

    def _values(self, expression: Expr, size: float, skew: float = 1.0) -> Values:
        counts = {name: size * skew ** (i % 8) for i, name in enumerate(self.counts)}
        return self.probe.values(expression, self.others | counts)
