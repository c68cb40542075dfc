"""Putting definitions in an order in which they can be worked out."""

import graphlib
from collections.abc import Mapping

from jaxleap.errors import ModelError
from jaxleap.model.expressions.tree import Expr, symbols


def in_dependency_order(definitions: Mapping[str, Expr]) -> list[str]:
    graph = {name: [s for s in symbols(e) if s in definitions] for name, e in definitions.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise circle(error.args[1]) from None


def circle(names: list[str]) -> ModelError:
    return ModelError(f"These definitions form a circle: {' -> '.join(names)}. Make one a number.")
