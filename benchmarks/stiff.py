"""Stiff models beside other simulators' approximate methods, and the cost of an implicit leap.

peers   Error against time on five stiff models whose moments are known exactly.
growth  The time of one attempt at an implicit leap, as the number of species grows.
"""

from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

import jaxleap as jl
from benchmarks import peers, report
from benchmarks.accuracy_plot import TOLERANCE_LINE, draw_point
from benchmarks.errors import species_errors, worst
from benchmarks.isolation import Failure, collect, measure
from benchmarks.peers.network import plain_network
from benchmarks.report import duration, figures, print_table
from benchmarks.timing import time_a_path, timed
from benchmarks.workloads import compile_for, steps
from jaxleap.methods.implicit.trial import attempt_cost
from tests.support.exact import linear_moments
from tests.support.models import network
from tests.support.stiff import LINEAR

MODELS = ["pair", "isomers", "scarce intermediate", "pool", "bursts"]
SETTINGS = {
    "COPASI": ["hybrid", "tau-leap", "adaptive"],
    "GillesPy2": ["hybrid"],
    "bngsim": ["partial scaling to 100", "partial scaling to 1000"],
}
PEER_METHODS = {f"{peer} {name}": (peer, name) for peer in SETTINGS for name in SETTINGS[peer]}
COLOURS = dict(
    zip(["jaxleap", *PEER_METHODS], ["C3", "C0", "C9", "C4", "C2", "C1", "C5"], strict=True)
)
COMPILER_SECONDS = 20  # GillesPy2 first builds its solver from C++.
EPSILONS = (0.2, 0.1, 0.05)
LEAST_PATHS = 10  # Fewer say nothing of an SD.


class Point(NamedTuple):
    seconds: float
    n: int
    error: float  # In tolerances, or 0 if none stands out of the noise.
    noise: float


def _point(name, sample, budget, least):
    model, end = LINEAR[name]
    timing, final = time_a_path(sample, budget, least)
    moments = zip(model.species, *(row[0] for row in linear_moments(model, [end])), strict=True)
    # A few paths may never show a species that is nearly always absent.
    truth = {species: (mean, sd) for species, mean, sd in moments if mean > 0.1}
    return Point(timing.wall, len(final), *worst(species_errors(model, truth, final)))


def our_points(name, budget):
    model, end = LINEAR[name]

    def sample(eps, n, seed):
        return jl.simulate(model, [end], key=seed, n=n, method=jl.AutoLeap(eps)).xs[:, 0]

    sample(0.1, 64, 0)
    for eps in EPSILONS:
        yield _point(name, partial(sample, eps), budget, 256)


def peer_point(name, peer, setting, budget):
    model, end = LINEAR[name]
    sample = peers.adapter(peer).for_stiff_models(plain_network(model), end)[setting]
    return _point(name, sample, budget, LEAST_PATHS)


def _points(name, options):
    """By the method's label."""
    budget = 0.2 if options.quick else options.seconds
    ours, failure = collect(our_points, name, budget, limit=300)
    found = {f"jaxleap, eps = {eps}": point for eps, point in zip(EPSILONS, ours, strict=False)}
    found |= {"jaxleap": failure} if failure else {}
    for label, (peer, setting) in PEER_METHODS.items():
        limit = options.limit + (COMPILER_SECONDS if peer == "GillesPy2" else 0)
        found[label] = measure(peer_point, name, peer, setting, budget, limit=limit)
    report.note(f"{name}: {found}")
    return found


def compare(options):
    found = {name: _points(name, options) for name in MODELS[: 1 if options.quick else None]}
    rows = [[name, label, *_cells(p)] for name in found for label, p in found[name].items()]
    caption = "The worst error of a mean or an SD at the end, in units of the default's tolerance."
    print_table(
        "Error against time", ["Model", "Method", "Time a path", "Paths", "Error"], rows, caption
    )
    report.save_picture(_picture(found), options.images, "stiff.png")


def _cells(point):
    if isinstance(point, Failure):
        return [point]
    error = figures(point.error) if point.error else f"under {figures(point.noise)}"
    return [duration(point.seconds), f"{point.n:,}", error]


def _draw(axes, points):
    for label, point in points.items():
        if not isinstance(point, Failure):
            colour = COLOURS[label.partition(",")[0]]
            draw_point(axes, point.seconds, point.error, point.noise, colour)
    axes.axhline(1, **TOLERANCE_LINE)
    axes.set(xscale="log", yscale="log")
    axes.tick_params(labelbottom=True)
    axes.spines[["top", "right"]].set_visible(False)


def _picture(found):
    figure = Figure(figsize=(10.5, 6.4), layout="constrained")
    *panels, legend = figure.subplots(2, 3, sharex=True, sharey=True).ravel()
    for axes, (name, points) in zip(panels, found.items(), strict=False):
        _draw(axes, points)
        axes.set_title(name)
    for label, colour in COLOURS.items():
        legend.plot([], [], "o", color=colour, label=label)
    legend.plot([], [], "v", color="0.3", mfc="white", label="At most this (sampling error)")
    legend.axis("off")
    legend.legend(loc="center", frameon=False)
    figure.supxlabel(
        "Seconds a path. A method that is missing failed, or ran out of time.", fontsize=11
    )
    figure.supylabel("Worst error of a mean or SD / tolerance", fontsize=11)
    return figure


def step_costs(species):
    """On a chain of fast exchanges that drains slowly."""
    links = [(f"X{i}", f"X{i + 1}") for i in range(species - 1)]
    reactions = {f"{a} -> {b}": 1e4 for link in links for a, b in (link, link[::-1])}
    model = network(reactions | {"X0 -> 0": 1}, {f"X{i}": 1000 for i in range(species)})
    seconds = []
    for method, end in ((jl.ImplicitLeap(), 5), (jl.Direct(), 1e-3 / species)):
        compile_for(model, [end], method=method)
        timing, solution = timed(partial(jl.simulate, model, [end], key=0, n=256, method=method))
        seconds.append(timing.wall / steps(solution).sum())
    ratio = figures(seconds[0] / seconds[1])
    return [species, *map(duration, seconds), ratio, attempt_cost(model._network)]


def growth(options):
    rows = [measure(step_costs, n, limit=600) for n in ([3] if options.quick else [3, 10, 30, 100])]
    header = ["Species", "An attempt", "An exact step", "Ratio", "The ratio that AutoLeap assumes"]
    print_table("Cost of a step", header, [[r] if isinstance(r, Failure) else r for r in rows])


def main():
    parser, parts = report.parser(__doc__, pictures=True), {"peers": compare, "growth": growth}
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seconds", type=float, default=8, help="of paths for each point")
    parser.add_argument("--limit", type=float, default=30, help="seconds for a peer on a model")
    options = parser.parse_args()
    report.print_machine(options, peers.distributions(SETTINGS))
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    from benchmarks import stiff  # So that child processes know its classes by this name.

    stiff.main()
