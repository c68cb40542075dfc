"""A rule for each of JAX's primitives that holds no program, with XLA's results at the edges."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.lax import RoundingMethod

from jaxleap.backends.kernel import elementary, graph, indexing, special
from jaxleap.backends.kernel.arrays import (
    Array,
    Shape,
    accumulate,
    apply,
    array,
    clip,
    maximum,
    minimum,
    rearrange,
    reduce,
    where,
)
from jaxleap.backends.kernel.elementary import copysign, exp, floor, power, sqrt
from jaxleap.backends.kernel.graph import BOOL, I32, I64
from jaxleap.backends.kernel.indexing import ordinal
from jaxleap.backends.lanes import Table

# A rule gets the operands and the primitive's parameters. It may give a result of another shape
# with the same elements, or one that broadcasts.
Rule = Callable[..., Array | Sequence[Array]]

_OF_BOOLS = {"add": "or", "max": "or", "mul": "and", "min": "and"}


def _op_for(op: str, x: Array) -> str:
    return _OF_BOOLS.get(op, op) if x.dtype == BOOL else op


def _binary(op: str, a: Array, b: Array, out_dtype: np.dtype | None = None, **_: Any) -> Array:
    if out_dtype is not None:
        a, b = convert(a, out_dtype), convert(b, out_dtype)
    return apply(_op_for(op, a), a, b)


def _reduce(op: str, x: Array, *, axes: Sequence[int], **_: Any) -> Array:
    return reduce(_op_for(op, x), x, axes)


def _accumulate(op: str, x: Array, *, axis: int, reverse: bool, **_: Any) -> list[Array]:
    order = np.s_[..., :: -1 if reverse else 1]
    return indexing.along_last(axis, lambda a: [accumulate(_op_for(op, a), a[order])[order]], x)


def _scatter(op: str, x: Array, *operands: Array, **params: Any) -> Array:
    return indexing.scatter(_op_for(op, x), x, *operands, **params)


def convert(x: Array, new_dtype: np.dtype, **_: Any) -> Array:
    """A float beyond an integer type gives its nearest end, and NaN gives 0."""
    new_dtype = np.dtype(new_dtype)
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x.astype(new_dtype)
    low, high = np.iinfo(new_dtype).min, np.iinfo(new_dtype).max
    whole = where(x < float(high + 1), maximum(x, low), 0).astype(new_dtype)
    return where(x >= float(high + 1), high, whole)


def _bitcast(x: Array, *, new_dtype: np.dtype) -> Array:
    new = np.dtype(new_dtype)
    if new.itemsize == x.dtype.itemsize:
        return x.bitcast(new)
    bits, target = _as_kind("u", x), np.dtype(f"u{new.itemsize}")
    narrow, wide = sorted((new.itemsize, x.dtype.itemsize))
    shifts = np.arange(0, 8 * wide, 8 * narrow)
    if new.itemsize == narrow:
        return (bits[..., None] >> shifts).astype(target).bitcast(new)
    return reduce("or", bits.astype(target) << shifts, [len(x.shape) - 1]).bitcast(new)


def _as_kind(kind: str, x: Array) -> Array:
    return x.bitcast(np.dtype(f"{kind}{x.dtype.itemsize}"))


def _divide(op: str, a: Array, b: Array, **_: Any) -> Array:
    if a.dtype.kind == "f":
        return apply(op, a, b)
    by_zero = b.equals(0)
    overflows = b.equals(-1) & a.equals(np.iinfo(a.dtype).min) if a.dtype.kind == "i" else by_zero
    result = apply(op, a, where(by_zero | overflows, 1, b))
    return where(by_zero, a if op == "rem" else ~np.zeros((), a.dtype), result)


def _shift(op: str, kind: str, x: Array, amount: Array) -> Array:
    amount, most = _as_kind("u", amount), 8 * x.dtype.itemsize - 1
    shifted = apply(op, _as_kind(kind, x), _as_kind(kind, minimum(amount, most)))
    return (shifted if kind == "i" else where(amount <= most, shifted, 0)).bitcast(x.dtype)


def _sign(x: Array) -> Array:
    if x.dtype.kind == "f":
        return where(abs(x) > 0, copysign(1, x), x)
    return minimum(x, 1) if x.dtype.kind == "u" else clip(x, -1, 1)


def _round(x: Array, *, rounding_method: RoundingMethod) -> Array:
    if rounding_method == RoundingMethod.TO_NEAREST_EVEN:
        return apply("rint", x)
    whole = floor(abs(x))
    return copysign(where(abs(x) - whole >= 0.5, whole + 1, whole), x)


def _nextafter(x: Array, towards: Array) -> Array:
    bits = _as_kind("i", x)
    moved = where((x < towards).equals(x > 0), bits + 1, bits - 1).bitcast(x.dtype)
    moved = where(x.equals(0), copysign(np.finfo(x.dtype).smallest_subnormal, towards), moved)
    return where(x.equals(towards), towards, where((x < towards) | (x > towards), moved, np.nan))


def _integer_pow(x: Array, *, y: int) -> Array:
    if y < 0:
        return _divide("div", array(1, x.dtype), _integer_pow(x, y=-y))
    result = array(1, x.dtype)
    while y:
        result = result * x if y & 1 else result
        x, y = x * x, y >> 1
    return result


def _pow(x: Array, y: Array, **_: Any) -> Array:
    known = y.known
    if known is not None and y.node.size == 1 and known.flat[0] in (0, 1, 2, -1):
        return _integer_pow(x, y=int(known.flat[0]))
    return power(x, y)


def _select_n(which: Array, *cases: Array) -> Array:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    result = cases[0]
    for i, case in enumerate(cases[1:], 1):
        result = where(which >= i, case, result)
    return result


def _polynomial(x: Array, *coefficients: Array, **_: Any) -> Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _dot_general(a: Array, b: Array, *, dimension_numbers: Any, **p: Any) -> Array:
    dtype = np.dtype(p["preferred_element_type"] or np.result_type(a.dtype, b.dtype))
    work = I32 if dtype == BOOL else dtype
    return indexing.dot_general(convert(a, work), convert(b, work), dimension_numbers).astype(dtype)


def _broadcast_in_dim(x: Array, *, shape: Shape, broadcast_dimensions: Shape, **_: Any) -> Array:
    kept = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return x.reshape([kept.get(axis, 1) for axis in range(len(shape))]).broadcast_to(shape)


def _slice(x: Array, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None) -> Array:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * len(x.shape)))]


def _split(x: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    ends, before = np.cumsum(sizes), (slice(None),) * axis
    return [x[*before, end - size : end] for size, end in zip(sizes, ends, strict=True)]


def _table_read(index: Array, *, table: Table, **_: Any) -> Array:
    size = math.prod(table.row_shape)
    if not size:
        return array(np.zeros(table.row_shape), table.dtype)
    node = graph.pinned("table_read", (index.astype(I64).node,), size, table.dtype, table)
    return Array(node, table.row_shape)


def _table_write(index: Array, row: Array, *, table: Table, **_: Any) -> list[Array]:
    if row.size:
        graph.pinned("table_write", (index.astype(I64).node, row.node), 0, table.dtype, table)
    return []


def _table_add(index: Array, amount: Array, *, table: Table, **_: Any) -> Array:
    args = index.astype(I64).node, amount.node
    return Array(graph.pinned("table_add", args, 1, table.dtype, table))


def _lane_count(flags: Array, **_: Any) -> Array:
    if not flags.size:
        return flags.astype(I32)
    return Array(graph.pinned("lane_count", (flags.node,), flags.node.size, I32), flags.shape)


def _without_parameters(function: Rule) -> Rule:
    return lambda *operands, **_: function(*operands)


_ELEMENTARY = """exp exp2 expm1 log log2 log1p cbrt sin cos sinpi cospi asin acos atan2 sinh cosh
    tanh asinh acosh atanh"""
_SPECIAL = "erf erfc erf_inv lgamma digamma igamma igammac"
_IDENTITIES = """copy name stop_gradient optimization_barrier squeeze device_put pvary reshard
    sharding_constraint stage"""

_FUNCTIONS: dict[str, Rule] = {
    **{op: partial(apply, op) for op in ("eq", "ne", "lt", "le", "and", "or", "xor", "neg")},
    **{op: partial(apply, op) for op in ("floor", "ceil", "sqrt", "fma")},
    **{name: getattr(elementary, name) for name in _ELEMENTARY.split()},
    **{name: getattr(special, name) for name in _SPECIAL.split()},
    "regularized_incomplete_beta": special.betainc,
    "tan": lambda x: elementary.sin(x) / elementary.cos(x),
    "atan": lambda x: elementary.atan2(x, array(1, x.dtype)),
    "logistic": lambda x: 1 / (1 + exp(-x)),
    "exp2m1": lambda x: where(
        abs(x) < 1, elementary.expm1(x * math.log(2)), elementary.exp2(x) - 1
    ),
    "log2p1": lambda x: elementary.log1p(x) / math.log(2),
    "rsqrt": lambda x: 1 / sqrt(x),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fmuladd": lambda a, b, c: a * b + c,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq_to": lambda a, b: ordinal(a).equals(ordinal(b)),
    "lt_to": lambda a, b: ordinal(a) < ordinal(b),
    "le_to": lambda a, b: ordinal(a) <= ordinal(b),
    "not": lambda x: ~x,
    "abs": lambda x: abs(x),
    "sign": _sign,
    "is_finite": lambda x: abs(x) < np.inf,
    "nextafter": _nextafter,
    "clamp": lambda low, x, high: clip(x, low, high),
    "select_n": _select_n,
    "population_count": partial(apply, "ctpop"),
    "clz": partial(apply, "ctlz"),
    "shift_left": partial(_shift, "shl", "u"),
    "shift_right_logical": partial(_shift, "shr", "u"),
    "shift_right_arithmetic": partial(_shift, "shr", "i"),
    **dict.fromkeys(_IDENTITIES.split(), lambda *operands: operands),
}

RULES: dict[str, Rule] = {
    **{name: _without_parameters(function) for name, function in _FUNCTIONS.items()},
    **{op: partial(_binary, op) for op in ("add", "sub", "mul", "max", "min")},
    **{op: partial(_divide, op) for op in ("div", "rem")},
    **{f"reduce_{op}": partial(_reduce, op) for op in ("max", "min", "and", "or", "xor")},
    **{f"scatter-{op}": partial(_scatter, op) for op in ("add", "sub", "mul", "max", "min")},
    **{f"cum{op}": partial(_accumulate, op) for op in ("max", "min")},
    **{f"arg{op}": partial(indexing.arg_extreme, op) for op in ("max", "min")},
    "add_any": partial(_binary, "add"),
    "reduce_sum": partial(_reduce, "add"),
    "reduce_prod": partial(_reduce, "mul"),
    "cumsum": partial(_accumulate, "add"),
    "cumprod": partial(_accumulate, "mul"),
    "round": _round,
    "pow": _pow,
    "integer_pow": _integer_pow,
    "polynomial": _polynomial,
    "convert_element_type": convert,
    "bitcast_convert_type": _bitcast,
    "dot_general": _dot_general,
    "iota": lambda *, dtype, shape, dimension, **_: indexing.positions(shape, dimension, dtype),
    "empty": lambda *, dtype, **_: array(0, dtype),
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": lambda x, *, dimensions, **_: x if dimensions is None else x.transpose(dimensions),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: rearrange(lambda a: np.flip(a, dimensions), x),
    "tile": lambda x, *, reps: rearrange(lambda a: np.tile(a, reps), x),
    "slice": _slice,
    "split": _split,
    "unstack": lambda x, *, axis: _split(x, sizes=[1] * x.shape[axis], axis=axis),
    "stack": lambda *xs, axis: rearrange(lambda *a: np.stack(a, axis), *xs),
    "concatenate": lambda *xs, dimension: rearrange(lambda *a: np.concatenate(a, dimension), *xs),
    "pad": indexing.pad,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "gather": indexing.gather,
    "scatter": partial(indexing.scatter, None),
    "sort": indexing.sort,
    "top_k": indexing.top_k,
    "platform_index": lambda *, platforms: array(
        next(i for i, names in enumerate(platforms) if names is None or "cpu" in names), I32
    ),
    "table_read": _table_read,
    "table_write": _table_write,
    "table_add": _table_add,
    "table_length": lambda *, table, gives: Array(
        graph.pure("table_length", (), 1, I64, table)
    ).astype(gives[0][1]),
    "lane_count": _lane_count,
}
