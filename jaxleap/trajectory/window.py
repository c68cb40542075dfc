"""How far one step may go when rates or conditions depend on time.

Interval arithmetic bounds them over a window ahead, so that no pulse or crossing is missed however
narrow. Exact steps use the upper bounds and thin, which is exact. A leap needs a window over
which the rates barely change. Every step needs one over which no condition changes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxleap.model import triggers
from jaxleap.model.conditions import conditions, tolerances
from jaxleap.model.interval import bounds
from jaxleap.model.kinetics import Scalar, with_entries
from jaxleap.trajectory.lane import Clock, Lane, View, may_pass_saves
from jaxleap.xla.masking import select

_UNNOTICED_FIRINGS = 1e-4  # A leap may ignore a change of rate that amounts to fewer.
_WASTED_FIRINGS = 0.5  # Thinning may waste this many in a window, or as many as it keeps.
_AIM = 0.8  # The next window is this share of the longest that would have done.
_HALVING = 2 * _AIM
_SHORTEST = 4  # Resolutions of the clock. Within such a window, time is taken to stand still.


class Window(NamedTuple):
    end: Scalar  # As elapsed time.
    end_time: Any = None
    usable: Any = True  # If not, the step is skipped, and tried again over `next_length`.
    next_length: Any = None
    floor: Any = None
    ceiling: Any = None
    inside: Any = None  # The first and last time at which a leap may read the rates.

    def clock_after(self, clock: Clock, t0: Scalar, duration: Scalar) -> Clock:
        reached = self.usable & (duration >= clock.time_until(self.end))
        clock = clock.moved(duration, self.end, reached)
        if clock.time is None:
            return clock
        time = jnp.clip(t0 + clock.elapsed, clock.time, self.end_time)
        return clock._replace(time=jnp.where(reached, self.end_time, time), window=self.next_length)


def open_window(view: View, exact: bool, passing: bool) -> Window:
    clock, resolution = view.lane.clock, view.resolution
    save = _furthest_save(view.lane, passing)
    if clock.time is None:
        return Window(*save)
    length = jnp.maximum(clock.window, 2 * resolution)
    end, end_time = _first_stop(view, length, save)
    horizon = end - clock.elapsed
    instant = horizon <= _SHORTEST * resolution
    # The ends are left out, since a jump at either doesn't concern the time between.
    ends = (clock.time + resolution, end_time - resolution)
    inside = tuple(jnp.where(instant, clock.time, t) for t in ends)

    usable, excess, limits = _judge_rates(view, inside, horizon, exact)
    if triggers.has_timed_events(view.network):
        quiet, overshoot, changed = _judge_events(view, inside, exact)
        usable, excess = usable & quiet, jnp.maximum(excess, overshoot)
        # A condition such as `t > 5` changes just after the present: step there.
        end, end_time = select(changed, _first_stop(view, resolution, save), (end, end_time))

    usable |= instant
    growth = jnp.where(instant, 4, jnp.clip(_AIM / excess, 0.1, 2))
    next_length = jnp.where(growth < 1, horizon * growth, jnp.maximum(length, horizon * growth))
    floor = ceiling = None
    if limits is not None:
        rates = view.kinetics.propensities(view.lane.x, clock.time)
        floor, ceiling = (
            jnp.where(instant, rates, with_entries(rates, view.network.timed, limit))
            for limit in limits
        )
    readable = None if exact else tuple(jnp.where(usable, t, clock.time) for t in inside)
    return Window(end, end_time, usable, next_length, floor, ceiling, readable)


def _furthest_save(lane: Lane, passing: bool) -> tuple[Scalar, Any]:
    """The save time that a step may reach: elapsed, and absolute if the model reads time."""
    clock = lane.clock
    first, last = ((clock.save_elapsed[i], clock.save_time and clock.save_time[i]) for i in (0, -1))
    return select(may_pass_saves(lane), last, first) if passing else first


def _first_stop(view: View, length: Scalar, save: Any) -> tuple[Scalar, Scalar]:
    """The first of the window's end, a save time and the next switch: elapsed, and absolute."""
    clock, t0 = view.lane.clock, view.setting.t0
    switch = triggers.next_switch(view.kinetics, view.lane.x, clock.time)
    save_elapsed, save_time = save
    stop_time = jnp.minimum(switch, save_time)
    stop = jnp.where(switch < save_time, jnp.minimum(switch - t0, save_elapsed), save_elapsed)
    stop = jnp.maximum(stop, clock.elapsed)
    end = jnp.minimum(clock.elapsed + length, stop)
    return end, jnp.where(end < stop, jnp.clip(t0 + end, clock.time, stop_time), stop_time)


