"""Python functions in models and methods, whose compiled programs must never go stale."""

import equinox as eqx
import jax
import numpy as np
import pytest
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


@pytest.mark.slow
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


def test_a_function_may_check_its_input_use_complex_numbers_and_divide_as_numpy_does():
    def propensity(x, p, t):
        count = eqx.error_if(x["A"], x["A"] != p["d"], "A has changed.")
        z = jax.numpy.exp(1j * count) / (count + 1j)
        return jax.numpy.floor(count / 49) * (3 + abs(z * z) * z.imag * 1e-9)

    model = jl.Model([jl.Reaction("0 -> X", propensity=propensity)], {"X": 0, "A": 49}, {"d": 49})
    with pytest.warns(UserWarning, match="so XLA runs this model"):
        counts = jl.simulate(model, [2], key=0, n=200, method=jl.Direct())["X"]
    assert_follows(counts[:, 0], stats.poisson(6))


class DrawsInAScan(jl.Method):
    def step(self, now, state):
        total, _ = jax.lax.scan(lambda sum, _: (sum + now.uniform(), None), 0 * now.t, length=3)
        return now.leap(now.horizon, now.change(now.rates * 0 + jax.numpy.floor(total)), state)


def test_a_draw_inside_a_loop_is_refused():
    model = jl.Model([jl.Reaction("0 -> X", 1)], {})
    with pytest.raises(jl.ModelError, match="Draw them all first"):
        jl.simulate(model, [1], key=0, method=DrawsInAScan())


class TwiceAsFast(jl.Method):
    exact = True

    def step(self, now, state):
        return now.fire(now.exponential() / now.rates[0] / 2, np.int32(0), state)


def test_a_gradient_is_that_of_the_user_s_own_exact_method():
    model = jl.Model([jl.Reaction("0 -> X", "k")], {}, {"k": 20})
    run = {"key": 0, "n": 2000, "method": TwiceAsFast(), "step": 0.2}
    found = jl.estimate(lambda sol: sol["X"][-1], model, [1], wrt=["k"], **run)
    assert abs(found.gradient["k"] - 2) < 5 * found.gradient_error["k"] < 0.5
