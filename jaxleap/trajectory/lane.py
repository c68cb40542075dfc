"""One trajectory in progress."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxleap.methods.now import Now
from jaxleap.methods.protocol import Method
from jaxleap.model.kinetics import Counts, Kinetics, Scalar
from jaxleap.model.triggers import has_timed_events
from jaxleap.trajectory.job import Job, Setting
from jaxleap.xla.lanes import Lanewise, over_lanes

Mask = Bool[Array, " lanes"]
Tally = Int[Array, ""]

_FEW_FIRINGS = 32  # Between two save times, at the trajectory's mean rate so far.


class Clock(NamedTuple):
    elapsed: Scalar
    save_elapsed: tuple[Scalar, ...]  # The save times in sight: the next, and maybe one more.
    remainder: Any = None  # In float32, the time that has passed but is too fine for `elapsed`.
    # The rest are None unless the model reads time.
    time: Any = None  # t0 + elapsed, but exactly the save or switch time on reaching one.
    save_time: Any = None
    window: Any = None  # How far ahead to bound the rates and conditions.

    def time_until(self, end: Scalar) -> Scalar:
        gap = end - self.elapsed
        return gap if self.remainder is None else jnp.maximum(gap - self.remainder, 0)

    def moved(self, duration: Scalar, end: Scalar, reached: Bool[Array, ""]) -> "Clock":
        """`elapsed` after `duration`, or exactly `end` if that is `reached`."""
        if self.remainder is None:
            return self._replace(
                elapsed=jnp.where(reached, end, jnp.minimum(self.elapsed + duration, end))
            )
        gained = self.remainder + duration
        nearest = self.elapsed + gained
        # Rounded down, or a save would be taken before its time.
        elapsed = jnp.where(nearest - self.elapsed > gained, jnp.nextafter(nearest, 0), nearest)
        elapsed = jnp.where(reached, end, jnp.minimum(elapsed, end))
        remainder = jnp.where(elapsed < end, gained - (elapsed - self.elapsed), 0)
        return self._replace(elapsed=elapsed, remainder=remainder)


class EventState(NamedTuple):
    held: Bool[Array, " events"]  # Which conditions were true when last looked at.
    triggered: Bool[Array, " events"]  # Which have just turned true.
    pending: Int[Array, " events"]  # Executions that wait for their turn at this instant.
    queues: tuple[Any, ...]  # Each event's values from the times of its triggers, oldest first.
    turn: Tally  # The first in line among the events with no priority.
    due: Bool[Array, ""]
    replayed: Bool[Array, " events"]  # Due at the start of a run that continues another.
    stop_time: Scalar
    kinetics: Kinetics | None  # With this trajectory's parameters, if events assign any.


class Lane(NamedTuple):
    own: Setting  # The leaves of the setting that differ between trajectories.
    x: Counts
    clock: Clock
    events: EventState | None
    state: Any  # The method's.
    status: Tally
    steps: Tally  # Also the counter of the random stream.
    accepted: Tally
    rejected: Tally
    exact: Tally
    stalls: Tally


class View:
    """A lane together with the setting that all lanes share."""

    def __init__(self, shared: Setting, lane: Lane) -> None:
        self.lane, self.setting = lane, eqx.combine(shared, lane.own)
        self.method: Method = self.setting.method.unpack()
        self.kinetics = self.setting.kinetics
        if lane.events is not None and lane.events.kinetics is not None:
            self.kinetics = eqx.combine(lane.events.kinetics, self.kinetics)
        self.network = self.kinetics.network

    @property
    def time(self) -> Scalar:
        clock = self.lane.clock
        return self.setting.t0 + clock.elapsed if clock.time is None else clock.time

    def now(self, horizon: Scalar | None = None, ceiling: Any = None) -> Now:
        lane, setting = self.lane, self.setting
        horizon = lane.clock.time_until(lane.clock.save_elapsed[0]) if horizon is None else horizon
        shares = lane.own.kinetics.constants is None and not self.network.assigned_parameters
        present = (lane.x, self.time, horizon, setting.span)
        return Now(*present, self.kinetics, setting.key, lane.steps, shares, ceiling)

    @property
    def resolution(self) -> Scalar:
        """About the smallest step that changes the time."""
        scale = jnp.maximum(abs(self.time), self.lane.clock.elapsed)
        eps = float(np.finfo(scale.dtype).eps)
        return eps * jnp.maximum(scale, eps * self.setting.span)


def may_pass_saves(lane: Lane) -> Bool[Array, ""]:
    """Whether save times come so thick among the lane's firings that pausing would cost more."""
    first, last = lane.clock.save_elapsed[0], lane.clock.save_elapsed[-1]
    return lane.exact.astype(first.dtype) * (last - first) < _FEW_FIRINGS * lane.clock.elapsed


def each_lane(job: Job, function: Callable[[View], Any], lanes: Lane) -> Any:
    return over_lanes(lambda lane: function(View(job.shared.setting, lane)), lanes)


def lane_update(job: Job, update: Callable[[View, Array], Lane], *like: Any) -> Lanewise:
    """`update`, batched for a mask and lanes shaped as `like`."""

    def in_same_types(active: Array, lane: Lane) -> Lane:
        updated = update(View(job.shared.setting, lane), active)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), updated, lane)

    return Lanewise(in_same_types, *like)


def reads_time(kinetics: Kinetics) -> bool:
    return bool(kinetics.network.timed) or has_timed_events(kinetics.network)
