"""The error function, the gamma function and their kin, in float64."""

import math
from collections.abc import Callable, Sequence
from functools import cache, wraps

import numpy as np
from numpy.polynomial import chebyshev

from jaxleap.backends.kernel.arrays import Array, array, maximum, minimum, reduce, where, while_loop
from jaxleap.backends.kernel.elementary import (
    copysign,
    cospi,
    exp,
    floor,
    fma,
    log,
    log1p,
    series,
    sinpi,
    sqrt,
    subroutine,
)
from jaxleap.backends.kernel.graph import F64

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B2, B4 and so on.
_SHIFT = 10  # Stirling's series is accurate from here on.
_HALF_LOG_TAU = 0.5 * math.log(math.tau)
_MAX_TERMS = 100_000


@cache
def _erfcx_fit() -> Sequence[float]:
    """(1 + 2x) exp(x^2) erfc(x) is smooth in (x - 4) / (x + 4) (Shepherd and Laframboise 1981)."""
    from scipy.special import erfcx

    def scaled(t: np.ndarray) -> np.ndarray:
        x = 4 * (1 + t) / (1 - t)
        return (1 + 2 * x) * erfcx(x)

    nodes = chebyshev.chebpts1(400)
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, scaled(nodes), 23)).tolist()


def _erf_near_zero(x: Array) -> Array:
    terms = [
        (-1) ** n * 2 / (math.sqrt(math.pi) * math.factorial(n) * (2 * n + 1)) for n in range(13)
    ]
    return x * series(x * x, terms)


@subroutine
def erfc(x: Array) -> Array:
    a = minimum(abs(x), 30)
    square = a * a
    scaled = series((a - 4) / (a + 4), _erfcx_fit()) / (1 + 2 * a)
    tail = exp(-square) * fma(scaled, fma(-a, a, square), scaled)
    return where(a < 0.5, 1 - _erf_near_zero(x), where(x < 0, 2 - tail, tail))


@subroutine
def erf(x: Array) -> Array:
    return where(abs(x) < 0.5, _erf_near_zero(x), copysign(1 - erfc(abs(x)), x))


@subroutine
def erf_inv(x: Array) -> Array:
    """Halley's method, from Winitzki's approximation."""
    a = abs(x)
    logarithm = log1p(-a) + log1p(a)
    middle = 2 / (math.pi * 0.147) + logarithm / 2
    y = where(a < 1e-3, a * 0.886, sqrt(sqrt(middle * middle - logarithm / 0.147) - middle))
    for _ in range(3):
        miss = where(a < 0.5, erf(y) - a, (1 - a) - erfc(y))
        step = miss * exp(y * y) * (math.sqrt(math.pi) / 2)
        y -= step / (1 + y * step)
    return copysign(where(a.equals(1), np.inf, y), x)


def _stirling_rest(x: Array) -> Array:
    """What Stirling's formula misses of log gamma(x), for a large `x`."""
    terms = [b / ((2 * n + 1) * (2 * n + 2)) for n, b in enumerate(_BERNOULLI)]
    return series(1 / (x * x), terms) / x


@subroutine
def lgamma(x: Array) -> Array:
    a = abs(x)
    is_small, product = a < _SHIFT, a
    for k in range(1, _SHIFT):
        product *= a + k
    z = where(is_small, a + _SHIFT, a)
    value = (z - 0.5) * (log(z) - 1) + (_HALF_LOG_TAU - 0.5) + _stirling_rest(z)
    value = where(a.equals(1) | a.equals(2), 0, value - log(where(is_small, product, 1)))
    mirrored = math.log(math.pi) - log(abs(sinpi(x))) - log(a) - value
    return where(a.equals(np.inf), np.inf, where(x < 0, mirrored, value))


@subroutine
def digamma(x: Array) -> Array:
    a = where(x < 0, 1 - x, x)
    z = a + _SHIFT
    w = 1 / (z * z)
    value = log(z) - 0.5 / z - w * series(w, [b / (2 * n + 2) for n, b in enumerate(_BERNOULLI)])
    for k in reversed(range(_SHIFT)):
        value -= 1 / (a + k)
    mirrored = value - math.pi * cospi(x) / sinpi(x)
    return where(x > 0, value, where(floor(x).equals(x), np.nan, mirrored))


