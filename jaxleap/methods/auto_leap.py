"""Second-order tau-leaping with post-leap checks, exact where counts are small."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxleap.methods import conditions
from jaxleap.methods.hybrid import HybridState, PathHybrid
from jaxleap.methods.now import Now, Step
from jaxleap.methods.path import Mask, Point, StoredPath
from jaxleap.methods.race import race
from jaxleap.methods.sensitivity import Sensitivity
from jaxleap.model.kinetics import Counts, Rates, Scalar
from jaxleap.model.stoichiometry import stoichiometry
from jaxleap.model.values import check_whole
from jaxleap.xla.masking import select

# Shares of the change that the leap condition allows, eps x / g.
_DRIFT_SHARE = 0.5  # What a leap aims at.
_NOISE_SHARE = 0.35  # Its standard deviation, so that few leaps are rejected.
_JUMP_SHARE = 0.5  # A channel whose one firing uses more fires singly.

# A leap lasts at most this times eps of a relaxation time. At 0.35 of one, the trapezoidal step
# inflates a stationary SD by 0.4%; at 0.5, by 1.3%.
_RELAXATION_PER_EPS = 3.5
_MOST_RELAXATION = 0.5

_ROWS_PER_LEAP = 2
_EXACT_STEPS = 512


class Plan(NamedTuple):
    tau: Scalar
    single: Mask  # The channels that fire one at a time.
    drift: Counts  # From the others.
    firings_rate: Scalar  # Of the others.
    single_rate: Scalar


class AutoLeap(PathHybrid):
    """The default: as accurate as exact simulation for most purposes, at leaping's cost.

    It takes weak trapezoidal leaps (Anderson and Mattingly 2011) on stored Poisson paths, and
    checks each afterwards. No leap outlasts a fraction of the fastest relaxation time. Reactions
    that change a scarce species fire one at a time, and where leaps would not pay it is exact.

    Args:
        eps: The most that a propensity may change in a leap, as a share. Halving it doubles the
            leaps and quarters the error.
        capacity: The rows of stored future for each reaction, as in `PostLeap`. At least 2.
    """

    eps: float = 0.1
    capacity: int = eqx.field(default=6, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_whole("capacity", self.capacity, _ROWS_PER_LEAP)

    def step(self, now: Now, state: HybridState) -> Step:
        """One attempt. `state.control` is the share of the planned tau to try."""
        path, sensitivity = state.path, Sensitivity(now)
        plan, free_rows = self._plan(sensitivity, state.control), state.path.free_rows()
        has_room = free_rows >= _ROWS_PER_LEAP
        possible = (has_room | (now.rates == 0)).all()
        limit = jnp.where(possible, jnp.minimum(plan.tau, now.horizon), 0)

        u = now.uniform(now.rates.shape)  # Each channel uses it either singly or to leap.
        tau, singles = _first_single_firing(now, path, plan, limit, u, has_room)
        leaped = ~plan.single & has_room
        half = path.reveal(jnp.where(leaped, now.rates * tau / 2, 0), u)
        midway = now.change(half.firings)
        extrapolated = 2 * now.propensities(now.x + midway, tau / 2) - now.rates
        further = jnp.where(leaped & (extrapolated > 0), extrapolated * tau / 2, 0)
        whole = path.reveal(half.internal_time + further, now.uniform(u.shape), after=half)
        end = select(plan.single, singles, whole)

        change = now.change(end.firings)
        accept = possible & jnp.isfinite(extrapolated).all() & (now.x + change >= 0).all()
        accept &= self._holds(sensitivity, midway) & self._holds(
            sensitivity, now.change(whole.firings)
        )
        kept = path.record(end, half)._replace(pinned=path.pinned | (singles.firings > 0))
        path = select(accept, path.advance(end.internal_time, end.firings), kept)

        shrink = jnp.where(free_rows.min() > 2 * _ROWS_PER_LEAP, 0.5, 0.125) * tau / plan.tau
        share = jnp.where(accept, jnp.minimum(2 * state.control, 1), state.control * shrink)
        pays = self._gain(now, plan, plan.tau * share / state.control) >= 0.5
        stored = ~accept | (free_rows < self.capacity).any()
        state = self._after_leap(now, pays, stored, state._replace(control=share, path=path))
        return now.leap(tau, change, state, accept=accept)._replace(rejected=possible & ~accept)

    def _plan(self, sensitivity: Sensitivity, share: Scalar | float) -> Plan:
        now = sensitivity.now
        touches = stoichiometry(sensitivity.network).magnitude.transposed
        per_molecule = sensitivity.order / (self.eps * jnp.maximum(now.x, 0.5))
        single = (touches @ per_molecule > _JUMP_SHARE) | conditions.near_event(now)
        rates = jnp.where(single, 0, now.rates)
        drift, variance = conditions.moments(now, rates)
        pace = jnp.maximum(
            abs(drift) * per_molecule * (1 / _DRIFT_SHARE),
            variance * per_molecule**2 * (1 / _NOISE_SHARE**2),
        ).max()
        # Species that one reaction couples relax together, at up to the sum of their rates.
        coupled = touches.with_values(touches.values > 0)
        relaxation = coupled @ sensitivity.relaxation(1 - single.astype(rates.dtype))
        longest = jnp.minimum(_RELAXATION_PER_EPS * self.eps, _MOST_RELAXATION)
        pace = jnp.maximum(pace, relaxation.max() / longest)
        tau = share * jnp.minimum(1 / pace, conditions.longest_tau(now, rates))
        return Plan(tau, single, drift, rates.sum(), jnp.where(single, now.rates, 0).sum())

    def _holds(self, sensitivity: Sensitivity, change: Counts) -> Bool[Array, ""]:
        # g_i is only a local slope for a law that isn't mass action, so that gets some slack.
        return (
            (conditions.species_strain(sensitivity, change) <= self.eps)
            & (conditions.law_strain(sensitivity, change) <= 1.5 * self.eps)
            & sensitivity.now.allows(change)
        )

    def _gain(self, now: Now, plan: Plan, tau: Scalar) -> Scalar:
        """The firings in a leap, over the exact steps that could be taken in the same time."""
        cost = min(12 + 6 * len(now.rates), 100 + len(now.rates) // 4)
        return plan.firings_rate / (1 / tau + plan.single_rate) / cost

    def _run_length(self, now: Now) -> Int[Array, ""]:
        """Considering a leap costs more exact steps the larger the network is. A long trajectory
        does so less often, since a late switch then adds little to its work."""
        shortest = _EXACT_STEPS * max(len(now._kinetics.constants) // 128, 1)
        return jnp.clip(now._steps // 8, shortest, 16 * shortest)

    def _consider_leaping(self, now: Now, control: Scalar) -> tuple[Bool[Array, ""], Scalar]:
        plan = self._plan(Sensitivity(now), 1.0)
        return self._gain(now, plan, plan.tau) >= 1, jnp.ones_like(control)


def _first_single_firing(
    now: Now, path: StoredPath, plan: Plan, limit: Scalar, u: Rates, has_room: Mask
) -> tuple[Scalar, Point]:
    """When the leap ends, and what that reveals of the channels that fire singly.

    Their rates follow the drift of the other species linearly, which keeps second order.
    """
    predicted = now.propensities(jnp.maximum(now.x + plan.drift * limit, 0), limit)
    rise = jnp.where(jnp.isfinite(predicted) & has_room, predicted - now.rates, 0)
    firing = path.next_firing(u)
    # In units of `limit`, the internal time at s is start * s + bend * s^2 / 2.
    start, bend, needed = now.rates * limit, rise * limit, firing.internal_time
    wait = 2 * needed / (start + jnp.sqrt(start**2 + 2 * bend * needed))
    first = race(jnp.where(plan.single, wait, jnp.inf), jnp.ones_like(limit))
    s = first.duration
    reached = jnp.where(first.winner, needed, jnp.minimum((start + bend * s / 2) * s, needed))
    is_new = (reached > firing.known_quiet) | (first.winner & ~path.pinned)
    return s * limit, Point(reached, first.winner.astype(u.dtype), is_new)
