"""Elementary functions from plain arithmetic, which both back ends vectorise."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

Reals = Float[Array, "*shape"]


def log(x: Reals) -> Reals:
    """The logarithm of a positive, normal number. It saves the time of the other cases."""
    if x.dtype != np.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    z = (mantissa - 1) / (mantissa + 1)
    return 2 * z * atanh_ratio(z * z, 10) + exponent.astype(np.int32).astype(x.dtype) * math.log(2)


def atanh_ratio(z_squared: Reals, terms: int) -> Reals:
    """atanh(z) / z by its series."""
    return polynomial([1 / (2 * k + 1) for k in range(terms)], z_squared)


def one_minus_exp(x: Reals) -> Reals:
    """1 - exp(-x) for x >= 0, accurate near 0."""
    series = x * polynomial([(-1) ** k / math.factorial(k + 1) for k in range(9)], x)
    return jnp.where(x < 0.1, series, 1 - jnp.exp(-x))


def polynomial(coefficients: Sequence[ArrayLike], x: Reals) -> Reals:
    """Lowest power first. Terms are paired off (Estrin's scheme), so few steps wait for others."""
    terms = list(coefficients)
    while len(terms) > 2:
        pairs = [x * high + low for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return x * terms[1] + terms[0]
