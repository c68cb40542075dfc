"""Functions stay right in a full batch of lanes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxleap.model.expressions.draws import is_draw
from jaxleap.model.expressions.operations import OPERATIONS
from jaxleap.model.expressions.syntax import parse
from jaxleap.model.expressions.tree import evaluate_all
from tests.backends.running import on_both_back_ends

pytestmark = on_both_back_ends


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_function_of_an_expression(over_lanes, dtype):
    def results(xp, x):
        return {
            name: 1
            + operation.apply(xp, *[x + (name == "acosh"), 1 + x, x][: operation.arity or 2])
            for name, operation in OPERATIONS.items()
            if not is_draw(name)
        }

    x = np.linspace(0.1, 0.9, 256, dtype=dtype)
    expected = results(np, x)
    for name, found in over_lanes(lambda x: results(jnp, x), x).items():
        np.testing.assert_allclose(found, expected[name], 1e-5, 1e-6, err_msg=name)
    np.testing.assert_allclose(expected["atan"], 1 + np.arctan(x), 1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_user_s_arctangent_wherever_it_stands(over_lanes, dtype):
    def ways(x):
        return (
            jnp.arctan(x),
            jnp.arctan2(x, 1),
            lax.cond(x > -9, jnp.arctan, jnp.sin, x),
            lax.fori_loop(0, 2, lambda _, y: jnp.arctan(x) + y, 0 * x) / 2,
        )

    x = np.linspace(-3, 3, 256, dtype=dtype)
    for found in over_lanes(ways, x):
        np.testing.assert_allclose(found, np.arctan(x), 1e-6)


def test_a_power_and_its_slope_are_nearly_exact(over_lanes):
    bases = [0, 1e-300, 0.3, 1, 7, 2e15, -2, -0.5, np.inf, np.nan]
    pairs = np.array(np.meshgrid(bases, [0, 1, 2, 3, -1, -2, 0.5, 4.1, -2.5, np.nan])).reshape(
        2, -1
    )

    def with_slope(pair):
        return jax.jvp(lambda x: jnp.power(x, pair[1]), [pair[0]], [jnp.ones_like(pair[0])])

    (x, y), (found, slope) = pairs, over_lanes(with_slope, pairs)
    is_plain = (x > 0.1) & (x < np.inf) & (y == y)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, x**y, rtol=2e-13)
        np.testing.assert_allclose(slope[is_plain], (y * x ** (y - 1))[is_plain], rtol=2e-13)


def test_a_power_that_is_rounded_or_compared_stays_exact(over_lanes):
    laws = [parse("floor(X^n)"), parse("X^n >= 1000")]
    found = over_lanes(
        lambda x: evaluate_all(laws, {"X": x[0], "n": x[1]}, 0 * x[0], jnp),
        np.array([np.arange(1.0, 65), np.full(64, 3.0)]),
    )
    np.testing.assert_array_equal(found, [np.arange(1, 65) ** 3, np.arange(1, 65) >= 10])
