"""Telling XLA's CPU backend which values to store, in place of computing them again.

XLA recomputes a cheap producer inside every consumer, so that a whole sampler may run once for each
output, and it drops `optimization_barrier` before it fuses. It never duplicates a division. So a
fence divides by a 1 that XLA can't see to be constant. LLVM can, and removes it.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from jaxleap.xla.jaxprs import Operation, Value, dtype_of

Fence = Callable[[Array], Array]

FREE = {"broadcast_in_dim", "reshape", "squeeze", "slice", "pad", "bitcast_convert_type", "iota"}
_COSTLY = {"div", "rem", "sqrt", "rsqrt", "exp", "log", "pow", "tanh", "sin", "cos", "gather"}
_GATHERS = {"gather", "dynamic_slice"}
_OWN_KERNEL = {"dot_general", "scatter", "scatter-add", "scatter-max", "scan", "while", "cond"}
_FROM_C_LIBRARY = {"pow", "log", "sin", "cos"}  # Called for one element at a time.
_MAX_FUSED_PARTS = 8  # XLA stores the parts of a longer concatenation of its own accord.
_STAGE = "jaxleap_stage"
_WORTH_RECOMPUTING = 5  # Operations. Storing and loading a value costs about as much.


def fence(array: Array) -> Array:
    """`array`, computed once however many kernels read it. The division is of integers, because
    XLA reassociates those of floats."""
    return _on_bits(lambda bits: lax.div(bits, _hidden_one(bits)), array)


def stored(array: Array) -> Array:
    """As `fence`, but also if only one kernel reads it.

    XLA would move the division into that kernel, and so work out a gather of gathers anew for each
    term. It doesn't where the kernel also broadcasts part of the result.
    """

    def read_twice(bits: Array) -> Array:
        bits = fence(bits)
        first = lax.reshape(lax.slice(bits, [0] * bits.ndim, [1] * bits.ndim), ())
        return lax.mul(bits, _hidden_one(first))

    return _on_bits(read_twice, array) if array.size else array


def end_of_stage(array: Array) -> Array:
    """`array`, marked to be `stored` on a CPU, which cuts a long chain of operations in two.

    Each of them waits for the last, so a processor is busy only if it has several vectors of
    lanes under way. It can't look that far ahead in a long kernel.
    """
    return checkpoint_name(array, _STAGE)


def _fence_of_state(array: Array) -> Array:
    """For a loop's state. Turning a `fence`'s integers back into floats would be a slow copy."""
    return lax.div(without_masked_stores(array), _hidden_one(_bits(array)).astype(array.dtype))


def without_masked_stores(array: Array) -> Array:
    """`array`, plus a zero of its own sign. LLVM would otherwise update a loop's state in some
    lanes by masked stores, which take dozens of cycles on some of AMD's processors."""
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    bits = _bits(array)
    sign = lax.bitwise_and(bits, bits.dtype.type(1 << (8 * bits.dtype.itemsize - 1)))
    return lax.add(array, lax.bitcast_convert_type(sign, array.dtype))


def _on_bits(change: Fence, array: Array) -> Array:
    if array.dtype == bool:
        return lax.ne(change(lax.convert_element_type(array, np.uint32)), np.uint32(0))
    if not isinstance(array.dtype, np.dtype) or array.dtype.kind not in "fiu":
        return array
    return lax.bitcast_convert_type(change(_bits(array)), array.dtype)


def _bits(array: Array) -> Array:
    return lax.bitcast_convert_type(array, np.dtype(f"uint{8 * array.dtype.itemsize}"))


def _hidden_one(bits: Array) -> Array:
    one = bits.dtype.type(1)
    return lax.bitwise_and(lax.bitwise_or(bits, one), one)


