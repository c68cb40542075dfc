"""`vmap` with the trajectories kept on the last axis of every intermediate value.

`jax.vmap` moves the batch axis to the front whenever shapes meet, which leaves XLA to vectorise
over a handful of reactions. Here each operation is batched on its own, so that the long axis
stays innermost, and values that XLA would recompute are fenced on the way.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxleap.xla.arctangent import without_atan
from jaxleap.xla.graph import Operation, Value, flatten
from jaxleap.xla.workarounds import fence, values_to_fence

_ELEMENTWISE = frozenset(
    "abs add and bitcast_convert_type ceil clamp convert_element_type cos div eq exp floor ge gt "  # noqa: SIM905
    "integer_pow is_finite le log lt max min mul ne neg nextafter not or pow rem round select_n "
    "shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square sub tanh "
    "xor".split()
)
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}
_LONGEST_UNROLLED = 32
_SLABS = 12
_LONGEST_IN_SLABS = 320  # Beyond it, the extra kernels cost more to compile than they save.


class Lanewise:
    """`jax.vmap(function, in_axes=-1, out_axes=-1)` for arguments shaped as `like`, but faster.

    What all lanes share is computed on construction, so that a loop may call this without
    repeating it. An argument that `function` returns untouched comes back as the same object.
    """

    def __init__(self, function: Callable[..., Any], *like: Any) -> None:
        one_lane = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), like)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*one_lane)
        self._inputs = [Value(leaf.shape, True) for leaf in jax.tree.leaves(one_lane)]
        self._structure = jax.tree.structure(shapes)
        operations, self._outputs = flatten(without_atan(traced), self._inputs)
        self._batched = [op for op in operations if op.outputs[0].batched]
        self._fenced = values_to_fence(self._batched, self._outputs)
        for op in operations:
            if not op.outputs[0].batched:
                self._store(op, op.primitive.bind(*(v.array for v in op.inputs), **op.params))

    def __call__(self, *args: Any) -> Any:
        for value, array in zip(self._inputs, jax.tree.leaves(args), strict=True):
            value.array = array
        lanes = self._inputs[0].array.shape[-1]
        for operation in self._batched:
            self._store(operation, _apply(operation, lanes))
        return jax.tree.unflatten(
            self._structure, [_spread(v, v.shape, lanes) for v in self._outputs]
        )

    def _store(self, operation: Operation, results: Any) -> None:
        results = results if operation.primitive.multiple_results else [results]
        for value, array in zip(operation.outputs, results, strict=True):
            value.array = fence(array) if value in self._fenced else array


def over_lanes(function: Callable[..., Any], *args: Any) -> Any:
    return Lanewise(function, *args)(*args)


def _spread(value: Value, shape: tuple[int, ...], lanes: int, axes: Any = None) -> Any:
    """`value` broadcast to `shape` in every lane."""
    if value.batched and value.shape == shape and axes is None:
        return value.array
    axes = tuple(range(len(value.shape)) if axes is None else axes)
    return lax.broadcast_in_dim(value.array, (*shape, lanes), axes + (len(shape),) * value.batched)


def _apply(operation: Operation, lanes: int) -> Any:
    name, inputs, result = operation.primitive.name, operation.inputs, operation.outputs[0]
    bind = partial(operation.primitive.bind, **operation.params)
    arrays = [value.array for value in inputs]
    if name in _ELEMENTWISE:
        return bind(*(_spread_operand(value, result, lanes, name) for value in inputs))
    if name == "broadcast_in_dim":
        return _spread(inputs[0], result.shape, lanes, operation.params["broadcast_dimensions"])
    if name == "squeeze" or (name == "reshape" and operation.params["dimensions"] is None):
        return arrays[0].reshape(*result.shape, lanes)
    if name in ("concatenate", "stack"):
        return bind(*(_spread(value, value.shape, lanes) for value in inputs))
    if name in _REDUCTIONS and len(operation.params["axes"]) == 1:
        (axis,) = operation.params["axes"]
        if 0 < inputs[0].shape[axis] <= _LONGEST_IN_SLABS:
            return _unrolled(_REDUCTIONS[name], arrays[0], axis)
    if name == "gather" and not inputs[1].batched:
        return _gather_rows(operation, lanes)
    if name.startswith("scatter") and not inputs[1].batched:
        return _scatter_rows(operation, lanes)
    if name in ("gather", "scatter-add") and _picks_from_vector(operation):
        return _by_flat_index(operation, lanes)
    if name == "pad" and not inputs[1].batched:
        return lax.pad(arrays[0], arrays[1], (*operation.params["padding_config"], (0, 0, 0)))
    return jax.vmap(bind, [-1 if value.batched else None for value in inputs], -1)(*arrays)


def _spread_operand(value: Value, result: Value, lanes: int, name: str) -> Any:
    is_scalar = not value.batched and not value.shape and name != "select_n"
    return value.array if is_scalar else _spread(value, result.shape, lanes)


def _unrolled(combine: Callable[[Any, Any], Any], array: Any, axis: int) -> Any:
    """A reduction as elementwise work on slices, which is faster than XLA's own across rows."""
    length = array.shape[axis]
    if length <= _LONGEST_UNROLLED:
        return reduce(combine, (lax.index_in_dim(array, i, axis, False) for i in range(length)))
    width = -(-length // _SLABS)
    whole = length - length % width
    slabs = (lax.slice_in_dim(array, i, i + width, axis=axis) for i in range(0, whole, width))
    result = _unrolled(combine, fence(reduce(combine, slabs)), axis)
    if whole == length:
        return result
    return combine(
        result, _unrolled(combine, lax.slice_in_dim(array, whole, length, axis=axis), axis)
    )


def _gather_rows(operation: Operation, lanes: int) -> Any:
    params, numbers = operation.params, operation.params["dimension_numbers"]
    lane_axis = len(operation.outputs[0].shape)
    changes = {
        "dimension_numbers": numbers._replace(offset_dims=(*numbers.offset_dims, lane_axis)),
        "slice_sizes": (*params["slice_sizes"], lanes),
    }
    return operation.primitive.bind(*(v.array for v in operation.inputs), **params | changes)


def _scatter_rows(operation: Operation, lanes: int) -> Any:
    target, indices, updates = operation.inputs
    numbers = operation.params["dimension_numbers"]
    window = (*numbers.update_window_dims, len(updates.shape))
    return operation.primitive.bind(
        _spread(target, target.shape, lanes),
        indices.array,
        _spread(updates, updates.shape, lanes),
        **operation.params | {"dimension_numbers": numbers._replace(update_window_dims=window)},
    )


def _picks_from_vector(operation: Operation) -> bool:
    (vector, indices), params = operation.inputs[:2], operation.params
    picked = operation.outputs[0] if operation.primitive.name == "gather" else operation.inputs[2]
    in_bounds = params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return in_bounds and len(vector.shape) == 1 and indices.shape == (*picked.shape, 1)


def _by_flat_index(operation: Operation, lanes: int) -> Any:
    """Each lane's own entries of a vector. `vmap` would transpose the whole vector to get them."""
    vector, indices, *updates = operation.inputs
    places, table = indices.array[..., 0, :], vector.array
    if vector.batched or updates:
        # Indexing clamps, and one past the end must not reach into another lane.
        places = jnp.clip(places, 0, vector.shape[0] - 1) * lanes + jnp.arange(
            lanes, dtype=places.dtype
        )
        table = _spread(vector, vector.shape, lanes).ravel()
    entries = jnp.asarray(table).at[places]
    options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    if not updates:
        return entries.get(**options)
    return entries.add(_spread(updates[0], updates[0].shape, lanes), **options).reshape(-1, lanes)
