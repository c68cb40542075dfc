"""Elementary functions in forms that XLA vectorises well."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array, ArrayLike, Float

from jaxleap.xla.jaxprs import dtype_of, is_call_from, rewrite

Reals = Float[Array, "*shape"]


def log(x: Reals) -> Reals:
    """The logarithm of a positive, normal number.

    In float64 JAX 0.10 calls the C library once an element, which is four times slower and
    keeps the rest of the kernel from being vectorised.
    """
    if x.dtype != np.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    z = (mantissa - 1) / (mantissa + 1)
    return 2 * z * atanh_ratio(z * z, 10) + exponent.astype(np.int32).astype(x.dtype) * math.log(2)


@jax.jit
def rough_power(x: Reals, y: Reals) -> Reals:
    """`x ** y` where its last digits don't matter. It stays a plain power, which can be bounded and
    differentiated, until `with_vector_powers` replaces it."""
    return jnp.power(x, y)


def with_vector_powers(program: ClosedJaxpr) -> ClosedJaxpr:
    """XLA's `pow` calls the C library once an element, which can be half of a step's time."""

    def of_power(equation: JaxprEqn) -> Callable[..., Reals] | None:
        is_power = equation.primitive.name == "pow"
        return _power if is_power and dtype_of(equation.outvars[0]) == np.float64 else None

    def of_call(equation: JaxprEqn) -> Callable[..., list[Reals]] | None:
        if not is_call_from(__file__, equation):
            return None
        return jaxpr_as_fun(rewrite(equation.params["jaxpr"], of_power))

    return rewrite(program, of_call)


def _power(x: Reals, y: Reals) -> Reals:
    """Good to about 1e-16 of `y log x`."""
    size = abs(x)
    logarithm = jnp.where(size == 0, -jnp.inf, jnp.where(size < jnp.inf, log(size), size))
    sign = jnp.where(y != jnp.floor(y), jnp.nan, jnp.where(y / 2 == jnp.floor(y / 2), 1, -1))
    return jnp.where((y == 0) | (x == 1), 1, jnp.exp(y * logarithm) * jnp.where(x < 0, sign, 1))


def atanh_ratio(z_squared: Reals, terms: int) -> Reals:
    """atanh(z) / z by its series. XLA's `log1p` is as slow as its `log`."""
    return polynomial([1 / (2 * k + 1) for k in range(terms)], z_squared)


def one_minus_exp(x: Reals) -> Reals:
    """1 - exp(-x) for x >= 0, accurate near 0. XLA's `expm1` is three times slower."""
    series = x * polynomial([(-1) ** k / math.factorial(k + 1) for k in range(9)], x)
    return jnp.where(x < 0.1, series, 1 - jnp.exp(-x))


def polynomial(coefficients: Sequence[ArrayLike], x: Reals) -> Reals:
    """Horner's rule, lowest power first, unrolled: `jnp.polyval` is a loop."""
    *lower, next_to_highest, highest = coefficients
    total = x * highest + next_to_highest
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total
