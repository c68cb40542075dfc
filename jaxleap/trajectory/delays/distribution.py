"""The distribution of a random delay whose firings can be leaped."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleap.model.dynamics.deferred import DRAWN, spread_of
from jaxleap.model.dynamics.kinetics import Scalar
from jaxleap.model.expressions import draws
from jaxleap.model.expressions.alike import Scope
from jaxleap.model.expressions.tree import Expr, evaluate
from jaxleap.random import distributions

Knots = Float[Array, " knots"]

# The shares of the delays that are shorter than each knot. The survival function is smooth from one
# knot to the next, since they crowd together at every edge and every peak.
SHARES = np.array([NormalDist().cdf(z) for z in np.arange(-7, 7.25, 0.5)])
_FAR = 1e30
_RESOLVED_INTERVALS = 4  # The survival function can take any shape over so many.


class Distribution(NamedTuple):
    """A delay is `offset` plus `factor` times a draw from `name`, clipped to `limits`."""

    offset: Scalar
    factor: Scalar
    limits: tuple[Scalar, Scalar]
    name: str
    arguments: Sequence[Scalar]
    bounds: tuple[Scalar, Scalar] | None

    @classmethod
    def of(cls, delay: Expr, scope: Scope, t: Scalar) -> "Distribution":
        spread = spread_of(delay)
        offset, at_one = (evaluate(spread.line, scope | {DRAWN: v}, t, jnp) for v in (0.0, 1.0))
        ends = [evaluate(spread.delay, scope | {DRAWN: v}, t, jnp) for v in (-_FAR, _FAR)]
        limits = jnp.minimum(*ends), jnp.maximum(*ends)
        arguments = [evaluate(argument, scope, t, jnp) for argument in spread.draw.args]
        return cls(offset, at_one - offset, limits, *draws.parts(spread.draw.op, arguments, 0 * t))

    @property
    def is_discrete(self) -> bool:
        return distributions.DISTRIBUTIONS[self.name].is_discrete

    def survival(self, age: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """P(delay > age)."""
        drawn = (age - self.offset) / self.factor
        above = distributions.survival(self.name, drawn, *self.arguments, bounds=self.bounds)
        within = jnp.where(self.factor > 0, above, 1 - above)
        return jnp.where(age < self.limits[0], 1, jnp.where(age >= self.limits[1], 0, within))

    def knots(self) -> Knots:
        """The quantiles at `SHARES`."""
        below, above = (jnp.asarray(s, self.offset.dtype) for s in (SHARES, SHARES[::-1]))
        rises = self.factor > 0
        tails = jnp.where(rises, below, above), jnp.where(rises, above, below)
        drawn = distributions.quantile(self.name, tails, *self.arguments, bounds=self.bounds)
        return jnp.clip(self.offset + self.factor * drawn, *self.limits)

    def roughness(self, knots: Knots) -> Knots:
        """From each knot to the next, one over the time in which the density changes its shape."""
        smooth = 0 if self.is_discrete else _RESOLVED_INTERVALS
        return 1 / (smooth * abs(jnp.diff(knots)))
