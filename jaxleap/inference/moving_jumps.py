"""Finding a jump whose place moves with a weight, which automatic differentiation can't see.

`t > w` has no slope in `w`, but its integral over time has. The same goes for the mean of
`stop_time > w`. An activation such as ELU makes such a comparison too, but doesn't jump there.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxleap.model.values import is_traced
from jaxleap.numerics.jaxprs import Graph, Operation, Value, flatten

INEQUALITIES = {"lt", "le", "gt", "ge"}
ROUNDINGS = {"floor", "ceil", "round", "sign", "rem"}


def weights_that_move_jumps(
    function: Callable[..., PyTree], continuous: PyTree, weights: PyTree, others: PyTree
) -> set[int]:
    """The leaves of `weights`, by number, that set where along `continuous` the function jumps."""
    program = jax.make_jaxpr(function)(continuous, weights, others)
    graph, first = flatten(program), len(jax.tree.leaves(continuous))
    varying = set(graph.inputs[:first])
    reads = {graph.inputs[first + i]: {i} for i in range(len(jax.tree.leaves(weights)))}
    found: set[int] = set()
    for operation in graph.operations:
        read = set[int]().union(*(reads.get(value, ()) for value in operation.inputs))
        reads.update(dict.fromkeys(operation.outputs, read))
        if varying.isdisjoint(operation.inputs):
            continue
        if operation.name in INEQUALITIES:
            # What it decides on is smooth or else found here, so its result is followed no further.
            if read - found and not _is_continuous(graph, program.in_avals, operation):
                found |= read
            continue
        found |= read if operation.name in ROUNDINGS or _truncates(operation) else set()
        varying.update(operation.outputs)
    return found


def _truncates(operation: Operation) -> bool:
    if operation.name != "convert_element_type":
        return False
    source, target = operation.equation.invars[0].aval.dtype, operation.params["new_dtype"]  # type: ignore[attr-defined]
    return jnp.issubdtype(source, np.floating) and jnp.issubdtype(target, np.integer)


def _is_continuous(graph: Graph, arguments: list[Any], comparison: Operation) -> bool:
    """Whether the comparison only chooses between values that are equal where its sides are."""
    (result,) = comparison.outputs
    outcomes, choices = {result}, []
    for operation in graph.operations:
        if not outcomes.isdisjoint(operation.inputs):
            if operation.name == "select_n":
                choices += operation.outputs
            elif operation.name in ("broadcast_in_dim", "not"):
                outcomes.update(operation.outputs)
            else:
                return False
    # One side takes the other's value. Of an absolute value, it is the argument that does.
    side, other = sorted(comparison.inputs, key=lambda v: (v.constant is not None, -len(v.shape)))
    for operation in graph.operations:
        if operation.name == "abs" and side in operation.outputs:
            side = operation.inputs[0]
    level = {side: np.broadcast_to(_evaluated(graph, arguments, {})[other], side.shape)}
    yes, no = (
        _evaluated(graph, arguments, level | {result: np.full(result.shape, outcome)})
        for outcome in (True, False)
    )
    is_returned = not outcomes.isdisjoint(graph.outputs)
    return not is_returned and all(np.allclose(yes[v], no[v], atol=1e-6) for v in choices)


def _evaluated(graph: Graph, arguments: list[Any], forced: dict[Value, Any]) -> dict[Value, Any]:
    """Every value in the graph, from arbitrary inputs that are the same at each call."""
    random = np.random.default_rng(0)

    def arbitrary(like: Any) -> np.ndarray:
        return np.asarray(random.uniform(1, 2, like.shape)).astype(like.dtype)

    known = dict(zip(graph.inputs, map(arbitrary, arguments), strict=True)) | forced
    with jax.ensure_compile_time_eval():
        for operation in graph.operations:
            for value in operation.inputs:
                if value not in known:
                    constant = value.constant
                    known[value] = arbitrary(constant) if is_traced(constant) else constant
            results = operation.results(operation.bind(*map(known.get, operation.inputs)))
            for value, result in zip(operation.outputs, results, strict=True):
                known.setdefault(value, result)
    return known
