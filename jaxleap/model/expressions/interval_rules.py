"""Interval arithmetic: how each JAX primitive maps bounds on its inputs to bounds on its output.

A rule takes `apply`, which is the operation itself, and an `Interval` for each operand. It may
return NaN for a bound that it doesn't know, which `settle` then widens to infinity.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Shaped

Apply = Callable[..., Array]
Rule = Callable[..., "Interval"]
Axes = tuple[Sequence[int], Sequence[int]]  # Of the left operand, and of the right.


class Interval(NamedTuple):
    """Elementwise bounds. For booleans, `lower` is "surely" and `upper` is "possibly"."""

    lower: Shaped[Array, "*shape"]
    upper: Shaped[Array, "*shape"]
    # The bounds hold for the values that are numbers, but a NaN also decides comparisons.
    maybe_nan: Bool[Array, "*shape"]

    @property
    def is_point(self) -> bool:
        """Whether the value is known, while tracing, not to depend on time."""
        return self.lower is self.upper

    @property
    def ends(self) -> tuple[Shaped[Array, "*shape"], ...]:
        return (self.lower,) if self.is_point else (self.lower, self.upper)

    @property
    def holds_zero(self) -> Bool[Array, "*shape"]:
        return (self.lower <= 0) & (self.upper >= 0)

    @property
    def unbounded(self) -> Bool[Array, "*shape"]:
        return jnp.isinf(self.lower) | jnp.isinf(self.upper)

    def astype(self, dtype: DTypeLike) -> "Interval":
        ends = [end.astype(dtype) for end in self.ends]
        return Interval(ends[0], ends[-1], self.maybe_nan)

    def or_nan(self, condition: Bool[Array, "*shape"]) -> "Interval":
        return self._replace(maybe_nan=self.maybe_nan | condition)


def point(value: Shaped[Array, "*shape"]) -> Interval:
    return Interval(value, value, jnp.isnan(value))


def is_float(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def settle(x: Interval) -> Interval:
    """Widen unknown bounds to infinity, and give `maybe_nan` the shape of the bounds."""
    if not is_float(x.lower):
        return Interval(x.lower, x.upper, jnp.zeros(x.lower.shape, bool))
    lower = jnp.where(jnp.isnan(x.lower), -jnp.inf, x.lower)
    upper = jnp.where(jnp.isnan(x.upper), jnp.inf, x.upper)
    # The whole line is also what inf - inf comes to.
    return Interval(lower, upper, x.maybe_nan | ((lower == -jnp.inf) & (upper == jnp.inf)))


def any_nan(*operands: Interval) -> Bool[Array, "*shape"]:
    return reduce(jnp.logical_or, (x.maybe_nan for x in operands))


def span(values: Iterable[Array], maybe_nan: Bool[Array, "*shape"]) -> Interval:
    values = list(values)
    return Interval(reduce(jnp.minimum, values), reduce(jnp.maximum, values), maybe_nan)


def hull(x: Interval, y: Interval) -> Interval:
    return Interval(jnp.minimum(x.lower, y.lower), jnp.maximum(x.upper, y.upper), any_nan(x, y))


def where(condition: Bool[Array, "*shape"], yes: Interval, no: Interval) -> Interval:
    return Interval(*(jnp.where(condition, a, b) for a, b in zip(yes, no, strict=True)))


def unknown_where(condition: Bool[Array, "*shape"], x: Interval) -> Interval:
    dtype = x.lower.dtype
    limits = (-jnp.inf, jnp.inf) if is_float(x.lower) else _integer_limits(dtype)
    lower, upper = (jnp.asarray(limit, dtype) for limit in limits)
    return where(condition, Interval(lower, upper, jnp.asarray(True)), x)


def _integer_limits(dtype: DTypeLike) -> tuple[int, int]:
    return jnp.iinfo(dtype).min, jnp.iinfo(dtype).max


def increasing(apply: Apply, *operands: Interval) -> Interval:
    lower, upper = apply(*(x.lower for x in operands)), apply(*(x.upper for x in operands))
    return Interval(lower, upper, any_nan(*operands))


def decreasing(apply: Apply, x: Interval) -> Interval:
    return Interval(apply(x.upper), apply(x.lower), x.maybe_nan)


def corners(apply: Apply, *operands: Interval) -> Interval:
    """For a function that is monotone in each operand while the others are held fixed."""
    return span((apply(*ends) for ends in product(*(x.ends for x in operands))), any_nan(*operands))


def _on_domain(rule: Rule, least: float, most: float, apply: Apply, x: Interval) -> Interval:
    valid = Interval(jnp.maximum(x.lower, least), jnp.minimum(x.upper, most), x.maybe_nan)
    outside = (x.upper < least) | (x.lower > most)
    return unknown_where(outside, rule(apply, valid)).or_nan((x.lower < least) | (x.upper > most))


def _magnitude(x: Interval) -> Interval:
    ends = corners(jnp.abs, x)
    return ends._replace(lower=jnp.where(x.holds_zero, 0, ends.lower))


def _even(apply: Apply, x: Interval) -> Interval:
    return corners(apply, _magnitude(x))


def _subtract(apply: Apply, x: Interval, y: Interval) -> Interval:
    return Interval(apply(x.lower, y.upper), apply(x.upper, y.lower), any_nan(x, y))


def multiply(x: Interval, y: Interval) -> Interval:
    if x is y:
        return _even(jnp.square, x)
    result = corners(lambda a, b: jnp.where((a == 0) | (b == 0), 0, a * b), x, y)
    return result.or_nan((x.holds_zero & y.unbounded) | (y.holds_zero & x.unbounded))


def _polynomial(_: Apply, x: Interval, *coefficients: Interval) -> Interval:
    """By Horner's rule. The constant term is the first."""
    result = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = settle(increasing(jnp.add, multiply(result, x), coefficient))
    return result


