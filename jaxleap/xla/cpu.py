"""Workarounds for XLA's CPU backend, each with its reason. None changes a result."""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, Bool, Int, UInt32

from jaxleap.xla.arrays import rows_of
from jaxleap.xla.fences import FREE, fence, stored, without_masked_stores
from jaxleap.xla.jaxprs import Operation, equations, rewrite, transformed

try:
    from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
except ImportError:  # Before JAX 0.11.
    from jax.experimental.scheduling_groups import xla_metadata_call

State = TypeVar("State")
_Visiting = tuple[Array, Array | None, Any]  # The bits of the lanes left, the visits left, a state.

ELEMENTWISE = frozenset(
    "abs add and bitcast_convert_type ceil clamp clz convert_element_type cos div eq exp floor ge "  # noqa: SIM905
    "gt integer_pow is_finite le log lt max min mul name ne neg nextafter not or pow rem round "
    "rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square sub "
    "tanh xor".split()
)

# What XLA can compile inside one function. It leaves the rest, and long reductions, to libraries.
_INLINABLE = (
    ELEMENTWISE | FREE | {"jit", "custom_jvp_call", "custom_vmap_call", "while", "scan", "cond"}
)
_INLINABLE |= {"concatenate", "stack", "unstack", "split", "transpose", "rev", "tile", "copy"}
_INLINABLE |= {"gather", "dynamic_slice", "dynamic_update_slice", "cumsum", "add_any"}
_INLINABLE |= {"atan2", "log1p", "expm1", "logistic", "stop_gradient"}
_INLINABLE |= {"erfc", "igamma", "igammac", "lgamma"}
_MAX_INLINED_REDUCTION = 2048


def as_native_function(function: Callable[[State], State], state: State) -> State:
    """`function(state)`, which is one `while_loop` or one `jit`, compiled as one function.

    XLA does this of its own accord for small loops only. Otherwise it compiles and dispatches each
    kernel apart, which takes three times as long to compile, and needs four times the lanes to run
    as fast. A compiler that ignores the mark gives the same results.
    """

    def replacement(equation: JaxprEqn) -> Callable[..., Any] | None:
        is_marked = equation.primitive.name in ("while", "jit")
        return partial(_as_function, Operation(equation, [], [])) if is_marked else None

    return transformed(function, lambda program: rewrite(program, replacement))(state)


def can_be_native(program: ClosedJaxpr) -> bool:
    return all(map(_is_inlinable, equations(program)))


def _as_function(loop: Operation, *operands: Array) -> list[Array]:
    """XLA aborts if the function never mentions the buffer of an argument, as when it has folded
    that argument in or found no use for it. So every argument is passed behind a barrier, which
    stops folding, and comes back as a result. The loop reads a second, plain copy of its
    constants, which shares their buffers. Empty arrays have none, and are not passed in."""
    count = len(operands) - len(loop.equation.outvars) * (loop.name == "while")
    given = {i: array for i, array in enumerate(operands) if array.size}
    constants = {i: array for i, array in given.items() if i < count}

    def function(
        hidden: dict[int, Array], plain: dict[int, Array]
    ) -> tuple[list[Array], list[Array]]:
        known = hidden | plain
        arrays = [
            known[i] if i in known else jnp.zeros(a.shape, a.dtype) for i, a in enumerate(operands)
        ]
        return loop.bind(*arrays), [hidden[i] for i in plain]

    marked = xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")
    results, returned = marked(lax.optimization_barrier(given), constants)
    return lax.optimization_barrier((results, returned))[0]  # JAX drops results that nothing reads.


def _is_inlinable(equation: JaxprEqn) -> bool:
    if equation.primitive.name.startswith("reduce_"):
        return getattr(equation.invars[0].aval, "size", 0) <= _MAX_INLINED_REDUCTION
    return equation.primitive.name in _INLINABLE


def when(condition: Bool[Array, ""], update: Callable[[State], State], state: State) -> State:
    """`update(state)` if `condition`. Unlike `lax.cond`, it doesn't copy the state otherwise."""
    done = jnp.zeros_like(condition)
    return lax.while_loop(lambda c: c[0], lambda c: (done, update(c[1])), (condition, state))[1]


def count_of(marked: Bool[Array, "*rows lanes"]) -> Int[Array, "*rows"]:
    return lax.population_count(_as_bits(marked)).sum(axis=-1, dtype=np.int32)


