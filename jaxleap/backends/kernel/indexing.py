"""Gathers, scatters, products and sorts, written with `take`, `put` and views."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from jaxleap.backends.kernel.arrays import (
    Array,
    Shape,
    array,
    clip,
    put,
    rearrange,
    reduce,
    repeat,
    take,
    where,
)
from jaxleap.backends.kernel.graph import BOOL, I32, UnsupportedOperation

_MAX_REBUILT = 64  # Elements of an array that a fixed update makes anew. Others change in place.
_MAX_PRODUCTS = 2**18  # A larger matrix product would need too large a table of addresses.


def dynamic_slice(x: Array, *starts: Array, slice_sizes: Shape, **_: Any) -> Array:
    return take(x, _window(x.shape, starts, slice_sizes))


def dynamic_update_slice(x: Array, update: Array, *starts: Array, **_: Any) -> Array:
    return _update(x, _window(x.shape, starts, update.shape), update)


def row(x: Array, index: Array) -> Array:
    return take(x, _row_indices(x.shape, index))


def with_row(x: Array, index: Array, values: Array) -> Array:
    return _update(x, _row_indices(x.shape, index), values)


def _row_indices(shape: Shape, index: Array) -> Array:
    size = math.prod(shape[1:])
    return index * size + np.arange(size).reshape(shape[1:])


def _window(shape: Shape, starts: Sequence[Array], sizes: Shape) -> Array:
    first, _ = _first_index(shape, dict(enumerate(starts)), sizes)
    return first + _offsets(shape, sizes)


def _first_index(shape: Shape, starts: dict[int, Array], sizes: Shape) -> tuple[Array, Array]:
    """The flat index of a window once it is moved inside the array, and whether it was inside."""
    first, inside = array(0, I32), array(True, BOOL)
    for axis, start in starts.items():
        start = start.astype(I32) if start.dtype.itemsize < 4 else start
        clamped = clip(start, 0, max(shape[axis] - sizes[axis], 0))
        inside &= clamped.equals(start)
        if shape[axis] > sizes[axis]:
            first += clamped.astype(I32) * math.prod(shape[axis + 1 :])
    return first.broadcast_to(inside.shape), inside


def _offsets(shape: Shape, sizes: Shape) -> np.ndarray:
    """The flat indices of the window that starts at 0."""
    grid = np.indices(sizes, sparse=True)
    return sum((g * math.prod(shape[i + 1 :]) for i, g in enumerate(grid)), np.zeros(sizes, int))


def _windows(
    shape: Shape,
    indices: Array,
    sizes: Shape,
    indexed_axes: Sequence[int],
    batched_axes: dict[int, int],
    window_axes: Sequence[int],
    window_shape: Shape,
) -> tuple[Array, np.ndarray, Array]:
    """For each element of a gather or a scatter: the flat index of its window's start, its offset
    from there, and whether the window fits. The three broadcast together."""
    batch = indices.shape[:-1]
    starts = {axis: indices[..., i] for i, axis in enumerate(indexed_axes)}
    first, inside = _first_index(shape, starts, sizes)
    for axis, own in batched_axes.items():
        first += np.indices(batch)[own] * math.prod(shape[axis + 1 :])
    rank = len(batch) + len(window_axes)
    outer, inner = iter(batch), iter(window_shape)
    of_batch = [1 if axis in window_axes else next(outer) for axis in range(rank)]
    of_window = [next(inner) if axis in window_axes else 1 for axis in range(rank)]
    first, inside = (a.broadcast_to(batch).reshape(of_batch) for a in (first, inside))
    return first, _offsets(shape, sizes).reshape(of_window), inside


def gather(
    x: Array, indices: Array, *, dimension_numbers: Any, slice_sizes: Shape, **p: Any
) -> Array:
    n = dimension_numbers
    batched = dict(zip(n.operand_batching_dims, n.start_indices_batching_dims, strict=True))
    dropped = (*n.collapsed_slice_dims, *batched)
    kept = tuple(size for axis, size in enumerate(slice_sizes) if axis not in dropped)
    sizes = tuple(1 if axis in dropped else size for axis, size in enumerate(slice_sizes))
    first, offsets, inside = _windows(
        x.shape, indices, sizes, n.start_index_map, batched, n.offset_dims, kept
    )
    found, fills = take(x, first + offsets), p["mode"] == GatherScatterMode.FILL_OR_DROP
    return where(inside, found, p["fill_value"]) if fills else found


def scatter(
    combine: str | None,
    x: Array,
    indices: Array,
    updates: Array,
    *,
    dimension_numbers: Any,
    **p: Any,
) -> Array:
    if combine is None and p["update_jaxpr"] is not None and p["update_jaxpr"].eqns:
        raise UnsupportedOperation("scatter_apply")
    n = dimension_numbers
    batched = dict(zip(n.operand_batching_dims, n.scatter_indices_batching_dims, strict=True))
    kept = tuple(updates.shape[axis] for axis in n.update_window_dims)
    dropped, lengths = (*n.inserted_window_dims, *batched), iter(kept)
    sizes = tuple(1 if axis in dropped else next(lengths) for axis in range(len(x.shape)))
    first, offsets, inside = _windows(
        x.shape, indices, sizes, n.scatter_dims_to_operand_dims, batched, n.update_window_dims, kept
    )
    if p["mode"] != GatherScatterMode.CLIP:
        first = where(inside, first, np.iinfo(I32).min)
    flat = first + offsets
    return _update(x, flat, updates) if combine is None else put(x, flat, updates, combine)


def _update(x: Array, indices: Array, values: Array) -> Array:
    known = indices.known
    if known is None or x.size > _MAX_REBUILT:
        return put(x, indices, values)

    def updated(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        result = old.copy()
        result.flat[known[known >= 0]] = new[known >= 0]
        return result

    return rearrange(updated, x, values)


def pad(
    x: Array, fill: Array, *, padding_config: Sequence[tuple[int, int, int]], **_: Any
) -> Array:
    def padded(values: np.ndarray, filler: np.ndarray) -> np.ndarray:
        for axis, (low, high, between) in enumerate(padding_config):
            length = values.shape[axis]
            spread = max(length * (between + 1) - between, 0)
            source, rest = np.divmod(np.arange(-low, spread + high), between + 1)
            source = np.where((rest == 0) & (source >= 0) & (source < length), source, length)
            end = np.full((*values.shape[:axis], 1, *values.shape[axis + 1 :]), filler)
            values = np.concatenate([values, end], axis).take(source, axis)
        return values

    return rearrange(padded, x, fill)


def dot_general(a: Array, b: Array, dimension_numbers: Any) -> Array:
    def arranged(x: Array, summed: Sequence[int], batch: Sequence[int]) -> tuple[Array, Shape]:
        free = [axis for axis in range(len(x.shape)) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return x.transpose([*batch, *free, *summed]).reshape(sizes), tuple(x.shape[i] for i in free)

    summed, batch = dimension_numbers
    (left, rows), (right, columns) = map(arranged, (a, b), summed, batch)
    shape = (*(a.shape[axis] for axis in batch[0]), *rows, *columns)
    if left.size * right.shape[1] <= _MAX_PRODUCTS:
        return reduce("add", left[:, :, None] * right[:, None], [3]).reshape(shape)
    left, right = left.transpose([2, 0, 1]), right.transpose([2, 0, 1])

    def add_term(k: Array, total: Array) -> list[Array]:
        return [total + row(left, k)[:, :, None] * row(right, k)[:, None]]

    zeros = array(np.zeros((*left.shape[1:], right.shape[2])), a.dtype)
    return repeat(left.shape[0], add_term, [zeros])[0].reshape(shape)


def along_last(axis: int, function: Callable[..., list[Array]], *arrays: Array) -> list[Array]:
    results = function(*(rearrange(lambda a: np.moveaxis(a, axis, -1), x) for x in arrays))
    return [rearrange(lambda a: np.moveaxis(a, -1, axis), x) for x in results]


def positions(shape: Shape, axis: int, dtype: np.dtype = I32) -> Array:
    return array(np.broadcast_to(np.indices(shape, sparse=True)[axis], shape), dtype)


def arg_extreme(op: str, x: Array, *, axes: Sequence[int], index_dtype: np.dtype) -> Array:
    (axis,) = axes
    x = x.astype(I32) if x.dtype == BOOL else x
    best = reduce(op, x, axes).reshape([1 if i == axis else n for i, n in enumerate(x.shape)])
    is_best = x.equals(best) | x.differs(x)
    places = where(is_best, positions(x.shape, axis), x.shape[axis] - 1)
    return reduce("min", places, axes).astype(np.dtype(index_dtype))


def sorting_order(keys: Sequence[Array]) -> Array:
    """The flat indices that sort integer keys along their last axis, stably."""
    flat = np.arange(keys[0].size).reshape(keys[0].shape)
    length = flat.shape[-1]
    own, partners, size = np.arange(length), [], 2
    while size < 2 * length:  # A bitonic network, in which the lower index gets the lesser key.
        flips = [size - 1, *(size >> shift for shift in range(2, size.bit_length()))]
        partners += [np.where(own ^ flip < length, own ^ flip, own) for flip in flips]
        size *= 2
    table = array(np.array(partners), I32)

    def exchange(stage: Array, *columns: Array) -> list[Array]:
        partner = row(table, stage)
        others = [take(column, partner + (flat - own)) for column in columns]
        is_less = array(False, BOOL)
        for mine, other in zip(columns[::-1], others[::-1], strict=True):
            is_less = (mine < other) | (mine.equals(other) & is_less)
        stays = is_less.equals(partner > own)
        return [where(stays, mine, other) for mine, other in zip(columns, others, strict=True)]

    return repeat(len(partners), exchange, [*keys, array(flat, I32)])[-1]


def ordinal(x: Array) -> Array:
    """Integers in the total order of floats, which tells -0 from 0."""
    if x.dtype.kind != "f":
        return x
    bits = x.bitcast(np.dtype(f"i{x.dtype.itemsize}"))
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def sort(*arrays: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    def key(x: Array) -> Array:
        return ordinal(where(x.differs(x), np.nan, x + 0)) if x.dtype.kind == "f" else x

    def in_order(*rows: Array) -> list[Array]:
        order = sorting_order([key(x) for x in rows[:num_keys]])
        return [take(x, order) for x in rows]

    return along_last(dimension, in_order, *arrays)


def top_k(x: Array, *, k: int, axis: int, **_: Any) -> list[Array]:
    def largest(rows: Array) -> list[Array]:
        order = sorting_order([~ordinal(rows)])[..., :k]
        return [take(rows, order), take(positions(rows.shape, -1), order)]

    return along_last(axis, largest, x)
