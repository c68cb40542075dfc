"""One known answer from each part of jaxleap that leans on what JAX traces a function into."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxleap as jl
from tests.support.data import ROOT
from tests.support.statistics import assert_follows

pytestmark = pytest.mark.newest
EXACT = {"key": 0, "n": 4000, "method": jl.Direct()}
DECAY = jl.Model([jl.Reaction("X -> 0", "k")], {"X": 20}, {"k": 1})


def test_special_functions_of_time():
    def rate(x, params, t):
        return jnp.polyval(jnp.array([1.0, -2, 3]), t) + norm.cdf(t) + jnp.sinc(t + 0.5) ** 2

    def in_numpy(t):
        return np.polyval([1, -2, 3], t) + stats.norm.cdf(t) + np.sinc(t + 0.5) ** 2

    sol = jl.simulate(jl.Model([jl.Reaction("0 -> X", propensity=rate)], {}), [3], **EXACT)
    assert_follows(sol["X"][:, 0], stats.poisson(integrate.quad(in_numpy, 0, 3)[0]))


def test_a_normal_draw_and_a_lognormal_delay():
    reactions = [jl.Reaction("A -> B", 1e9, delay="lognormal(0, 1)")]
    model = jl.Model(reactions, {"A": 9}, {"z": "normal(0, 1)"}, observables={"high": "z > 1"})
    sol = jl.simulate(model, [2], **EXACT)
    assert_follows(sol["B"][:, 0], stats.binom(9, stats.lognorm(1).cdf(2)))
    assert_follows(sol["high"][:, 0], stats.bernoulli(stats.norm.sf(1)))


def test_the_default_method_leaps_a_loaded_model():
    sol = jl.simulate(jl.load(ROOT / "examples" / "dimer.ant"), [0.01], key=0, n=4)
    assert (sol.stats.accepted > 0).all()
    assert (sol["X2"] > 0).all()


def test_a_gradient_under_jit():
    def mean(k):
        return jl.expectation(lambda sol: sol["X"][-1], DECAY, [1], params={"k": k}, **EXACT)

    np.testing.assert_allclose(jax.jit(jax.grad(mean))(1.0), -20 / np.e, rtol=0.2)
