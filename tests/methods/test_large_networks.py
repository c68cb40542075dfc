"""Networks large enough for index arrays, sparse updates and running sums."""

import numpy as np
import pytest
from scipy import stats

import jaxleap as jl
from jaxleap.methods.grouped import groups_of
from tests.support.statistics import assert_follows

PAIRS = 40


def pairs_model():
    """Conversions that a fixed hub catalyses, beside a dimerisation and an immigration."""
    reactions, initial = [jl.Reaction("0 -> Z", 3)], {"Hub": 4}
    for i in range(PAIRS):
        reactions += [
            jl.Reaction(f"Hub + A{i} -> Hub + B{i}", f"k * {1 + i / 10}"),
            jl.Reaction(f"B{i} -> A{i}", 1),
            jl.Reaction(f"B{i} -> C{i}", "leak"),
        ]
        initial[f"A{i}"] = 5
    reactions += [jl.Reaction("2 D <-> E", (1, 2))] + [jl.Reaction("Z -> 0", 0.1)] * 10
    return jl.Model(reactions, initial | {"D": 2}, {"k": 0.1, "leak": 0})


MODEL = pairs_model()
RUN = {"ts": [0.8], "key": 0, "n": 1000, "method": jl.Direct()}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_running_sums_give_the_right_law(dtype):
    assert groups_of(MODEL._network) is not None
    solution = jl.simulate(MODEL, dtype=dtype, **RUN)

    def assert_near(name, mean, variance):
        assert abs(solution[name].mean() - mean) < 5 * np.sqrt(variance / RUN["n"]), name

    for i in range(PAIRS):
        forward = 0.4 * (1 + i / 10)
        share = forward / (forward + 1) * -np.expm1(-0.8 * (forward + 1))
        assert_near(f"B{i}", 5 * share, 5 * share * (1 - share))
        assert (solution[f"A{i}"] + solution[f"B{i}"] == 5).all()
    bound, made = -np.expm1(-2.4) / 3, -3 * np.expm1(-0.8)
    assert_near("E", bound, bound * (1 - bound))
    assert_near("Z", made, made)


def test_a_sweep_takes_the_same_steps_without_running_sums():
    swept = jl.simulate(MODEL, params={"k": np.full(RUN["n"], 0.1)}, **RUN)
    np.testing.assert_array_equal(swept.xs, jl.simulate(MODEL, **RUN).xs)


def test_a_huge_passing_propensity_leaves_no_rounding_in_the_sums():
    """Every B is gone at once, so its group's sum goes from 1e18 back to about 1."""
    solution = jl.simulate(MODEL, params={"leak": 1e18}, **RUN)
    left = np.exp(-0.8 * 0.4 * (1 + np.arange(PAIRS) / 10))
    total = sum(solution[f"A{i}"] for i in range(PAIRS))
    assert abs(total.mean() - 5 * left.sum()) < 5 * np.sqrt(5 * (left * (1 - left)).sum() / 1000)
    made = -3 * np.expm1(-0.8)
    assert abs(solution["Z"].mean() - made) < 5 * np.sqrt(made / 1000)


@pytest.mark.slow
def test_the_default_method_mixes_leaps_with_exact_steps():
    options = RUN | {"method": jl.AutoLeap(), "initial": {"A0": 10**6}}
    solution = jl.simulate(MODEL, **options)
    assert solution.stats.accepted.min() > 0
    assert solution.stats.exact.min() > 0
    np.testing.assert_allclose(solution["B0"].mean(), 1e6 * -np.expm1(-1.12) * 0.4 / 1.4, 2e-3)
    assert all((solution[f"A{i}"] + solution[f"B{i}"] == 5).all() for i in range(1, PAIRS))
    share = 0.44 / 1.44 * -np.expm1(-0.8 * 1.44)
    assert abs(solution["B1"].mean() - 5 * share) < 5 * np.sqrt(5 * share * (1 - share) / 1000)


@pytest.mark.slow
def test_leaps_go_on_after_a_rejection_in_a_large_network():
    """Among so many small counts, some count often fails the check. Exact steps on the stored paths
    would then each cost a good part of a leap."""
    pools = [jl.Reaction("0 -> X[i]", 60), jl.Reaction("X[i] -> 0", 1)]
    model = jl.Model(pools, {"X[pool]": "poisson(60)"}, indices={"pool": 200})
    solution = jl.simulate(model, [3], key=0, n=64)
    firings = 200 * 2 * 60 * 3
    assert solution.stats.rejected.mean() > 10
    assert solution.stats.exact.mean() < 0.01 * firings
    assert_follows(solution["X"], stats.poisson(60))
