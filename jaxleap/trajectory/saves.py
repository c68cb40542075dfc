"""What is recorded of a trajectory: a row at each save time, and how it ended.

A leap ends at a save time. An exact step may pass any number of them, which all hold the state
from before the step.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxleap.model.dynamics.kinetics import Scalar
from jaxleap.numerics.arrays import rows_of
from jaxleap.trajectory.delays import leaping
from jaxleap.trajectory.problem import Carried
from jaxleap.trajectory.state import Log, Trajectory, Truth, Work


@dataclass(frozen=True)
class Columns:
    """The species, and the parameters that change, that make up a row."""

    species: tuple[int, ...]
    parameters: tuple[int, ...]
    method_state: bool = False  # Whether to keep the method's final state too.

    def __len__(self) -> int:
        return len(self.species) + len(self.parameters)

    def row(self, state: Trajectory) -> Float[Array, " columns"]:
        is_whole = self.species == tuple(range(len(state.x)))
        counts = state.x if is_whole else rows_of(state.x, np.array(self.species, np.int32))
        if state.parameters is None or not self.parameters:
            return counts
        assigned = rows_of(state.parameters.values, np.array(self.parameters, np.int32))
        return jnp.concatenate([counts, assigned])


class Outcome(NamedTuple):
    """How a trajectory ended."""

    status: Int[Array, "*n"]
    saved: Int[Array, "*n"]
    steps: Int[Array, "*n"]
    work: Work
    x: Float[Array, "*n species"]
    reading: Float[Array, "*n"]  # Of the clock.
    values: Float[Array, "*n values"] | None  # The parameters, if any of them change.
    method_state: PyTree
    carried: Carried
    log: Log | None


def outcome_of(state: Trajectory, columns: Columns) -> Outcome:
    return Outcome(
        status=state.status,
        saved=state.saved,
        steps=state.steps,
        work=state.work,
        x=state.x,
        reading=state.clock.reading,
        values=None if state.parameters is None else state.parameters.values,
        method_state=state.method_state if columns.method_state else None,
        carried=_carried(state),
        log=state.log,
    )


def _carried(state: Trajectory) -> Carried:
    events, delays = state.events, state.delays
    in_flight = delays and (leaping.carried(delays) if delays.leaped else delays.heap)
    if events is None:
        return Carried(None, None, None, None, in_flight)
    pending, queues = (None, None) if events.next_time is None else (events.pending, events.queues)
    return Carried(events.held, pending, queues, events.stop_time, in_flight, events.executed)


def is_at_save(state: Trajectory) -> Truth:
    """A save waits for whole counts, and for the events of its instant. A stopped trajectory is
    saved once more."""
    reached = (state.next_save <= state.clock.reading) & ~state.has_due_events
    reached = reached if state.is_whole is None else reached & state.is_whole
    reached = reached if state.is_behind is False else reached & ~state.is_behind
    return (state.status == 0) & (reached | state.is_stopped & (state.next_save < jnp.inf))


def after_save(state: Trajectory, next_time: Scalar) -> Trajectory:
    next_save = (
        next_time if state.events is None else jnp.where(state.is_stopped, jnp.inf, next_time)
    )
    return state._replace(saved=state.saved + 1, next_save=next_save)


def passed_until(after: Trajectory) -> Scalar:
    """The save times before this were passed by the exact step that led to `after`."""
    clock = after.clock
    if clock.remainder is None or clock.time is not None:
        return clock.reading
    return jnp.where(clock.remainder > 0, jnp.nextafter(clock.elapsed, jnp.inf), clock.elapsed)
