"""Where a parameter acts other than through smooth rates, which is all that a score can see."""

import jax
import numpy as np
from jaxtyping import Array

from jaxleap.ensemble.request import Request
from jaxleap.inference.moving_jumps import INEQUALITIES, ROUNDINGS
from jaxleap.inference.sampling import Parameter
from jaxleap.model.dynamics.kinetics import law_value
from jaxleap.model.expressions.operations import COMPARISONS
from jaxleap.model.expressions.tree import Call, Expr, nodes, symbols
from jaxleap.model.function import FunctionUse
from jaxleap.model.model import Model
from jaxleap.numerics.jaxprs import Operation, Value, flatten

_STEPS = INEQUALITIES | ROUNDINGS
_JUMPS_IN_EXPRESSIONS = {*_STEPS, *COMPARISONS, "trunc", "mod", "factorial"}
# Control flow is not looked into, and so counts as a jump.
_JUMPS_IN_FUNCTIONS = {*_STEPS, "stop_gradient", "while", "cond", "scan"}


def discontinuity(request: Request, parameters: list[Parameter]) -> str | None:
    """Why the likelihood ratio would miss part of the gradient, if it would."""
    network = request.model._written
    laws = [c.rate if c.rate is not None else c.propensity for c in network.channels]
    calls = [c for c in nodes(*(e for e in laws if isinstance(e, Expr))) if isinstance(c, Call)]
    in_events = [e for r in network.events for e in r.expressions]
    later = [e for channel in network.channels for e in channel.later_expressions]
    uses = {
        "a delay or a number of products": symbols(*later),
        "the equation of a continuous variable": [*network.odes, *symbols(*network.odes.values())],
        "a random initial value": symbols(*map(network.definitions.__getitem__, request.drawn)),
        "an event": [*symbols(*in_events), *network.assigned_parameters],
        "a saved observable (save=[...] can leave that out)": symbols(
            *map(request.model._network.observables.__getitem__, request.selection.observables)
        ),
        "a jump in a rate": symbols(*(c for c in calls if c.op in _JUMPS_IN_EXPRESSIONS)),
        "a comparison, rounding or loop of a propensity": _jumps_in_functions(request.model),
    }
    found = [
        f"{k!r} is in {place}" for place, names in uses.items() for k in parameters if k in names
    ]
    return found[0] if found else None


def _jumps_in_functions(model: Model) -> list[str]:
    """The parameters that reach a jump in any propensity that is a function."""
    network = model._written
    channels = [k for k, c in enumerate(network.channels) if isinstance(c.propensity, FunctionUse)]

    def laws(x: Array, values: Array, t: Array) -> list[Array]:
        return [law_value(network, model._functions, k, x, values, t, jax.numpy) for k in channels]

    shapes = (len(network.species),), (len(network.parameters),), ()
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(laws)(*(jax.ShapeDtypeStruct(s, np.float64) for s in shapes))
    graph = flatten(traced)
    return _reaching_jumps(graph.operations, graph.inputs[1], network.parameters)


def _reaching_jumps(
    operations: list[Operation], vector: Value, names: tuple[str, ...]
) -> list[str]:
    """The `names` of the entries of `vector` on which the input of some jump depends."""
    reads, slices = {vector: names}, {vector}
    found: list[str] = []
    for operation in operations:
        read = tuple(dict.fromkeys(n for value in operation.inputs for n in reads.get(value, ())))
        if operation.name == "slice" and operation.inputs[0] in slices:
            read = read[operation.params["start_indices"][0] : operation.params["limit_indices"][0]]
            slices.update(operation.outputs)
        reads.update(dict.fromkeys(operation.outputs, read))
        found += read if _is_jump(operation) else ()
    return found


def _is_jump(operation: Operation) -> bool:
    whole = operation.params.get("new_dtype", operation.params.get("index_dtype"))
    gives_integers = whole is not None and np.issubdtype(whole, np.integer)
    return gives_integers or operation.name in _JUMPS_IN_FUNCTIONS
