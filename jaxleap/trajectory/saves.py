"""Recording the trajectories at their save times.

A leap ends at a save time, where its lane pauses to be recorded. Many such pauses would swamp
exact steps, so these may pass the save times in sight, which all hold the state from before the
step. Rows from a lane's cursor on mean nothing yet, so writing too many does no harm.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxleap.trajectory import step
from jaxleap.trajectory.job import Job, Layout, saves_in_sight
from jaxleap.trajectory.lane import Lane, Mask, View, each_lane, may_pass_saves
from jaxleap.xla.lanes import over_lanes
from jaxleap.xla.workarounds import fence

# With an axis of its own for one column, XLA would copy the whole array at every write.
Saves = Float[Array, "n times*columns"]


class Ledger(NamedTuple):
    trajectory: Int[Array, " lanes"]  # Which one each lane runs.
    cursor: Int[Array, " lanes"]  # Its next save.
    saves: Saves


def empty_ledger(job: Job, layout: Layout) -> Ledger:
    dtype = eqx.combine(job.shared, job.each).ts.dtype
    shape = (job.capacity, job.save_count * (len(layout.species) + len(layout.parameters)))
    index = jnp.zeros(layout.lanes, np.int32)
    return Ledger(index, index, jnp.zeros(shape, dtype))


def save_reached(
    job: Job, layout: Layout, busy: Mask, lanes: Lane, ledger: Ledger
) -> tuple[Lane, Ledger]:
    """Record the lanes that have paused at a save time."""
    saving = busy & (lanes.status == 0) & over_lanes(step.is_at_save, lanes)
    saves = _record(job, layout, saving, lanes, ledger, 1)
    return _move_on(job, lanes, ledger._replace(saves=saves), saving)


def save_passed(
    job: Job, layout: Layout, active: Mask, before: Lane, after: Lane, ledger: Ledger
) -> tuple[Lane, Ledger]:
    """Record the save times that the `active` lanes passed in an exact step."""
    # The last save waits for a pause, so that the rows written here always fit.
    room = jnp.maximum(job.save_count - 1 - ledger.cursor, 0)
    passed = fence(jnp.minimum(over_lanes(_count_passed, active, before, after), room))
    copies = saves_in_sight(job.save_count)
    saves = _record(job, layout, passed > 0, before, ledger, copies)
    return _move_on(job, after, ledger._replace(saves=saves), passed)


def _count_passed(active: Bool[Array, ""], before: Lane, after: Lane) -> Int[Array, ""]:
    """A save at the very time of a firing or an event is left until that has happened."""
    clock = after.clock
    time, saves = (
        (clock.elapsed, clock.save_elapsed) if clock.time is None else (clock.time, clock.save_time)
    )
    settled = (after.exact == before.exact) & ~step.has_due_events(after)
    if clock.remainder is not None and clock.time is None:
        settled |= clock.remainder > 0
    passed = sum(((save < time) | (settled & (save == time))).astype(np.int32) for save in saves)
    return jnp.where(active & may_pass_saves(before), passed, 0)


def _record(
    job: Job, layout: Layout, saving: Mask, lanes: Lane, ledger: Ledger, copies: int
) -> Saves:
    """The saves, with so many copies of each `saving` lane's row, from its cursor on."""
    row = each_lane(job, partial(_row, layout), lanes)
    target = jnp.where(saving, ledger.trajectory, job.capacity)
    places = jnp.stack([target, ledger.cursor * len(row)], axis=1)
    rows = jnp.tile(row.T, (1, copies))
    along_time = lax.ScatterDimensionNumbers((1,), (0,), (0, 1))
    return lax.scatter(ledger.saves, places, rows, along_time, mode="drop")


def _row(layout: Layout, view: View) -> Float[Array, " columns"]:
    x, values = view.lane.x, view.kinetics.values
    counts = x if layout.species == tuple(range(len(x))) else x[np.array(layout.species, int)]
    if not layout.parameters:
        return counts
    return jnp.concatenate([counts, values[np.array(layout.parameters)]])


def _move_on(job: Job, lanes: Lane, ledger: Ledger, saved: Array) -> tuple[Lane, Ledger]:
    cursor = ledger.cursor + saved
    elapsed, time = job.upcoming_saves(ledger.trajectory, cursor)
    clock = lanes.clock._replace(save_elapsed=elapsed)
    clock = clock if clock.time is None else clock._replace(save_time=time)
    return lanes._replace(clock=clock), ledger._replace(cursor=cursor)