def _in_float64(function: Callable[..., Array]) -> Callable[..., Array]:
    @wraps(function)
    def call(*arrays: Array) -> Array:
        shape = np.broadcast_shapes(*(a.shape for a in arrays))
        result = function(*(a.astype(F64).broadcast_to(shape) for a in arrays))
        return result.astype(arrays[0].dtype)

    return call


def _continued_fraction(
    first: Array, term: Callable[[Array], tuple[Array, Array]], is_wanted: Array
) -> Array:
    """first + a1 / (b1 + a2 / (b2 + ...)) by Lentz's method, where `term(n)` is an and bn."""

    def nonzero(x: Array) -> Array:
        return where(abs(x) < 1e-300, 1e-300, x)

    def turn(n: Array, changes: Array, value: Array, c: Array, d: Array) -> list[Array]:
        a, b = term(n)
        c, d = nonzero(b + a / c), 1 / nonzero(b + a * d)
        value = where(changes, value * (c * d), value)
        return [n + 1, changes & (abs(c * d - 1) > 3e-16), value, c, d]

    def goes_on(n: Array, changes: Array, *_: Array) -> Array:
        return (n < _MAX_TERMS) & reduce("or", changes, range(len(changes.shape)))

    start = [array(1, F64), is_wanted, nonzero(first), nonzero(first), first * 0]
    return while_loop(goes_on, turn, start)[2]


def _gamma_tails(a: Array, x: Array) -> tuple[Array, Array]:
    """The regularised incomplete gamma functions (DLMF 8.9.1, and the even part of 8.9.2)."""
    is_lower, is_usual = x < a + 1, (a > 0) & (x > 0) & (x < np.inf)

    def term(n: Array) -> tuple[Array, Array]:
        half = floor(n / 2)
        lower = where(n.equals(2 * half), half, -(a + half)) * x
        return where(is_lower, lower, n * (a - n)), where(is_lower, a + n, x - a + 2 * n + 1)

    fraction = _continued_fraction(where(is_lower, a, x - a + 1), term, is_usual)
    # For a large `a`, the terms of the plain form nearly cancel.
    excess = (x - a) / a
    log_ratio = where(abs(excess) < 0.5, log1p(excess), log(x / a))
    large = a * (log_ratio - excess) + 0.5 * log(a) - _HALF_LOG_TAU - _stirling_rest(a)
    tail = exp(where(a < _SHIFT, a * log(x) - x - lgamma(a), large)) / fraction
    is_valid = (a >= 0) & (x >= 0) & (maximum(a, x) > 0) & (minimum(a, x) < np.inf)
    tail = where(is_valid, where(is_usual & (a < np.inf), tail, 0), np.nan)
    is_lower &= a > 0
    return where(is_lower, tail, 1 - tail), where(is_lower, 1 - tail, tail)


@_in_float64
def igamma(a: Array, x: Array) -> Array:
    return _gamma_tails(a, x)[0]


@_in_float64
def igammac(a: Array, x: Array) -> Array:
    return _gamma_tails(a, x)[1]


@_in_float64
def betainc(a: Array, b: Array, x: Array) -> Array:
    """The regularised incomplete beta function (DLMF 8.17.22)."""
    is_valid = (a >= 0) & (b >= 0) & (x >= 0) & (x <= 1)
    at_zero, at_one = a.equals(0) | b.equals(np.inf), b.equals(0) | a.equals(np.inf)
    is_usual = is_valid & ~at_zero & ~at_one
    weight = exp(a * log(x) + b * log1p(-x) + (lgamma(a + b) - lgamma(a) - lgamma(b)))
    is_lower = x < (a + 1) / (a + b + 2)
    p, q, y = where(is_lower, a, b), where(is_lower, b, a), where(is_lower, x, 1 - x)
    one = array(1, F64).broadcast_to(x.shape)

    def term(n: Array) -> tuple[Array, Array]:
        m = floor(n / 2)
        top = where(n.equals(2 * m), m * (q - m), -(p + m) * (p + q + m))
        return top * y / ((p + n - 1) * (p + n)), one

    tail = weight / (p * _continued_fraction(one, term, is_usual))
    limit = where(at_zero, x > 0, x.equals(1)).astype(F64)
    limit = where(is_valid & (at_zero ^ at_one), limit, np.nan)
    return where(is_usual, where(is_lower, tail, 1 - tail), limit)
