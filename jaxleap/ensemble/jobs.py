"""Turning a request into the loop's inputs, with NumPy on the host or JAX under a trace."""

from typing import Any

import jax
import numpy as np

from jaxleap.ensemble.request import Request, Selection
from jaxleap.model.function import Packed
from jaxleap.model.kinetics import Kinetics
from jaxleap.model.mass_action import mass_action
from jaxleap.model.start import stacked
from jaxleap.model.values import is_count, is_traced
from jaxleap.random import stream
from jaxleap.trajectory.job import Inputs, Job, Layout, Setting, largest_count
from jaxleap.trajectory.lane import reads_time
from jaxleap.trajectory.status import Status


def make_job(request: Request, rows: Any, size: Any, xp: Any) -> Job:
    """The trajectories numbered `rows`, or all of them if that is None. Needs x64 under JAX."""
    start = {k: v[rows] if v.shape and rows is not None else v for k, v in request.values.items()}
    kinetics, species = _kinetics(request, start, xp), request.model.species
    initial = stacked([_exact_count(start[name], request.dtype, xp) for name in species], xp)
    ts, t0 = xp.asarray(request.ts, float), xp.asarray(request.t0, float)
    limit, method = xp.asarray(request.max_steps, np.int32), _traceable(request)
    setting = Setting(_keys(request, rows, xp), t0, ts[-1] - t0, limit, kinetics, method)
    status = _first_status(request, kinetics, initial, ts, t0, xp)
    inputs = Inputs(setting, initial, ts, ts - t0, status)

    own = [setting.key]
    own += [kinetics.values, kinetics.constants] if kinetics.values.ndim > 1 else []
    own += [initial, status] if initial.ndim > 1 else []
    leaves, structure = jax.tree.flatten(inputs)
    marked = [(any(a is b for b in own), _as_run(a, request.dtype, xp)) for a in leaves]
    shared, each = (
        jax.tree.unflatten(structure, [a if is_own == wanted else None for is_own, a in marked])
        for wanted in (False, True)
    )
    return Job(shared, each, xp.asarray(size, np.int32))


def _kinetics(request: Request, start: dict[str, Any], xp: Any) -> Kinetics:
    model, network = request.model, request.model._network
    named = stacked([start[name] for name in network.parameters], xp)
    rates = xp.broadcast_to(xp.asarray(model._rates, float), (*named.shape[:-1], len(model._rates)))
    values = xp.concatenate([named, rates], axis=-1)
    with np.errstate(all="ignore"):
        constants = mass_action(network).constants(values.T, xp).T
    return Kinetics(network, values, constants, request.functions)


def _keys(request: Request, rows: Any, xp: Any) -> Any:
    if request.n is None:
        return request.key[None]
    numbers = xp.arange(request.size) if rows is None else rows
    return stream.split(request.key, numbers.astype(np.uint32), xp)


def _traceable(request: Request) -> Packed:
    """The method with its floats as arrays, so that new values for them don't recompile."""
    method = jax.tree.map(lambda a: np.float64(a) if isinstance(a, float) else a, request.method)
    return Packed(method, request.method_behaviour)


def _as_run(array: Any, dtype: np.dtype, xp: Any) -> Any:
    if not jax.numpy.issubdtype(array.dtype, np.floating):
        return array
    with np.errstate(over="ignore"):
        return xp.asarray(array).astype(dtype)


def _exact_count(value: Any, dtype: np.dtype, xp: Any) -> Any:
    """The count, or NaN if it is none or may have been rounded on its way here."""
    if not is_traced(value):
        return np.where(value <= largest_count(dtype), value, np.nan)
    if value.dtype.kind in "biu":
        valid = (value >= 0) & (value.astype(np.uint64) <= int(largest_count(dtype)))
    else:
        certain = largest_count(value.dtype) - (value.dtype != np.float64)
        valid = is_count(value, xp) & (value <= min(certain, largest_count(dtype)))
    return xp.where(valid, abs(xp.round(value.astype(float))), np.nan)


def _first_status(
    request: Request, kinetics: Kinetics, initial: Any, ts: Any, t0: Any, xp: Any
) -> Any:
    in_order = xp.isfinite(ts - t0).all() & (ts[0] >= t0) & (ts[1:] >= ts[:-1]).all()
    status = xp.where(xp.isnan(initial).any(axis=-1), int(Status.COUNT_OUT_OF_RANGE), 0)
    if reads_time(kinetics) or kinetics.network.rules:
        # Such a model needs the absolute time, which a distant t0 makes coarse.
        coarse = abs(t0) * float(np.finfo(request.dtype).eps) > 1e-4 * (ts[-1] - t0)
        status = xp.where(coarse & (ts[-1] > t0), int(Status.STALLED_CLOCK), status)
    return xp.where(in_order, status, int(Status.INVALID_TIMES)).astype(np.int32)


def make_layout(selection: Selection, lanes: int) -> Layout:
    network, (species, parameters) = selection.network, selection.recorded
    return Layout(
        lanes,
        tuple(network.species_index[name] for name in species),
        tuple(network.parameter_index[name] for name in parameters),
    )