def divide(apply: Apply, x: Interval, y: Interval) -> Interval:
    result = corners(apply, x, y)
    if not is_float(x.lower):
        return unknown_where(y.holds_zero, result)
    zero = Interval(x.lower, x.upper, any_nan(x, y) | y.holds_zero)
    has_pole = y.holds_zero & ((y.lower < y.upper) | x.holds_zero)  # Else it is one infinity.
    return where((x.lower == 0) & (x.upper == 0), zero, unknown_where(has_pole, result))


def _within_one_period(apply: Apply, x: Interval, y: Interval) -> Bool[Array, "*shape"]:
    """Whether the remainder `apply(x, y)` has no jump, and so is linear in both operands."""
    smooth = ~y.holds_zero
    for divisor in y.ends:
        width = x.upper - x.lower  # Negative if integers overflow.
        smooth &= (width >= 0) & (width < jnp.abs(divisor))
        smooth &= apply(x.lower, divisor) <= apply(x.upper, divisor)
    if y.is_point:
        return smooth
    quotient = corners(lambda a, b: jnp.round((a - apply(a, b)) / b), x, y)
    return smooth & (quotient.lower == quotient.upper)


def _remainder(apply: Apply, x: Interval, y: Interval, full_range: Interval) -> Interval:
    result = where(_within_one_period(apply, x, y), corners(apply, x, y), full_range)
    if not is_float(x.lower):
        return unknown_where(y.holds_zero, result)
    return result.or_nan(y.holds_zero | x.unbounded)


def _truncated_remainder(apply: Apply, x: Interval, y: Interval) -> Interval:
    size = _magnitude(y).upper
    lower = jnp.where(x.lower < 0, jnp.maximum(x.lower, -size), 0)
    return _remainder(apply, x, y, Interval(lower, jnp.clip(x.upper, 0, size), any_nan(x, y)))


def floored_remainder(apply: Apply, x: Interval, y: Interval) -> Interval:
    full_range = Interval(jnp.minimum(y.lower, 0), jnp.maximum(y.upper, 0), any_nan(x, y))
    return _remainder(apply, x, y, full_range)


def integer_power(apply: Apply, x: Interval, exponent: int) -> Interval:
    if exponent % 2 == 0:
        return _even(apply, x)
    if exponent > 0:
        return increasing(apply, x)
    return unknown_where(x.holds_zero, decreasing(apply, x))


def _power(_: Apply, x: Interval, y: Interval) -> Interval:
    """The hull over bases from zero up, and over negative ones, which need a whole exponent."""
    y = y.astype(x.lower.dtype)
    positive = corners(jnp.power, increasing(lambda a: jnp.where(a > 0, a, 0), x), y)
    size = corners(jnp.power, decreasing(lambda a: jnp.where(a < 0, -a, 0), x), y)
    decided = y.lower == y.upper
    signed = where(y.lower % 2 == 0, size, decreasing(jnp.negative, size))
    negative = where(decided, signed, size._replace(lower=-size.upper))
    has_positive = x.upper >= 0
    has_negative = (x.lower < 0) & (jnp.ceil(y.lower) <= y.upper)
    result = where(has_negative, where(has_positive, hull(positive, negative), negative), positive)
    whole = decided & (y.lower == jnp.floor(y.lower))
    return unknown_where(~has_positive & ~has_negative, result).or_nan((x.lower < 0) & ~whole)


def _wave(peak: float, apply: Apply, x: Interval) -> Interval:
    def passes(phase: float) -> Bool[Array, "*shape"]:
        first, last = ((end - phase) / math.tau for end in (x.lower, x.upper))
        return (jnp.ceil(first) <= last) & (x.lower < x.upper) | x.unbounded

    ends = corners(apply, x)
    lower = jnp.where(passes(peak + math.pi), -1, ends.lower)
    return Interval(lower, jnp.where(passes(peak), 1, ends.upper), x.maybe_nan | x.unbounded)


