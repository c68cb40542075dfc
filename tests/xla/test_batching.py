import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxleap.random.counts import poisson
from jaxleap.random.stream import uniform
from jaxleap.numerics.arrays import rows_of
from jaxleap.xla.fences import _fence_of_state, fence, stored, without_masked_stores
from jaxleap.numerics.functions import log, one_minus_exp
from jaxleap.numerics.jaxprs import flatten
from tests.xla.running import over_lanes

TABLE = np.arange(140.0, dtype=np.float32).reshape(70, 2)
ROWS = np.array([3, 0, 3, 69])
FUNCTIONS = {
    "broadcasting": lambda v, i: jnp.where(i > 20, v[:, None] * TABLE, 1.0).reshape(-1)[5:9],
    "long reductions": lambda v, i: (
        v.sum(),
        v.min(),
        (v > 0.1).all(),
        (v[:, None] * TABLE).max(0),
    ),
    "fixed rows": lambda v, i: (v[ROWS], jnp.zeros(70).at[ROWS].add(v[:4])),
    "own rows": lambda v, i: (rows_of(v, i), rows_of(TABLE, i), rows_of(TABLE[:, 0], i + ROWS % 2)),
    "own writes": lambda v, i: v.at[i + ROWS % 2].add(v[:4], mode="promise_in_bounds"),
    "rows past the end": lambda v, i: v[i + 10 * ROWS],
    "clipped rows": lambda v, i: v.at[100 * i].get(mode="clip"),
    "joining": lambda v, i: jnp.pad(jnp.stack([v[0], 2.0, v[1]]), (1, 2)),
    "anything else": lambda v, i: (
        jnp.sort(v) @ TABLE,
        jax.lax.cond(i > 9, jnp.sin, jax.nn.relu, v),
    ),
    "a shared matrix": lambda v, i: (
        v @ TABLE,
        TABLE @ v[:2],
        jnp.einsum("ij,i->j", TABLE, v),
        jnp.einsum("ij,i->j", v[:, None] * TABLE, TABLE[:, 0]),
    ),
    "near repeats": lambda v, i: (1 / (v * 0.0), 1 / (v * -0.0), i * 2, i * 2.0, v[:2], v[1:3]),
    "a scan": lambda v, i: jax.lax.scan(
        lambda total, row: (total * row[0] + v[:2] * row[1] / 99, total), v[:2], (v, TABLE)
    ),
    "complex numbers": lambda v, i: (lambda z: (abs(z * z), z.real, z))(jnp.exp(1j * v) / (v + 2j)),
    "constants": lambda v, i: (TABLE, i),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_computes_what_vmap_does(name):
    rng = np.random.default_rng(0)
    args = jnp.asarray(rng.random((70, 5))), jnp.asarray(rng.integers(0, 60, 5))
    found = jax.jit(lambda *a: over_lanes(FUNCTIONS[name], *a))(*args)
    expected = jax.vmap(FUNCTIONS[name], -1, -1)(*args)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_a_draw_is_computed_once_however_many_outputs_read_it():
    def draw(key, mean):
        count = poisson(uniform(key, np.uint32(1), np.uint32(2), np.float32), mean)
        return count + 1, count * mean, count > 3

    args = jnp.ones((2, 64), np.uint32), jnp.ones(64)
    text = jax.jit(lambda *a: over_lanes(draw, *a)).lower(*args).compile().as_text()
    assert 15 <= len(re.findall(r" shift-left\(", text)) <= 21  # Threefry has 20 rounds.


def test_equal_operations_are_made_once():
    def twice(v):
        return jnp.sin(v * TABLE.copy()[:, 0]) + jax.jit(jnp.sin)(v * TABLE.copy()[:, 0])

    graph = flatten(jax.make_jaxpr(twice)(TABLE[:, 1]))
    assert [operation.name for operation in graph.operations] == ["mul", "sin", "add"]


def test_what_gathers_read_again_is_stored():
    def sums_of_sums(v):
        for _ in range(3):
            v = sum(rows_of(v, np.roll(np.arange(70), shift)) for shift in (1, 5, 9))
        return v

    compiled = jax.jit(lambda v: over_lanes(sums_of_sums, v)).lower(jnp.ones((70, 64))).compile()
    assert max(kernel.count(" gather(") for kernel in compiled.as_text().split("\n}")) == 3


@pytest.mark.parametrize("fence", [fence, stored, without_masked_stores, _fence_of_state])
def test_a_fence_changes_no_bit(fence):
    values = jnp.array([0.0, -0.0, np.nan, np.inf, -1e-30, 3.5])
    assert np.asarray(jax.jit(fence)(values)).tobytes() == np.asarray(values).tobytes()


def test_the_fast_logarithm_and_exponential_are_accurate():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 5000), 1 + np.linspace(-0.5, 0.5, 1000) ** 9])
    with jax.enable_x64(True):
        np.testing.assert_allclose(log(jnp.asarray(x)), np.log(x), rtol=2e-15)
        np.testing.assert_allclose(one_minus_exp(jnp.asarray(x)), -np.expm1(-x), rtol=1e-14)
