"""Reducing a chunk of trajectories where it ran, so that only totals cross to the host."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxleap.backends.batch import Recorded
from jaxleap.ensemble.outputs import read_results
from jaxleap.ensemble.request import Selection
from jaxleap.ensemble.running.chunks import Finished
from jaxleap.numerics.arrays import padded_like, select
from jaxleap.results.moments import Moments
from jaxleap.summaries.accumulator import TILE, Accumulator
from jaxleap.summaries.histograms import Edges
from jaxleap.trajectory.problem import Ensemble
from jaxleap.trajectory.saves import Columns

_MAX_COMPARED = 64  # Edges. Beyond that, a value's bin is found by bisection.


class Reduced(NamedTuple):
    """A chunk's totals. Its moments stay on the device, with the tiles on their first axis."""

    rest: Accumulator
    tiles: Moments


def reduced(selection: Selection, edges: dict[str, Edges], chunk: Finished) -> Reduced:
    rows = -(-chunk.longest // TILE) * TILE

    def padded(table: Array) -> Any:
        """All chunks get one shape, and so one program."""
        return padded_like(table, np.broadcast_to(0, (rows, *table.shape[1:])))

    with jax.enable_x64(True):
        each, recorded = jax.tree.map(padded, (chunk.ensemble.each, chunk.recorded))
        inputs = chunk.ensemble._replace(each=each), chunk.ts, recorded, edges
        tiles, *totals = _totals(selection, chunk.columns, rows, *inputs)
    work, failure, counts = jax.device_get(totals)
    failure = np.add(failure, [chunk.rows.start, 0, 0]) if failure[1] else np.full(3, -1)
    none = Moments.empty(tiles.pivot.shape[1:])
    return Reduced(Accumulator(len(chunk.rows), none, work, failure, edges, counts), tiles)


def merged(totals: Accumulator, chunk: Reduced) -> Accumulator:
    with jax.enable_x64(True):
        n, *tables = jax.device_get(_merged(jax.tree.map(np.asarray, totals.moments), chunk.tiles))
    return totals.merge(chunk.rest)._replace(moments=Moments(int(n), *tables))


@jax.jit
def _merged(moments: Moments, tiles: Moments) -> Moments:
    """One by one, so that the rounding doesn't depend on where the chunks were cut."""

    def merge(earlier: Moments, tile: Moments) -> tuple[Moments, None]:
        return select(
            tile.n == 0, earlier, select(earlier.n == 0, tile, earlier.pooled(tile))
        ), None

    return lax.scan(merge, moments, tiles)[0]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _totals(
    selection: Selection,
    columns: Columns,
    rows: int,
    ensemble: Ensemble,
    ts: Float[Array, " times"],
    recorded: Recorded,
    edges: dict[str, Edges],
) -> tuple[Moments, Int[Array, "3"], Int[Array, "3"], dict[str, Int[Array, "times bins+2"]]]:
    """Of the first `rows`: each tile's moments, the work, the first failure and the histograms."""
    saves, outcomes = jax.tree.map(lambda array: array[:rows], recorded)
    found = read_results(ensemble, ts, saves, outcomes, columns, selection, np.float64, jnp)
    is_real = jnp.arange(rows) < ensemble.size
    ok, observed = is_real & (found.status == 0), map(found.observables.get, selection.observables)
    values = jnp.dstack([found.xs.astype(float), *observed])  # type: ignore[list-item]
    first = (is_real & ~ok).argmax()
    failure = jnp.stack([first, found.status[first], found.failing_index[first]])
    return (
        jax.vmap(_moments)(values.reshape(-1, TILE, *values.shape[1:]), ok.reshape(-1, TILE)),
        jnp.where(ok, jnp.stack(found.work), 0).sum(axis=1, dtype=np.int64),
        failure,
        {k: _counts(values[..., selection.names.index(k)], ok, edges[k]) for k in edges},
    )


def _moments(samples: Float[Array, "n times names"], ok: Bool[Array, " n"]) -> Moments:
    """`Moments.of` the samples that are `ok`."""
    n, kept, pivot = ok.sum(), ok[:, None, None], samples[ok.argmax()]
    shift = jnp.where(kept, samples - pivot, 0).sum(axis=0) / n
    deviations = jnp.where(kept, samples - pivot - shift, 0)
    return Moments(n, pivot, shift, *((deviations**power).sum(axis=0) for power in (2, 3, 4)))  # type: ignore[arg-type]


def _counts(samples: Float[Array, "n times"], ok: Bool[Array, " n"], edges: Edges) -> Array:
    """`histograms.count` of the same. Whole numbers add up alike in any order."""
    how = "compare_all" if len(edges) <= _MAX_COMPARED else "scan_unrolled"
    places = jnp.searchsorted(edges, samples, "right", method=how) - (samples == edges[-1])
    empty = jnp.zeros((samples.shape[1], len(edges) + 1), np.int32)
    return empty.at[np.arange(samples.shape[1]), places].add(ok[:, None].astype(np.int32))
