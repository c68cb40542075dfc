"""Error against time for every leaping method, and the default's errors against its tolerances.

python -m benchmarks.accuracy [--models dimer growth] [--peers COPASI] [--effort 4]
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from benchmarks import errors, peers, report, sweeps
from benchmarks.accuracy_plot import error_against_time
from benchmarks.isolation import collect
from benchmarks.report import duration, figures, print_table, verdict
from tests.support.models import PANEL

SCHLOGL_UPPER_MODE = 0.4863  # The true chance of ending above the divide.
SET_UP_LIMIT = 300  # Seconds for a process's compilation.


class Study(NamedTuple):
    """All that was measured on one model."""

    sweeps: dict[str, list[sweeps.Point]]
    default: sweeps.Default | None
    direct: tuple[float, bool] | None
    failures: list[tuple]


def study(name, peer_names, effort):
    report.note(name)
    limit = SET_UP_LIMIT + 200 * effort.point
    labelled, failure = collect(sweeps.our_measurements, name, effort, limit=limit)
    found = defaultdict(list)
    for label, result in labelled:
        found[label].append(result)
    failures = found["failure"] + ([("jaxleap", failure)] if failure else [])
    curves = {method: found[method] for method in sweeps.METHODS}
    for peer in peer_names:
        limit = 30 + 10 * effort.peer_point
        curves[peer], failure = collect(sweeps.peer_sweep, name, peer, effort, limit=limit)
        failures += [(peer, failure)] if failure else []
    default, direct = (next(iter(found[label]), None) for label in ("default", "Direct"))
    return Study(curves, default, direct, failures)


def error_cells(error):
    return [f"{error.value:+.3%} ± {error.noise:.3%}", f"{error.tolerance:.2%}"]


def print_default_errors(defaults):
    rows = [
        [
            name,
            species,
            *error_cells(mean),
            *error_cells(sd),
            verdict(mean.is_tolerated and sd.is_tolerated),
        ]
        for name, default in defaults.items()
        for species, (mean, sd) in default.point.errors.items()
    ]
    print_table(
        "The default method's errors",
        ["Model", "Species", "Mean", "Tolerance", "SD", "Tolerance", "Met"],
        rows,
        f"A mean may be off by {errors.MEAN_SHARE:.1%} or {errors.MEAN_SDS} SD, whichever is "
        f"larger, beyond sampling error (±, {errors.STANDARD_ERRORS} standard errors).",
    )


def cost_line(name, found):
    point, (direct, extrapolated) = found.default.point, found.direct
    return [
        *(name, f"{point.n:,}", figures(found.default.steps), duration(point.seconds)),
        *(duration(direct) + " (extrapolated)" * extrapolated, figures(direct / point.seconds)),
    ]


def print_default_costs(studies):
    print_table(
        "The default method's cost",
        ["Model", "Paths", "Steps a path", "Time a path", "Direct", "Times faster"],
        [cost_line(name, found) for name, found in studies.items() if found.direct],
        "Warm, on one core. Steps include rejected leaps and single firings. Where Direct is too "
        "slow, its time a firing is multiplied by the firings that the rate equations give.",
    )


def print_mode_weight(default):
    truth, found = SCHLOGL_UPPER_MODE, default.upper_mode
    noise = errors.STANDARD_ERRORS * np.sqrt(truth * (1 - truth) / default.point.n)
    header = [f"P(X > {sweeps.SCHLOGL_DIVIDE})", "Truth", "Within sampling error"]
    row = [f"{found:.4f} ± {noise:.4f}", truth, verdict(abs(found - truth) <= noise)]
    print_table("Schlögl's upper mode", header, [row])


def point_cell(point):
    error, floor = errors.worst(point.errors)
    return f"{figures(error) if error else '< ' + figures(floor)} in {duration(point.seconds)}"


def print_points(studies):
    epsilons = sorted({*sweeps.EPSILONS}.union(*sweeps.PEER_EPSILONS.values()), reverse=True)
    rows = []
    for name, found in studies.items():
        for method, points in found.sweeps.items():
            cells = {point.eps: point_cell(point) for point in points}
            rows.append([name, method, *(cells.get(eps, "") for eps in epsilons)])
    print_table(
        "The points of the picture",
        ["Model", "Method", *(f"eps = {eps}" for eps in epsilons)],
        rows,
        "The worst error in a mean or SD over its tolerance, and the time a path. `<` marks an "
        "error lost in sampling error. A sweep ends when it outgrows its time budget.",
    )


def print_failures(studies):
    rows = [[name, *failure] for name, found in studies.items() for failure in found.failures]
    if rows:
        print_table("Points that are missing", ["Model", "Method", "Reason"], rows)


def read_options():
    parser = report.parser(__doc__, pictures=True)
    known = list(sweeps.PEER_EPSILONS)
    parser.add_argument("--models", nargs="+", choices=PANEL, default=list(PANEL))
    parser.add_argument("--peers", nargs="*", choices=known, default=known)
    parser.add_argument("--effort", type=float, default=1, help="multiplies each time budget")
    parser.add_argument("--batch", type=int, default=2048, help="paths a call; more for a GPU")
    return parser.parse_args()


def main():
    options = read_options()
    budgets = np.multiply([0.6, 1.2, 5.0], 0.05 if options.quick else options.effort).tolist()
    effort = sweeps.Effort(64 if options.quick else options.batch, *budgets)
    report.print_machine(options, peers.distributions(options.peers))
    studies = {name: study(name, options.peers, effort) for name in options.models}
    defaults = {name: found.default for name, found in studies.items() if found.default}
    print_default_errors(defaults)
    print_default_costs(studies)
    if "Schlögl" in defaults:
        print_mode_weight(defaults["Schlögl"])
    print_points(studies)
    print_failures(studies)
    report.save_picture(error_against_time(studies), options.images, "accuracy.png")


if __name__ == "__main__":
    main()
