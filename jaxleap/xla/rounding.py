"""Arithmetic that rounds as NumPy's does, in every kernel.

XLA turns `x / c` into `x * (1 / c)`, regroups constants, and fuses a multiplication with an
addition where it can. Each changes the last bit, which decides a threshold or a floor.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Reals = Float[Array, "*shape"]


@jax.jit
def opaque(value: Reals, anchor: Reals) -> Reals:
    """`value`, or NaN where `anchor` is. The compiler can't see through it."""
    return jnp.where(anchor != anchor, jnp.nan, value)


def rounded(value: Reals) -> Reals:
    """`value`, rounded before anything reads it."""
    return opaque(value, value)


def divide(numerator: Reals, denominator: Reals) -> Reals:
    """A true division, even where trajectories share the denominator."""
    return numerator / opaque(denominator, numerator)


def whole_logarithm(logarithm: Reals, base: float, x: Reals) -> Reals:
    """`logarithm`, made exact where `x` is a power of `base`. XLA gives log10(1000) as 2.99..."""
    nearest = jnp.round(logarithm)
    return jnp.where(jnp.power(opaque(jnp.full_like(x, base), x), nearest) == x, nearest, logarithm)
