"""Elementary functions in float64, from arithmetic alone.

They vectorise, and give the same bits on every processor, since a fused multiply-add is asked for
by name and is never left to the compiler.
"""

import math
from collections.abc import Callable, Sequence
from functools import wraps

import numpy as np

from jaxleap.backends.kernel.arrays import Array, Operand, apply, clip, maximum, minimum, where
from jaxleap.backends.kernel.graph import F64, I64, U64

# Each constant is a sum of floats, so that it has more digits than one float holds.
_LN2 = 0.6931471805599453, 2.3190468138462996e-17
_LOG2_E = 1.4426950408889634, 2.0355273740931033e-17
_TWO_THIRDS = 0.6666666666666666, 3.700743415417188e-17
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
_ROUNDER = 1.5 * 2**52  # Adding it rounds to a whole number, and leaves that in the low bits.

Pair = tuple[Array, Array]  # A value, and what was lost in rounding it.


def subroutine(function: Callable[..., Array]) -> Callable[..., Array]:
    """Compiled once for a kernel, however often it is called. It works in float64."""

    @wraps(function)
    def call(*arrays: Array) -> Array:
        return apply("call", *(a.astype(F64) for a in arrays), detail=function).astype(
            arrays[0].dtype
        )

    return call


def fma(a: Operand, b: Operand, c: Operand) -> Array:
    return apply("fma", a, b, c)


def sqrt(x: Array) -> Array:
    return apply("sqrt", x)


def floor(x: Array) -> Array:
    return apply("floor", x)


def copysign(x: Operand, sign: Array) -> Array:
    return apply("copysign", x, sign)


