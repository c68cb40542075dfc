"""Gradients in what propensity functions hold, and in initial counts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxleap as jl
from jaxleap.inference.moving_jumps import weights_that_move_jumps

RUN = {"key": 0, "n": 40_000, "method": jl.Direct()}
slow = pytest.mark.slow


def final(sol):
    return sol["X"][-1]


class Law(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, x, params, t):
        return params["k"] * jnp.exp(self.network(jnp.stack([x["C"] / 10, t])))


@slow
def test_a_network_s_weights_beside_a_parameter():
    law, grid = (
        Law(eqx.nn.MLP(2, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))),
        jnp.linspace(0, 2, 201),
    )

    def simulated(inputs):
        model = jl.Model([jl.Reaction("0 -> X", propensity=inputs[0])], {"X": 0, "C": 7}, {"k": 1})
        return jl.expectation(final, model, [2.0], params={"k": inputs[1]}, **RUN)

    def integrated(inputs):
        return jnp.trapezoid(
            jax.vmap(lambda t: inputs[0]({"C": 7.0}, {"k": inputs[1]}, t))(grid), grid
        )

    found, expected = (
        np.concatenate(
            list(
                map(
                    np.ravel,
                    jax.tree.leaves(eqx.filter_jit(eqx.filter_grad(f))((law, jnp.array(3.0)))),
                )
            )
        )
        for f in (simulated, integrated)
    )
    np.testing.assert_allclose(found, expected, atol=0.04 * abs(expected).max())


def test_an_array_that_a_function_closes_over():
    def mean(w):
        made = jl.Reaction("0 -> X", propensity=lambda x, params, t: w[0] ** 2)
        lost = jl.Reaction("X -> 0", propensity=lambda x, params, t: w[1] * x["X"])
        return jl.expectation(final, jl.Model([made, lost], {"X": 0}), [1.0], **RUN)

    def exact(w):
        return w[0] ** 2 / w[1] * (1 - jnp.exp(-w[1]))

    w = jnp.array([2.0, 1.0])
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(w), jax.grad(exact)(w), rtol=0.06)


DECAY = jl.Model([jl.Reaction("X -> 0", "k")], {"X": "2 * half"}, {"k": 0.5, "half": 2})


@pytest.mark.parametrize("start", [0, 4, pytest.param(10**6, marks=slow)])
def test_an_initial_count(start):
    def moments(sol):
        return jnp.stack([final(sol), (final(sol) - start * kept) ** 2])

    kept, run = (
        np.exp(-0.5),
        RUN | {"n": 4000, "method": jl.AutoLeap() if start > 100 else jl.Direct()},
    )
    found = jl.estimate(moments, DECAY, [1.0], wrt="X", initial={"X": start}, **run)
    assert found.gradient["X"][0] == pytest.approx(
        kept, abs=5 * float(found.gradient_error["X"][0]) + 1e-3
    )
    assert found.gradient_error["X"][0] < 0.02


@slow
@pytest.mark.parametrize("estimator", ["finite_difference", "likelihood_ratio"])
def test_a_count_that_follows_a_parameter_and_is_not_whole(estimator):
    def mean(params):
        return jl.expectation(final, DECAY, [1.0], params=params, estimator=estimator, **RUN)

    value, slopes = jax.jit(jax.value_and_grad(mean))({"half": 2.35, "k": 0.5})
    assert value == pytest.approx(4.7 * np.exp(-0.5), rel=0.01)
    np.testing.assert_allclose(
        [slopes["half"], slopes["k"]], np.exp(-0.5) * np.array([2, -4.7]), rtol=0.05
    )


def mean_made(law):
    return jl.expectation(
        final, jl.Model([jl.Reaction("0 -> X", propensity=law)], {}), [1.0], **RUN
    )


@slow
def test_a_python_float_and_an_activation_of_time():
    slope = jax.grad(lambda w: mean_made(lambda x, params, t: jax.nn.elu(w * t)))(4.0)
    assert slope == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    "law",
    [
        lambda t, w: jnp.where(t > w[0], w[1], 0),
        lambda t, w: jnp.where(t - w[0] > 0, w[1] * jnp.exp(w[0] - t), 0),
        lambda t, w: w[1] * (jnp.sin(w[0] * t) > 0),
        lambda t, w: jnp.where(abs(t - w[0]) < 0.1, 5.0, 1),
        lambda t, w: jnp.array([1.0, 2, 3])[(t * w[1]).astype(int)],
    ],
)
def test_a_weight_that_times_a_jump_is_refused(law):
    with pytest.raises(jl.ModelError, match="time of a jump"):
        jax.eval_shape(
            jax.grad(lambda w: mean_made(lambda x, params, t: law(t, w))), jnp.array([0.5, 2.0])
        )


@pytest.mark.parametrize(
    "function", [jax.nn.elu, jax.nn.selu, jax.nn.leaky_relu, jax.nn.hard_tanh, norm.cdf]
)
def test_an_activation_is_no_jump(function):
    def law(t, w, _):
        return function(w * t - 1).sum()

    assert not weights_that_move_jumps(law, 0.0, jnp.ones(3), None)


@slow
def test_a_weight_that_holds_a_propensity_at_zero_is_refused():
    with pytest.raises(jl.SimulationError, match="hold the propensity at zero"):
        jax.grad(lambda w: mean_made(lambda x, params, t: w))(0.0)


def test_a_threshold_that_f_holds_is_refused_unless_it_is_on_counts():
    model = jl.Model([jl.Reaction("0 -> X", 1)], {}, events=[jl.Event("X >= 3", stop=True)])

    def share(limit, read):
        return jl.expectation(lambda sol: read(sol) < limit, model, [10.0], **RUN)

    jax.eval_shape(jax.grad(lambda limit: share(limit, final)), 2.5)
    with pytest.raises(jl.SimulationError, match="how that threshold moves"):
        jax.eval_shape(jax.grad(lambda limit: share(limit, lambda sol: sol.stop_time)), 2.5)
