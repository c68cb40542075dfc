"""Counts that are computed from values which a caller's trace has narrowed to float32."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxleap.ensemble.request import Request
from jaxleap.model.expression import Expr, symbols
from jaxleap.model.values import MAX_COUNT, is_traced
from jaxleap.trajectory.job import largest_count


def without_rounded_counts(request: Request) -> Request:
    """The request, with an invalid start for each species that a definition or an event would set
    from a rounded count. That trajectory then fails. Needs x64."""
    network, values = request.model._network, dict(request.values)
    defined = [(n, network.definitions[n]) for n in network.species if n in request.derived]
    for name, definition in defined:
        if _narrow_inputs(request, definition):
            # It is known no better than its inputs: 0.1 * 1000 is whole in float32 alone.
            values[name] = values[name].astype(np.float32)
    assigned = [pair for rule in network.rules for pair in rule.assignments]
    for name, expression in defined + [p for p in assigned if p[0] in network.species_index]:
        for value in _narrow_inputs(request, expression):
            values[name] = _spoilt(values[name], _may_be_rounded_count(value))
    return replace(request, values=values)


def _narrow_inputs(request: Request, expression: Expr) -> list[Any]:
    """The traced floats of under 64 bits that `expression` reads, directly or by definitions."""
    names = symbols(expression)
    for name in names:  # It grows on the way.
        if name in request.derived:
            names += [
                s for s in symbols(request.model._network.definitions[name]) if s not in names
            ]
    traced = [request.values[name] for name in names if is_traced(request.values[name])]
    return [value for value in traced if value.dtype.kind == "f" and value.dtype != np.float64]


def _may_be_rounded_count(value: Any) -> Any:
    # Anything larger, such as Avogadro's number, never was a count.
    size = abs(value.astype(np.float64))
    return (size >= largest_count(value.dtype)) & (size <= float(MAX_COUNT))


def _spoilt(count: Any, condition: Any) -> Any:
    # A float keeps its type, which says how far it can be trusted.
    return jnp.where(condition, -1, count if count.dtype.kind == "f" else count.astype(np.int64))
