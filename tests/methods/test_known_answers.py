"""Small cases with known answers, by every method. Parameters switch each case on."""

import numpy as np
import pytest
from scipy import stats

import jaxleap as jl
from tests.methods.running import LEAPING, every_method, over, run, steps
from tests.support.statistics import (
    assert_follows,
    assert_mean,
    assert_same_law,
    assert_sd,
    assert_share,
)

RATES = ["pair", "bind", "branch", "birth", "death", "split", "constant", "square", "hill"]
MODEL = jl.Model(
    [
        jl.Reaction("2 A -> B", "pair"),
        jl.Reaction("A + D -> C", "bind"),
        jl.Reaction("A -> B", "branch"),
        jl.Reaction("A -> C", "branch"),
        jl.Reaction("0 -> X", "birth"),
        jl.Reaction("X -> 0", "death"),
        jl.Reaction("X -> 2 X", "split"),
        jl.Reaction("X -> 0", propensity="constant"),
        jl.Reaction("2 X -> Y", propensity="square * X^2"),
        jl.Reaction("0 -> S", "lambda"),
        jl.Reaction("0 -> E", "gamma"),
        jl.Reaction("0 -> I", "Sa"),
        jl.Reaction("0 -> C", propensity=lambda x, p, t: p["hill"] / (1 + (x["C"] / 1e4) ** 4)),
        jl.Reaction("0 -> B", propensity="if(fault, if(Y, exp(Y), Y/Y), 0)", name="faulty"),
    ],
    {},
    dict.fromkeys([*RATES, "lambda", "gamma", "Sa", "fault"], 0),
)


def simulate(method, ts, initial, params, *, n=1024, **options):
    # One count for each trajectory, always, so that the mixed ensemble needs no other program.
    each = {name: np.resize(count, min(n, 1024)) for name, count in ({"X": 0} | initial).items()}
    return run(MODEL, ts, method, n=n, initial=each, params=params, **options)


def first_order_bias(method, share):
    """A first-order leap's error is a share of eps. The others have none that these tests see."""
    return 0 if method.exact or isinstance(method, jl.AutoLeap) else share * method.eps


@every_method
def test_a_pair_reacts_at_the_rate_constant(method):
    solution = simulate(method, [1], {"A": 2}, {"pair": 1}, n=4096)
    assert_share(solution["A"][:, 0] == 2, np.exp(-1))


@every_method
def test_constant_propensity_stops_without_its_reactant(method):
    left = simulate(method, [1], {"X": 5}, {"constant": 2}, n=4096)["X"][:, 0]
    assert left.min() == 0
    assert_mean(left, 3.0225)
    assert_share(left == 0, stats.poisson.sf(4, 2))


@over(LEAPING)
@pytest.mark.slow
def test_leaps_at_constant_propensity_end_at_zero(method):
    left = simulate(method, [0.5, 2], {"X": 10**5}, {"constant": 1e5}, n=256)["X"]
    assert not left[:, 1].any()
    assert_mean(left[:, 0], 5e4)


