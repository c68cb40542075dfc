"""`summarize`: an ensemble's statistics, with no trajectories kept."""

import os
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from functools import partial, reduce

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from jaxleap.backends.choice import Backend
from jaxleap.ensemble.inputs import refuse_unknown_past
from jaxleap.ensemble.outputs import Results
from jaxleap.ensemble.precision import check_float32
from jaxleap.ensemble.request import DEFAULT_MAX_STEPS, Request, read_request
from jaxleap.ensemble.running import machines, sizing
from jaxleap.ensemble.running.chunks import Finished, run_chunks
from jaxleap.ensemble.running.resources import available_memory
from jaxleap.ensemble.simulate import DEFAULT_METHOD, failure_error
from jaxleap.errors import ModelError
from jaxleap.methods.protocol import Method
from jaxleap.model.model import Model
from jaxleap.model.values import NumbersLike
from jaxleap.names import Named
from jaxleap.results import failure
from jaxleap.results.records import ByElement, Histogram, Stats, whole_arrays
from jaxleap.results.state import State
from jaxleap.results.summary import Summary
from jaxleap.summaries import on_device
from jaxleap.summaries.accumulator import TILE, Accumulator, tiles
from jaxleap.summaries.checkpoint import Checkpoint
from jaxleap.summaries.histograms import Edges, read_bins

_LEAST_ON_DEVICE = 2**15  # Trajectories.


def summarize(
    model: Model,
    ts: ArrayLike | Sequence[float],
    *,
    key: ArrayLike | None = None,
    n: int,
    bins: NumbersLike | Mapping[str, NumbersLike] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    method: Method = DEFAULT_METHOD,
    t0: float | None = None,
    params: Mapping[str, NumbersLike] | None = None,
    initial: Mapping[str, NumbersLike] | None = None,
    save: Sequence[str] | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    throw: bool = True,
    progress: bool | None = None,
    dtype: DTypeLike = "float64",
    start: State | None = None,
    max_pending: int | None = None,
    backend: Backend = None,
) -> Summary:
    """Statistics of the trajectories that `simulate` would give, in memory that doesn't grow
    with `n`. It runs from the host, so not under `jit`. The other arguments are `simulate`'s.

    Args:
        bins: Histograms to count: a number of bins or their edges, for every saved name, or a
            mapping from names to either. A number takes its range from the first trajectories.
        checkpoint: A file in which to keep the totals. If it exists, the run resumes from it.

    Example:
        ```python
        decay = jl.Model([jl.Reaction("X -> 0", "k")], {"X": 100}, {"k": 0.5})
        summary = jl.summarize(decay, [1, 2], key=0, n=100, method=jl.Direct(), bins=20)
        assert summary.histograms["X"].counts.shape == (2, 20)
        ```
    """
    request = read_request(
        model, ts, key=key, n=n, method=method, t0=t0, params=params, initial=initial,
        save=save, max_steps=max_steps, dtype=dtype, start=start, max_pending=max_pending,
        backend=backend,
    )  # fmt: skip
    if request.is_traced:
        raise ModelError(
            "summarize can't run under jit, vmap or grad. Use simulate or expectation."
        )
    refuse_unknown_past(request)
    check_float32(request)
    binning = read_bins(bins, request.selection.names, request.model._network.arrays)
    _check_memory(request, binning)
    store = None if checkpoint is None else Checkpoint(checkpoint, request, binning)
    totals = Accumulator.empty(request, binning)
    totals = totals if store is None else store.resume(totals)
    is_open = any(np.isnan(edges[0]) for edges in totals.edges.values())
    # Every process, and every chunk on a device, must count into the same bins.
    if is_open and (jax.process_count() > 1 or _reduces_on_device(request)):
        ((pilot,),) = tiles(
            run_chunks(request, range(min(request.size, TILE)), Finished.results, False)
        )
        totals = totals.with_edges(request.selection, pilot)
    totals = _complete(request, totals, store, progress)
    summary = _as_summary(request, reduce(Accumulator.merge, machines.from_all_processes(totals)))
    if throw and summary.failed:
        raise failure_error(summary.explain())
    return summary


