"""Leaped firings of one reaction whose delay is random, grouped by when they started.

No delay is drawn for them. Instead each cohort loses a binomial number over each short stretch of
time, by the delay's survival function, and those go to the schedule. They go ahead of time, by the
shortest delay, before merging has made their cohort wider than a narrow distribution or its edge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleap.model.dynamics.deferred import DRAWN, spread_of
from jaxleap.model.dynamics.kinetics import Scalar
from jaxleap.model.expressions import draws
from jaxleap.model.expressions.alike import Scope
from jaxleap.model.expressions.tree import Expr, evaluate
from jaxleap.numerics.arrays import select
from jaxleap.random import distributions
from jaxleap.random.counts import binomial
from jaxleap.trajectory.delays.schedule import (
    Schedule,
    Slots,
    inserted,
    neighbours,
    with_pair_merged,
)

COHORTS = 32


class Law(NamedTuple):
    """A delay is `offset` plus `factor` times a draw from the distribution `name`."""

    offset: Scalar
    factor: Scalar
    name: str
    arguments: Sequence[Scalar]
    bounds: tuple[Scalar, Scalar] | None

    @classmethod
    def of(cls, delay: Expr, scope: Scope, t: Scalar) -> "Law":
        spread = spread_of(delay)
        offset, at_one = (evaluate(spread.delay, scope | {DRAWN: v}, t, jnp) for v in (0.0, 1.0))
        arguments = [evaluate(argument, scope, t, jnp) for argument in spread.draw.args]
        return cls(offset, at_one - offset, *draws.parts(spread.draw.op, arguments, 0 * t))

    def survival(self, age: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """P(delay > age)."""
        drawn = (age - self.offset) / self.factor
        above = distributions.survival(self.name, drawn, *self.arguments, bounds=self.bounds)
        return jnp.where(
            self.factor == 0, age < self.offset, jnp.where(self.factor > 0, above, 1 - above)
        )

    def quantiles(self, shares: Float[np.ndarray, " n"]) -> Float[Array, " n"]:
        """Of the draw, as delays. The `shares` are symmetric about a half."""
        tails = jnp.asarray(shares, self.offset.dtype), jnp.asarray(shares[::-1], self.offset.dtype)
        drawn = distributions.quantile(self.name, tails, *self.arguments, bounds=self.bounds)
        return self.offset + self.factor * drawn


class Cohorts(NamedTuple):
    """From the oldest on. The start times of each have this `mean` and `sd`, and `surviving` is the
    share of it that was expected to be left at the last release."""

    mean: Slots
    sd: Slots
    firings: Slots
    surviving: Slots

    @classmethod
    def empty(cls, shape: tuple[int, ...], t: Scalar) -> "Cohorts":
        zeros = jnp.zeros((*shape, COHORTS), t.dtype)
        return cls(zeros + t, zeros, zeros, zeros + 1)

    def with_cohort(self, new: "Cohorts", t: Scalar, scale: Scalar) -> "Cohorts":
        """Old cohorts merge first, since a delay's distribution is smoother far out. `scale` is
        the time over which that changes."""
        longer = inserted(self, new, jnp.ones(COHORTS, bool))
        a, b = neighbours(longer)
        merged = _merged(a, b)
        costs = merged.sd / (t - merged.mean + scale)
        costs = jnp.where(np.arange(COHORTS) == COHORTS - 1, jnp.inf, costs)  # Not yet released.
        costs = jnp.where((a.firings > 0) & (b.firings > 0), costs, -1)
        kept = select(a.firings == 0, b, select(b.firings == 0, a, merged))
        return select(new.firings > 0, with_pair_merged(longer, kept, costs), self)

    def released(
        self, law: Law, least: Scalar, start: Scalar, end: Scalar, u: Slots
    ) -> tuple["Cohorts", Schedule]:
        """Without the firings that end by `end + least`, and those as a slot that begins at
        `start + least`."""
        starts = self.mean + np.array([[-1], [1]], u.dtype) * self.sd  # Gauss's two points.
        ages = jnp.stack([(start + end) / 2, end])[:, None, None] - starts + least
        chances = jnp.minimum(law.survival(ages).sum(axis=1) / 2, self.surviving)
        gone = jnp.where(self.surviving > 0, 1 - chances / self.surviving, 1)
        taken = binomial(u, self.firings, gone[1])
        early, whole = (self.firings * gone).sum(axis=1) / jnp.where(end > start, end - start, 1)
        rates = jnp.maximum(4 * early - whole, 0), jnp.maximum(3 * whole - 4 * early, 0)
        left = self._replace(firings=self.firings - taken, surviving=chances[1])
        return left, Schedule(start + least, end + least, taken.sum(), *rates, 0 * least)


def _merged(a: Cohorts, b: Cohorts) -> Cohorts:
    """The moments are those of all that started, which the survivors stand for."""
    first, second = a.firings * b.surviving, b.firings * a.surviving
    share, gap = second / (first + second), b.mean - a.mean
    variance = (1 - share) * a.sd**2 + share * b.sd**2 + share * (1 - share) * gap**2
    surviving = a.surviving + share * (b.surviving - a.surviving)
    return Cohorts(a.mean + share * gap, jnp.sqrt(variance), a.firings + b.firings, surviving)
