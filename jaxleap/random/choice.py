"""Choosing an index: in proportion to its weight, or as the first to happen."""

import math
from collections.abc import Callable
from itertools import accumulate, count
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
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
        return _scan(weights, aim)
    width = _block_width(size)
    blocks = jnp.pad(weights, (0, -size % width)).reshape(-1, width)
    block, left, total = _search(blocks.sum(axis=1), aim)
    within, left, _ = _scan(rows_of(blocks, block), lambda _: left)
    return block * width + within, left, total


def _scan(
    weights: Float[Array, " n"], aim: Callable[[Scalar], Scalar]
) -> tuple[Int[Array, ""], Scalar, Scalar]:
    """The same for a few weights. A target past the total finds the last one that adds to it."""
    # `cumsum` may add in any order, and so let the sums rise at a weight of 0.
    sums = jnp.stack(list(accumulate(jnp.unstack(weights))))
    total = sums[-1]
    target = aim(total)
    is_passed = (sums <= target) & (sums < total)
    index = is_passed.sum(dtype=sums.dtype).astype(np.int32)  # Counting in floats is faster.
    return index, target - jnp.where(is_passed, sums, 0).max(), total
