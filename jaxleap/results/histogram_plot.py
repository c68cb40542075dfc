"""Pictures of an ensemble at one time."""

from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxleap.errors import ModelError
from jaxleap.model.values import as_bins, as_numbers
from jaxleap.page import counted
from jaxleap.results import host
from jaxleap.results.panels import (
    AxesLike,
    Names,
    Panels,
    Rank,
    label,
    rank_of,
    symlog_threshold,
    whole_ticks,
)
from jaxleap.results.records import Statistics, Trajectories

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Bars(NamedTuple):
    counts: Int[np.ndarray, " bins"]
    edges: Float[np.ndarray, " bins+1"]


def of_solution(
    solution: Trajectories,
    names: Names,
    t: float | None,
    ax: "AxesLike | None",
    bins: int | Sequence[float],
) -> "Axes | np.ndarray":
    solution, ts = host.drawable(solution)
    at, chosen, n = _time_index(ts, t), _read_bins(bins), int(solution.ok.sum())

    def rank(name: str) -> Rank:
        return rank_of(host.successful(solution, name).mean(axis=0), name, solution.species)

    def bars(name: str) -> Bars:
        values = np.asarray(solution[name])[..., at][solution.ok]
        values, whole = values[np.isfinite(values)].astype(float), name in solution.species
        edges = _edges(values, chosen, whole) if isinstance(chosen, int) else chosen
        return Bars(*np.histogram(values, edges))

    with np.errstate(all="ignore"):  # An observable may be infinite or NaN.
        panels = Panels(names, host.saved_names(solution), rank, ax)
    return _draw(panels, bars, ts[at], solution.species, n, solution.status.size - n)


def of_summary(
    summary: Statistics, names: Names, t: float | None, ax: "AxesLike | None"
) -> "Axes | np.ndarray":
    if not summary.n:
        raise ModelError(f"There is nothing to draw. {summary.explain()}")
    _check_counted(summary, names)
    at, species = _time_index(summary.ts, t), summary._origin.network.species_index

    def bars(name: str) -> Bars:
        return _occupied(summary.histograms[name].counts[at], summary.histograms[name].edges)

    panels = Panels(
        names, list(summary.histograms), lambda n: rank_of(summary.mean[n], n, species), ax
    )
    return _draw(panels, bars, summary.ts[at], species, summary.n, summary.failed)


def _check_counted(summary: Statistics, names: Names) -> None:
    if names is None:
        names = list(summary.histograms or summary.mean)
    for name in names if isinstance(names, list | tuple) else [names]:
        if isinstance(name, str) and name in summary.mean and not _is_counted(summary, name):
            raise ModelError(
                f"This Summary has no histogram of {name!r}. Ask for one when you run it: "
                f"jl.summarize(..., bins={{{name!r}: 40}})."
            )


def _is_counted(summary: Statistics, name: str) -> bool:
    elements = summary._origin.network.arrays.spelt_out([name], summary.mean)
    return any(one in summary.histograms for one in elements)


def _time_index(ts: np.ndarray, t: float | None) -> int:
    if t is None:
        return len(ts) - 1
    time = as_numbers(t, "`t`")
    if time.shape or not np.isfinite(time):
        raise ModelError(f"`t` is {t!r:.80}, but must be one of the save times.")
    times = ts.astype(float)
    nearest = int(np.argmin(abs(times - time)))
    coarsest = np.float32 if np.float32 in (ts.dtype, time.dtype) else np.float64
    rounding = 4 * float(np.finfo(coarsest).eps) * abs(float(time)) + 1e-13 * np.ptp(times)
    if abs(times[nearest] - time) > rounding:
        raise ModelError(
            f"Nothing was saved at t = {t}. Choose a save time, such as {ts[nearest]}, or add "
            "this one to `ts` and run again."
        )
    return nearest


def _read_bins(bins: int | Sequence[float]) -> int | np.ndarray:
    found = as_bins(bins)
    if not np.isfinite(found).all():
        raise ModelError(f"`bins` must be a number of bins or finite edges, not {bins!r:.80}.")
    return found


def _edges(values: np.ndarray, max_bins: int, whole: bool) -> np.ndarray:
    """Bins of counts hold equally many whole numbers, or the bars would rise and fall falsely."""
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    if whole or (values % 1 == 0).all():
        width = np.ceil((high - low + 1) / max_bins)
        return low - 0.5 + width * np.arange(np.ceil((high - low + 1) / width) + 1)
    if np.isclose(low, high, rtol=1e-12, atol=0):
        return np.array([low - abs(low) / 20, high + abs(high) / 20])
    return np.linspace(low, high, max_bins + 1)


def _occupied(counts: np.ndarray, edges: np.ndarray) -> Bars:
    """From the first to the last finite bin in use: a summary's bins span all of its times."""
    used = np.flatnonzero((counts > 0) & np.isfinite(np.diff(edges)))
    if not used.size:
        return Bars(np.zeros(1, int), np.repeat(np.nan_to_num(edges[:1], neginf=0), 2))
    return Bars(counts[used[0] : used[-1] + 1], edges[used[0] : used[-1] + 2])


def _draw(
    panels: Panels,
    bars_of: Callable[[str], Bars],
    t: float,
    species: Collection[str],
    n: int,
    failed: int,
) -> "Axes | np.ndarray":
    bars, handles = {name: bars_of(name) for name in panels.names}, []
    threshold = symlog_threshold(abs(each.edges).max() for each in bars.values())
    if panels.is_shared and threshold is not None and panels.axes[0].get_xscale() == "linear":
        panels.axes[0].set_xscale("symlog", linthresh=threshold)
    for name, ax in panels:
        patch = ax.stairs(*bars[name], fill=True, alpha=0.6, label=label(name))
        patch.set(edgecolor=patch.get_facecolor(), linewidth=1)  # A sliver still shows.
        handles.append(patch)
        if outside := n - int(bars[name].counts.sum()):
            panels.note(f"{outside:,} outside the bins of {label(name)}")
        are_counts = panels.are_counts(name, species)
        ax.set(xlabel=f"{'count' if are_counts else 'value'} at t = {t:g}", ylabel="trajectories")
        whole_ticks(ax.yaxis)
        if are_counts:
            whole_ticks(ax.xaxis, max_ticks=5)
    return panels.finish(handles, counted(n, "trajectory", "trajectories"), failed)
