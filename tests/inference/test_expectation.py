"""`expectation` under JAX's transformations, and the gradients that it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxleap as jl
from tests.support.models import immigration_death, network
from tests.support.statistics import STANDARD_ERRORS

MODEL = immigration_death(birth=6.0, start=0)
RUN = {"key": 0, "n": 4000, "method": jl.Direct()}


def count(sol):
    return sol["X"][-1]


def mean(f=count, model=MODEL, ts=(5.0,), **options):
    return jl.expectation(f, model, ts, **RUN | options)


def test_the_value_is_the_mean_of_the_same_keys_ensemble():
    expected = jl.simulate(MODEL, [5.0], **RUN)["X"].mean()
    value, _ = jax.value_and_grad(lambda b: mean(params={"b": b}))(6.0)
    assert value == mean() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("estimator", ["finite_difference", "likelihood_ratio"])
def test_grad_and_jacfwd_agree_with_estimate_and_add_what_f_closes_over(estimator):
    def scaled(params):
        def f(sol):
            return {"plain": count(sol), "scaled": (params["b"] * sol["X"],)}

        return mean(f, params=params, estimator=estimator)

    params = {"b": 6.0, "d": 1.0}
    plain = jl.estimate(count, MODEL, [5.0], params=params, estimator=estimator, **RUN)
    expected = {"b": 6 * plain.gradient["b"] + plain.value, "d": 6 * plain.gradient["d"]}
    forward = jax.jacfwd(scaled)(params)
    backward = jax.grad(lambda params: scaled(params)["scaled"][0].sum())(params)
    for name in params:
        np.testing.assert_allclose(forward["plain"][name], plain.gradient[name], rtol=1e-4)
        np.testing.assert_allclose(forward["scaled"][0][name], [expected[name]], rtol=1e-4)
        np.testing.assert_allclose(backward[name], expected[name], rtol=1e-4)


@pytest.mark.parametrize(
    ("estimator", "wide"), [("finite_difference", False), ("likelihood_ratio", True)]
)
def test_vmap_of_grad_of_jit_with_a_defined_parameter_for_each_trajectory(estimator, wide):
    model = network({"0 -> X": "b", "X -> 0": 1.0}, {}, {"root": 1.0, "b": "root^2"})

    @jax.jit
    def scaled(root, key):
        options = {"params": {"root": jnp.full(RUN["n"], root)}, "key": key, "estimator": estimator}
        return mean(lambda sol: root * count(sol), model, [2.0], **options)

    roots, share = np.array([2.0, 3.0]), -np.expm1(-2)
    with jax.enable_x64(wide):
        slopes = jax.jit(jax.vmap(jax.grad(scaled)))
        found = np.asarray(slopes(roots, np.arange(2)))
        with pytest.raises((RuntimeError, ValueError), match="propensity"):
            slopes(np.array([2.0, np.nan]), np.arange(2)).block_until_ready()
    # One trajectory's estimate of the slope in b has a standard deviation under 3.
    error = 2 * roots**2 * 3 / RUN["n"] ** 0.5
    assert (abs(found - 3 * share * roots**2) < STANDARD_ERRORS * error).all()


@pytest.mark.slow
def test_vmap_over_what_f_alone_closes_over():
    def slope(weight):
        found = jl.estimate(lambda sol: weight * count(sol), MODEL, [5.0], wrt="b", **RUN)
        return found.gradient["b"], found.gradient_error["b"]

    weights = np.array([1.0, -3.0])
    slopes, errors = jax.vmap(slope)(weights)
    assert (abs(slopes + weights * np.expm1(-5)) < STANDARD_ERRORS * errors).all()
    assert (errors < 0.1 * abs(weights)).all()


def with_law(law, **params):
    return jl.Model([jl.Reaction("0 -> X", propensity=law)], {}, params)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda v: {"ts": v[None]},
        lambda v: {"t0": -v},
        lambda v: {"method": jl.AutoLeap(eps=v / 50)},
    ],
    ids=["ts", "t0", "method"],
)
def test_a_gradient_that_would_be_partial_is_refused(arguments):
    with pytest.raises(jl.SimulationError, match=r"only in parameters.*stop_gradient"):
        jax.grad(lambda v: mean(params={"b": v}, **arguments(v)))(jnp.asarray(5.0))


def test_a_count_rounded_from_a_parameter_is_refused_unless_fixed():
    model = network({"X -> 0": "b"}, {"X": "round(10 * b)"}, {"b": 1})
    with pytest.raises(jl.ModelError, match="initial count of 'X' follows 'b'"):
        jax.eval_shape(jax.grad(lambda b: mean(model=model, params={"b": b})), 1.0)


@pytest.mark.parametrize(
    "second",
    [
        lambda g: jax.grad(jax.grad(lambda b: g(b, 1.0))),
        lambda g: jax.hessian(jax.jit(lambda b: g(b, 1.0) ** 2)),
        lambda g: jax.grad(lambda b: jax.grad(g, argnums=1)(b, 1.0)),
    ],
    ids=["grad", "hessian", "mixed"],
)
def test_second_derivatives_are_refused(second):
    def scaled(b, weight):
        return mean(lambda sol: weight * count(sol), params={"b": b})

    with pytest.raises(jl.SimulationError, match="second derivatives"):
        jax.eval_shape(second(scaled), 6.0)


def switch(x, params, t):
    return jnp.where(x["X"] < params["k"], params["b"], 0)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (with_law("b * (t > k)", b=1, k=2), "a jump"),
        (with_law(switch, b=1, k=2), "a comparison"),
        (with_law(lambda x, p, t: p["b"] * p["k"].astype(int), b=1, k=2), "a comparison"),
        (network({"0 -> X": "b"}, {}, {"b": 1, "k": 2}, observables={"y": "k * X"}), "a saved"),
        (
            network({"0 -> X": "b"}, {}, {"b": 1, "k": 2}, events=[jl.Event("t > k", stop=True)]),
            "an event",
        ),
    ],
    ids=["expression", "function", "integer", "observable", "event"],
)
def test_the_likelihood_ratio_refuses_just_what_it_would_miss(model, reason):
    def slope(params):
        return mean(model=model, params=params, estimator="likelihood_ratio")

    # The smooth parameter comes first, so it would be named if it too were refused.
    with pytest.raises(jl.ModelError, match=f"'k' is in {reason}.*finite_difference"):
        jax.eval_shape(jax.grad(slope), {"b": 1.0, "k": 2.0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f": "X"}, "is a function"),
        ({"n": None}, "number of trajectories"),
        ({"estimator": "likelihood"}, "Did you mean 'likelihood_ratio'"),
        ({"step": 1.5}, "between 0 and 1"),
        ({"inital": {"X": 1}}, "Did you mean 'initial'"),
        ({"wrt": ["Y"]}, "not a parameter"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(jl.ModelError, match=message):
        jl.estimate(**{"f": count, "model": MODEL, "ts": [5.0]} | RUN | options)
