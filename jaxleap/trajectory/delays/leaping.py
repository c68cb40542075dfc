"""Delayed firings under a leaping method.

The firings that end within a short window arrive together, at their mean time. That is a splitting
of second order, and no rejected leap ever depends on them. A batch is a small share of each count
that it adds to. Where that is less than a few firings, they arrive one by one, each at its time.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from itertools import compress
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxleap.methods.now import Now
from jaxleap.methods.sensitivity import dependence
from jaxleap.model.dynamics.deferred import deferred_of
from jaxleap.model.dynamics.kinetics import Scalar
from jaxleap.model.dynamics.sparse import placed
from jaxleap.model.expressions.alike import Scope, map_alike
from jaxleap.model.expressions.together import taken
from jaxleap.model.expressions.tree import Expr, symbols
from jaxleap.model.network import Network
from jaxleap.numerics.arrays import padded_like, rows_of, select
from jaxleap.random.distributions import Uniform
from jaxleap.trajectory.assigning import inputs_of
from jaxleap.trajectory.delays import firings
from jaxleap.trajectory.delays.cohorts import COHORTS, Cohorts, Law
from jaxleap.trajectory.delays.firings import ByReaction
from jaxleap.trajectory.delays.schedule import Schedule, Slots, tilt_of
from jaxleap.trajectory.problem import Problem
from jaxleap.trajectory.state import (
    DelayState,
    Leaped,
    Trajectory,
    Truth,
    next_stop,
    now_of,
    resolution_of,
)
from jaxleap.trajectory.status import Status

_LEAST_BATCH, _PACE_FIRINGS = 4.0, 8.0  # The pace of single arrivals is taken over the latter.
_GAP_SHARE = 0.25  # Of the distance to a threshold, that a batch may cover.
_ABUNDANT, _DRIFT_PER_SHARE = 100.0, 3.0  # A window ends before such a count drifts so many shares.
_RELEASES_PER_SPREAD, _MAX_RELEASES = 10, 512  # In a delay's quartile range, and in its median.
_MANY_WAITING = 100.0  # Firings in the cohorts, from which on single ones join them.
# A delay's quartiles, between shares that stand for its least and its greatest value.
_SHARES = np.array([1e-9, 0.25, 0.5, 0.75, 1 - 1e-9])

Tree = TypeVar("Tree")


class Plan(NamedTuple):
    """What one reaction does at the time `due`: a `batch` arrives, or a single firing from the
    marked `slot`, or nothing. All but a batch is planned afresh whenever anything changes."""

    batch: Scalar
    slot: Bool[Array, " slots"]
    due: Scalar


class TimeScales(NamedTuple):
    """Of each reaction whose delay is spread."""

    release: ByReaction
    least_delay: ByReaction
    quartiles: Float[Array, "deferred 3"]


class InFlight(NamedTuple):
    """Every leaf has the deferred reactions first, but for `cohorts` and `released`, which have
    those whose delay is spread."""

    schedule: Schedule
    cohorts: Cohorts | None
    released: Float[Array, " spread"] | None  # Until when the schedule has what they lose.
    scales: TimeScales | None
    plan: Plan


class Earlier(NamedTuple):
    """What a later run needs of `InFlight`. No batch is on its way at a save."""

    schedule: Schedule
    cohorts: Cohorts | None
    released: Float[Array, " spread"] | None
    quartiles: Float[Array, "deferred 3"] | None


class _Limits(NamedTuple):
    batch: ByReaction
    window: ByReaction


def start(problem: Problem, state: Trajectory) -> Trajectory:
    table, t = deferred_of(problem.network), problem.t0
    count, spread = len(table.channels), int(table.is_spread.sum())
    none, shape = jnp.zeros(count, t.dtype), (count, problem.limits.slots)
    plan = Plan(none, jnp.zeros(shape, bool), none + t)
    found = InFlight(Schedule.empty(shape, t), None, None, None, plan)
    if spread:
        scales, cohorts = _time_scales(now_of(problem, state)), Cohorts.empty((spread,), t)
        found = found._replace(cohorts=cohorts, released=none[:spread] + t, scales=scales)
    if problem.earlier is not None and problem.earlier.in_flight is not None:
        earlier: Earlier = problem.earlier.in_flight
        # What was due before the cut has arrived, and the rest of its slot must not come early.
        schedule = padded_like(earlier.schedule, found.schedule)
        schedule = jax.vmap(Schedule.after, (0, None))(schedule, t)
        found = found._replace(
            schedule=schedule, cohorts=earlier.cohorts, released=earlier.released
        )
        is_retimed = _is_retimed(table.is_spread, earlier, found) & (state.status == 0)
        status = jnp.where(is_retimed, np.int32(Status.INVALID_DELAY), state.status)
        state = state._replace(status=status)
    leaped = Leaped(none, 0 * t, none, none)
    delays = DelayState(none, leaped, found, t, firings.never(t), jnp.asarray(False))
    return state._replace(delays=delays)


def carried(found: InFlight) -> Earlier:
    quartiles = None if found.scales is None else found.scales.quartiles
    return Earlier(found.schedule, found.cohorts, found.released, quartiles)


def _is_retimed(is_spread: np.ndarray, earlier: Earlier, found: InFlight) -> Truth | bool:
    """Cohorts end by the present run's distribution, so it must be the one they started under."""
    if earlier.cohorts is None or earlier.quartiles is None or found.scales is None:
        return False
    is_same = jnp.isclose(earlier.quartiles, found.scales.quartiles, rtol=1e-5, atol=0).all(axis=1)
    is_waiting = (earlier.cohorts.firings > 0).any(axis=1)
    return (is_waiting & ~rows_of(is_same, np.flatnonzero(is_spread))).any()


