"""Python functions in models and methods, whose compiled programs must never go stale."""

import jax
import numpy as np
from scipy import stats

import jaxleap as jl
from tests.support.statistics import assert_follows


def test_a_propensity_follows_the_values_that_it_closes_over(caplog):
    rate, table = 10.0, np.ones(2)

    def propensity(x, params, t):
        return rate * jax.numpy.dot(table, jax.numpy.ones(2))

    def mean():
        model = jl.Model([jl.Reaction("0 -> X", propensity=propensity)], {"X": 0})
        return jl.simulate(model, [1], key=0, n=30, method=jl.Direct())["X"].mean()

    assert abs(mean() - 20) < 5 * np.sqrt(20 / 30)
    with jax.log_compiles():
        mean()
    assert "Compiling" not in caplog.text
    rate = 100.0
    assert abs(mean() - 200) < 5 * np.sqrt(200 / 30)
    table = np.zeros(2)
    assert mean() == 0


def test_a_leap_condition_follows_them_too():
    model, most = jl.Model([jl.Reaction("0 -> X", 1000)], {"X": 0}), 10**6
    method = jl.PostLeap(condition=lambda before, after, eps: after["X"] - before["X"] <= most)
    assert jl.simulate(model, [1], key=0, method=method).stats.rejected == 0
    most = 300
    assert jl.simulate(model, [1], key=0, method=method).stats.rejected > 0


def test_both_branches_of_a_conditional_may_read_one_name():
    def propensity(x, p, t):
        return jax.lax.cond(t < 3, lambda: 2 * p["k"], lambda: p["k"] / 10) + p["k"]

    model = jl.Model([jl.Reaction("0 -> X", propensity=propensity)], {}, {"k": 2})
    counts = jl.simulate(model, [8], key=0, n=200, method=jl.Direct())["X"]
    assert_follows(counts[:, 0], stats.poisson(29))