def _as_bits(marked: Bool[Array, "*rows lanes"]) -> UInt32[Array, "*rows words"]:
    """Bit `i % 32` of word `i // 32` is lane `i`. XLA would reduce a mask one lane at a time, which
    takes a sixth of a small model's step, so this reads four of its bytes at once."""
    *rows, lanes = marked.shape
    flags = fence(jnp.pad(marked, [*[(0, 0)] * len(rows), (0, -lanes % 32)]).astype(np.uint8))
    fours = lax.bitcast_convert_type(flags.reshape(*rows, -1, 8, 4), np.uint32)
    nibbles = (fours * np.uint32(0x01020408)) >> 24  # The product has the four flags side by side.
    return (nibbles << np.arange(0, 32, 4, dtype=np.uint32)).sum(axis=-1, dtype=np.uint32)


def for_each_lane(
    marked: Bool[Array, " lanes"],
    visit: Callable[[Int[Array, ""], State], tuple[State, Bool[Array, ""] | bool]],
    state: State,
    most: Int[Array, ""] | None = None,
) -> State:
    """Call `visit(lane, state)` for each marked lane, and again for as long as it returns true,
    but `most` times at most.

    Unlike a scatter, it costs nothing for the other lanes, and can be part of a native function.
    """

    def goes_on(carry: _Visiting) -> Array:
        return carry[0].any() if carry[1] is None else carry[0].any() & (carry[1] > 0)

    def visit_last(carry: _Visiting) -> _Visiting:
        words, left, state = carry
        firsts = np.arange(0, 32 * len(words), 32, dtype=np.int32)
        lane = jnp.where(words != 0, firsts + 31 - lax.clz(words).astype(np.int32), 0).max()
        state, again = visit(lane, state)
        bit = jnp.where(again, 0, np.uint32(1) << (lane & 31).astype(np.uint32))
        words ^= jnp.where(firsts == (lane & ~31), bit, 0)
        return words, None if left is None else left - 1, state

    return lax.while_loop(goes_on, visit_last, (_as_bits(marked), most, state))[2]


def in_fewer_lanes(
    update: Callable[[Any, State, Bool[Array, " width"]], State],
    width: int,
    own: Any,
    state: State,
    active: Bool[Array, " lanes"],
) -> State:
    """`update(own, state, active)` in the first `width` active lanes, at the cost of so many."""
    slot = jnp.cumsum(active, dtype=np.int32) - 1
    active &= slot < width
    holds = active & (slot == np.arange(width, dtype=np.int32)[:, None])
    lane = jnp.where(holds, np.arange(len(active), dtype=np.int32), 0).max(axis=1)

    def columns(places: Array, array: Array) -> Array:
        return array.at[..., places].get(mode="promise_in_bounds", wrap_negative_indices=False)

    few = jax.tree.map(lambda array: stored(columns(stored(lane), array)), (own, state))
    updated, slot = update(few[0], few[1], holds.any(axis=1)), stored(jnp.clip(slot, 0, width - 1))

    def put_back(old: Array, before: Array, after: Array) -> Array:
        if after is before:
            return old
        return without_masked_stores(jnp.where(active, columns(slot, stored(after)), old))

    return jax.tree.map(put_back, state, few[1], updated)


def write_at(vector: Array, places: Array, entries: Array, adds: bool) -> Array:
    """`vector.at[places].add(entries)`, or `.set`, as a loop that can be in a native function."""

    def write(vector: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        start = [entry[0].astype(np.uint32)]
        new = lax.dynamic_slice(vector, start, [1]) + entry[1] if adds else entry[1][None]
        return lax.dynamic_update_slice(vector, new, start), None

    return lax.scan(write, vector, (places.ravel(), entries.ravel()))[0]


@jax.custom_batching.custom_vmap
def weighted_rows(table: Array, rows: Array, weights: Array) -> Array:
    """`weights @ table[rows]`, for a few long rows of a table that lanes share."""
    return _sum_of_rows(table, rows, weights)


@weighted_rows.def_vmap
def _weighted_rows_by_lane(_: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    """Summed with lanes first, as the table lies, so that only the sums are transposed."""
    return stored(jax.vmap(_sum_of_rows, [0 if b else None for b in batched])(*arguments)), True


def _sum_of_rows(table: Array, rows: Array, weights: Array) -> Array:
    return reduce(jnp.add, (w * rows_of(table, row) for row, w in zip(rows, weights, strict=True)))


@cache
def compiler_options(hurry: bool = False) -> dict[str, Any]:
    """For programs that are ours alone. XLA stops at 256-bit vectors, though these kernels wait on
    long chains of arithmetic and gain a fifth from 512 bits. A later XLA may drop the option.

    In a `hurry`, compiling takes a quarter less time, and the program up to a twentieth more."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    options |= {"xla_backend_optimization_level": 1} if hurry else {}
    try:
        jax.jit(lambda x: x).lower(0).compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