def tend(share: Scalar | float, problem: Problem, state: Trajectory) -> Trajectory:
    """End what is due, schedule what has started, and plan the next arrivals. A batch adds at most
    `share` to a count."""
    assert state.delays is not None and state.delays.leaped is not None
    delays, now, table = state.delays, now_of(problem, state), deferred_of(problem.network)
    found: InFlight = delays.in_flight
    schedule, plan, ended = jax.vmap(_arrive, (0, 0, None))(found.schedule, found.plan, now.t)
    delays = _with_singles_pooled(table.is_spread, delays)
    starts = delays.singles > 0
    x = firings.with_products(now, jnp.where(table.is_delayed, ended, starts))
    now = replace(now, x=x)

    assert delays.leaped is not None
    lengths, leaped = firings.delays_of(now), delays.leaped
    is_fixed = table.is_fixed & (leaped.firings > 0)
    starts &= ~is_fixed  # A reaction schedules one slot at a time.
    around = jnp.where(table.is_fixed, rows_of(now.rates, table.places), 0)
    rates = select(is_fixed, (leaped.first_rate, leaped.last_rate), (around, around))
    count = jnp.where(is_fixed, leaped.firings, starts & table.is_delayed)
    last = now.t + lengths
    first = last - jnp.where(is_fixed, leaped.duration, 0)
    new = Schedule(first, last, jnp.where(last < jnp.inf, count, 0), *rates, 0 * around)
    schedule, has_room = jax.vmap(Schedule.with_slot)(schedule, new)

    # No leap or window may be so long that a firing could both start and end within it.
    longest = jnp.where(table.is_fixed, lengths, jnp.inf)
    if found.scales is not None:
        longest = jnp.where(table.is_spread, found.scales.release, longest)
    limits = _Limits(
        _largest_batches(now, share), jnp.minimum(longest, _longest_window(now, share))
    )
    stop = jnp.minimum(next_stop(problem, state), state.next_save)
    times = now.t, now.t + 4 * resolution_of(problem, state.clock), stop
    u = now.uniform(schedule.firings.shape)
    schedule, plan, pace = jax.vmap(partial(_planned, *times))(schedule, plan, limits, u)

    found, singles = found._replace(schedule=schedule, plan=plan), delays.singles - starts
    is_arriving = ((plan.batch > 0) | plan.slot.any(axis=1)) & (plan.due <= now.t)
    delays = DelayState(
        singles=singles,
        leaped=leaped._replace(firings=jnp.where(is_fixed, 0, leaped.firings)),
        in_flight=found,
        next_time=jnp.minimum(plan.due.min(), _next_release(found)),
        longest_leap=jnp.minimum(longest, pace).min(),
        is_urgent=((singles > 0) | is_arriving).any(),
    )
    is_valid = ((lengths >= 0) | (count == 0)).all()
    return firings.checked(state._replace(x=x, delays=delays), is_valid, has_room.all())


def _with_singles_pooled(is_spread: np.ndarray, delays: DelayState) -> DelayState:
    """Where many are released far ahead, a single firing joins their cohorts. With a delay of its
    own it would fall among their slots, and thousands of such blur those."""
    found: InFlight = delays.in_flight
    if found.cohorts is None or found.scales is None or delays.leaped is None:
        return delays
    waiting = placed(np.flatnonzero(is_spread), len(is_spread)) @ found.cohorts.firings.sum(axis=1)
    joins = (waiting >= _MANY_WAITING) & (found.scales.least_delay > found.scales.release)
    joining, leaped = jnp.where(joins, delays.singles, 0), delays.leaped
    duration = jnp.where((leaped.firings > 0).any(), leaped.duration, 0)
    leaped = leaped._replace(firings=leaped.firings + joining, duration=duration)
    return delays._replace(singles=delays.singles - joining, leaped=leaped)


