"""Running an ensemble inside a caller's `jit`, `vmap` or `scan`."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxleap.ensemble import sizing
from jaxleap.ensemble.guards import raise_on_failure, refusing_derivatives
from jaxleap.ensemble.harvest import Harvest, harvest
from jaxleap.ensemble.jobs import make_job, make_layout
from jaxleap.ensemble.request import Request, Selection
from jaxleap.ensemble.rounding import without_rounded_counts
from jaxleap.trajectory.block import advance, empty_block
from jaxleap.trajectory.job import Inputs, Job, precision_for

_HINT = "Pass throw=False to get each trajectory's status in place of this error."
_NO_GRADIENT = (
    "simulate can't be differentiated: counts move in jumps, so the derivative of one trajectory "
    "is zero or undefined. Differentiate jl.expectation(f, model, ts, ...), which estimates the "
    "gradient of a mean in its parameters. To hold an input fixed, wrap it in "
    "jax.lax.stop_gradient."
)


def run_traced(request: Request, throw: bool) -> Harvest:
    run = _runner(request.selection, request.dtype, jnp.result_type(float) == np.float64)
    with jax.enable_x64(True):
        request = without_rounded_counts(refusing_derivatives(request, _NO_GRADIENT))
        job = make_job(request, None, request.size, jnp)
        found = run(job.shared, job.each)
    return raise_on_failure(found, found.outcome.status, "A trajectory", _HINT) if throw else found


@lru_cache(maxsize=64)
def _runner(
    selection: Selection, dtype: np.dtype, wide: bool
) -> Callable[[Inputs, Inputs], Harvest]:
    @jax.custom_batching.custom_vmap
    def run(shared: Inputs, each: Inputs) -> Harvest:
        return _run(shared, each, selection, dtype, wide)

    @run.def_vmap
    def merge(size: int, batched: list, shared: Inputs, each: Inputs) -> tuple[Harvest, Any]:
        """A caller's axis joins that of the trajectories, so that one block runs them all."""
        n = each.setting.key.shape[-2]
        with jax.enable_x64(True):
            lifted, shared = eqx.partition(shared, batched[0])
            lifted = jax.tree.map(lambda a: jnp.repeat(a, n, axis=0), lifted)
            each = jax.tree.map(partial(_merge_axes, size, n), each, batched[1])
            found = run(shared, eqx.combine(lifted, each))
            found = jax.tree.map(lambda a: a.reshape(size, n, *a.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    return run


def _merge_axes(size: int, n: int, array: Any, is_batched: bool) -> Any:
    array = array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
    return array.reshape(size * n, *array.shape[2:])


@partial(jax.jit, static_argnums=(2, 3, 4))
def _run(
    shared: Inputs, each: Inputs, selection: Selection, dtype: np.dtype, wide: bool
) -> Harvest:
    n = len(each.setting.key)
    job = Job(shared, each, jnp.int32(n))
    layout = make_layout(selection, sizing.traced_lanes(selection.network, dtype.itemsize, n))
    with precision_for(dtype, shared.setting.kinetics):
        block = advance(job, empty_block(job, layout), None, layout)
    found = harvest(job, block.ledger.saves, block.outcomes, selection, wide, jnp)
    report = jax.tree.map(lambda a: a.astype(found.outcome.stop_time.dtype), found.outcome.report)
    return found._replace(outcome=found.outcome._replace(report=report))
