"""Whether averaging holds as far as the noise reaches.

A step much longer than a relaxation time replaces many fluctuations by their mean. Over a long run
the true counts go six SDs or more from that mean, and may meet a barrier between two states, an
absorbing state or an event's threshold there. Each error here is over 1 if they could, which
shortens the steps until they resolve the mode that is at risk. Faster modes are still averaged.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxleap.methods.implicit.errors import PlannedLeap
from jaxleap.methods.implicit.fluctuations import Fluctuations, overshoots, rarity_of_reach, reach
from jaxleap.methods.implicit.linearisation import structure_of
from jaxleap.methods.implicit.response import Matrix, Vector, diagonal_of, times
from jaxleap.methods.sharp_laws import hide_a_peak
from jaxleap.model.dynamics.kinetics import Rates, Scalar
from jaxleap.model.dynamics.stoichiometry import stoichiometry
from jaxleap.model.dynamics.triggers import Margin, largest_over
from jaxleap.numerics.arrays import repeat_while, rows_of

PerWalk = Float[Array, " walks"]

_LOOKS = 6  # Along each walk.
_WALK_PER_REACH = 1.4  # A weakening drift lets the noise go further than a linear one would.
_MOST_DRIFT_LOST = 0.7  # A reaction of second order loses a half, with no barrier.
_PEAK_RARITY, _PAST_A_PEAK = 7, 3.0  # How far to look for one, and the error if there is one.
_AT_RISK, _PARTLY_RESOLVED = 0.5, 0.15  # An error, and a share of a displacement.
_SLOW_MARGIN = 5  # Standard deviations of one step, between a threshold and the counts.


class Risk(NamedTuple):
    error: Scalar
    # The species whose noise may get there in the run. How often it does changes with a shift in
    # their means of even a small part of an SD.
    species: Bool[Array, " active"]


class _Walked(NamedTuple):
    distance: PerWalk  # In the walk's own species.
    steepness: PerWalk  # The derivative of `rarity` in `distance`.
    rarity: PerWalk  # Minus the logarithm of the chance that the noise gets here.
    lost: PerWalk  # The largest share of the linear restoring drift that has been missing so far.


def of_barriers(leap: PlannedLeap, noise: Fluctuations) -> Risk:
    """From the restoring drift that is lost within the noise's reach. Where all of it is lost, a
    path can switch to another state or die out.

    Walks go up and down from each species' count. Each adds up how unlikely its stretches are, and
    ends once the whole run is unlikely to hold a fluctuation so far. In one pair of walks the other
    species follow as they covary with that one. In the other they follow as they would a push on
    it, which moves a whole pool whose members exchange too fast to covary.
    """
    system, table = leap.system, structure_of(leap.system.network)
    planned = jnp.maximum(-leap.extent[0], leap.extent[1])
    x, planned, z = (rows_of(a, table.active) for a in (system.at, planned, system.z))
    needed = rarity_of_reach(jnp.maximum(z, 1) * (leap.now.until_end / system.tau))
    # A barrier may come towards the counts as fast as the plan takes them towards it.
    free = 2 * planned
    furthest = free + _WALK_PER_REACH * reach(noise.variance, noise.jump_size, needed)
    ups = jnp.hstack([_per_own_move(m) * furthest for m in (noise.covariance, noise.moved_by)])
    ups = jnp.clip(ups, -furthest[:, None], furthest[:, None])
    ends, signs = jnp.hstack([ups, -ups]), np.repeat(np.array([1, -1], x.dtype), ups.shape[1])

    def by_walk(by_species: Array) -> Array:
        return jnp.concatenate([by_species] * (len(signs) // len(x)), axis=-1)

    is_leaped = system.is_open & ~system.critical
    effects = by_walk(table.effects_of_firings(noise.moving).T) * (system.tau * signs)
    effects, rates = jnp.where(is_leaped[:, None], effects, 0), system.local.rates[:, None]
    usual_noise = (effects**2 * rates).sum(axis=0)
    # The counts may be some way from their mean, and the drift only turns back beyond that.
    to_mean = jnp.maximum((effects * rates).sum(axis=0), 0)
    variance, free, needed, length = map(by_walk, (noise.variance, free, needed, furthest))
    room = jnp.where(signs > 0, jnp.inf, by_walk(x))

    def rates_and_line(move: Vector) -> tuple[Rates, Rates]:
        move = table.by_species(jnp.maximum(move, -x))
        there = leap.now.kinetics.ungated(system.at + move, leap.now.time_after(system.tau / 2))
        on_line = system.local.rates + table.rate_change(system.local.slopes, move)
        return jnp.where(jnp.isfinite(there), there, on_line), on_line

    def look(old: _Walked, share: Scalar) -> tuple[_Walked, Bool[Array, " walks"]]:
        there, on_line = jax.vmap(rates_and_line, -1, -1)(share * ends)
        distance = jnp.minimum(share * length, room)
        beyond_mean = jnp.maximum(distance - to_mean, distance / 2)
        lost = (effects * (there - on_line)).sum(axis=0) / beyond_mean
        noisier = (effects**2 * jnp.maximum(there, 0)).sum(axis=0) / usual_noise
        climbed = jnp.maximum(jnp.minimum(distance - free, beyond_mean), 0)
        steepness = jnp.maximum(1 - lost, 0) * climbed / (variance * noisier)
        steepness = jnp.where(steepness >= 0, steepness, 0)
        # Where no reaction leads further, as at a ceiling, the walk ends.
        goes_on = ((effects > 0) & (there > 0)).any(axis=0)
        steepness = jnp.where(goes_on, steepness, jnp.inf)
        is_reached = (old.rarity < needed) & (distance > 0)
        new = _Walked(
            distance=distance,
            steepness=steepness,
            rarity=old.rarity + (distance - old.distance) * (old.steepness + steepness) / 2,
            lost=jnp.where(is_reached, jnp.maximum(old.lost, lost), old.lost),
        )
        return new, (new.rarity < needed) & (variance > 0)

    start = _Walked(*[jnp.zeros_like(length)] * len(_Walked._fields))
    shares = np.arange(1, _LOOKS + 1, dtype=x.dtype) / _LOOKS
    end = repeat_while(look, start, variance > 0, jnp.asarray(shares))
    errors = end.lost.reshape(-1, len(x)).max(axis=0) * (1 / _MOST_DRIFT_LOST)
    # A mode that passes although it is wholly damped has no barrier within reach.
    is_resolved = diagonal_of(noise.slow) > _PARTLY_RESOLVED
    return Risk(errors.max(), (errors > _AT_RISK) & is_resolved)


def _per_own_move(columns: Matrix) -> Matrix:
    own = diagonal_of(columns)
    return columns * jnp.where(own > 0, 1 / own, 0)


def of_peaks(leap: PlannedLeap, noise: Fluctuations) -> Scalar:
    """No rate law may have a narrow peak on the way, between the states at which it is read."""
    system, table = leap.system, structure_of(leap.system.network)
    spread = table.by_species(reach(noise.variance, noise.jump_size, _PEAK_RARITY))
    # Even a fast count passes all the values on its way, so the box starts from the present.
    lower = jnp.maximum(jnp.minimum(system.x, system.at + leap.extent[0] - spread), 0)
    upper = jnp.maximum(system.x, system.at + leap.extent[1] + spread)
    return jnp.where(hide_a_peak(leap.now, lower, upper), _PAST_A_PEAK, 0 * system.tau)


def of_thresholds(leap: PlannedLeap, noise: Fluctuations) -> Risk:
    """No condition may flip within the step, where no check afterwards could see it."""
    now, system = leap.now, leap.system
    table, net = structure_of(system.network), stoichiometry(system.network).net
    rarity = rarity_of_reach(jnp.maximum(system.z.max(), 1) * (now.until_end / system.tau))

    def of_margin(margin: Margin) -> Risk:
        gap, slope = margin.gap, jnp.where(system.whole, 0, margin.slope)
        weights = rows_of(slope, table.active)
        # What no reaction reads still inherits the noise of the counts that its reactions read.
        direct = net.transposed @ jnp.where(table.is_active, 0, slope)
        inherited = table.by_active @ (system.tau * system.slopes * rows_of(direct, table.reaction))
        levels = rows_of(leap.level, table.active)
        moves = direct + (((weights + inherited) * levels)[:, None] * leap.effects).sum(axis=0)
        slow = _SLOW_MARGIN * jnp.sqrt((moves**2 * leap.firings).sum())

        # It also moves with them. Births less deaths, for one, follow the number alive.
        following = weights - times(noise.moving.T, inherited)
        damped = following - times(noise.slow.T, following)
        variance = jnp.maximum((damped * times(noise.covariance, damped)).sum(), 0)
        fast = reach(variance, (abs(damped) * noise.jump_size).max(), rarity)
        end = (following * rows_of(leap.change, table.active)).sum()
        overshoot = jnp.maximum(*overshoots((leap.passing * following).sum(axis=1), end))
        distance = abs((slope * leap.change).sum()) + overshoot + slow + fast
        return Risk(distance / gap, (fast > _AT_RISK * gap) & (following != 0))

    none = Risk(jnp.zeros_like(system.tau), jnp.zeros(len(table.active), bool))
    return largest_over(now.margins, of_margin, none)