def _arrive(schedule: Schedule, plan: Plan, t: Scalar) -> tuple[Schedule, Plan, Scalar]:
    """Also gives the number that end now."""
    is_due, is_single = plan.due <= t, plan.slot.any()
    quiet = schedule._replace(firings=schedule.firings - (plan.slot & is_due))
    schedule = select(is_single, quiet.after(jnp.minimum(t, plan.due)), schedule)
    rest = Plan(jnp.where(is_due, 0, plan.batch), jnp.zeros_like(plan.slot), plan.due)
    return schedule, rest, jnp.where(is_due, plan.batch + is_single, 0)


def _planned(
    t: Scalar,
    soonest: Scalar,
    stop: Scalar,
    schedule: Schedule,
    old: Plan,
    limits: _Limits,
    u: Slots,
) -> tuple[Schedule, Plan, Scalar]:
    """Also gives about the time between arrivals."""
    in_batches, earliest = limits.batch >= _LEAST_BATCH, schedule.earliest
    reach = schedule.time_of(jnp.where(in_batches, limits.batch, _PACE_FIRINGS))
    end = jnp.minimum(jnp.maximum(jnp.minimum(reach, t + limits.window), soonest), stop)
    rest, taken, mean_time = schedule.taken_by(end, u)
    batch = Plan(taken, old.slot, jnp.where(taken > 0, jnp.maximum(mean_time, t), end))
    waiting = Plan(old.batch, old.slot, earliest)
    time, slot = schedule.next_end(u)
    takes_batch = in_batches & ((earliest < end) | (earliest <= t)) & (old.batch == 0)
    plan = select(in_batches, select(takes_batch, batch, waiting), Plan(old.batch, slot, time))
    # Some may be overdue, having started and ended within one leap.
    pace = (reach - jnp.minimum(t, earliest)) / jnp.where(in_batches, 1, _PACE_FIRINGS)
    pace = jnp.maximum(pace, jnp.where(old.batch > 0, old.due - t, 0))
    return select(takes_batch, rest, schedule), select(old.batch > 0, old, plan), pace


def _largest_batches(now: Now, share: Scalar | float) -> ByReaction:
    network = now._kinetics.network
    table, is_read = deferred_of(network), _is_read(network)
    gains = table.gains.transposed
    inverse = gains.largest_product(jnp.where(is_read, 1 / jnp.maximum(now.x, 0.5), 0)) / share
    for gap, slope, _ in now._margins:
        moves = abs(gains @ slope)
        inverse = jnp.maximum(inverse, jnp.where(moves > 0, moves / (_GAP_SHARE * gap), 0))
    return jnp.where(table.has_yields, 0, 1 / inverse)


def _longest_window(now: Now, share: Scalar | float) -> Scalar:
    is_abundant = _is_read(now._kinetics.network) & (now.x >= _ABUNDANT)
    fastest = jnp.where(is_abundant, abs(now.change(now.rates)) / now.x, 0).max()
    return jnp.where(fastest > 0, _DRIFT_PER_SHARE * share / fastest, jnp.inf)


@lru_cache(maxsize=32)
def _is_read(network: Network) -> Bool[np.ndarray, " species"]:
    """Whether anything but a save reads each count."""
    expressions = [e for event in network.events for e in event.expressions]
    expressions += [e for channel in network.channels for e in channel.later_expressions]
    is_read = np.isin(network.species, symbols(*expressions)) | dependence(network).influential
    return is_read | any(event.stop for event in network.events)


def needs_release(network: Network, state: Trajectory) -> Truth:
    """For new cohorts, or for a next stretch of time. The latter waits for a save at this time."""
    assert state.delays is not None and state.delays.leaped is not None
    found, t = state.delays.in_flight, state.clock.reading
    is_new = (state.delays.leaped.firings > 0) & deferred_of(network).is_spread
    has_run_out = (_next_release(found) <= t) & (state.next_save > t) & ~state.has_due_events
    return (is_new.any() | has_run_out) & ~state.delays.is_urgent


