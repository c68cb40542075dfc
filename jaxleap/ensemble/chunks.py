"""Running one chunk of trajectories on the host's devices, in calls short enough to interrupt."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxleap.ensemble.harvest import Harvest, harvest
from jaxleap.ensemble.jobs import make_job, make_layout
from jaxleap.ensemble.program import Program, program_for
from jaxleap.ensemble.request import Request
from jaxleap.trajectory.block import AMPLE_BUDGET, Block
from jaxleap.trajectory.job import Job, precision_for

Report = Callable[[float], None]

_CALL_SECONDS = 0.15
_FIRST_CALL = 2**20  # Lanes times reactions times steps, before anything has been timed.
# Once few lanes are busy, a block this many times narrower takes over. It has to be compiled,
# so only after they have straggled for about as long as that takes.
_NARROWING, _STRAGGLING_SECONDS = 16, 3.0

_compiling = threading.Lock()  # Or each thread would compile its own copy.


class Shape(NamedTuple):
    """A chunk has up to `capacity` trajectories on each device."""

    lanes: int
    capacity: int
    devices: tuple[Any, ...]


def run_chunk(request: Request, shape: Shape, rows: range, report: Report) -> Harvest:
    """`report` is told how many trajectories' worth are done, and may raise to stop the run."""
    cuts = np.linspace(rows.start, rows.stop, len(shape.devices) + 1).astype(np.int64)
    jobs = [_padded_job(request, range(*ends), shape.capacity) for ends in pairwise(cuts)]
    each, counts = jax.tree.map(lambda *a: np.stack(a), *((job.each, job.size) for job in jobs))
    program = program_for(make_layout(request.selection, shape.lanes), shape.devices)
    with precision_for(request.dtype, jobs[0].shared.setting.kinetics):
        block = _run_to_end(program, Job(jobs[0].shared, each, counts), report)
    saves = np.split(np.asarray(block.ledger.saves), len(jobs))

    def harvest_device(i: int) -> Harvest:
        count = int(jobs[i].size)
        outcome = jax.tree.map(lambda a: np.asarray(a)[i, :count], block.outcomes)
        return harvest(jobs[i], saves[i][:count], outcome, request.selection, True, np)

    return joined([harvest_device(i) for i in range(len(jobs))])


def joined(parts: list[Harvest]) -> Harvest:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)


def _padded_job(request: Request, rows: range, capacity: int) -> Job:
    numbers = np.minimum(rows.start + np.arange(capacity), request.size - 1)
    return make_job(request, numbers, len(rows), np)


def _run_to_end(program: Program, job: Job, report: Report) -> Block:
    lanes, reactions = program.layout.lanes, len(job.shared.setting.kinetics.network.channels)
    budget, straggled = int(np.clip(_FIRST_CALL // (lanes * max(reactions, 1)), 1, 4096)), 0.0
    with _compiling:
        block, pause = program.resume(job, program.begin(job), budget)
    while True:
        report(float(pause.done.sum()))
        if not (pause.busy.any() or pause.waiting.any()):
            return block
        narrow = program.layout.lanes // _NARROWING
        straggling = pause.busy.max() <= narrow and not pause.waiting.any()
        if straggling and straggled > _STRAGGLING_SECONDS:
            block, straggled = program.narrowed(block, narrow), 0.0
            program = program_for(replace(program.layout, lanes=narrow), program.devices)
            with _compiling:
                block, pause = program.resume(job, block, 1)
        began = time.perf_counter()
        block, pause = program.resume(job, block, budget)
        seconds = max(time.perf_counter() - began, 1e-6)
        budget = int(np.clip(budget * _CALL_SECONDS / seconds, 1, min(8 * budget, AMPLE_BUDGET)))
        straggled += seconds * straggling