def series(x: Array, coefficients: Sequence[float]) -> Array:
    """Lowest power first. Terms are paired off, which shortens the chain of dependent steps."""
    terms: list[Operand] = list(coefficients)
    while len(terms) > 1:
        pairs = [fma(x, high, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _sum(large: Operand, small: Array) -> Pair:
    total = large + small
    return total, small - (total - large)


def _product(a: Pair, b: tuple[Operand, Operand]) -> Pair:
    high = a[0] * b[0]
    return high, fma(a[1], b[0], fma(a[0], b[1], fma(a[0], b[0], -high)))


def _nearest_whole(x: Array, scale: float) -> tuple[Array, Array]:
    """The whole number nearest to `x * scale`, and an integer with the same low bits."""
    shifted = fma(x, scale, _ROUNDER)
    return shifted - _ROUNDER, shifted.bitcast(I64)


def _times_power_of_two(x: Array, k: Array) -> Array:
    """In two steps, so that the result may be subnormal or infinite."""
    half = _nearest_whole(k, 0.5)[0]
    for part in (half, k - half):
        x = x * ((part + (_ROUNDER + 1023)).bitcast(I64) << 52).bitcast(F64)
    return x


def _exp_parts(x: Array, extra: Operand = None) -> tuple[Array, Array, Array]:
    """`k`, `r` and a small `rest`, where exp(x + extra) is 2^k (1 + r + rest)."""
    x = clip(x, -750, 750)
    k = _nearest_whole(x, _LOG2_E[0])[0]
    r = fma(k, -_LN2[0], x)
    low = k * -_LN2[1] if extra is None else fma(k, -_LN2[1], extra)
    higher = r * r * series(r, [1 / math.factorial(n) for n in range(2, 14)])
    return k, r, higher + fma(low, r + higher, low)


def _exp_of_pair(x: Array, extra: Array) -> Array:
    """Close enough to be exact wherever the result is a float."""
    k, r, rest = _exp_parts(x, where(abs(x) < 750, extra, 0))
    high, low = _sum(1, r)
    return _times_power_of_two(high + (low + rest), k)


@subroutine
def exp(x: Array) -> Array:
    k, r, rest = _exp_parts(x)
    return _times_power_of_two(1 + (r + rest), k)


@subroutine
def exp2(x: Array) -> Array:
    return _exp_of_pair(*_product((x, x * 0), _LN2))


@subroutine
def expm1(x: Array) -> Array:
    k, r, rest = _exp_parts(maximum(x, -40))
    less_one = 1 - _times_power_of_two(k * 0 + 1, -k)
    return copysign(_times_power_of_two((less_one + r) + rest, k), x)


def _log_parts(x: Array) -> tuple[Array, Array]:
    """`k` and `f`, where a positive `x` is 2^k (1 + f), and 1 + f is from 0.71 to 1.41."""
    is_tiny = x < 2.0**-1022
    bits = where(is_tiny, x * 2.0**54, x).bitcast(U64)
    one, lowest = (int(np.float64(value).view(U64)) for value in (1, 0.5**0.5))
    bits += one - lowest
    k = ((bits >> 52) | np.float64(2**52).view(U64)).bitcast(F64)
    mantissa = ((bits & (2**52 - 1)) + lowest).bitcast(F64)
    return k - where(is_tiny, 2.0**52 + 1023 + 54, 2.0**52 + 1023), mantissa - 1


def _log_at_ends(x: Array, usual: Array) -> Array:
    return where(x > 0, where(x < np.inf, usual, x), where(x.equals(0), -np.inf, np.nan))


@subroutine
def log(x: Array) -> Array:
    k, f = _log_parts(x)
    s = f / (2 + f)  # log(1 + f) is 2 atanh(s).
    z, half_square = s * s, 0.5 * f * f
    rest = fma(z, series(z, [2 / n for n in range(3, 23, 2)]), half_square)
    small = fma(s, rest, k * _LN2[1]) - half_square
    return _log_at_ends(x, fma(k, _LN2[0], f + small))


def _log_as_pair(x: Array) -> Pair:
    k, f = _log_parts(x)
    divisor, lost = _sum(2, f)
    high = f / divisor
    s = high, (fma(-high, divisor, f) - high * lost) / divisor
    z = _product(s, s)
    factor, lost = _sum(_TWO_THIRDS[0], z[0] * series(z[0], [2 / n for n in range(5, 27, 2)]))
    rest = _product(_product(s, z), (factor, lost + _TWO_THIRDS[1]))
    whole = _product((k, k * 0), _LN2)
    first, first_lost = _sum(whole[0], 2 * s[0])
    second, second_lost = _sum(first, rest[0])
    high, low = _sum(second, first_lost + second_lost + whole[1] + 2 * s[1] + rest[1])
    return _log_at_ends(x, high), low


@subroutine
def log2(x: Array) -> Array:
    high, low = _product(_log_as_pair(x), _LOG2_E)
    return _log_at_ends(x, high + low)


@subroutine
def log1p(x: Array) -> Array:
    rounded = 1 + x
    is_usual = (rounded > 0) & (rounded < np.inf)
    return copysign(log(rounded) + where(is_usual, (x - (rounded - 1)) / rounded, 0), x)


@subroutine
def power(x: Array, y: Array) -> Array:
    size = _exp_of_pair(*_product(_log_as_pair(abs(x)), (y, 0)))
    size = where(y.equals(0) | x.equals(1) | (x.equals(-1) & y.equals(y)), 1, size)
    is_whole = floor(y).equals(y)
    size = where(is_whole & floor(y * 0.5).differs(y * 0.5), copysign(size, x), size)
    return where((x < 0) & (x > -np.inf) & ~is_whole, np.nan, size)


@subroutine
def cbrt(x: Array) -> Array:
    high, low = _product(_log_as_pair(abs(x)), (_TWO_THIRDS[0] / 2, _TWO_THIRDS[1] / 2))
    return copysign(_exp_of_pair(high, low), x)


def _sine(x: Array, quarter_turns: int) -> Array:
    """Accurate up to 1e15, where floats are a tenth of a radian apart, and bounded beyond."""
    k, bits = _nearest_whole(x, 2 / math.pi)
    r = x
    for part in _HALF_PI:
        r = fma(k, -part, r)
    r, bits = clip(r, -1, 1), bits + quarter_turns
    z = r * r
    odd, even = (
        [(-1) ** (n // 2) / math.factorial(n) for n in range(first, 19, 2)] for first in (3, 4)
    )
    cosine = fma(z, fma(z, series(z, even), -0.5), 1)
    value = where((bits & 1).equals(0), fma(r * z, series(z, odd), r), cosine)
    return where((bits & 2).equals(0), value, -value)


@subroutine
def sin(x: Array) -> Array:
    return where(x.equals(0), x, _sine(x, 0))


@subroutine
def cos(x: Array) -> Array:
    return _sine(x, 1)


@subroutine
def sinpi(x: Array) -> Array:
    half_turns = apply("rint", x)
    value = sin(math.pi * (x - half_turns))
    return where(floor(half_turns * 0.5).equals(half_turns * 0.5), value, -value)


@subroutine
def cospi(x: Array) -> Array:
    return sinpi(0.5 - abs(x - 2 * apply("rint", x * 0.5)))


@subroutine
def atan2(y: Array, x: Array) -> Array:
    small, large = minimum(abs(x), abs(y)), maximum(abs(x), abs(y))
    t = where(large.equals(0), 0, where(small.equals(large), 1, small / large))
    centre = where(t < 0.3, 0, where(t < 0.72, 0.5, 1))
    start = where(t < 0.3, 0, where(t < 0.72, math.atan(0.5), math.pi / 4))
    r = (t - centre) / fma(t, centre, 1)
    z = r * r
    angle = start + fma(r * z, series(z, [(-1) ** n / (2 * n + 1) for n in range(1, 16)]), r)
    angle = where(abs(y) > abs(x), _HALF_PI[0] - (angle - _HALF_PI[1]), angle)
    return copysign(where(x.bitcast(I64) < 0, math.pi - (angle - 2 * _HALF_PI[1]), angle), y)


@subroutine
def asin(x: Array) -> Array:
    return atan2(x, sqrt(fma(-x, x, 1)))


@subroutine
def acos(x: Array) -> Array:
    return atan2(sqrt(fma(-x, x, 1)), x)


def _half_exp(x: Array) -> Array:
    k, r, rest = _exp_parts(x)
    return _times_power_of_two(1 + (r + rest), k - 1)


@subroutine
def sinh(x: Array) -> Array:
    e = expm1(abs(x))
    return copysign(where(abs(x) < 40, 0.5 * (e + e / (e + 1)), _half_exp(abs(x))), x)


@subroutine
def cosh(x: Array) -> Array:
    half = _half_exp(abs(x))
    return half + 0.25 / half


@subroutine
def tanh(x: Array) -> Array:
    e = expm1(minimum(2 * abs(x), 80))
    return copysign(e / (e + 2), x)


@subroutine
def asinh(x: Array) -> Array:
    a = abs(x)
    usual = log1p(a + a * a / (1 + sqrt(fma(a, a, 1))))
    return copysign(where(a < 1e9, usual, log(a) + _LN2[0]), x)


@subroutine
def acosh(x: Array) -> Array:
    t = x - 1
    return where(x < 1e9, log1p(t + sqrt(t) * sqrt(x + 1)), log(x) + _LN2[0])


@subroutine
def atanh(x: Array) -> Array:
    return copysign(0.5 * log1p(2 * abs(x) / (1 - abs(x))), x)