def release(problem: Problem, state: Trajectory) -> Trajectory:
    """Move to the schedule what the cohorts lose. A new cohort first catches up with the rest."""
    assert state.delays is not None and state.delays.leaped is not None
    now, table, leaped = now_of(problem, state), deferred_of(problem.network), state.delays.leaped
    found, stop = state.delays.in_flight, jnp.minimum(next_stop(problem, state), state.next_save)
    of_spread = partial(taken, entries=np.flatnonzero(table.is_spread), xp=jnp)
    own = (leaped.firings, leaped.first_rate, leaped.last_rate), found.scales
    cohorts, slots, ends, is_valid = _for_each_law(
        partial(_released, now.t, stop, leaped.duration),
        now,
        found.cohorts,
        found.released,
        *jax.tree.map(of_spread, own),
    )
    spread = placed(np.flatnonzero(table.is_spread), len(table.channels))
    # Nothing is due, so this only drops the plans for single firings, whose slots will move.
    schedule, plan, _ = jax.vmap(_arrive, (0, 0, None))(found.schedule, found.plan, now.t)
    slots = jax.tree.map(spread.__matmul__, slots)
    schedule, has_room = jax.vmap(Schedule.with_slot)(schedule, slots)
    found = found._replace(schedule=schedule, cohorts=cohorts, released=ends, plan=plan)
    leaped = leaped._replace(firings=jnp.where(table.is_spread, 0, leaped.firings))
    delays = state.delays._replace(leaped=leaped, in_flight=found, is_urgent=jnp.asarray(True))
    return firings.checked(state._replace(delays=delays), is_valid.all(), has_room.all())


def _released(
    t: Scalar,
    stop: Scalar,
    duration: Scalar,
    law: Law,
    uniform: Uniform,
    cohorts: Cohorts,
    released: Scalar,
    leaped: tuple[Scalar, Scalar, Scalar],
    scales: TimeScales,
) -> tuple[Cohorts, Schedule, Scalar, Truth]:
    """One reaction's cohorts, the slot that they lose, its end, and whether the delay is valid.
    `leaped` is the last leap's firings, and their rate at its start and end."""
    new = _cohort(t, duration, *leaped)
    is_new, released = new.firings > 0, jnp.maximum(released, t)
    end = jnp.where(is_new | (released > t), released, jnp.minimum(t + scales.release, stop))
    cohorts = cohorts.with_cohort(new, t, _RELEASES_PER_SPREAD * scales.release)
    first, u = jnp.where(is_new, t - duration, t), uniform((COHORTS,))
    left, slot = cohorts.released(law, scales.least_delay, first, end, u)
    return left, slot, end, new.firings * (1 - law.survival(0 * t)) < 0.5


def _next_release(found: InFlight) -> Scalar | float:
    if found.cohorts is None or found.released is None:
        return np.inf
    return jnp.where((found.cohorts.firings > 0).any(axis=1), found.released, jnp.inf).min()


def _cohort(t: Scalar, duration: Scalar, count: Scalar, first: Scalar, last: Scalar) -> Cohorts:
    tilt = tilt_of(first, last)
    mean, sd = t - duration * (3 - tilt) / 6, duration * jnp.sqrt(3 - tilt**2) / 6
    return Cohorts(mean, sd, count, jnp.ones_like(t))


def _for_each_law(function: Callable[..., Tree], now: Now, *tables: PyTree) -> Tree:
    """`function(law, uniform, *rows)` for each reaction whose delay is spread."""
    table = deferred_of(now._kinetics.network)
    delays = [c.delay for c in compress(table.channels, table.is_spread) if c.delay]

    def with_law(delay: Expr, scope: Scope, uniform: Uniform, *rows: PyTree) -> Tree:
        return function(Law.of(delay, scope, now.t), uniform, *rows)

    return map_alike(with_law, delays, inputs_of(now), *tables)


def _time_scales(now: Now) -> TimeScales:
    def of_law(law: Law, uniform: Uniform) -> TimeScales:
        delays = law.quantiles(_SHARES)
        _, low, median, high, _ = delays
        length = jnp.maximum(abs(high - low) / _RELEASES_PER_SPREAD, median / _MAX_RELEASES)
        length = jnp.where(length > 0, length, 1e-6 * now.span)
        return TimeScales(length, jnp.fmax(delays.min(), 0), delays[1:-1])

    is_spread = deferred_of(now._kinetics.network).is_spread
    rows = np.maximum(np.cumsum(is_spread) - 1, 0)
    found = jax.tree.map(partial(taken, entries=rows, xp=jnp), _for_each_law(of_law, now))
    return TimeScales(
        jnp.where(is_spread, found.release, jnp.inf),
        jnp.where(is_spread, found.least_delay, 0),
        jnp.where(is_spread[:, None], found.quartiles, 0),
    )
