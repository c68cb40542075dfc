"""Gradients against closed forms."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import jaxleap as jl
from tests.support.models import immigration_death
from tests.support.statistics import STANDARD_ERRORS

N = 4000
ESTIMATORS = ["finite_difference", "likelihood_ratio"]


def count(sol):
    return sol["X"][-1]


def estimate(f=count, birth=6.0, death=1.0, end=5.0, **options):
    options = {"key": 0, "n": N, "wrt": ["b", "d"], "method": jl.Direct()} | options
    return jl.estimate(f, immigration_death(birth, death, 0), [end], **options)


def closed_form(birth=6.0, death=1.0, end=5.0):
    """The mean, which is also the variance, and its gradient."""
    by_birth = -np.expm1(-death * end) / death
    by_death = birth * (end * np.exp(-death * end) - by_birth) / death
    return birth * by_birth, {"b": by_birth, "d": by_death}


def assert_near(found, truth, error):
    assert abs(found - truth) <= STANDARD_ERRORS * error < abs(truth) / 2


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_small_counts(estimator):
    found, (mean, gradient) = estimate(estimator=estimator), closed_form()
    assert_near(found.value, mean, found.value_error)
    for name, truth in gradient.items():
        assert_near(found.gradient[name], truth, found.gradient_error[name])


def test_pairs_stay_coupled_over_many_relaxation_times():
    found = estimate(end=50.0)
    for name, truth in closed_form(end=50.0)[1].items():
        assert_near(found.gradient[name], truth, found.gradient_error[name])
        assert found.gradient_error[name] * (N / 40_000) ** 0.5 < 0.02 * abs(truth)


@pytest.mark.slow
def test_large_counts_give_the_slopes_of_a_mean_a_variance_and_a_probability():
    mean, gradient = closed_form(birth=2e5, end=15.0)
    edge = round(mean)

    def f(sol):
        return count(sol) - edge, (count(sol) - edge) ** 2, count(sol) > edge

    found = estimate(f, birth=2e5, end=15.0, method=jl.AutoLeap())
    for name, truth in gradient.items():
        (first, second, tail), errors = found.gradient[name], found.gradient_error[name]
        assert abs(first - truth) <= STANDARD_ERRORS * errors[0] + 1e-3 * abs(truth)  # Leaping.
        assert errors[0] < 0.02 * abs(truth)
        assert_near(tail, stats.poisson.pmf(edge, mean) * truth, errors[2])
        # The two terms' errors are each 20 times the result, and must cancel to about a tenth.
        assert second - 2 * found.value[0] * first == pytest.approx(truth, rel=0.5)


def test_a_given_step_is_one_central_difference():
    found = estimate(step=0.5, wrt="d")
    secant = closed_form(death=1.5)[0] - closed_form(death=0.5)[0]
    assert_near(found.gradient["d"], secant, found.gradient_error["d"])
    with pytest.raises(AssertionError):
        assert_near(found.gradient["d"], closed_form()[1]["d"], found.gradient_error["d"])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_standard_errors_match_the_spread_between_keys(estimator):
    found = [estimate(end=1.0, key=key, wrt="d", estimator=estimator) for key in range(30)]
    truth = closed_form(end=1.0)[1]["d"]
    squares = sum(float((e.gradient["d"] - truth) / e.gradient_error["d"]) ** 2 for e in found)
    assert stats.chi2.ppf(1e-6, 30) < squares < stats.chi2.isf(1e-6, 30)


def test_a_zero_rate_has_a_one_sided_difference_but_no_score():
    found = estimate(death=0.0, end=1.0, wrt="d")
    assert_near(found.gradient["d"], -6 / 2, found.gradient_error["d"])
    scored = {"death": 0.0, "wrt": "d", "estimator": "likelihood_ratio"}
    with pytest.raises(jl.SimulationError, match=r"near zero.*finite_difference"):
        estimate(**scored)
    assert np.isnan(estimate(**scored, throw=False).gradient["d"])


def test_a_failed_trajectory_raises_or_gives_nan():
    with pytest.raises(jl.SimulationError, match="step limit"):
        estimate(max_steps=60)
    found = estimate(max_steps=60, throw=False)
    assert np.isnan([found.value, *found.gradient.values()]).all()


# Each species is Poisson at t = 2, with a mean of its own form.
VARIED = jl.Model(
    [
        jl.Reaction("0 -> Plain", 3.0),
        jl.Reaction("0 -> Defined", "square"),
        jl.Reaction("0 -> Ramp", propensity="slope * t"),
        jl.Reaction("0 -> Switched", "flow"),
        jl.Reaction("0 -> Share", "1 - miss"),
    ],
    initial={},
    params={"root": 2, "square": "root^2", "slope": 4, "flow": 5, "off": 1, "gain": 3, "miss": 0},
    observables={"signal": "gain * Plain"},
    events=[jl.Event("t >= off", {"flow": 0})],
)
VARIED_GRADIENTS = {
    "root": ("Defined", 8),
    "slope": ("Ramp", 2),
    "flow": ("Switched", 1),
    "off": ("Switched", 5),
    "gain": ("signal", 6),
}
VARIED_RUN = {"ts": [2.0], "key": 0, "n": N // 2, "method": jl.Direct()}


def finals(sol):
    return {name: sol[name][-1] for name in (*sol.species, *sol.observables)}


@pytest.mark.slow
def test_definitions_time_events_and_observables():
    found = jl.estimate(finals, VARIED, wrt=list(VARIED_GRADIENTS), **VARIED_RUN)
    for parameter, (name, truth) in VARIED_GRADIENTS.items():
        assert_near(found.gradient[parameter][name], truth, found.gradient_error[parameter][name])


@pytest.mark.slow
def test_the_score_follows_definitions_and_time():
    wrt = ["root", "slope"]
    found = jl.estimate(finals, VARIED, wrt=wrt, estimator="likelihood_ratio", **VARIED_RUN)
    for parameter in wrt:
        name, truth = VARIED_GRADIENTS[parameter]
        assert_near(found.gradient[parameter][name], truth, found.gradient_error[parameter][name])


@pytest.mark.slow
def test_the_gradient_in_a_models_own_leaves():
    def total(sol):
        return sol["Plain"][-1] + sol["Defined"][-1]

    found = eqx.filter_grad(lambda model: jl.expectation(total, model, **VARIED_RUN))(VARIED)
    by_name = jl.estimate(total, VARIED, wrt=["root"], **VARIED_RUN)
    np.testing.assert_allclose(found.params["root"], by_name.gradient["root"], rtol=1e-4)
    # The pairs differ by Poisson counts of mean 0.6 over a width of 0.3, or twice both.
    assert_near(found._rates[0], 2, 5 / 3 * (0.6 / VARIED_RUN["n"]) ** 0.5 / 0.3)


@pytest.mark.slow
def test_the_step_keeps_to_a_parameters_range_unless_it_is_given():
    for miss in (0.95, 1.0):
        found = jl.estimate(finals, VARIED, params={"miss": miss}, **VARIED_RUN | {"n": 4 * N})
        assert_near(found.gradient["miss"]["Share"], -2, found.gradient_error["miss"]["Share"])
    with pytest.raises(jl.SimulationError, match=r"negative.*leave `step` out"):
        jl.estimate(finals, VARIED, params={"miss": 0.95}, step=0.1, **VARIED_RUN)


DOSED = jl.Model(
    [jl.Reaction("X -> 0", 1)],
    {"X": 0},
    {"when": 1},
    events=[jl.Event("t >= when", {"X": "X + 100"})],
)
DOSED_RUN = {"key": 0, "n": 1000, "method": jl.Direct()}


@pytest.mark.parametrize("when", [0.0, 1e-9, 100.0, 300.0, 1e7])
def test_the_gradient_in_a_date(when):
    found = jl.estimate(count, DOSED, [when + 1], params={"when": when}, **DOSED_RUN)
    assert_near(found.gradient["when"], 100 / np.e, found.gradient_error["when"])


def test_a_jump_has_no_gradient():
    run = {"params": {"when": 300.0}, **DOSED_RUN}
    with pytest.raises(jl.SimulationError, match="slopes in 'when' never agreed"):
        jl.estimate(count, DOSED, [300.0], **run)
    assert np.isnan(jl.estimate(count, DOSED, [300.0], throw=False, **run).gradient["when"])


@pytest.mark.slow
def test_a_date_and_a_jump_under_jit():
    @jax.jit
    @jax.vmap
    @jax.grad
    def slopes(when, seen):
        return jl.expectation(count, DOSED, seen[None], params={"when": when}, **DOSED_RUN)

    dates = np.array([100.0, 300, 1e6])
    plain = [jl.estimate(count, DOSED, [t + 1], params={"when": t}, **DOSED_RUN) for t in dates]
    for slope, found in zip(slopes(dates, dates + 1), plain, strict=True):
        assert_near(slope, 100 / np.e, found.gradient_error["when"])
    with pytest.raises((RuntimeError, ValueError), match="never agreed"):
        slopes(dates, dates).block_until_ready()


def test_without_wrt_or_params_it_takes_every_parameter():
    assert list(estimate(wrt=None, end=1.0).gradient) == ["b", "d"]
    with pytest.raises(jl.ModelError, match="no parameter to differentiate in"):
        jl.estimate(count, jl.Model([jl.Reaction("0 -> X", 1)], {}), [1], **DOSED_RUN)


def test_a_rate_that_hardly_fires_has_a_difference_but_no_score():
    found = estimate(birth=1e-9, end=1.0, wrt="b")
    assert_near(found.gradient["b"], closed_form(end=1.0)[1]["b"], found.gradient_error["b"])
    with pytest.raises(jl.SimulationError, match=r"near zero.*finite_difference"):
        estimate(birth=1e-9, end=1.0, estimator="likelihood_ratio")
