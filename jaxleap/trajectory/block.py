"""The loop: a block of lanes that works through a job's trajectories.

Each round refills the lanes that have finished, takes a burst of one kind of step in the lanes
that want it, and then does what the others wait for: events, saves, retiring. A lane's steps
follow from its own state alone, so the scheduling never changes a trajectory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxleap.methods.protocol import REVIEW
from jaxleap.trajectory import step
from jaxleap.trajectory.burst import Running, take_burst, wanting
from jaxleap.trajectory.events import execute_next_event
from jaxleap.trajectory.job import Job, Layout
from jaxleap.trajectory.lane import Lane, View, each_lane, lane_update
from jaxleap.trajectory.saves import Ledger, empty_ledger, save_reached
from jaxleap.xla.lanes import over_lanes
from jaxleap.xla.masking import select
from jaxleap.xla.workarounds import when

PerLane = Int[Array, " lanes"]

AMPLE_BUDGET = 2**30
_ROUND_COST = 4  # In exact steps, roughly.
_REVIEW_SHARE = 0.2


class Outcome(NamedTuple):
    """How a trajectory ended. `saved` counts its rows in `Ledger.saves`."""

    status: Int[Array, "*n"]
    culprit: Int[Array, "*n"]
    saved: Int[Array, "*n"]
    accepted: Int[Array, "*n"]
    rejected: Int[Array, "*n"]
    exact: Int[Array, "*n"]
    stop_time: Float[Array, "*n"]
    report: Any


class Block(NamedTuple):
    lanes: Lane  # With lanes on the last axis of every leaf.
    busy: Bool[Array, " lanes"]
    started: Int[Array, ""]
    waited: Float[Array, " stages"]  # Lane-rounds spent waiting for each stage, then review.
    ledger: Ledger
    outcomes: Outcome

    def is_finished(self, count: Any) -> Any:
        return (self.started >= count) & ~self.busy.any(axis=-1)


def empty_block(job: Job, layout: Layout) -> Block:
    def zeros(like: Any) -> Array:
        return jnp.zeros(like.shape, like.dtype)

    index = jnp.zeros(layout.lanes, np.int32)
    lanes = jax.tree.map(zeros, jax.eval_shape(_started_lanes, job, index))
    outcome = jax.eval_shape(partial(_outcomes, job), lanes, index, index)
    return Block(
        lanes,
        jnp.zeros(layout.lanes, bool),
        jnp.zeros((), np.int32),
        jnp.zeros(len(job.method._stages()) + 1, np.float32),
        empty_ledger(job, layout),
        jax.tree.map(lambda a: jnp.zeros((job.capacity, *a.shape[:-1]), a.dtype), outcome),
    )


def advance(job: Job, block: Block, budget: Any, layout: Layout) -> Block:
    """Run until the job is done, or for about `budget` exact steps' worth if that is not None."""

    def unfinished(carry: tuple[Block, Array]) -> Array:
        return ~carry[0].is_finished(job.size) & (carry[1] > 0)

    def one_round(carry: tuple[Block, Array]) -> tuple[Block, Array]:
        block, left = _step_lanes(job, _review(job, _refill(job, carry[0])), layout, carry[1])
        block = _retire(job, _save(job, _fire_events(job, block), layout))
        return block, carry[1] if budget is None else left - _ROUND_COST

    first = jnp.asarray(AMPLE_BUDGET if budget is None else budget, np.int32)
    return lax.while_loop(unfinished, one_round, (block, first))[0]


def _update(job: Job, function: Callable[[View], Lane], mask: Array, lanes: Lane) -> Lane:
    """`function` applied to the lanes that `mask` marks."""

    def masked(view: View, active: Array) -> Lane:
        return select(active, function(view), view.lane)

    return lane_update(job, masked, mask, lanes)(mask, lanes)


def _started_lanes(job: Job, index: PerLane) -> Lane:
    return over_lanes(partial(step.start_lane, job.shared), job.rows(index))


