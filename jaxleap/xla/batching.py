"""`vmap` with the trajectories, or lanes, kept on the last axis of every intermediate value.

`jax.vmap` moves the batch axis to the front whenever shapes meet, which leaves XLA to vectorise
over a handful of reactions. Here each operation is batched on its own, so that the long axis
stays innermost, and values that XLA would recompute are fenced on the way. It is an optimisation
only: an operation that it has no rule for goes through `jax.vmap`.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import partial, reduce
from typing import Any, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, PyTree

from jaxleap.xla import arrays as array_helpers
from jaxleap.xla.cpu import ELEMENTWISE, write_at
from jaxleap.xla.entries import by_entry
from jaxleap.xla.fences import fence, fences_for
from jaxleap.xla.functions import with_vector_powers
from jaxleap.xla.jaxprs import (
    REDUCTIONS,
    Operation,
    Value,
    flatten,
    is_call_from,
    scan_operands,
    transformed,
)
from jaxleap.xla.rounding import with_sound_arctangents

Result = TypeVar("Result")

_MAX_UNROLLED = 32
_SLABS = 12


class _Indexing(TypedDict):
    mode: str
    wrap_negative_indices: bool


_IN_BOUNDS = _Indexing(mode="promise_in_bounds", wrap_negative_indices=False)


class Batching(Enum):
    VMAP = auto()  # Plain `jax.vmap`.
    LANES_LAST = auto()
    BY_ENTRY = auto()  # Lanes last, with small arrays written out for a GPU.
    FENCED = auto()  # Lanes last, with the fences that the CPU needs.


def batched(
    function: Callable[..., Result], how: Batching, *like: PyTree, check: Callable | None = None
) -> Callable[..., Result]:
    """`jax.vmap(function, in_axes=-1, out_axes=-1)`, for arguments shaped as `like`.

    What all lanes share is computed here, so that a loop may call the result without repeating
    it. `check` is shown the function's program.
    """

    def prepared(program: ClosedJaxpr) -> ClosedJaxpr:
        if check is not None:
            check(program)
        return with_vector_powers(with_sound_arctangents(program))

    if how is Batching.VMAP:
        return jax.vmap(transformed(function, prepared), -1, -1)
    one_lane = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), like)
    program, result = jax.make_jaxpr(function, return_shape=True)(*one_lane)
    lanes = jax.tree.leaves(like)[0].shape[-1]
    program = by_entry(prepared(program)) if how is Batching.BY_ENTRY else prepared(program)
    run = _Batched(program, lanes, how is Batching.FENCED, [None] * len(program.in_avals))
    return lambda *args: jax.tree.unflatten(jax.tree.structure(result), run(jax.tree.leaves(args)))


class _Batched:
    """A program over lanes. `shared` has each input that the lanes share, and None for the rest.
    An input that the program returns untouched comes back as the same object."""

    def __init__(
        self, program: Jaxpr | ClosedJaxpr, lanes: int, fences: bool, shared: Sequence[Array | None]
    ) -> None:
        self._graph, self._lanes, self._fences = flatten(program), lanes, fences
        self._arrays: dict[Value, Any] = dict(zip(self._graph.inputs, shared, strict=True))
        self._own_inputs = [value for value, array in self._arrays.items() if array is None]
        self._varying, self._operations = set(self._own_inputs), []
        late = set(self._varying)
        for operation in self._graph.operations:
            if late.isdisjoint(operation.inputs):
                self._store(operation, operation.bind(*map(self._array, operation.inputs)))
            else:
                self._operations.append(operation)
                late.update(operation.outputs)
                if not (self._varying.isdisjoint(operation.inputs) or _gives_one_result(operation)):
                    self._varying.update(operation.outputs)
        outputs = self._graph.outputs
        self._fenced = fences_for(self._operations, outputs, self._varying) if fences else {}

    def __call__(self, arrays: Sequence[Array]) -> list[Array]:
        self._arrays.update(zip(self._own_inputs, arrays, strict=True))
        for operation in self._operations:
            self._store(operation, self._apply(operation))
            for value in filter(self._fenced.__contains__, operation.outputs):
                self._arrays[value] = self._fenced[value](self._arrays[value])
        return [self._spread(value, value.shape) for value in self._graph.outputs]

    def _array(self, value: Value) -> Array:
        return self._arrays.get(value, value.constant)

    def _store(self, operation: Operation, results: Array | list[Array]) -> None:
        self._arrays.update(zip(operation.outputs, operation.results(results), strict=True))

    def _spread(
        self, value: Value, shape: tuple[int, ...], axes: Sequence[int] | None = None
    ) -> Array:
        """`value` broadcast to `shape` in every lane."""
        varies = value in self._varying
        if varies and value.shape == shape and axes is None:
            return self._array(value)
        axes = tuple(range(len(value.shape)) if axes is None else axes) + (len(shape),) * varies
        return lax.broadcast_in_dim(self._array(value), (*shape, self._lanes), axes)

    def _apply(self, operation: Operation) -> Array | list[Array]:
        name, params, inputs = operation.name, operation.params, operation.inputs
        shape, arrays = operation.outputs[0].shape, list(map(self._array, inputs))
        varies = [value in self._varying for value in inputs]
        if not any(varies):
            return operation.bind(*arrays)
        if name in ELEMENTWISE and (name != "bitcast_convert_type" or inputs[0].shape == shape):
            scalars = [not v.shape and name != "select_n" for v in inputs]
            operands = zip(inputs, arrays, varies, scalars, strict=True)
            return operation.bind(
                *(a if s and not b else self._spread(v, shape) for v, a, b, s in operands)
            )
        if name == "broadcast_in_dim":
            return self._spread(inputs[0], shape, params["broadcast_dimensions"])
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return lax.reshape(arrays[0], (*shape, self._lanes))
        if name == "slice":
            strides = params["strides"] and (*params["strides"], 1)
            ends = (*params["start_indices"], 0), (*params["limit_indices"], self._lanes)
            return lax.slice(arrays[0], *ends, strides)
        if name in ("concatenate", "stack"):
            return operation.bind(*(self._spread(value, value.shape) for value in inputs))
        if name in REDUCTIONS and 0 not in inputs[0].shape:
            axes = sorted(params["axes"], reverse=True)
            return reduce(partial(self._reduced, REDUCTIONS[name]), axes, arrays[0])
        if name == "pad" and not varies[1]:
            return lax.pad(arrays[0], arrays[1], (*params["padding_config"], (0, 0, 0)))
        if name == "gather" and not varies[1]:
            return self._gather_rows(operation, arrays)
        if (
            name in ("gather", "scatter-add", "scatter")
            and varies[1]
            and _picks_from_vector(operation)
        ):
            return self._by_flat_index(operation)
        if name == "scan":
            return self._scan(operation)
        if name == "dot_general" and self._fences and _is_row_times_matrix(operation, varies):
            # As in a network's backward pass. XLA's own transposed product is five times slower.
            matrix, rows = arrays[varies.index(False)], arrays[varies.index(True)]
            numbers = ((1,), (0,)), ((), ())
            return operation.bind(fence(jnp.asarray(matrix).T), rows, dimension_numbers=numbers)
        out_axes = None if _gives_one_result(operation) else -1
        return jax.vmap(operation.bind, [-1 if v else None for v in varies], out_axes)(*arrays)

    def _reduced(self, combine: Callable[..., Array], array: Array, axis: int) -> Array:
        """A reduction as elementwise work on slices, which is faster than XLA's own across rows."""
        length, part = array.shape[axis], partial(lax.slice_in_dim, array, axis=axis)
        if length <= _MAX_UNROLLED:
            return lax.squeeze(reduce(combine, (part(i, i + 1) for i in range(length))), [axis])
        width = min(-(-length // _SLABS), _MAX_UNROLLED)
        whole = length - length % width
        if whole <= width * _SLABS:
            slab = reduce(combine, (part(i, i + width) for i in range(0, whole, width)))
        else:
            nth = partial(lax.dynamic_slice_in_dim, array, slice_size=width, axis=axis)
            slab = lax.fori_loop(1, whole // width, lambda i, a: combine(a, nth(i * width)), nth(0))
        result = self._reduced(combine, fence(slab) if self._fences else slab, axis)
        rest = [self._reduced(combine, part(whole, length), axis)] if whole < length else []
        return reduce(combine, rest, result)

    def _gather_rows(self, operation: Operation, arrays: list[Array]) -> Array:
        numbers, lane_axis = operation.params["dimension_numbers"], len(operation.outputs[0].shape)
        return operation.bind(
            *arrays,
            dimension_numbers=numbers._replace(offset_dims=(*numbers.offset_dims, lane_axis)),
            slice_sizes=(*operation.params["slice_sizes"], self._lanes),
        )

    def _by_flat_index(self, operation: Operation) -> Array:
        """Each lane's own entries of a vector. `vmap` would transpose the whole vector for them."""
        (vector, indices, *updates), lanes = operation.inputs, self._lanes
        places, table = self._array(indices)[..., 0, :], self._array(vector)
        if vector in self._varying or updates:
            # Indexing clamps, and one past the end must not reach into another lane.
            places = jnp.clip(places, 0, vector.shape[0] - 1) * lanes
            places += jnp.arange(lanes, dtype=places.dtype)
            table = self._spread(vector, vector.shape).ravel()
        entries = jnp.asarray(table).at[places]
        if not updates:
            return entries.get(**_IN_BOUNDS)
        amounts = self._spread(updates[0], updates[0].shape)
        adds = operation.name == "scatter-add"
        if self._fences:
            return write_at(table, places, amounts, adds).reshape(-1, lanes)
        return (entries.add if adds else entries.set)(amounts, **_IN_BOUNDS).reshape(-1, lanes)

    def _scan(self, operation: Operation) -> list[Array]:
        params = operation.params
        constants, carry, rows = scan_operands(params, operation.inputs)
        own = [self._array(value) for value in constants if value in self._varying]
        shared = [None if value in self._varying else self._array(value) for value in constants]

        def body(state: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            varies = [value in self._varying for value in rows]
            shared_row = [None if v else a for v, a in zip(varies, row, strict=True)]
            inputs = [*shared, *[None] * len(state), *shared_row]
            step = _Batched(params["jaxpr"], self._lanes, self._fences, inputs)
            results = step([*own, *state, *(a for v, a in zip(varies, row, strict=True) if v)])
            return results[: len(state)], results[len(state) :]

        first = [self._spread(value, value.shape) for value in carry]
        tables, length = list(map(self._array, rows)), params["length"]
        if self._fences and is_call_from(array_helpers.__file__, operation.equation):
            return _repeat_while_any(body, first, tables, length)
        last, stacked = lax.scan(body, first, tables, length, params["reverse"], params["unroll"])
        return [*last, *stacked]


def _repeat_while_any(
    body: Callable[..., tuple[list[Array], list[Array]]],
    state: list[Array],
    tables: list[Array],
    length: int,
) -> list[Array]:
    """`repeat_while`, ended once no lane goes on."""

    def turn(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        i, state = carry
        row = [
            lax.dynamic_index_in_dim(t, i, 0, False, allow_negative_indices=False) for t in tables
        ]
        return i + 1, body(state, row)[0]

    first = jnp.zeros((), np.int32), state
    return lax.while_loop(lambda c: (c[0] < length) & c[1][0].any(), turn, first)[1]


def _gives_one_result(operation: Operation) -> bool:
    """Equinox has primitives that reduce over the batch, which `error_if` relies on."""
    return operation.name.startswith("unvmap")


def _is_row_times_matrix(operation: Operation, varies: list[bool]) -> bool:
    """Whether it multiplies each lane's vector by a matrix that they share, from the left."""
    ranks = {v: len(value.shape) for v, value in zip(varies, operation.inputs, strict=True)}
    is_from_left = operation.params["dimension_numbers"] == (((0,), (0,)), ((), ()))
    return ranks == {True: 1, False: 2} and is_from_left


def _picks_from_vector(operation: Operation) -> bool:
    (vector, indices), params = operation.inputs[:2], operation.params
    picked = operation.outputs[0] if operation.name == "gather" else operation.inputs[2]
    in_bounds = params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    # `.at[...].apply(f)` is a scatter too.
    is_plain = operation.name != "scatter" or params["update_jaxpr"] is None
    return in_bounds and is_plain and len(vector.shape) == 1 and indices.shape == (*picked.shape, 1)
