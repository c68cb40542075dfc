"""Timing calls. The caller warms them first."""

import os
import time
from math import ceil
from typing import NamedTuple

import jax
import numpy as np

MAX_REPEATS = 9


class Timing(NamedTuple):
    """Seconds. On one core, a `cpu` well below `wall` shows that the machine was busy."""

    wall: float
    cpu: float

    def per(self, count):
        return Timing(self.wall / count, self.cpu / count)


def timed(call, *args):
    """A call's timing and its result."""
    wall, cpu = time.perf_counter(), _cpu_seconds()
    result = jax.block_until_ready(call(*args))
    return Timing(time.perf_counter() - wall, _cpu_seconds() - cpu), result


def timed_warm(call, *args, retries=3):
    """The same, but again for as long as it compiles, as a run does when it first wants a kind of
    leap. JAX reports the tracing that comes before both its own compiler and the kernel's."""
    compiled = []

    def listen(event, *_, **__):
        compiled.append(event.endswith("jaxpr_trace_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        found = timed(call, *args)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return timed_warm(call, *args, retries=retries - 1) if any(compiled) and retries else found


def median(timings):
    return Timing(*np.median(timings, axis=0).tolist())


def repeated(call, budget):
    """The median timing of `call(seed)`, and its results, over the repeats that fit in `budget`
    seconds. There is always one."""
    timings, results, spent = [], [], 0.0
    while not timings or (len(timings) < MAX_REPEATS and spent + timings[-1].wall <= budget):
        timing, result = timed_warm(call, len(timings))
        timings.append(timing)
        results.append(result)
        spent += timing.wall
    return median(timings), results


def time_a_path(sample, budget, least=1):
    """The median timing a path of `sample(n, seed)`, and all the paths that it drew.

    Batches start at `least` paths and grow until a call's own overhead is lost in them.
    """
    n, timings, batches, spent = least, [], [], 0.0
    while True:
        timing, paths = timed_warm(sample, n, len(batches))
        batches.append(paths)
        spent += timing.wall
        if timing.wall < budget / 8:
            n = ceil(len(paths) * min(budget / 4 / timing.wall, 30))
            continue
        timings.append(timing.per(len(paths)))
        if spent + timing.wall > budget:
            return median(timings), np.concatenate(batches)


def _cpu_seconds():
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