def _refill(job: Job, block: Block) -> Block:
    def refill(block: Block) -> Block:
        following = block.started + jnp.cumsum(~block.busy, dtype=np.int32) - 1
        taken = ~block.busy & (following < job.size)
        index = jnp.where(taken, following, block.ledger.trajectory)
        cursor = jnp.where(taken, 0, block.ledger.cursor)
        return block._replace(
            lanes=select(taken, _started_lanes(job, index), block.lanes),
            busy=block.busy | taken,
            started=block.started + taken.sum(dtype=np.int32),
            ledger=block.ledger._replace(trajectory=index, cursor=cursor),
        )

    return when((block.started < job.size) & ~block.busy.all(), refill, block)


def _review(job: Job, block: Block) -> Block:
    """A review costs the same for one lane as for all, so lanes wait until it is worth it."""
    mask = wanting(job, REVIEW, block.busy, block.lanes)
    waited = block.waited[REVIEW] + mask.sum(dtype=np.float32)
    due = waited > _REVIEW_SHARE * block.busy.sum(dtype=np.float32)
    lanes = when(due, partial(_update, job, step.review, mask), block.lanes)
    return block._replace(
        lanes=lanes, waited=block.waited.at[REVIEW].set(jnp.where(due, 0, waited))
    )


def _step_lanes(job: Job, block: Block, layout: Layout, budget: Array) -> tuple[Block, Array]:
    """A burst of the stage that has waited longest, so that a rare one is rarely paid for."""
    stages = np.arange(len(block.waited) - 1, dtype=np.int32)
    masks = wanting(job, stages[:, None], block.busy, block.lanes)
    waited = block.waited[:REVIEW] + masks.sum(axis=1, dtype=np.float32)
    running, earlier = Running(block.lanes, block.ledger, budget), jnp.asarray(False)
    for i in range(len(stages)):
        chosen = (waited[i] == waited.max()) & ~earlier
        running = take_burst(job, layout, i, masks[i] & chosen, running)
        waited, earlier = jnp.where(chosen & (stages == i), 0, waited), earlier | chosen
    waited = jnp.append(waited, block.waited[REVIEW])
    return block._replace(lanes=running.lanes, ledger=running.ledger, waited=waited), running.budget


def _fire_events(job: Job, block: Block) -> Block:
    if block.lanes.events is None:
        return block

    def is_due(view: View) -> Array:
        return step.has_due_events(view.lane) & (step.final_status(view) == 0)

    mask = block.busy & each_lane(job, is_due, block.lanes)
    fire = partial(_update, job, execute_next_event, mask)
    return block._replace(lanes=when(mask.any(), fire, block.lanes))


def _save(job: Job, block: Block, layout: Layout) -> Block:
    lanes, ledger = save_reached(job, layout, block.busy, block.lanes, block.ledger)
    return block._replace(lanes=lanes, ledger=ledger)


def _retire(job: Job, block: Block) -> Block:
    lanes, (trajectory, cursor, _) = block.lanes, block.ledger
    failed = block.busy & (each_lane(job, step.final_status, lanes) != 0)
    complete = (cursor >= job.save_count) | over_lanes(step.is_stopped, lanes)
    ending = failed | (block.busy & complete)

    def retire(outcomes: Outcome) -> Outcome:
        blamed = when(failed.any(), lambda _: each_lane(job, step.culprit, lanes), cursor)
        target = jnp.where(ending, trajectory, job.capacity)
        rows = _outcomes(job, lanes, blamed, cursor)
        return jax.tree.map(lambda table, row: _write(table, target, row), outcomes, rows)

    outcomes = when(ending.any(), retire, block.outcomes)
    return block._replace(busy=block.busy & ~ending, outcomes=outcomes)


def _outcomes(job: Job, lanes: Lane, culprit: PerLane, saved: PerLane) -> Outcome:
    def outcome(view: View) -> Outcome:
        lane = view.lane
        never = jnp.full_like(lane.clock.elapsed, jnp.inf)
        stop_time = never if lane.events is None else lane.events.stop_time
        work = (lane.accepted, lane.rejected, lane.exact)
        report = view.method._report(lane.state)
        return Outcome(step.final_status(view), lane.steps, lane.steps, *work, stop_time, report)

    return each_lane(job, outcome, lanes)._replace(culprit=culprit, saved=saved)


def _write(table: Array, where: PerLane, rows: Array) -> Array:
    """`table` with a row from each lane. A lane whose place is out of range writes nothing."""
    return table.at[where].set(jnp.moveaxis(rows, -1, 0), mode="drop", wrap_negative_indices=False)
