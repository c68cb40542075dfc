"""A burst: steps of one stage, taken together by the lanes that want it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxleap.methods.protocol import Stage
from jaxleap.trajectory import step
from jaxleap.trajectory.job import Job, Layout, saves_in_sight
from jaxleap.trajectory.lane import Lane, Mask, View, each_lane, lane_update, may_pass_saves
from jaxleap.trajectory.saves import Ledger, save_passed
from jaxleap.xla.lanes import over_lanes

# A burst ends after so many steps, or when under this share of its lanes can go on. Housekeeping
# costs a few exact steps, but a small part of a leap.
_EXACT_BURST, _LEAP_BURST = (64, 0.75), (8, 0.94)
# While nearly the whole block is still stepping, little waits for it, so a burst may go on longer.
_NEARLY_ALL, _EXTENSION = 0.97, 8
_PASSING_SHARE = 0.1  # Lanes that would pass save times wait until there are so many.
_STEPS_PER_TEST = 4  # On an accelerator, where each loop test is a round trip to the host.
_LEAP_COST = 32  # In exact steps, roughly.


class Running(NamedTuple):
    lanes: Lane
    ledger: Ledger
    budget: Int[Array, ""]  # Exact steps, or their worth, until the host wants a pause.


def wanting(job: Job, stage: Any, among: Mask, lanes: Lane) -> Mask:
    return among & (each_lane(job, step.wanted_stage, lanes) == stage)


def take_burst(job: Job, layout: Layout, index: int, members: Mask, running: Running) -> Running:
    """Passing save times slows every lane's step, so it has a loop of its own. Only a method's
    first exact stage gets one: any other is rare. A user's method is promised every save time."""
    stages = job.method._stages()
    burst = partial(_burst, job, stages[index])
    first_exact = next((i for i, stage in enumerate(stages) if stage.exact), None)
    if index != first_exact or saves_in_sight(job.save_count) == 1 or not job.method._is_built_in():
        return burst(partial(wanting, job, index, members), running)
    willing = (members & over_lanes(may_pass_saves, running.lanes)).sum(dtype=np.float32)
    passing = willing > _PASSING_SHARE * members.sum(dtype=np.float32)

    def pausing(lanes: Lane) -> Mask:
        return wanting(job, index, members & ~passing, lanes) & ~over_lanes(may_pass_saves, lanes)

    running = burst(pausing, running)
    record = partial(save_passed, job, layout)
    return burst(partial(wanting, job, index, members & passing), running, record)


def _burst(
    job: Job,
    stage: Stage,
    going: Callable[[Lane], Mask],
    running: Running,
    record_passed: Callable[[Mask, Lane, Lane, Ledger], tuple[Lane, Ledger]] | None = None,
) -> Running:
    longest, share = _EXACT_BURST if stage.exact else _LEAP_BURST
    cost = 1 if stage.exact else _LEAP_COST
    limit = jnp.minimum(_EXTENSION * longest, running.budget // cost + 1)
    members = going(running.lanes)
    quorum = share * members.sum(dtype=np.float32)
    between_tests = lax.platform_dependent(cpu=lambda: 1, default=lambda: _STEPS_PER_TEST)

    def take_step(view: View, active: Any) -> Lane:
        return step.take_step(view, stage, active, passing=record_passed is not None)

    step_lanes = lane_update(job, take_step, members, running.lanes)

    def one_step(_: Any, carry: tuple) -> tuple:
        (before, ledger), active, steps = carry
        lanes = step_lanes(active, before)
        if record_passed is not None:
            lanes, ledger = record_passed(active, before, lanes, ledger)
        return (lanes, ledger), going(lanes), steps + 1

    def goes_on(carry: tuple) -> Any:
        active, steps = carry[1].sum(dtype=np.float32), carry[2]
        unbroken = active > _NEARLY_ALL * len(members)
        return (active > quorum) & (steps < limit) & ((steps < longest) | unbroken)

    (lanes, ledger), _, steps = lax.while_loop(
        goes_on,
        lambda carry: lax.fori_loop(0, between_tests, one_step, carry),
        (running[:2], members, np.int32(0)),
    )
    return Running(lanes, ledger, running.budget - cost * steps)
