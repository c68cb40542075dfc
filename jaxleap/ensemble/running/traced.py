"""Running an ensemble inside a caller's `jit`, `vmap` or `scan`."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxleap.ensemble.guards import raise_on_failure, refusing_derivatives
from jaxleap.ensemble.inputs import make_ensemble
from jaxleap.ensemble.outputs import Results, read_results
from jaxleap.ensemble.precision import without_rounded_counts
from jaxleap.ensemble.request import Request, Selection
from jaxleap.ensemble.running import sizing
from jaxleap.methods.implicit.trial import IMPLICIT_TIER, may_ever_pay, may_leap_implicitly
from jaxleap.model.values import is_traced
from jaxleap.trajectory.gpu_scheduler import scheduler_for
from jaxleap.trajectory.problem import Ensemble, Problem, precision_for
from jaxleap.trajectory.saves import Outcome
from jaxleap.trajectory.scheduler import Layout
from jaxleap.xla.platforms import by_platform

_HINT = "Pass throw=False to get each trajectory's status in place of this error."
_NO_GRADIENT = (
    "simulate can't be differentiated: counts move in jumps, so the derivative of one trajectory "
    "is zero or undefined. Differentiate jl.expectation(f, model, ts, ...), which estimates the "
    "gradient of a mean in its parameters. To hold an input fixed, wrap it in "
    "jax.lax.stop_gradient."
)


def run_traced(request: Request, throw: bool) -> Results:
    real = np.float64 if jnp.result_type(float) == np.float64 else np.float32
    tier = _highest_tier(request)
    with jax.enable_x64(True):
        request = without_rounded_counts(refusing_derivatives(request, _NO_GRADIENT))
        ensemble = make_ensemble(request, range(request.size), jnp)
        ts = jnp.asarray(request.ts, request.dtype).astype(float)
        results = _merging_vmaps(request.selection, real, tier)(ensemble.shared, ensemble.each, ts)
    return raise_on_failure(results, results.status, "A trajectory", _HINT) if throw else results


def _highest_tier(request: Request) -> int:
    """A caller's program can't be extended later, so it has every action that might be wanted."""
    network = request.model._network
    counts = [request.values[name] for name in network.species]
    if any(map(is_traced, counts)) or not may_leap_implicitly(network):
        return IMPLICIT_TIER
    most = np.array([np.max(count) for count in counts], float)
    return IMPLICIT_TIER if may_ever_pay(network, most) else IMPLICIT_TIER - 1


@lru_cache(maxsize=64)
def _merging_vmaps(
    selection: Selection, real: type, tier: int
) -> Callable[[Problem, Problem, Array], Results]:
    @jax.custom_batching.custom_vmap
    def run(shared: Problem, each: Problem, ts: Array) -> Results:
        device = sizing.chosen_devices()[0]
        problem, n, memory = eqx.combine(shared, each), len(each.key), sizing.device_memory(device)
        columns, itemsize = sizing.columns_of(selection), problem.t0.dtype.itemsize
        layouts = (
            sizing.gpu_layout(problem.network, problem.method, columns, itemsize, n, memory),
            sizing.cpu_layout(problem.network, columns, itemsize, n),
        )
        by_device = tuple(replace(layout, tier=tier) for layout in layouts)
        return _run(shared, each, ts, by_device, device.platform == "cpu", selection, real)

    @run.def_vmap
    def merge(
        size: int, batched: list, shared: Problem, each: Problem, ts: Array
    ) -> tuple[Results, Results]:
        """A caller's axis joins that of the trajectories, so that one batch runs them all."""
        n = each.key.shape[-2]
        with jax.enable_x64(True):
            lifted, shared = eqx.partition(shared, batched[0])
            lifted = jax.tree.map(lambda a: jnp.repeat(a, n, axis=0), lifted)
            each = jax.tree.map(partial(_merge_axes, size, n), each, batched[1])
            if ts.ndim > 1 + batched[2]:
                ts = _merge_axes(size, n, ts, batched[2])
            elif batched[2]:
                ts = jnp.repeat(ts, n, axis=0)
            results = run(shared, eqx.combine(lifted, each), ts)
            results = jax.tree.map(lambda a: a.reshape(size, n, *a.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return run


def _merge_axes(size: int, n: int, array: Array, is_batched: bool) -> Array:
    array = array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
    return array.reshape(size * n, *array.shape[2:])


@partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _run(
    shared: Problem,
    each: Problem,
    ts: Array,
    layouts: tuple[Layout, Layout],  # For a GPU, and for a CPU.
    on_cpu: bool,
    selection: Selection,
    real: type,
) -> Results:
    columns, dtype = layouts[0].columns, eqx.combine(shared, each).t0.dtype
    shape = len(each.key), ts.shape[-1], len(columns)

    def ensemble_of(shared: Problem, each: Problem) -> Ensemble:
        return Ensemble(shared, each, jnp.int32(shape[0]), jnp.int32(shape[1]))

    def loop(on_cpu: bool, shared: Problem, each: Problem) -> tuple[Array, Outcome]:
        with precision_for(dtype, shared.kinetics, math.prod(shape)):
            scheduler = scheduler_for(ensemble_of(shared, each), layouts[on_cpu])
            batch = scheduler.advance(scheduler.empty(jnp.zeros(np.prod(shape), dtype)), None)
        return batch.saves.reshape(shape), batch.outcomes

    found = by_platform(loop, on_cpu, shared, each)
    return read_results(ensemble_of(shared, each), ts, *found, columns, selection, real, jnp)
