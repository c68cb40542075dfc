"""What a user's function may do to arrays gives in every lane what `vmap` does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxleap.numerics.arrays import rows_of
from tests.backends.running import on_both_back_ends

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
    "constants": lambda v, i: (TABLE, i),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@on_both_back_ends
def test_it_computes_what_vmap_does(over_lanes, name):
    rng = np.random.default_rng(0)
    args = rng.random((70, 5), np.float32), rng.integers(0, 60, 5, np.int32)
    found = over_lanes(FUNCTIONS[name], *args)
    expected = jax.vmap(FUNCTIONS[name], -1, -1)(*args)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)