def _tangent(apply: Apply, x: Interval) -> Interval:
    ends = increasing(apply, x)
    # Over less than a period, the ends are out of order just when a pole lies between them.
    return unknown_where((x.upper - x.lower > 3.14) | (ends.lower > ends.upper), ends)


def _angle(apply: Apply, y: Interval, x: Interval) -> Interval:
    """Monotone in each operand, unless they straddle the cut along the negative axis."""
    ends = corners(apply, y, x)
    on_cut = (
        (x.lower <= 0)
        & (y.lower <= 0)
        & (y.upper >= 0)
        & ((y.lower < y.upper) | (x.lower < x.upper))
    )
    half_turn = jnp.full_like(ends.upper, math.pi)
    return where(on_cut, Interval(-half_turn, half_turn, ends.maybe_nan), ends)


def _less(apply: Apply, x: Interval, y: Interval) -> Interval:
    surely = apply(x.upper, y.lower) & ~any_nan(x, y)
    return Interval(surely, apply(x.lower, y.upper), jnp.asarray(False))


def _greater(apply: Apply, x: Interval, y: Interval) -> Interval:
    return _less(lambda a, b: apply(b, a), y, x)


def _equal(x: Interval, y: Interval) -> Interval:
    if x is y:  # This is how JAX tests for NaN.
        return Interval(~x.maybe_nan, jnp.ones_like(x.maybe_nan), jnp.asarray(False))
    at_most, at_least = _less(jnp.less_equal, x, y), _less(jnp.less_equal, y, x)
    return increasing(jnp.logical_and, at_most, at_least)


def _unequal(x: Interval, y: Interval) -> Interval:
    return decreasing(jnp.logical_not, _equal(x, y))


def _is_finite(_: Apply, x: Interval) -> Interval:
    possibly = (x.lower < jnp.inf) & (x.upper > -jnp.inf)
    return Interval(~x.unbounded & ~x.maybe_nan, possibly, jnp.asarray(False))


def select(which: Interval, *cases: Interval) -> Interval:
    at_lower, at_upper = (
        Interval(*(lax.select_n(end, *parts) for parts in zip(*cases, strict=True)))
        for end in (which.lower, which.upper)
    )
    if which.is_point:
        return at_lower
    result = hull(at_lower, at_upper)
    for index, case in enumerate(cases[1:-1], start=1):
        result = where((which.lower < index) & (index < which.upper), hull(result, case), result)
    return result


def convert(apply: Apply, x: Interval) -> Interval:
    result = increasing(apply, x)
    if result.lower.dtype == bool:
        return _unequal(x, point(jnp.zeros_like(x.lower)))
    if is_float(result.lower) or x.lower.dtype == bool:
        return result
    if is_float(x.lower):  # Floats saturate, and NaN becomes zero.
        return where(x.maybe_nan, hull(result, point(jnp.zeros_like(result.lower))), result)
    wrapped = jnp.asarray(False)
    for old, new in zip(x[:2], result[:2], strict=True):
        wrapped |= (new.astype(old.dtype) != old) | ((new < 0) != (old < 0))
    return unknown_where(wrapped & (x.lower < x.upper), result)


def _reinterpret(apply: Apply, x: Interval) -> Interval:
    """From zero up, floats are in the same order as their bits. JAX's special functions use those
    bits to cut a float short."""
    result = increasing(apply, x)
    bits = result if is_float(x.lower) else x
    return unknown_where((bits.lower < 0) | (bits.lower > bits.upper) | x.maybe_nan, result)


def guard_overflow(result: Interval, in_floats: Interval) -> Interval:
    """Integers wrap round, so give up on a result that is anywhere near their limits."""
    least, most = (limit / 2 for limit in _integer_limits(result.lower.dtype))
    both = hull(result.astype(in_floats.lower.dtype), in_floats)
    return unknown_where((both.lower < least) | (both.upper > most), result)


def rearrange(apply: Apply, *operands: Interval) -> Interval:
    """For a function that moves, adds up or takes the extremes of elements. It may give a list."""
    lower, upper = apply(*(x.lower for x in operands)), apply(*(x.upper for x in operands))
    # The function itself shows where a NaN would end up.
    marks = (jnp.where(x.maybe_nan, jnp.nan, 0).astype(x.lower.dtype) for x in operands)
    return Interval(lower, upper, jnp.isnan(apply(*marks)))


def product_over(x: Interval, axes: tuple[int, ...]) -> Interval:
    kept = [size for axis, size in enumerate(x.lower.shape) if axis not in axes]
    count = math.prod(x.lower.shape[axis] for axis in axes)
    rows = (jnp.moveaxis(part, axes, range(len(axes))).reshape(count, *kept) for part in x)
    factors = (Interval(*parts) for parts in zip(*rows, strict=True))
    return reduce(multiply, factors, point(jnp.ones(kept, x.lower.dtype)))


