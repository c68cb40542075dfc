"""Refuse submodels that multiply out to too much, before any library flattens them.

A few lines suffice for that: each model need only hold two copies of the one before.
"""

import graphlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxleap.errors import ModelError

MAX_COPIED = 20_000  # Elements, over all of a file's models.
MAX_LEVELS = 50


class Part(NamedTuple):
    """A model as it is written: the count of its own elements, and the model of each submodel."""

    size: int
    submodels: Sequence[str]


def check_flattened_size(parts: Mapping[str, Part]) -> None:
    sizes: dict[str, int] = {}
    levels: dict[str, int] = {}
    copied = 0
    for name in _innermost_first(parts):
        inside = sum(sizes[submodel] for submodel in parts[name].submodels)
        sizes[name] = 1 + parts[name].size + inside
        levels[name] = max((1 + levels[submodel] for submodel in parts[name].submodels), default=0)
        copied += inside
        if copied > MAX_COPIED or levels[name] > MAX_LEVELS:
            raise ModelError(
                f"The submodels of {name!r:.80} are nested over {MAX_LEVELS} deep, or multiply out "
                f"to over {MAX_COPIED:,} elements. Use fewer copies, or give a flat model."
            )


def _innermost_first(parts: Mapping[str, Part]) -> list[str]:
    graph = {name: part.submodels for name, part in parts.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise ModelError(
            f"The model {error.args[1][0]!r:.80} holds itself as a submodel. Remove that."
        ) from None
