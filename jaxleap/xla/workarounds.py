"""Every workaround for XLA's CPU backend, each with its reason. None changes a result."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxleap.xla.graph import Operation, Value

State = TypeVar("State")

_FREE = {"broadcast_in_dim", "reshape", "squeeze", "slice", "pad", "bitcast_convert_type", "iota"}
_COSTLY = {"div", "rem", "sqrt", "rsqrt", "exp", "log", "pow", "tanh", "sin", "cos", "gather"}
_OWN_KERNEL = {"dot_general", "scatter", "scatter-add", "scatter-max", "scan", "while", "cond"}
_WORTH_RECOMPUTING = 5  # Operations. Storing and loading a value costs about as much.


def fence(array: Array) -> Array:
    """`array`, computed once however many kernels read it.

    XLA recomputes a cheap producer inside every consumer, so that a whole sampler may run once
    for each output, and it drops `optimization_barrier` before it fuses. It never duplicates a
    division. This divides by a 1 that XLA can't see to be constant; LLVM can, and removes it.
    The division is of integers because XLA reassociates those of floats.
    """
    if array.dtype == bool:
        return fence(array.astype(np.uint32)) != 0
    bits = lax.bitcast_convert_type(array, np.dtype(f"uint{8 * array.dtype.itemsize}"))
    one = jnp.ones_like(bits)
    return lax.bitcast_convert_type(lax.div(bits, (bits | one) & one), array.dtype)


def values_to_fence(operations: list[Operation], outputs: list[Value]) -> set[Value]:
    """The values that XLA would compute more than once, at a cost above that of storing them."""
    reused, fenced = _reused_values(operations, outputs), set()
    behind: dict[Value, set[Operation]] = defaultdict(set)
    for operation in operations:
        if operation.primitive.name in _OWN_KERNEL:
            continue
        work = {operation}.union(*(behind[value] for value in operation.inputs))
        for value in operation.outputs:
            if value in reused and sum(map(_cost, work)) > _WORTH_RECOMPUTING:
                fenced.add(value)
            else:
                behind[value] = work
    return fenced


def _cost(operation: Operation) -> int:
    name = operation.primitive.name
    if name.startswith("reduce_"):
        return math.prod(operation.inputs[0].shape) // math.prod(operation.outputs[0].shape)
    return 0 if name in _FREE else _WORTH_RECOMPUTING + 1 if name in _COSTLY else 1


def _reused_values(operations: list[Operation], outputs: list[Value]) -> set[Value]:
    """The values that several kernels read, or one kernel at several places."""
    readers: dict[Value, set[object]] = defaultdict(set)
    uses = Counter(value for operation in operations for value in operation.inputs)
    for value in outputs:
        readers[value].add(value)
    for operation in reversed(operations):
        name, result = operation.primitive.name, operation.outputs[0]
        if name in _COSTLY and uses[result] > 1:  # XLA often stores these of its own accord.
            readers[result].add(result)
        stored = name in _OWN_KERNEL or len(operation.outputs) > 1 or len(readers[result]) > 1
        for value in operation.inputs:
            readers[value] |= {operation} if stored else readers[result]
            reindexed = name in ("slice", "gather", "dynamic_slice") or name.startswith("reduce_")
            spread = name not in ("concatenate", "stack", "pad") and _size(value) < _size(result)
            if reindexed or spread:
                readers[value] |= {operation, name}
    return {value for value, kernels in readers.items() if len(kernels) > 1}


def _size(value: Value) -> int:
    return math.prod(value.shape)


def when(condition: Bool[Array, ""], update: Callable[[State], State], state: State) -> State:
    """`update(state)` if `condition`. Unlike `lax.cond`, it doesn't copy the state otherwise."""
    done = jnp.zeros_like(condition)
    return lax.while_loop(lambda c: c[0], lambda c: (done, update(c[1])), (condition, state))[1]


@jax.custom_batching.custom_vmap
def weighted_rows(table: Array, rows: Array, weights: Array) -> Array:
    """`weights @ table[rows]`, for a few long rows of a table that lanes share."""
    return _sum_of_rows(table, rows, weights)


@weighted_rows.def_vmap
def _weighted_rows_by_lane(_: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    """Summed with lanes first, as the table lies. A second reading makes XLA store the sums, and
    transpose those in place of every row."""
    sums = fence(jax.vmap(_sum_of_rows, [0 if b else None for b in batched])(*arguments))
    return jnp.where(jnp.isnan(sums[:, :1]), jnp.nan, sums), True


def _sum_of_rows(table: Array, rows: Array, weights: Array) -> Array:
    options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    pairs = zip(rows, weights, strict=True)
    return reduce(jnp.add, (weight * table.at[row].get(**options) for row, weight in pairs))


@cache
def compiler_options() -> dict[str, Any]:
    """For programs that are ours alone. XLA stops at 256-bit vectors, though these kernels wait on
    long chains of arithmetic and gain a fifth from 512 bits. A later XLA may drop the option."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda x: x).lower(0).compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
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


def atanh_ratio(z_squared: Any, terms: int) -> Any:
    """atanh(z) / z by its series. XLA's `log1p` is as slow as its `log`."""
    return polynomial([1 / (2 * k + 1) for k in range(terms)], z_squared)


def one_minus_exp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 - exp(-x) for x >= 0, accurate near 0. XLA's `expm1` is three times slower."""
    series = x * polynomial([(-1) ** k / math.factorial(k + 1) for k in range(9)], x)
    return jnp.where(x < 0.1, series, 1 - jnp.exp(-x))


def polynomial(coefficients: Any, x: Any) -> Any:
    """Horner's rule, lowest power first, unrolled: `jnp.polyval` is a loop."""
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total