def dot(x: Interval, y: Interval, dimension_numbers: tuple[Axes, Axes]) -> Interval:
    """Sums of interval products: the tightest bounds there are, and safe from 0 * inf."""

    def align(z: Interval, side: int, other: Interval) -> Interval:
        summed, batch = (axes[side] for axes in dimension_numbers)
        free = [axis for axis in range(z.lower.ndim) if axis not in (*summed, *batch)]
        first = len(batch) + (len(free) if side == 0 else 0)
        new_axes = range(first, first + other.lower.ndim - len(summed) - len(batch))
        parts = [jnp.expand_dims(a.transpose(*batch, *free, *summed), tuple(new_axes)) for a in z]
        return Interval(parts[0], parts[0] if z.is_point else parts[1], parts[2])

    terms = multiply(align(x, 0, y), align(y, 1, x))
    axes = tuple(range(-len(dimension_numbers[0][0]), 0))
    lower, upper = (end.sum(axes, dtype=end.dtype) for end in (terms.lower, terms.upper))
    return Interval(lower, upper, terms.maybe_nan.any(axes))


# The most pairs of an output and a table entry that a look-up compares.
_LOOK_UP_LIMIT = 2**20


def look_up(apply: Apply, clamped: Apply, table: Interval, *indices: Interval) -> Interval:
    """The hull of the entries that the indices can reach. `clamped` never gives a fill value."""
    first, last = [x.lower for x in indices], [x.upper for x in indices]
    # If any index is out of range then one of these is, which brings in the fill value.
    ends = hull(*(rearrange(lambda a, at=at: apply(a, *at), table) for at in (first, last)))
    shape = table.lower.shape
    axes = tuple(range(-len(shape), 0))
    decided, reached = jnp.asarray(True), jnp.asarray(True)
    for axis in range(len(shape)):
        position = lax.broadcasted_iota(jnp.int32, shape, axis)
        least, most = clamped(position, *first), clamped(position, *last)
        decided &= least == most
        if ends.lower.size * table.lower.size <= _LOOK_UP_LIMIT:
            reached &= jnp.expand_dims(least, axes) <= position
            reached &= position <= jnp.expand_dims(most, axes)
    entries = where(reached, table, Interval(*(jnp.expand_dims(part, axes) for part in ends)))
    between = Interval(
        entries.lower.min(axes), entries.upper.max(axes), entries.maybe_nan.any(axes)
    )
    return where(decided, ends, hull(ends, between))


def _each(names: str, rule: Rule) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), rule)


# The rules that need nothing but the operation and its operands, by the primitive's name.
RULES: dict[str, Rule] = {
    **_each("add add_any max min clamp sign floor ceil round reduce_precision", increasing),
    **_each("exp exp2 expm1 logistic sinh tanh asinh atan erf cbrt", increasing),
    **_each("copy stop_gradient name", increasing),
    **_each("neg erfc", decreasing),
    **_each("abs square cosh one_minus_square", _even),
    **_each("sqrt log log2", partial(_on_domain, increasing, 0, math.inf)),
    **_each("asin atanh erf_inv", partial(_on_domain, increasing, -1, 1)),
    "log1p": partial(_on_domain, increasing, -1, math.inf),
    "acosh": partial(_on_domain, increasing, 1, math.inf),
    "acos": partial(_on_domain, decreasing, -1, 1),
    "rsqrt": partial(_on_domain, decreasing, 0, math.inf),
    "sin": partial(_wave, math.pi / 2),
    "cos": partial(_wave, 0.0),
    "tan": _tangent,
    "atan2": _angle,
    "sub": _subtract,
    "div": divide,
    "rem": _truncated_remainder,
    "pow": _power,
    "polynomial": _polynomial,
    **_each("lt le", _less),
    **_each("gt ge", _greater),
    "eq": lambda _, x, y: _equal(x, y),
    "ne": lambda _, x, y: _unequal(x, y),
    "is_finite": _is_finite,
    "select_n": lambda _, *operands: select(*operands),
    "convert_element_type": convert,
    "bitcast_convert_type": _reinterpret,
    **_each("reshape squeeze broadcast_in_dim transpose rev slice pad tile", rearrange),
    **_each("concatenate stack split unstack", rearrange),
    **_each("reduce_sum reduce_max reduce_min cumsum cummax cummin", rearrange),
}

# On integers these work bit by bit, and have no such bounds.
BOOLEAN_RULES: dict[str, Rule] = {
    **_each("and or", increasing),
    **_each("reduce_and reduce_or", rearrange),
    "not": decreasing,
    "xor": corners,
}
