"""The picture of error against time."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import NullFormatter

from benchmarks.errors import worst

COLOURS = {
    "AutoLeap": "#d62728",
    "PostLeap": "#1f77b4",
    "PreLeap": "#ff9f1c",
    "BinomialLeap": "#2ca02c",
    "GillesPy2": "#9467bd",
    "COPASI": "#8c564b",
}
_DIRECT = {"color": "black", "linestyle": "--", "linewidth": 1}
_TOLERANCE_LINE = {"color": "0.4", "linestyle": ":", "linewidth": 1}
_FLOOR = {"color": "0.9"}
_STAR = {"marker": "*", "markersize": 13, "color": COLOURS["AutoLeap"], "linestyle": ""}
_COLUMNS = 3


def error_against_time(studies):
    """A plot for each model, and the legend in the next cell."""
    rows = len(studies) // _COLUMNS + 1
    figure = Figure(figsize=(10.5, 3.1 * rows + 0.5), layout="constrained")
    cells = figure.subplots(rows, _COLUMNS).ravel()
    for axes, (name, study) in zip(cells, studies.items(), strict=False):
        _draw_model(axes, name, study)
    for axes in cells[len(studies) :]:
        axes.axis("off")
    legend = cells[len(studies)].legend(handles=_legend(), loc="center", frameon=False, fontsize=9)
    legend.set_in_layout(False)
    figure.supxlabel("Seconds a path, as eps falls", fontsize=11)
    figure.supylabel("Worst error of a mean or SD / tolerance", fontsize=11)
    return figure


def _draw_model(axes, name, study):
    axes.set(title=name, xscale="log", yscale="log")
    for method, points in study.sweeps.items():
        _draw_sweep(axes, points, COLOURS[method])
    axes.axhline(1, **_TOLERANCE_LINE)
    if study.direct:
        axes.axvline(study.direct[0], **_DIRECT)
    if study.default:
        point = study.default.point
        error, floor = worst(point.errors)
        axes.plot(point.seconds, error or floor, fillstyle="full" if error else "none", **_STAR)
        bottom = min(axes.get_ylim()[0], floor / 2)
        axes.axhspan(bottom, floor, zorder=0, **_FLOOR)
        axes.set_ylim(bottom=bottom)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)


def _draw_sweep(axes, points, colour):
    found = [(point.seconds, *worst(point.errors)) for point in points]
    heights = [error or floor for _, error, floor in found]
    times = [point.seconds for point in points]
    axes.plot(times, heights, color=colour, linewidth=0.6, alpha=0.3)
    axes.plot(times, [error or float("nan") for _, error, _ in found], color=colour, linewidth=1.5)
    for point in found:
        _draw_point(axes, *point, colour)


def _draw_point(axes, seconds, error, noise, colour):
    """An error lost in its own sampling error is drawn there, as an upper bound."""
    marker, face = ("o", colour) if error else ("v", "white")
    axes.plot(seconds, error or noise, marker, color=colour, mfc=face, markersize=5)


def _legend():
    bound = {"marker": "v", "color": "0.3", "mfc": "white", "linestyle": ""}
    return [
        *(Line2D([], [], color=colour, marker="o", label=name) for name, colour in COLOURS.items()),
        Line2D([], [], label="The default, on more paths", **_STAR),
        Line2D([], [], label="Hollow: at most this (sampling error)", **bound),
        Patch(label="The default's largest sampling error", **_FLOOR),
        Line2D([], [], label="Tolerance", **_TOLERANCE_LINE),
        Line2D([], [], label="Direct's time", **_DIRECT),
    ]
