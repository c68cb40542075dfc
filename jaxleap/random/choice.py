"""Choosing an index: in proportion to its weight, or as the first to happen."""

import math
from collections.abc import Callable
from functools import reduce
from itertools import count
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxleap.numerics.arrays import rows_of

Scalar = Float[Array, ""]

_MAX_SCAN = 32


class Race(NamedTuple):
    duration: Scalar
    first: Int[Array, ""]
    winner: Bool[Array, " n"]  # All false if nothing happens before the limit.


def race(waits: Float[Array, " n"], limit: Scalar) -> Race:
    """The shortest of `waits`, or `limit`. NaN, from a wait of 0 at a rate of 0, never wins."""
    places = np.arange(len(waits), dtype=np.int32)
    waits = jnp.where(jnp.isnan(waits), jnp.inf, abs(waits))
    shortest = waits.min()
    first = jnp.where(waits == shortest, places, 0).max()
    return Race(jnp.minimum(shortest, limit), first, (places == first) & (shortest < limit))


def choose(weights: Float[Array, " n"], u: Scalar) -> tuple[Int[Array, ""], Scalar]:
    """The index at which the running sum passes `u` of the total, and that total.

    An index of weight 0 is never chosen while any weight is positive.
    """
    index, _, total = _search(weights, lambda total: u * total)
    return index, total


def locate(weights: Float[Array, " n"], target: Scalar) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The index at which the running sum passes `target`, and whether it does."""
    index, _, total = _search(weights, lambda _: target)
    return index, (target <= total) & (total > 0)


def convenient_size(size: int) -> int:
    """The next number of weights that a search cuts into whole blocks, which is faster."""
    return next(n for n in count(size) if n <= _MAX_SCAN or n % _block_width(n) == 0)


def _block_width(size: int) -> int:
    return min(math.isqrt(size), _MAX_SCAN)


def _search(
    weights: Float[Array, " n"], aim: Callable[[Scalar], Scalar]
) -> tuple[Int[Array, ""], Scalar, Scalar]:
    """The index, how far into its weight `aim(total)` lies, and the total."""
    size = len(weights)
    if size <= _MAX_SCAN:
        total = weights.sum()
        return *_scan(weights, aim(total)), total
    width = _block_width(size)
    columns = (_column(weights, j, width) for j in range(width))
    block, left, total = _search(reduce(jnp.add, columns), aim)
    places = block * width + np.arange(width, dtype=np.int32)
    row = rows_of(weights, jnp.minimum(places, size - 1))
    within, left = _scan(jnp.where(places < size, row, 0), left)
    return block * width + within, left, total


def _column(weights: Float[Array, " n"], j: int, width: int) -> Float[Array, " blocks"]:
    """Entry `j` of each block. The last may be short, and padding it would copy every weight."""
    size = len(weights)
    if size % width == 0:
        return lax.slice(weights, (j,), (size,), (width,))
    places = np.arange(0, size, width, dtype=np.int32) + j
    return jnp.where(places < size, rows_of(weights, np.minimum(places, size - 1)), 0)


def _scan(weights: Float[Array, " n"], target: Scalar) -> tuple[Int[Array, ""], Scalar]:
    """The last positive weight that starts at or before `target`, and how far into it that is."""
    index, left = jnp.zeros_like(target), target
    for k in range(1, len(weights)):
        left = left - weights[k - 1]
        index = jnp.where((left >= 0) & (weights[k] > 0), k, index)
    before = jnp.where(np.arange(len(weights), dtype=index.dtype) < index, weights, 0).sum()
    return index.astype(np.int32), jnp.maximum(target - before, 0)
