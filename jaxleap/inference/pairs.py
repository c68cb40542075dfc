"""One difference quotient, between pairs of trajectories that share their randomness."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from jaxleap.ensemble.request import Request
from jaxleap.inference.sampling import (
    Parameter,
    Statistic,
    per_trajectory,
    run,
    samples,
    value_of,
    with_parameters,
)
from jaxleap.model.values import is_traced


class Secant(NamedTuple):
    step: Array | float
    slopes: PyTree  # For each pair.
    midpoints: PyTree  # The mean of `f` over each pair.
    shift: Array  # The most that a mean count moves to either side, in standard deviations.
    status: Array  # Not 0 if any trajectory failed.


@dataclass(frozen=True)
class Pairs:
    """The runs to either side of `request`, in one of `parameters` at a time."""

    f: Statistic
    request: Request
    parameters: list[Parameter]

    def secant(self, which: Int[ArrayLike, ""], step: Array | float) -> Secant:
        centre = self.centre(which)
        # Zero has no scale, and a rate can't go below it: step forward from it.
        ends = self.xp.stack(
            [self.xp.where(centre == 0, step, centre * (1 + step)), centre * (1 - step)]
        )
        is_count = self.is_count(which)
        half = self.xp.maximum(self.xp.round(centre * step), 1)
        ends = self.xp.where(
            is_count, self.xp.stack([centre + half, self.xp.maximum(centre - half, 0)]), ends
        )
        values, moments, status = self.map(lambda end: self._sample(which, end), ends)
        slopes, midpoints = _slopes_and_midpoints(values, ends)
        # A count can't move by less than one, so a smaller step would change nothing.
        shift = jnp.where(is_count & (half == 1).all(), 0, _shift(moments, self.request.size))
        return Secant(step, slopes, midpoints, shift, status.max())

    def is_count(self, which: Int[ArrayLike, ""]) -> Array:
        species = self.request.model._network.species_index
        return self.xp.asarray([parameter in species for parameter in self.parameters])[which]

    def centre(self, which: Int[ArrayLike, ""]) -> Array:
        """The value of parameter number `which`."""
        return self.xp.stack(self.xp.broadcast_arrays(*self._centres()))[which]

    def map(self, function: Callable[[Array], PyTree], items: Array | np.ndarray) -> PyTree:
        """Under a trace, one compiled loop serves all items. Plain runs keep their threads."""
        if self.request.is_traced:
            return jax.lax.map(function, items)
        return jax.tree.map(
            lambda *a: (jnp if is_traced(a) else np).stack(a), *map(function, items)
        )

    @property
    def xp(self) -> ModuleType:
        return jnp if self.request.is_traced else np

    def _centres(self) -> list[Array]:
        return [
            self.xp.asarray(value_of(self.request, parameter), float)
            for parameter in self.parameters
        ]

    def _sample(
        self, which: Int[ArrayLike, ""], value: Array
    ) -> tuple[PyTree, tuple[Array, Array], Array]:
        moved = {
            parameter: self.xp.where(which == i, value if centre.ndim else value.ravel()[0], centre)
            for i, (parameter, centre) in enumerate(
                zip(self.parameters, self._centres(), strict=True)
            )
        }
        # The species behind observables also tell whether the step is small.
        asked = self.request.selection
        selection = replace(asked, species=asked.recorded[0])
        solution, _ = run(replace(with_parameters(self.request, moved), selection=selection), False)
        seen = replace(solution, species=asked.species, xs=solution.xs[..., : len(asked.species)])
        moments = solution.xs.mean(axis=0), solution.xs.var(axis=0)
        return samples(self.f, seen), moments, solution.status.max()


@jax.jit
def _slopes_and_midpoints(values: PyTree, ends: Array) -> tuple[PyTree, PyTree]:
    slopes = jax.tree.map(lambda a: per_trajectory(1 / (ends[0] - ends[1]), a[0] - a[1]), values)
    return slopes, jax.tree.map(lambda a: a.mean(axis=0), values)


@jax.jit
def _shift(moments: tuple[Array, Array], n: int) -> Array:
    means, variances = moments
    # A few trajectories may show no spread at all: take it to be Poisson's for a single one.
    variance = jnp.maximum(variances.mean(axis=0), (1 + abs(means).mean(axis=0)) / n)
    return (abs(means[0] - means[1]) / 2 / jnp.sqrt(variance)).max(initial=0)