def _check_memory(request: Request, bins: Mapping[str, Edges | int]) -> None:
    """It holds a tile of trajectories, and a few copies of the moments and the histograms."""
    names, times = len(request.selection.names), len(request.ts)
    counts = sum(size if isinstance(size, int) else len(size) for size in bins.values())
    needed = 8 * times * (names * min(request.size, TILE) + 3 * (5 * names + counts))
    if needed > 2**27 and needed > (available := available_memory()):
        raise ModelError(
            f"The totals of {names:,} names and {counts:,} bins at {times:,} times need "
            f"{needed / 1e9:,.1f} GB, but {available / 1e9:,.1f} GB is free. Keep fewer names with "
            "save=[...], save at fewer times, or ask for fewer bins."
        )


def _reduces_on_device(request: Request) -> bool:
    """A small run is done on the host sooner than the reduction would be compiled."""
    if request.size < _LEAST_ON_DEVICE:
        return False
    device = sizing.chosen_devices(request.backend)[0]
    return sizing.sizes_for(request, TILE, device).longest >= TILE


def _complete(
    request: Request, totals: Accumulator, store: Checkpoint | None, progress: bool | None
) -> Accumulator:
    rows = machines.own_rows(request.size)[totals.done :]
    tally = _tallied_on_device if _reduces_on_device(request) else _tallied_on_host
    try:
        with closing(tally(request, rows, totals, progress, store is not None)) as running:
            for totals in running:
                if store is not None:
                    store.write_if_due(totals)
    finally:
        if store is not None:
            store.write(totals)
    return totals


def _tallied_on_host(
    request: Request, rows: range, totals: Accumulator, progress: bool | None, short: bool
) -> Generator[Accumulator, None, None]:
    before = totals.done
    with closing(run_chunks(request, rows, Finished.results, progress, short)) as running:
        for batch in tiles(running):
            for tile in batch:
                totals = totals.add(request.selection, rows[totals.done - before], tile)
            yield totals


def _tallied_on_device(
    request: Request, rows: range, totals: Accumulator, progress: bool | None, short: bool
) -> Generator[Accumulator, None, None]:
    reduce_chunk = partial(on_device.reduced, request.selection, totals.edges)

    def keep(chunk: Finished) -> on_device.Reduced | Results:
        return chunk.results() if chunk.roomier() else reduce_chunk(chunk)

    before = totals.done
    with closing(run_chunks(request, rows, keep, progress, short, TILE)) as running:
        for found in running:
            if isinstance(found, on_device.Reduced):
                totals = on_device.merged(totals, found)
            else:
                totals = totals.add(request.selection, rows[totals.done - before], found)
            yield totals


def _as_summary(request: Request, totals: Accumulator) -> Summary:
    n, names = int(totals.moments.n), request.selection.names
    with np.errstate(all="ignore"):
        tables, work = totals.moments.statistics(), totals.work / n
    network = request.model._network
    whole = tuple(whole_arrays(network, names))
    mean, std, mean_error, std_error = (
        ByElement(zip(names, table.T, strict=True), network.arrays, whole) for table in tables
    )
    histograms = Named(
        (name, Histogram(counts[:, 1:-1], totals.edges[name], counts[:, 0], counts[:, -1]))
        for name, counts in totals.counts.items()
    )
    first, status, index = map(int, totals.first_failure)
    explanation = failure.NONE_FAILED
    if first >= 0:
        why = failure.cause(status, network, index)
        explanation = failure.report(request.size - n, request.size, first, why)
    return Summary(
        np.array(request.ts), n, request.size - n, mean, std, mean_error, std_error, histograms,
        Stats(*work), explanation, request.key, request.origin,
    )  # fmt: skip