@every_method
@pytest.mark.parametrize("start", [9, pytest.param(2001, marks=pytest.mark.slow)])
def test_last_molecule_cannot_pair(method, start):
    solution = simulate(method, [100], {"X": start}, {"square": 1}, n=128)
    assert (solution["X"] == 1).all() and (solution["Y"] == start // 2).all()


@every_method
def test_competing_reactions_share_the_last_molecules(method):
    solution = simulate(method, [0.1, 0.5, 100], {"A": 12}, {"branch": 1}, n=100_000)
    assert (solution["A"] + solution["B"] + solution["C"] == 12).all()
    assert_follows(solution["B"][:, -1], stats.binom(12, 0.5))


@every_method
def test_extinction_is_prompt_in_a_mixed_ensemble(method):
    start = np.resize([0, 3, 10_000, 0, 3, 0], 120)
    solution = simulate(method, [1e6], {"X": start}, {"death": 1}, n=120)
    assert not solution["X"].any()
    assert (steps(solution) <= start).all()


@over(LEAPING)
def test_billions_of_molecules_keep_their_last_digit(method):
    left = simulate(method, [1], {"X": 3 * 10**9}, {"death": 1})["X"][:, 0]
    law = stats.binom(3 * 10**9, np.exp(-1))
    assert_mean(left, law.mean(), bias=(1e-3 + first_order_bias(method, 0.6)) * law.mean())
    assert_sd(left, 26413, bias=first_order_bias(method, 1) * 26413)
    assert_share(left % 2, 0.5)


@every_method
@pytest.mark.parametrize("start", [2**24, 2**53 - 100])
def test_a_small_gain_is_not_lost_on_a_large_count(method, start):
    gain = simulate(method, [1], {"X": start}, {"birth": 10})["X"][:, 0] - start
    assert_follows(gain, stats.poisson(10))


@every_method
def test_a_count_past_the_largest_fails_and_is_not_rounded(method):
    solution = simulate(method, [1], {"X": 2**53 - 2}, {"birth": 2}, throw=False)
    assert set(solution.status) == {jl.Status.OK, jl.Status.COUNT_OUT_OF_RANGE}
    assert_share(solution.ok, stats.poisson.cdf(2, 2))
    assert (solution["X"][~solution.ok] == -1).all()


@every_method
def test_unbounded_growth_fails_promptly(method):
    rates = {"split": 2, "death": 1, "birth": 0.5}
    solution = simulate(method, [1, 100], {"X": 5}, rates, n=128, max_steps=5000, throw=False)
    limit = jl.Status.STEP_LIMIT if method.exact else jl.Status.COUNT_OUT_OF_RANGE
    assert (solution.status == limit).all()
    assert (solution["X"][:, 0] >= 0).all() and (solution["X"][:, 1] == -1).all()


@every_method
@pytest.mark.parametrize("count", [1000, 0], ids=["infinite", "NaN"])
def test_invalid_propensity_is_named(method, count):
    with pytest.raises(jl.SimulationError, match=r"128 of 128 .* propensity of 'faulty'"):
        simulate(method, [1], {"X": 1000, "Y": count}, {"fault": 1, "death": 1}, n=128)


@every_method
def test_any_identifier_is_a_name(method):
    solution = simulate(method, [1], {}, {"lambda": 2, "gamma": 3, "Sa": 5})
    for name, mean in {"S": 2, "E": 3, "I": 5}.items():
        assert_follows(solution[name][:, 0], stats.poisson(mean))


@over(LEAPING)
def test_leaps_follow_a_function_that_shuts_itself_off(method):
    """dC/dt = 1e4 / (1 + (C / 1e4)^4) reaches 2e4 at t = 2 + 2^5 / 5."""
    solution = simulate(method, [8.4], {}, {"hill": 1e4}, n=256)
    assert_mean(solution["C"][:, 0], 2e4, bias=(1e-3 + first_order_bias(method, 0.2)) * 2e4)
    assert (solution.stats.exact < 0.2 * solution["C"][:, 0]).all()


@every_method
@pytest.mark.parametrize("ts", [[0.002, 0.1], [0.001, 0.002, 0.05, 0.1]])
def test_a_save_holds_the_state_before_the_next_firing(method, ts):
    left = simulate(method, ts, {"A": 1, "D": 1}, {"bind": 10}, n=4096)["A"]
    assert_share(left[:, ts.index(0.002)], 0.9802)
    assert_share(left[:, ts.index(0.1)], 0.3679)


@every_method
@pytest.mark.parametrize("ts", [[0, 1e-3, 7, 1000], [5, 6, 6, 6], [1, 2, 3, 4], [2.5, 2.5, 3, 3]])
def test_any_save_times_give_a_poisson_process(method, ts):
    solution = simulate(method, ts, {}, {"birth": 1}, n=512)
    np.testing.assert_array_equal(solution.ts, ts)
    gains = np.diff(solution["X"], prepend=0).T
    for gain, elapsed in zip(gains, np.diff(ts, prepend=0), strict=True):
        if elapsed < 0.1:
            assert_share(gain > 0, -np.expm1(-elapsed))
        else:
            assert_follows(gain, stats.poisson(elapsed))


@every_method
def test_a_distant_start_loses_no_precision(method):
    solution = simulate(method, [1e9 + 10], {}, {"birth": 100, "death": 1}, t0=1e9, n=512)
    assert_follows(solution["X"][:, 0], stats.poisson(100))


@every_method
def test_the_unit_of_time_changes_neither_law_nor_work(method):
    start = {"X": 300 if method.exact else 10**5}
    seconds = simulate(method, [2], start, {"death": 1, "birth": 50}, n=512)
    hours = simulate(method, [7200], start, {"death": 1 / 3600, "birth": 50 / 3600}, n=512, key=1)
    assert_same_law(seconds["X"][:, 0], hours["X"][:, 0])
    assert_mean(steps(hours) - steps(seconds), 0, bias=0.01 * steps(seconds).mean())
