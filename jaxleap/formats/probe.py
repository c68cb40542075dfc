"""Try an expression on many states.

This finds out how a law behaves, which decides how it is split. It proves nothing, since the
states may miss a narrow range: that is left to `signs`.
"""

import zlib
from collections import ChainMap
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from jaxleap.formats.signs import TINY
from jaxleap.model.expressions.tree import Call, Expr, evaluate, symbols

_STATES = 1024
_SHARE_OF_ZEROS = 0.25

Values = Float[np.ndarray, " states"]


class Probe:
    """Parameters keep their values. Every other name is a count, from 0 to 1e16."""

    def __init__(self, params: dict[str, float]) -> None:
        self.params = params

    def is_negative(self, expression: Expr) -> bool:
        """Whether it is negative somewhere, and positive nowhere."""
        values = self._switched_on(expression)
        return bool((values < 0).any() and not (values > 0).any())

    def changes_sign(self, expression: Expr) -> bool:
        values = self._switched_on(expression)
        if not values.any() and isinstance(expression, Call):
            # A switch that is off in every state tried hides the law behind it.
            gated = expression.op in ("mul", "div", "neg", "if")
            return gated and any(map(self.changes_sign, expression.args))
        return bool((values < 0).any() and (values > 0).any())

    def needs(self, expression: Expr, species: str) -> bool:
        """Whether it is 0 when `species` is absent, but not always."""
        without = self._switched_on(expression, absent=species)
        return bool(without.size and not without.any() and self._switched_on(expression).any())

    def values(self, expression: Expr, fixed: Mapping[str, float]) -> Values:
        """Its value in each state, with the `fixed` values in place of the state's own."""
        known = ChainMap(dict(fixed), self.params)
        state = {
            name: known[name] if name in known else np.floor(_spread(name, 0, 16))
            for name in symbols(expression)
        }
        return np.broadcast_to(evaluate(expression, state, _spread("", -4, 8)), _STATES)

    def _switched_on(self, expression: Expr, absent: str | None = None) -> Values:
        """The values that are not NaN, with each parameter that is 0 just above it."""
        fixed = {name: TINY for name in symbols(expression) if self.params.get(name) == 0}
        values = self.values(expression, fixed if absent is None else fixed | {absent: 0.0})
        return values[~np.isnan(values)]


@lru_cache(maxsize=1024)
def _spread(name: str, lowest_power: int, highest_power: int) -> Values:
    """Zeros and log-uniform values, the same for one name in every call."""
    random = np.random.default_rng(zlib.crc32(name.encode()))
    values = 10 ** random.uniform(lowest_power, highest_power, _STATES)
    return np.where(random.random(_STATES) < _SHARE_OF_ZEROS, 0.0, values)
