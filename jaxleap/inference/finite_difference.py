"""Gradients by finite differences of coupled ensembles. `step_search.py` chooses the step."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int

from jaxleap.ensemble.guards import raise_on_code, raise_on_failure
from jaxleap.ensemble.request import MAX_STEPS, Request
from jaxleap.inference import step_search
from jaxleap.inference.control_variates import with_control_variates
from jaxleap.inference.coupling import coupled
from jaxleap.inference.memory import check_memory
from jaxleap.inference.pairs import Pairs, Which, as_run
from jaxleap.inference.sampling import Derivative, Parameter, Statistic, samples
from jaxleap.inference.step_search import ByOutput, Run, Samples, Search
from jaxleap.model.values import is_traced
from jaxleap.results.solution import Solution

_SEARCH_TABLES = 10  # How many values of each output the search holds for a trajectory.


class _Difference(NamedTuple):
    slopes: Samples
    bias: ByOutput
    status: Int[Array, ""]  # Not 0 if a trajectory failed.
    is_settled: Bool[Array, ""]


def finite_differences(
    f: Statistic,
    request: Request,
    centre: Solution,
    parameters: list[Parameter],
    throw: bool,
    step: float | None,
) -> list[Derivative]:
    """The derivative in each parameter. `centre` solves `request`."""
    method = coupled(request.method, centre.stats)
    max_steps = min(2 * request.max_steps, MAX_STEPS)  # The coupling takes steps of its own.
    pairs = Pairs(f, replace(request, method=method, max_steps=max_steps), parameters)
    ordinary = as_run(f, centre)
    check_memory(request, ordinary.values.shape[1] * (len(parameters) + _SEARCH_TABLES))
    one = partial(_searched, pairs, ordinary) if step is None else partial(_plain, pairs, step)
    found = pairs.map(one, np.arange(len(parameters), dtype=np.int32))
    if throw:
        found = _raise_unless_settled(found, parameters, step)
    _, unravel = ravel_pytree(jax.tree.map(lambda a: a[0], samples(f, centre)))
    return [
        Derivative(jax.vmap(unravel)(jnp.asarray(slopes)), unravel(jnp.asarray(bias)))
        for slopes, bias in zip(found.slopes, found.bias, strict=True)
    ]


def _searched(pairs: Pairs, ordinary: Run, which: Which) -> _Difference:
    scale, resolution = pairs.scale(which), 100 * float(np.finfo(pairs.request.dtype).eps)

    def next_round(search: Search) -> Search:
        ends = pairs.run(which, step_search.next_moves(search, scale, resolution))
        return step_search.advance(search, scale, ends, resolution)

    search = step_search.begin(ordinary)
    if pairs.request.is_traced or is_traced(ordinary):  # `f` may close over traced values.
        search = jax.lax.while_loop(lambda search: search.is_running, next_round, search)
    else:
        while search.is_running:
            search = next_round(search)
    slopes, midpoints, bias = search.found
    slopes = with_control_variates(slopes, midpoints, ordinary.values)
    return _Difference(slopes, bias, search.status, search.is_settled.all())


def _plain(pairs: Pairs, step: float, which: Which) -> _Difference:
    """One central difference. Zero has no scale, and a rate can't go below it: step forward."""
    unit, is_zero, is_count, _ = pairs.scale(which)
    up = jnp.where(is_count, jnp.maximum(jnp.round(step * unit), 1), step * unit)
    down = jnp.where(is_zero, 0, jnp.where(is_count, jnp.minimum(up, unit), up))
    ends = pairs.run(which, jnp.stack([up, -down]))
    slopes = (ends.values[0] - ends.values[1]) / (up + down)[:, None]
    return _Difference(slopes, jnp.zeros_like(slopes[0]), ends.status.max(), jnp.asarray(True))


def _raise_unless_settled(
    found: _Difference, parameters: list[Parameter], step: float | None
) -> _Difference:
    hint = (
        "No step that was tried avoids that."
        if step is None
        else "If the difference leaves a parameter's range, leave `step` out or make it smaller."
    )
    found = raise_on_failure(found, found.status, "A trajectory for the gradient", hint)
    names = [repr(p) if isinstance(p, str) else "a rate constant" for p in parameters]
    messages = [
        f"The slopes in {name} never agreed as the step shrank. The mean of `f` may jump or have a "
        "kink there, as where an event's time is a save time, or a threshold is a whole count. "
        "Move off that value, or pass step=0.01 for the average slope over ±1%."
        for name in names
    ]
    return raise_on_code(found, ~found.is_settled * np.arange(1, len(names) + 1), messages)
