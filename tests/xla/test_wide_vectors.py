"""Functions stay right in a full block, under the options that a plain call compiles with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxleap.model.operations import OPERATIONS
from jaxleap.xla.cpu import compiler_options
from tests.xla.running import over_lanes


def in_a_block(function, x):
    with jax.enable_x64(x.dtype == np.float64):
        run = jax.jit(lambda x: over_lanes(function, x), compiler_options=compiler_options())
        return jax.tree.map(np.asarray, run(x))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_function_of_an_expression(dtype):
    def results(xp, x):
        return {
            name: 1
            + operation.apply(xp, *[x + (name == "acosh"), 1 + x, x][: operation.arity or 2])
            for name, operation in OPERATIONS.items()
        }

    x = np.linspace(0.1, 0.9, 256, dtype=dtype)
    expected = results(np, x)
    for name, found in in_a_block(lambda x: results(jnp, x), x).items():
        np.testing.assert_allclose(found, expected[name], 1e-5, 1e-6, err_msg=name)
    np.testing.assert_allclose(expected["atan"], 1 + np.arctan(x), 1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_user_s_arctangent_wherever_it_stands(dtype):
    def ways(x):
        return (
            jnp.arctan(x),
            jnp.arctan2(x, 1),
            lax.cond(x > -9, jnp.arctan, jnp.sin, x),
            lax.fori_loop(0, 2, lambda _, y: jnp.arctan(x) + y, 0 * x) / 2,
        )

    x = np.linspace(-3, 3, 256, dtype=dtype)
    for found in in_a_block(ways, x):
        np.testing.assert_allclose(found, np.arctan(x), 1e-6)
