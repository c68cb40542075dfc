"""Running an ensemble inside a caller's `jit`, `vmap` or `scan`."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import joblib
import numpy as np
from jaxtyping import Array

from jaxleap.backends import choice
from jaxleap.backends.choice import Backend, Plan
from jaxleap.ensemble.guards import raise_on_failure, refusing_derivatives
from jaxleap.ensemble.inputs import make_ensemble
from jaxleap.ensemble.outputs import Results, read_results
from jaxleap.ensemble.precision import without_rounded_counts
from jaxleap.ensemble.request import Request, Selection
from jaxleap.ensemble.running import sizing
from jaxleap.ensemble.running.gpu_check import has_gpu_kernel
from jaxleap.methods.implicit.trial import may_ever_pay, may_leap_implicitly
from jaxleap.model.values import is_traced
from jaxleap.trajectory.loop import loop_for
from jaxleap.trajectory.problem import Ensemble, Problem

_HINT = "Pass throw=False to get each trajectory's status in place of this error."
_NO_GRADIENT = (
    "simulate can't be differentiated: counts move in jumps, so the derivative of one trajectory "
    "is zero or undefined. Differentiate jl.expectation(f, model, ts, ...), which estimates the "
    "gradient of a mean in its parameters. To hold an input fixed, wrap it in "
    "jax.lax.stop_gradient."
)


class _Options(NamedTuple):
    selection: Selection
    backend: Backend
    real: type  # The caller's type of float.
    has_implicit_leaps: bool


def run_traced(request: Request, throw: bool) -> Results:
    real = np.float64 if jnp.result_type(float) == np.float64 else np.float32
    options = _Options(request.selection, request.backend, real, _may_want_implicit_leaps(request))
    with jax.enable_x64(True):
        request = without_rounded_counts(refusing_derivatives(request, _NO_GRADIENT))
        ensemble = make_ensemble(request, range(request.size), jnp)
        ts = jnp.asarray(request.ts, request.dtype).astype(float)
        results = _merging_vmaps(options)(ensemble.shared, ensemble.each, ts)
    return raise_on_failure(results, results.status, "A trajectory", _HINT) if throw else results


def _may_want_implicit_leaps(request: Request) -> bool:
    """A caller's program can't be extended later, so it has every action that might be wanted."""
    network = request.model._network
    counts = [request.values[name] for name in network.species]
    if any(map(is_traced, counts)) or not may_leap_implicitly(network):
        return True
    most = np.array([np.max(count) for count in counts], float)
    return bool(may_ever_pay(network, most))


@lru_cache(maxsize=64)
def _merging_vmaps(options: _Options) -> Callable[[Problem, Problem, Array], Results]:
    @jax.custom_batching.custom_vmap
    def run(shared: Problem, each: Problem, ts: Array) -> Results:
        device = sizing.chosen_devices(options.backend)[0]
        return _run(shared, each, ts, options, device, joblib.cpu_count())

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


@partial(jax.jit, static_argnums=(3, 4, 5))
def _run(
    shared: Problem, each: Problem, ts: Array, options: _Options, device: jax.Device, cores: int
) -> Results:
    n, columns = len(each.key), sizing.columns_of(options.selection)
    ensemble = Ensemble(shared, each, np.int32(n))
    loop, memory = loop_for(ensemble, columns), sizing.device_memory(device)
    problem, itemsize = loop.problem, loop.dtype.itemsize
    lanes = sizing.lanes_for(problem.network, problem.method, itemsize, n, n, memory)
    implicit = frozenset(i for i in loop.on_demand if loop.actions[i].fractional)
    left_out = frozenset() if options.has_implicit_leaps else implicit
    gpu_memory = memory if has_gpu_kernel(device, options.backend) else None
    threads = min(cores, -(-n // lanes.kernel))
    plan = Plan(options.backend, loop, left_out, lanes, threads, gpu_memory)
    recorded = choice.run_traced(plan, ensemble, device.platform)
    return read_results(ensemble, ts, *recorded, columns, options.selection, options.real, jnp)
