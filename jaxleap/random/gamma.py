"""The gamma distribution's upper tail, to about 1e-6, with no loop whose length depends on data.

Leaps read it thousands of times a step, and JAX's `gammaincc` takes twenty times as long.
"""

import math

import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float

from jaxleap.numerics.functions import log, polynomial

Reals = Float[Array, "*shape"]

_LARGE_SHAPE, _SERIES_REACH = 10, 4
_SERIES_TERMS, _FRACTION_TERMS = 36, 9
# The Taylor series of c_0, c_1 and c_2 in Temme's uniform expansion (NIST DLMF, section 8.12).
_TEMME = (
    [-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515, -571 / 261273600],
    [-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860],
    [25 / 6048, -139 / 51840, 1 / 1296],
)


def upper_tail(shape: Reals, x: Reals) -> Reals:
    """P(X > x), at a scale of 1."""
    at, a = jnp.clip(x, float(jnp.finfo(x.dtype).tiny), 1e30), jnp.minimum(shape, _LARGE_SHAPE)
    weight = jnp.exp(a * log(at) - at - special.gammaln(a))
    near = 1 - weight * _series(a, jnp.minimum(at, a + _SERIES_REACH))
    far = weight * _continued_fraction(a, jnp.clip(at, a + _SERIES_REACH, 1e3))
    small = jnp.where(at < a + _SERIES_REACH, near, far)
    return jnp.where(x > 0, jnp.where(shape < _LARGE_SHAPE, small, _expansion(shape, at)), 1)


def _series(a: Reals, x: Reals) -> Reals:
    total = jnp.ones_like(x)
    for k in range(_SERIES_TERMS, 0, -1):
        total = 1 + total * x * (1 / (a + k))
    return total / a


def _continued_fraction(a: Reals, x: Reals) -> Reals:
    """Legendre's, from its far end and with one division."""
    above, below = x - a + (2 * _FRACTION_TERMS + 1), jnp.ones_like(x)
    for k in range(_FRACTION_TERMS, 0, -1):
        above, below = (x - a + (2 * k - 1)) * above - k * (k - a) * below, above
    return below / above


def _expansion(a: Reals, x: Reals) -> Reals:
    gap = x / a - 1
    eta = jnp.sign(gap) * jnp.sqrt(2 * abs(gap - log(x / a)))
    eta = jnp.where(abs(gap) < 0.01, gap * polynomial([1, -1 / 3, 7 / 36], gap), eta)
    terms = [polynomial(series, jnp.clip(eta, -2.5, 2.5)) for series in _TEMME]
    rest = jnp.exp(-a * eta**2 / 2) * polynomial(terms, 1 / a) / jnp.sqrt(2 * math.pi * a)
    return jnp.clip(special.erfc(eta * jnp.sqrt(a / 2)) / 2 + rest, 0, 1)
