"""From what the loop recorded to a `Solution`, with NumPy on the host or JAX under a trace."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxleap.ensemble.request import Request, Selection
from jaxleap.model.expression import evaluate, symbols
from jaxleap.results.records import Stats
from jaxleap.results.solution import Solution
from jaxleap.trajectory.block import Outcome
from jaxleap.trajectory.job import Job
from jaxleap.trajectory.status import Status


class Harvest(NamedTuple):
    """Trajectories, on the leading axis of every leaf. On the host `xs` is still the loop's own
    floats, which saves a copy."""

    xs: Any
    observables: dict[str, Any]
    outcome: Outcome


def harvest(
    job: Job, saves: Any, outcome: Outcome, selection: Selection, wide: bool, xp: Any
) -> Harvest:
    """The first `len(saves)` trajectories of `job`, in 64-bit types if `wide` and else in 32."""
    times = xp.arange(job.save_count, dtype=np.int32)
    saves = saves.reshape(len(saves), len(times), saves.shape[1] // len(times))
    if any(rule.stop for rule in selection.network.rules):
        last = xp.clip(times, 0, xp.maximum(outcome.saved[:, None] - 1, 0))
        saves = xp.take_along_axis(saves, last[:, :, None], axis=1)
    counts = saves[:, :, : len(selection.species)]
    if not wide and selection.species:
        outcome = _fail_where_too_large(counts, outcome, selection, xp)
    valid = (outcome.status[:, None] == 0) | (times < outcome.saved[:, None])
    if xp is not np or not valid.all():
        counts = xp.where(valid[:, :, None], counts, -1)
    real = np.float64 if wide else np.float32
    observables = {
        name: xp.where(valid, value, np.nan).astype(real)
        for name, value in _observables(job, saves, selection, xp).items()
    }
    stop_time = xp.where(outcome.status == 0, outcome.stop_time, np.nan).astype(real)
    culprit = xp.where(outcome.status == 0, -1, outcome.culprit).astype(np.int32)
    outcome = outcome._replace(stop_time=stop_time, culprit=culprit)
    xs = counts if xp is np else counts.astype(np.int64 if wide else np.int32)
    return Harvest(xs, observables, outcome)


def _fail_where_too_large(counts: Any, outcome: Outcome, selection: Selection, xp: Any) -> Outcome:
    too_large = counts > np.iinfo(np.int32).max
    fitting = (xp.cumsum(too_large.any(axis=2), axis=1) == 0).sum(axis=1).astype(np.int32)
    fails = fitting < outcome.saved
    indices = np.array([selection.network.species_index[n] for n in selection.species], np.int32)
    return outcome._replace(
        status=xp.where(fails, int(Status.COUNT_OUT_OF_RANGE), outcome.status),
        saved=xp.minimum(fitting, outcome.saved),
        culprit=xp.where(
            fails, xp.where(too_large.any(axis=1), indices, 0).max(axis=1), outcome.culprit
        ),
    )


def _observables(job: Job, saves: Any, selection: Selection, xp: Any) -> dict[str, Any]:
    network, inputs = selection.network, eqx.combine(job.shared, job.each)
    expressions = {name: network.observables[name] for name in selection.observables}
    columns = {name: i for i, name in enumerate(sum(selection.recorded, ()))}
    values, ts = (
        xp.atleast_2d(a)[: len(saves)] for a in (inputs.setting.kinetics.values, inputs.ts)
    )
    scope = {
        name: saves[:, :, columns[name]]
        if name in columns
        else values[:, network.parameter_index[name], None]
        for name in symbols(*expressions.values())
    }
    return {name: evaluate(e, scope, ts.astype(float), xp) for name, e in expressions.items()}


def as_solution(request: Request, found: Harvest, ts: Any) -> Solution:
    outcome = found.outcome
    return Solution(
        ts,
        request.selection.species,
        found.xs,
        found.observables,
        outcome.status,
        Stats(outcome.accepted, outcome.rejected, outcome.exact),
        outcome.stop_time,
        outcome.culprit,
        request.key,
        request.origin,
    )
