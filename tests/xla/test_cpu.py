"""Functions stay right in a full block, under the options that a plain call compiles with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxleap.model.expressions.draws import is_draw
from jaxleap.model.expressions.operations import OPERATIONS
from jaxleap.model.expressions.syntax import parse
from jaxleap.model.expressions.tree import evaluate_all
from jaxleap.xla.cpu import (
    as_native_function,
    compiler_options,
    count_of,
    for_each_lane,
    in_fewer_lanes,
)
from jaxleap.numerics.functions import rough_power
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
            if not is_draw(name)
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


def test_a_rough_power_and_its_slope_are_nearly_exact():
    bases = [0, 1e-300, 0.3, 1, 7, 2e15, -2, -0.5, np.inf, np.nan]
    pairs = np.array(np.meshgrid(bases, [0, 1, 2, 3, -1, -2, 0.5, 4.1, -2.5, np.nan])).reshape(
        2, -1
    )

    def with_slope(pair):
        return jax.jvp(lambda x: rough_power(x, pair[1]), [pair[0]], [jnp.ones_like(pair[0])])

    (x, y), (found, slope) = pairs, in_a_block(with_slope, pairs)
    is_plain = (x > 0.1) & (x < np.inf) & (y == y)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, x**y, rtol=2e-13)
        np.testing.assert_allclose(slope[is_plain], (y * x ** (y - 1))[is_plain], rtol=2e-13)
    with jax.enable_x64(True):
        assert " pow " not in str(
            jax.make_jaxpr(lambda pairs: over_lanes(with_slope, pairs))(pairs)
        )


def test_a_power_that_is_rounded_or_compared_stays_exact():
    laws = [parse("floor(X^n)"), parse("X^n >= 1000")]
    found = in_a_block(
        lambda x: evaluate_all(laws, {"X": x[0], "n": x[1]}, 0 * x[0], jnp),
        np.array([np.arange(1.0, 65), np.full(64, 3.0)]),
    )
    np.testing.assert_array_equal(found, [np.arange(1, 65) ** 3, np.arange(1, 65) >= 10])


FOLDED = {
    "to a range": lambda: (np.arange(2) == jnp.asarray(1)).astype(np.float32),
    "to one value": lambda: jnp.asarray(np.float32([1, 2])) - np.float32([0, 1]),
    "to a table": lambda: jnp.asarray(np.float32([1, 7])) + 1,
}


@pytest.mark.parametrize("folded", FOLDED)
def test_a_native_function_takes_arguments_that_xla_folds_or_ignores(folded):
    """XLA aborts the process if this goes wrong."""

    def run(wrap, turns):
        table, ignored = FOLDED[folded](), turns + jnp.arange(3)

        def body(carry):
            return carry[0] + 1, carry[1] * 2 + table + 0 * ignored[0]

        def loop(first):
            return lax.while_loop(lambda carry: carry[0] < turns, body, first)

        return wrap(loop, (jnp.int32(0), FOLDED[folded]()))[1]

    expected = run(lambda loop, first: loop(first), 3)
    np.testing.assert_array_equal(jax.jit(run, static_argnums=0)(as_native_function, 3), expected)


@pytest.mark.parametrize("lanes", [[], [63], [0, 7, 40], range(5, 37, 2), range(30, 64)])
def test_an_update_in_fewer_lanes_reaches_the_first_active_ones_alone(lanes):
    def update(own, state, active):
        x, steps, *unchanged = state
        return jnp.where(active, x * own, x), steps + active, *unchanged

    own, active = np.arange(64, dtype=np.float32), np.isin(np.arange(64), lanes)
    state = np.float32([[1], [-2]]) + own, np.arange(64, dtype=np.int32), -own, np.zeros((0, 64))
    found = jax.jit(in_fewer_lanes, static_argnums=(0, 1))(update, 16, own, state, active)
    expected = update(own, state, np.isin(np.arange(64), lanes[:16]))
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize("lanes", [1, 31, 64, 70])
def test_marked_lanes_are_counted_and_visited(lanes):
    masks = np.random.default_rng(0).random((4, lanes)) < np.array([[0], [0.2], [0.8], [1]])
    np.testing.assert_array_equal(jax.jit(count_of)(masks), masks.sum(axis=1))

    def twice(lane, visits):
        return visits.at[lane].add(1), visits[lane] == 0

    visited = jax.jit(lambda mask, most: for_each_lane(mask, twice, jnp.zeros(lanes, int), most))
    for mask in masks:
        np.testing.assert_array_equal(visited(mask, None), 2 * mask)
        assert visited(mask, 5).sum() == min(5, 2 * mask.sum())
