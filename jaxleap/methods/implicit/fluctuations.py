"""How far the counts fluctuate within a long step, which shows only their mean.

The covariance is that of the linear noise approximation, so it includes what bursts, cascades and
weak feedback add to a Poisson count's. It solves Z C + C Z' + D = 0, where Z is the Jacobian and D
the reactions' noise, both over one step. The solver is the alternating direction implicit method,
which takes in one band of relaxation rates with each of its shifts.

A step that lasts more than about a tenth of a mode's relaxation time already distorts the tails of
that mode's fluctuations. So the slowest shift is chosen to take in such modes nearly in full. A
slower mode contributes what it would gather in about ten steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxleap.methods.implicit.linearisation import structure_of
from jaxleap.methods.implicit.response import Matrix, Vector, diagonal_of, inverse, product, times
from jaxleap.methods.implicit.system import System
from jaxleap.methods.now import Now
from jaxleap.model.dynamics.kinetics import Scalar
from jaxleap.model.dynamics.stoichiometry import stoichiometry
from jaxleap.numerics.arrays import repeat_while, rows_of
from jaxleap.numerics.functions import log

_SLOWEST_SHIFT_PER_EPS = 2.5  # In units of one over the step.
_SHIFT_RATIO = 4.0  # One mode then lacks at most 0.4% of its variance, and a cascade of two 4%.
_MAX_SHIFTS = 24
# `Fluctuations.passing` smooths over time. This allows for a pulse that has passed ten stages.
_PEAK_PER_SEEN = 4
_CHANCE_BEYOND_REACH = 1e-5  # In the rest of the run.


class Fluctuations(NamedTuple):
    """Of the active species.

    Attributes:
        covariance: Of their fluctuations about the plan.
        slow: Keeps the part of a displacement that lies in the modes which the steps resolve.
        moved_by: Column j is the displacement that a push of one molecule per step on species j
            builds up. The push lasts for as long as moves j furthest, since slower feedback may
            move it back.
        moving: Row j is how far such a push on each species moves species j.
        jump_size: What lengthens each count's tails beyond a Gaussian's. As in Bernstein's
            inequality it is a third of the furthest that one firing moves the count, however rare.
            It is more where feedback makes the count vary more than a Poisson count does.
        passing: The planned change, as it is at ever earlier times within the step. It shows a
            brief overshoot, as after a dose, that is over by the step's end.
        grows: Whether some mode was seen to grow faster than a shift, as one does at a saddle.
    """

    covariance: Matrix
    slow: Matrix
    moved_by: Matrix
    moving: Matrix
    jump_size: Vector
    passing: Float[Array, "shifts active"]
    grows: Bool[Array, ""]

    @property
    def variance(self) -> Vector:
        return jnp.maximum(diagonal_of(self.covariance), 0)


def reach(
    variance: Float[Array, "*shape"], jump_size: Float[Array, "*shape"], rarity: Array | float
) -> Float[Array, "*shape"]:
    """The distance from its mean that a count passes with a chance of at most exp(-rarity)."""
    return jnp.sqrt(2 * rarity * variance) + rarity * jump_size


def overshoots(
    passing: Float[Array, "times *shape"], end: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """How far a change may go below and above both 0 and its `end`. `passing` has its mean over the
    step, and then `Fluctuations.passing`. That leaves out the plan's corrections, so it is compared
    with its own latest value too."""

    def above(mean: Array, latest: Array, earlier: Array, end: Array) -> Array:
        end = jnp.maximum(end, 0)
        seen = jnp.maximum(mean - end, earlier.max(axis=0) - jnp.maximum(end, latest))
        return _PEAK_PER_SEEN * jnp.maximum(seen, 0)

    parts = passing[0], passing[1], passing[2:], end
    return above(*(-part for part in parts)), above(*parts)


def rarity_of_reach(tries: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The rarity of a fluctuation that so many independent ones are all but sure to stay within."""
    return log(jnp.maximum(tries, 1) * (1 / _CHANCE_BEYOND_REACH))


class _Sweep(NamedTuple):
    shift: Scalar  # The last one that was taken.
    noise: Matrix  # What the covariance has yet to account for.
    found: Fluctuations


def fluctuations_of(now: Now, system: System, eps: Scalar | float) -> Fluctuations:
    table, z = structure_of(system.network), system.jacobian
    pushed = jnp.where(system.critical, 0, system.tau * system.rates)
    firings, drift = system.with_feedback(pushed), table.net @ pushed
    noise = (table.noise @ jnp.maximum(firings, 0)).reshape(z.shape)
    rates = jnp.maximum(firings / system.tau, system.rates)
    may_fire = rates * now.until_end > _CHANCE_BEYOND_REACH
    jumps = stoichiometry(system.network).magnitude.largest_product(may_fire.astype(z.dtype))
    jumps = rows_of(jnp.where(system.whole, 0, jumps), table.active)
    identity = np.eye(len(z), dtype=z.dtype)
    fastest = 2 * abs(diagonal_of(z)).max()

    def with_band(old: _Sweep, resolvent: Matrix) -> _Sweep:
        half = product(resolvent, old.noise)
        band = 2 * old.shift * product(resolvent, half.T)
        passed_on = (abs(resolvent) * jumps).max(axis=1) * old.shift
        found = old.found._replace(
            covariance=old.found.covariance + band,
            jump_size=jnp.maximum(old.found.jump_size, passed_on / 3),
        )
        return _Sweep(old.shift, old.noise + 2 * old.shift * (band - half - half.T), found)

    def next_band(old: _Sweep, number: Array) -> tuple[_Sweep, Array]:
        shift, found = old.shift * _SHIFT_RATIO, old.found
        resolvent, grows = inverse(shift * identity - z)
        is_further = ((resolvent - found.moving) * noise).sum(axis=1) > 0
        found = found._replace(
            moved_by=jnp.where(is_further, resolvent, found.moved_by),
            moving=jnp.where(is_further[:, None], resolvent, found.moving),
            grows=found.grows | grows,
            passing=found.passing.at[number].set(times(resolvent, drift) * jnp.minimum(shift, 1)),
        )
        return with_band(_Sweep(shift, old.noise, found), resolvent), shift < fastest

    shift = jnp.asarray(_SLOWEST_SHIFT_PER_EPS * eps, z.dtype)
    resolvent, grows = inverse(shift * identity - z)
    # Three implicit Euler steps, each as long as one over the shift, under a steady push.
    once = shift * resolvent
    twice = product(once, once)
    thrice = product(twice, once)
    built_up = (once + twice + thrice) / shift
    first = Fluctuations(
        covariance=jnp.zeros_like(z),
        slow=thrice,
        moved_by=built_up,
        moving=built_up,
        jump_size=jumps / 3,
        passing=jnp.zeros((_MAX_SHIFTS, len(z)), z.dtype),
        grows=grows,
    )
    swept = with_band(_Sweep(shift, noise, first), resolvent)
    found = repeat_while(next_band, swept, shift < fastest, lax.iota(np.int32, _MAX_SHIFTS)).found
    of_feedback = found.variance / jnp.maximum(rows_of(system.at, table.active), 1) - 2 / 3
    return found._replace(jump_size=jnp.maximum(found.jump_size, of_feedback))
