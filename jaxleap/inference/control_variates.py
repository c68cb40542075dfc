"""Control variates, which tie the noise of finite differences to that of the value.

The pairs are independent of the ensemble behind the value. Left so, the gradient of
E[X^2] - E[X]^2 would be the difference of two large terms with unrelated errors. Regression moves
the slopes from the pairs' own noise to the ensemble's, so that those errors cancel.
"""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

Table = Float[Array, "n outputs"]

_PAIRS_PER_COEFFICIENT = 32  # The fit then adds about an eighth to the variance, at most.
_MAX_JOINT_OUTPUTS = 256
_RIDGE = 1e-4  # At large counts X and X^2 are all but collinear.


@jax.jit
def with_control_variates(slopes: PyTree, midpoints: PyTree, values: PyTree) -> PyTree:
    """`slopes`, corrected for how the pairs' `midpoints` differ from the ensemble's `values`."""
    y, x, target = (jax.vmap(lambda a: ravel_pytree(a)[0])(t) for t in (slopes, midpoints, values))
    n, outputs = y.shape
    if n < _PAIRS_PER_COEFFICIENT:
        return slopes
    if outputs <= min(n // _PAIRS_PER_COEFFICIENT, _MAX_JOINT_OUTPUTS):
        y = _cross_fitted(y, x, target)
    else:  # Each output on its own.
        y = jax.vmap(_cross_fitted, 1, 1)(y[..., None], x[..., None], target[..., None])[..., 0]
    return jax.vmap(ravel_pytree(jax.tree.map(lambda a: a[0], slopes))[1])(y)


def _cross_fitted(y: Table, x: Table, target: Table) -> Table:
    """Each half takes coefficients from the other, so they add no bias."""
    gap = target - x
    usable = jnp.isfinite(gap).all(axis=0)  # An infinite output must not spoil the others.
    x, moves = jnp.where(usable, x, 0), jnp.where(usable, gap, 0)
    even, odd = slice(0, None, 2), slice(1, None, 2)
    moved = y.at[even].add(_predicted(x[odd], y[odd], moves[even]))
    moved = moved.at[odd].add(_predicted(x[even], y[even], moves[odd]))
    return jnp.where(jnp.isfinite(gap), moved, jnp.nan)


def _predicted(x: Table, y: Table, moves: Table) -> Table:
    """The change in `y` that ridge regression on `x` expects from these `moves` in `x`."""
    x, y = (a - a[0] for a in (x, y))  # A constant becomes exactly zero.
    x, y = (a - a.mean(axis=0) for a in (x, y))
    spread = abs(x).mean(axis=0)
    x, moves = (jnp.where(spread > 0, a / spread, 0) for a in (x, moves))
    with jax.default_matmul_precision("highest"):
        gram = x.T @ x
        gram += _RIDGE * jnp.diag(jnp.maximum(jnp.diag(gram), 1))
        return moves @ jnp.linalg.solve(gram, x.T @ y)
