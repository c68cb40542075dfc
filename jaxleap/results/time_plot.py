"""Pictures of an ensemble over time."""

from collections.abc import Callable, Collection, Iterable
from numbers import Integral, Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxleap.errors import ModelError
from jaxleap.page import counted
from jaxleap.results import host
from jaxleap.results.panels import (
    MAX_LINEAR_RATIO,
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
    from matplotlib.lines import Line2D


class TimeCourse(NamedTuple):
    """What is drawn for one name."""

    mean: Float[np.ndarray, " times"]
    band: Float[np.ndarray, "2 times"] | None
    paths: Float[np.ndarray, "paths times"]


def of_solution(
    solution: Trajectories, names: Names, ax: "AxesLike | None", paths: int, band: float
) -> "Axes | np.ndarray":
    _check_options(paths, band)
    solution, ts = host.drawable(solution)
    n = int(solution.ok.sum())
    paths, band = (min(paths, n), float(band)) if n > 1 else (0, 0.0)

    def rank(name: str) -> Rank:
        return rank_of(host.successful(solution, name).mean(axis=0), name, solution.species)

    def course(name: str) -> TimeCourse:
        values = host.successful(solution, name).astype(float)
        limits = np.quantile(values, [0.5 - band / 2, 0.5 + band / 2], axis=0) if band else None
        return TimeCourse(values.mean(axis=0), limits, values[:paths].copy())

    with np.errstate(all="ignore"):  # An observable may be infinite or NaN.
        panels = Panels(names, host.saved_names(solution), rank, ax)
        lines = _draw(panels, ts, course, solution.species)
    parts = [f"Mean of {n:,} trajectories" if n > 1 else "One trajectory"]
    parts += [f"central {100 * band:g}% shaded"] * bool(band)
    parts += [f"{counted(paths, 'path')} drawn thin"] * bool(paths)
    return panels.finish(lines, ", ".join(parts), solution.status.size - n)


def of_summary(summary: Statistics, names: Names, ax: "AxesLike | None") -> "Axes | np.ndarray":
    if not summary.n:
        raise ModelError(f"There is nothing to draw. {summary.explain()}")
    species, several = summary._origin.network.species_index, summary.n > 1

    def course(name: str) -> TimeCourse:
        mean, std = summary.mean[name], summary.std[name]
        low = np.maximum(mean - std, 0) if name in species else mean - std
        return TimeCourse(mean, np.array([low, mean + std]) if several else None, np.empty((0, 0)))

    with np.errstate(all="ignore"):
        panels = Panels(
            names, list(summary.mean), lambda n: rank_of(summary.mean[n], n, species), ax
        )
        lines = _draw(panels, summary.ts, course, species)
    caption = f"Mean of {summary.n:,} trajectories, ± 1 SD shaded" if several else "One trajectory"
    return panels.finish(lines, caption, summary.failed)


def _check_options(paths: int, band: float) -> None:
    if not isinstance(paths, Integral) or paths < 0:
        raise ModelError(f"`paths` is {paths!r:.80}. Give how many to draw, as in paths=5.")
    if not isinstance(band, Real) or not 0 <= float(band) <= 1:
        raise ModelError(f"`band` is {band!r:.80}. Give a share from 0 to 1, as in band=0.9.")


def _draw(
    panels: Panels, ts: np.ndarray, course_of: Callable[[str], TimeCourse], species: Collection[str]
) -> list["Line2D"]:
    """Draws every name, and returns the lines of the means."""
    courses = {name: course_of(name) for name in panels.names}
    lines = [_draw_course(ax, ts, courses[name], name) for name, ax in panels]
    for name, ax in panels:
        are_counts = panels.are_counts(name, species)
        ax.set(xlabel="time", ylabel="count" if are_counts else "value")
        if panels.is_shared:
            _fit_scale_to_all(ax, courses.values())
        else:
            _fit_scale_to_one(ax, courses[name])
        if are_counts:
            whole_ticks(ax.yaxis)
    return lines


def _draw_course(ax: "Axes", ts: np.ndarray, course: TimeCourse, name: str) -> "Line2D":
    is_instant = ts[0] == ts[-1]  # Lines and areas would have no length to show.
    marker = "o" if is_instant else None
    (line,) = ax.plot(ts, course.mean, label=label(name), linewidth=1.8, marker=marker, zorder=3)
    colour = line.get_color()
    if course.band is not None and is_instant:
        ax.vlines(ts, *course.band, color=colour, alpha=0.2, linewidth=14)
    elif course.band is not None:
        ax.fill_between(ts, *course.band, color=colour, alpha=0.2, linewidth=0)
    for path in course.paths:
        ax.plot(ts, path, color=colour, alpha=0.55, linewidth=0.6, marker=marker and "_")
    return line


def _fit_scale_to_all(ax: "Axes", courses: Iterable[TimeCourse]) -> None:
    threshold = symlog_threshold(abs(c.mean[np.isfinite(c.mean)]).max(initial=0) for c in courses)
    if threshold is not None and ax.get_yscale() == "linear":
        ax.set_yscale("symlog", linthresh=threshold)
        ax.autoscale_view()


def _fit_scale_to_one(ax: "Axes", course: TimeCourse) -> None:
    """Logarithmic if a brief peak would flatten the rest, and nothing drawn touches 0."""
    is_peaked = course.mean.max() > MAX_LINEAR_RATIO * np.median(course.mean)
    if is_peaked and ax.dataLim.ymin > 0 and ax.get_yscale() == "linear":
        ax.set_yscale("log")
