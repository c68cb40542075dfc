"""Poisson and binomial counts by inversion.

Each takes one uniform, read as the probability of the upper tail, and rises with the mean, so
that runs which share a key stay coupled. Small means search the CDF; large ones use the normal
asymptotic expansion of the quantile (Giles 2016; Giles and Beentjes). The CDF is within 1e-5.
"""

from functools import cache
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxleap.numerics.arrays import repeat_while, when
from jaxleap.numerics.functions import atanh_ratio, log, one_minus_exp, polynomial

Reals = Float[Array, "*shape"]

_LARGE_MEAN = 16.0
_SEARCH_LENGTH = 56  # Poisson(16) exceeds it once in 1e15.
_TERMS_PER_TURN = 4
_LOWEST_Z = 0.28  # Where the uniform is 2^-65, its least.


def poisson(u: Reals, mean: Reals) -> Reals:
    return _quantile(u, mean, jnp.zeros_like(mean))


def binomial(u: Reals, total: Reals, p: Reals) -> Reals:
    return poisson_or_binomial(u, jnp.ones(u.shape, bool), p, total, p)


def poisson_or_binomial(
    u: Reals, is_binomial: Bool[Array, "*shape"], mean: Reals, total: Reals, p: Reals
) -> Reals:
    """Binomial(total, p) where `is_binomial` and Poisson(mean) elsewhere, for the price of one."""
    mirrored = is_binomial & (p > 0.5)
    smaller = jnp.where(is_binomial, jnp.minimum(p, 1 - p), 0)
    # 1 - u would round to 1 for the least u, where the quantile is infinite.
    other_tail = 1 - jnp.maximum(u, float(np.finfo(u.dtype).epsneg))
    mean = jnp.where(is_binomial, total * smaller, mean)
    count = _quantile(jnp.where(mirrored, other_tail, u), mean, smaller)
    count = jnp.where(is_binomial, jnp.minimum(count, total), count)
    return jnp.where(mirrored, total - count, count)


@jax.jit  # So that it is traced once, however often a step draws.
def _quantile(u: Reals, mean: Reals, p: Reals) -> Reals:
    """Binomial(mean / p, p) for p up to 1/2. Its limit at p = 0 is Poisson(mean)."""
    is_small, count = mean < _LARGE_MEAN, jnp.zeros_like(u * mean)

    def of_small(_: Reals) -> Reals:
        return _search(u, jnp.minimum(mean, _LARGE_MEAN), p)

    def of_large(small: Reals) -> Reals:
        large = _expand(upper_normal_quantile(u), jnp.maximum(mean, _LARGE_MEAN), p)
        return jnp.where(is_small, small, large)

    count = when((is_small & (mean > 0)).any(), of_small, count)
    return when(~is_small.all(), of_large, count)


_Search = tuple[Reals, Reals, Reals]  # The count so far, its probability, and the tail's excess.


def _search(u: Reals, mean: Reals, p: Reals) -> Reals:
    """The number of k with P(count > k) > u."""
    scale = 1 / (2 - p)
    minus_log_p0 = 2 * mean * scale * atanh_ratio((p * scale) ** 2, 12)
    mass, tail = jnp.exp(-minus_log_p0), one_minus_exp(minus_log_p0)
    # The margin outweighs the rounding in `excess`, which would otherwise never fall to 0.
    excess = tail * (1 - 16 * float(np.finfo(u.dtype).eps)) - u
    odds = 1 / (1 - p)
    rising, falling = (mean + p) * odds, p * odds

    def add_terms(state: _Search, inverses: Array) -> tuple[_Search, Array]:
        count, mass, excess = state
        for inverse in inverses:
            count = jnp.where(excess > 0, count + 1, count)
            mass = mass * (rising * inverse - falling)
            excess = excess - abs(mass)
        return (count, mass, excess), excess > 0

    excess = jnp.where(mean < _LARGE_MEAN, excess, 0)
    inverses = (1 / np.arange(1, _SEARCH_LENGTH + 1)).astype(u.dtype).reshape(-1, _TERMS_PER_TURN)
    return repeat_while(add_terms, (jnp.zeros_like(u), mass, excess), excess > 0, inverses)[0]


def _expand(w: Reals, mean: Reals, p: Reals) -> Reals:
    """The Cornish-Fisher series to 1/sd^3, with Sheppard's corrections for a lattice."""
    sd, skew = jnp.sqrt(mean * (1 - p)), 1 - 2 * p
    s, w2 = skew * skew, w * w
    quartic = (s * s - 54 * s - 39) * (1 / 69120)
    quadratic = (64 * s * s - 531 * s - 81) * (1 / 155520)
    constant = (4887 + 6282 * s - 433 * s * s) * (1 / 622080)
    terms = [
        0.5 + skew * (w2 - 1) * (1 / 6),
        w * ((s - 3) * w2 - 7 * s + 3) * (1 / 144),
        skew * (9 - s) * ((3 * w2 + 7) * w2 - 16) * (1 / 6480),
        w * polynomial([constant, quadratic, quartic], w2),
    ]
    whole = jnp.floor(mean)  # Set aside, so that a huge mean doesn't round the rest away.
    rest = mean - whole + sd * w + polynomial(terms, 1 / sd)
    return jnp.maximum(whole + jnp.floor(rest), 0)


def upper_normal_quantile(u: Reals) -> Reals:
    """To 3e-7, in a third of the time of `erf_inv`."""
    inverse_z = jnp.sqrt(1 - 0.25 * log(4 * u * (1 - u)))
    offset, scale, coefficients = _normal_fit()
    return (1 - 2 * u) * inverse_z * polynomial(coefficients, offset + scale / inverse_z)


@cache
def _normal_fit() -> tuple[float, float, list[float]]:
    """The quantile over its asymptote, which is smooth in z = (1 - log(4 u (1 - u)) / 4)^-1/2."""

    def ratio(z: float) -> float:
        product = np.exp(4 - 4 / z**2)
        centred = np.sqrt(1 - product)
        return -NormalDist().inv_cdf(product / (2 + 2 * centred)) * z / centred

    fit = np.polynomial.Chebyshev.interpolate(np.vectorize(ratio), 18, (_LOWEST_Z, 1))
    offset, scale = fit.mapparms()
    return float(offset), float(scale), np.polynomial.chebyshev.cheb2poly(fit.coef).tolist()