def _judge_rates(view: View, inside: Any, horizon: Scalar, exact: bool) -> tuple[Any, Scalar, Any]:
    """Whether the window will do, by what factor it is too long, and any bounds for thinning."""
    if not view.network.timed:
        return jnp.asarray(True), jnp.zeros_like(horizon), None
    lower, upper = _rate_bounds(view, inside)
    spread, bounded = upper - lower, jnp.isfinite(upper).all()
    if exact:
        excess = spread.sum() * horizon / jnp.maximum(lower.sum() * horizon, _WASTED_FIRINGS)
        return bounded, jnp.where(bounded, excess, jnp.inf), (lower, upper)
    allowed = jnp.maximum(view.method._rate_tolerance() * upper * horizon, _UNNOTICED_FIRINGS)
    excess = jnp.where(bounded, (spread * horizon / allowed).max(), jnp.inf)
    return excess <= 1, excess, None


def _rate_bounds(view: View, inside: Any) -> tuple[Float[Array, " timed"], Float[Array, " timed"]]:
    kinetics, x, timed = view.kinetics, view.lane.x, view.network.timed
    lower, upper = bounds(
        lambda t: jnp.stack([kinetics.ungated_law(k, x, t) for k in timed]), *inside
    )
    # Closing in on a negative rate brings the trajectory to it, where it fails.
    upper = jnp.where(upper < 0, jnp.inf, upper)
    present = jnp.stack([kinetics.gated(k, x, jnp.ones_like(view.time)) for k in timed]) > 0
    return jnp.where(present, jnp.maximum(lower, 0), 0), jnp.where(present, upper, 0)


def _judge_events(view: View, inside: Any, exact: bool) -> tuple[Array, Scalar, Array]:
    """Whether the window will do, by what factor it is too long, and whether a condition changes
    at its very start."""
    decided, changed = _judge_conditions(view, inside)
    excess = jnp.where(decided, jnp.zeros_like(view.time), _HALVING)
    if exact or not triggers.moving_gaps(view.network):
        return decided, excess, changed
    closing = _closing_of_gaps(view, inside)
    return decided & (closing <= 1), jnp.maximum(excess, closing), changed


def _closing_of_gaps(view: View, inside: Any) -> Scalar:
    """Over 1 if time alone could close more than its half of the gap to a moving threshold."""
    network, source = view.network, (view.lane.x, view.kinetics.values)
    gaps = triggers.moving_gaps(network)
    lower, upper = bounds(
        lambda t: jnp.stack([network.value_of(gap, *source, t, jnp) for gap in gaps]), *inside
    )
    closing = (upper - lower) / jnp.minimum(abs(lower), abs(upper))
    return jnp.where(jnp.isnan(closing), 0, closing).max()


def _judge_conditions(view: View, inside: Any) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether every condition is constant over the window, and then whether any has changed."""
    assert view.lane.events is not None
    state = view.kinetics, view.lane.x
    slack = tolerances(*state, view.time, view.resolution, view.lane.events.held)
    surely, possibly = bounds(lambda t: conditions(*state, t, slack), *inside)
    decided = (surely == possibly).all()
    return decided, decided & (surely != view.lane.events.held).any()
