"""Gradients by finite differences: choosing the step, and extrapolating it to zero.

A step that suits small counts moves large ones by many standard deviations, and then gives the
wrong slope for a variance or a probability. So it shrinks until the counts barely move.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from jaxleap.ensemble.guards import raise_on_failure
from jaxleap.ensemble.request import MAX_STEPS, Request
from jaxleap.inference.control_variates import with_control_variates
from jaxleap.inference.coupling import coupled
from jaxleap.inference.sampling import Parameter, Statistic, per_trajectory, samples
from jaxleap.inference.secant import Pairs, Secant
from jaxleap.numerics.arrays import select
from jaxleap.results.solution import Solution

_FIRST_STEP = 0.1
_AIMED_SHIFT = 0.3  # Standard deviations. It biases the slope of a probability by about 1.5%.
_MAX_SECANTS = 8
_HINT = (
    f"Finite differences move each parameter by up to {_FIRST_STEP:.0%} (from zero, to "
    f"{_FIRST_STEP}). If that leaves its valid range, pass a smaller `step`."
)


class Search(NamedTuple):
    wide: Secant
    narrow: Secant
    secants: Int[Array, ""]


def finite_differences(
    f: Statistic,
    request: Request,
    centre: Solution,
    parameters: list[Parameter],
    throw: bool,
    step: float | None,
) -> list[PyTree]:
    """Each trajectory's estimate of each derivative. `centre` solves `request`."""
    method = coupled(request.method, centre.stats)
    max_steps = min(2 * request.max_steps, MAX_STEPS)  # The coupling takes steps of its own.
    pairs = Pairs(f, replace(request, method=method, max_steps=max_steps), parameters)

    def derivative(which: Int[ArrayLike, ""]) -> tuple[PyTree, PyTree]:
        if step is None:
            return _extrapolated(pairs, which, samples(f, centre))
        secant = pairs.secant(which, step)
        return secant.slopes, secant.status

    slopes, status = pairs.map(derivative, np.arange(len(parameters), dtype=np.int32))
    if throw:
        slopes = raise_on_failure(slopes, status, "A trajectory for the gradient", _HINT)
    return [jax.tree.map(lambda a, i=i: jnp.asarray(a[i]), slopes) for i in range(len(parameters))]


def _extrapolated(pairs: Pairs, which: Int[ArrayLike, ""], values: PyTree) -> tuple[PyTree, PyTree]:
    """Richardson's extrapolation from the last two secants, which removes their leading bias."""
    wide, narrow, _ = _search(pairs, which, values)
    order = pairs.xp.where(pairs.centre(which) == 0, 1, 2)  # From zero, it is one-sided.
    plain, midpoints = _at_zero_step(wide, narrow, order)
    # A count's step can't shrink below 1, so its midpoints needn't have the ensemble's mean.
    slopes = select(pairs.is_count(which), plain, with_control_variates(plain, midpoints, values))
    return slopes, jnp.maximum(wide.status, narrow.status)


@jax.jit
def _at_zero_step(wide: Secant, narrow: Secant, order: Int[ArrayLike, ""]) -> tuple[PyTree, PyTree]:
    weight = 1 / ((wide.step / narrow.step) ** order - 1)
    return jax.tree.map(
        lambda far, near: near + per_trajectory(weight, near - far),
        (wide.slopes, wide.midpoints),
        (narrow.slopes, narrow.midpoints),
    )


def _search(pairs: Pairs, which: Int[ArrayLike, ""], like: PyTree) -> Search:
    # Starting from a blank leaves one call of the simulator, and so one compilation.
    step = jnp.asarray(2 * _FIRST_STEP, float)
    zeros = jax.tree.map(jnp.zeros_like, like)
    blank = Secant(step, zeros, zeros, jnp.zeros_like(step), jnp.int32(0))
    search, refine = Search(blank, blank, jnp.int32(0)), partial(_refine, pairs, which)
    if pairs.request.is_traced:
        return jax.lax.while_loop(_is_unfinished, refine, search)
    while _is_unfinished(search):
        search = refine(search)
    return search


def _is_unfinished(search: Search) -> Array:
    too_wide = (search.narrow.shift > 2 * _AIMED_SHIFT) & (search.secants < _MAX_SECANTS)
    return ((search.secants < 2) | too_wide) & (search.narrow.status == 0)


def _refine(pairs: Pairs, which: Int[ArrayLike, ""], search: Search) -> Search:
    last = search.narrow
    resolution = max(
        float(np.finfo(t).eps) for t in (jnp.result_type(last.step), pairs.request.dtype)
    )
    aimed = jnp.maximum(last.step * _AIMED_SHIFT / last.shift, 100 * resolution)
    step = pairs.xp.asarray(jnp.minimum(last.step / 2, aimed))
    return Search(last, pairs.secant(which, step), search.secants + 1)
