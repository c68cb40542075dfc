"""AutoLeap on the accuracy panel, and the paper's own example."""

import numpy as np
import pytest

import jaxleap as jl
from tests.methods.running import run, steps
from tests.support.models import PANEL, RENAMED, as_linear, dimer, network
from tests.support.statistics import assert_mean, assert_sd, assert_share

# The panel's first-order models share one structure, and so one compiled program.
LINEAR_REACTIONS = ["0 -> A", "A -> 0", "A -> 2 A", "A -> B", "B -> A", "B -> 2 A", "B -> C"]
LINEAR_REACTIONS += ["B -> B + P", "P -> 0"]
SLOW = ("stiff pair", "Schlögl")


def final_counts(name, method, n):
    model, end, truth = PANEL[name]
    linear = name not in ("dimer", "Schlögl")
    solution = run(
        as_linear(model, LINEAR_REACTIONS) if linear else model, [end], method, n=n, saves=1
    )
    return {s: solution[RENAMED.get(s, s) if linear else s][:, 0] for s in truth}, steps(solution)


@pytest.mark.parametrize("name", PANEL)
def test_default_method_is_accurate_with_no_tuning(name):
    counts, taken = final_counts(name, jl.AutoLeap(), 1024 if name in SLOW else 4096)
    for species, (mean, sd) in PANEL[name][2].items():
        assert_mean(counts[species], mean, bias=max(0.005 * mean, 0.05 * sd))
        assert_sd(counts[species], sd, bias=0.02 * sd)
    assert taken.max() <= {"dimer": 500, "chain from zero": 2000}.get(name, np.inf)
    if name == "Schlögl":
        assert_share(counts["X"] > 250, 0.4863)


def test_drift_error_falls_at_fourth_order():
    model = as_linear(network({"X -> 2 X": 1}, {"X": 10**14}), LINEAR_REACTIONS)
    errors = [
        1 - run(model, [3], jl.AutoLeap(eps), saves=1)["A"].mean() / (1e14 * np.exp(3))
        for eps in (0.4, 0.2, 0.1)
    ]
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 16, rtol=0.15)


# From scalar implementations of the paper's algorithms. The paper itself has 466.8 leaps for
# PreLeap(0.03), and 203.4 and 37.8 for PostLeap(0.1), which no reading of it reproduces.
@pytest.mark.parametrize(
    ("method", "accepted", "rejected", "sd_x1", "sd_x2"),
    [
        (jl.PreLeap(0.17), 88, 0, 821, 461),
        (jl.PreLeap(0.10), 142, 0, 503, 291),
        (jl.PreLeap(0.03), 466.4, 0, 183, 175),
        (jl.PostLeap(0.17), 149, 3.3, 257, 195),
        (jl.PostLeap(0.10), 219, 5.5, 193, 176),
        (jl.PostLeap(0.03), 672, 48, 139, 162),
    ],
)
@pytest.mark.slow
def test_the_papers_example(method, accepted, rejected, sd_x1, sd_x2):
    solution = run(dimer(), [1], method, saves=1)
    assert_mean(solution.stats.accepted, accepted, bias=0.01 * accepted)
    assert_mean(solution.stats.rejected, rejected, bias=0.1 * rejected)
    assert_sd(solution["X1"][:, 0], sd_x1, bias=0.02 * sd_x1)
    assert_sd(solution["X2"][:, 0], sd_x2, bias=0.02 * sd_x2)