def fences_for(
    operations: list[Operation], outputs: list[Value], varying: set[Value]
) -> dict[Value, Fence]:
    """What to do to each value once it is computed. Those that are `varying` differ by lane."""
    gathers = [operation for operation in operations if operation.name in _GATHERS]
    # A gather that differs by lane is scalar code, and makes the rest of its kernel so.
    indices = varying & {index for gather in gathers for index in gather.inputs[1:]}
    results = {g.outputs[0] for g in gathers if not indices.isdisjoint(g.inputs[1:])}
    costly = _costly_among(_reused_values(operations, outputs), operations)
    fences: dict[Value, Fence] = dict.fromkeys(costly, fence)
    fences |= dict.fromkeys(indices | (costly & (results | _gathered_again(gathers))), stored)
    fences |= dict.fromkeys(varying & _keeping_kernels_scalar(operations), stored)
    for operation in operations:
        value = operation.outputs[0]
        if operation.name == "name" and operation.params["name"] == _STAGE:
            fences[value] = stored
        if operation.name == "select_n" and value in outputs and _gives_floats(operation):
            fences[value] = _fence_of_state if value in fences else without_masked_stores
    return fences


def _keeping_kernels_scalar(operations: list[Operation]) -> set[Value]:
    """The values that would keep LLVM from vectorising the kernel that reads them: what the C
    library gives, and the costly parts of a concatenation, which XLA works out behind branches."""
    joins = (o for o in operations if o.name in ("concatenate", "stack"))
    parts = {part for join in joins if len(join.inputs) <= _MAX_FUSED_PARTS for part in join.inputs}
    called = {o.outputs[0] for o in operations if o.name in _FROM_C_LIBRARY}
    return called | _costly_among(parts, operations)


def _gives_floats(operation: Operation) -> bool:
    return jnp.issubdtype(dtype_of(operation.equation.outvars[0]), jnp.floating)


def _gathered_again(gathers: list[Operation]) -> set[Value]:
    """The values of which more entries are read than they have."""
    read = Counter[Value]()
    for gather in gathers:
        read[gather.inputs[0]] += _size(gather.outputs[0])
    return {value for value, entries in read.items() if entries > _size(value) > 1}


def _costly_among(values: set[Value], operations: list[Operation]) -> set[Value]:
    """Those that cost more to compute than to store."""
    costly = set()
    behind: dict[Value, dict[Operation, int]] = defaultdict(dict)
    for operation in operations:
        if operation.name in _OWN_KERNEL:
            continue
        work = {operation: _cost(operation)}
        for value in operation.inputs:
            # Once the work is worth a fence, more of it changes nothing.
            work |= behind[value] if sum(work.values()) <= _WORTH_RECOMPUTING else {}
        for value in operation.outputs:
            if value in values and sum(work.values()) > _WORTH_RECOMPUTING:
                costly.add(value)
            else:
                behind[value] = work
    return costly


def _cost(operation: Operation) -> int:
    name = operation.name
    if name.startswith("reduce_"):
        return _size(operation.inputs[0]) // max(_size(operation.outputs[0]), 1)
    return 0 if name in FREE else _WORTH_RECOMPUTING + 1 if name in _COSTLY else 1


def _reused_values(operations: list[Operation], outputs: list[Value]) -> set[Value]:
    """The values that several kernels read, or one kernel at several places."""
    readers: dict[Value, set[object]] = defaultdict(set)
    uses = Counter(value for operation in operations for value in operation.inputs)
    for value in outputs:
        readers[value].add(value)
    for operation in reversed(operations):
        name, result = operation.name, operation.outputs[0]
        if name in _COSTLY and uses[result] > 1:  # XLA often stores these of its own accord.
            readers[result].add(result)
        is_stored = name in _OWN_KERNEL or len(operation.outputs) > 1 or len(readers[result]) > 1
        for value in operation.inputs:
            readers[value] |= {operation} if is_stored else readers[result]
            reindexed = name in {"slice", *_GATHERS} or name.startswith("reduce_")
            spread = name not in ("concatenate", "stack", "pad") and _size(value) < _size(result)
            if reindexed or spread:
                readers[value] |= {operation, name}
    return {value for value, kernels in readers.items() if len(kernels) > 1}


def _size(value: Value) -> int:
    return math.prod(value.shape)
