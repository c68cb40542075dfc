"""Catching probable slips, since any new name is a new species, or in a subscript a variable."""

import difflib
import re
from collections.abc import Collection

from jaxleap.errors import ModelError, suggestion
from jaxleap.model.network import Network

# These are variables, however close they are to a label.
_USUAL_VARIABLES = ("age", "src", "dst")


def check_spelling(network: Network, declared: Collection[str], used: Collection[str]) -> None:
    """`declared` are the species in `initial`, and `used` the names that the model mentions."""
    unset = [name for name in network.species if name not in declared]
    consumed = {name for channel in network.channels for name, _ in channel.reactants}
    supplied = {name for channel in network.channels for name, _ in channel.products}
    supplied.update(name for channel in network.channels for name, _ in channel.yields)
    supplied.update(name for event in network.events for name, _ in event.assignments)
    for name in declared:
        if name not in used and (consumed.intersection(unset) or _lookalikes(name, unset, 0.5)):
            raise ModelError(
                f"{name!r} is in `initial`, but nothing in the model uses it. "
                f"{suggestion(name, unset)} To keep it, give every species an initial count."
            )
    for name in unset:
        # Members of a family, such as Gene1 and Gene2, are meant to look alike.
        others = [other for other in network.species if _stem(other) != _stem(name)]
        if name not in supplied and (alike := _lookalikes(name, others, 0.8)):
            raise ModelError(
                f"{name!r} is a reactant, but starts at 0 and is never made. "
                f"{suggestion(name, alike)} If it is right, put it in `initial`."
            )


def _stem(name: str) -> str:
    return re.sub(r"\d", "", name)


def _lookalikes(name: str, others: list[str], likeness: float) -> list[str]:
    matcher = difflib.SequenceMatcher
    return [o for o in others if matcher(None, name.lower(), o.lower()).ratio() >= likeness]


def misspells(word: str, label: str, *, is_lone: bool = False) -> bool:
    """Whether a variable is plainly meant as `label`. A lone one, which ties nothing together,
    needs less likeness. One letter never does, nor does the stem of a numbered label."""
    word, label = word.lower(), label.lower()
    if len(word) == 1 or word == label:
        return len(word) > 1
    if word in _USUAL_VARIABLES or re.fullmatch(rf"{re.escape(word)}[\W\d_]+", label):
        return False
    if is_lone and (set(word) == set(label) or label.startswith(word)):
        return True
    if len(word) == 2:
        return word.isalpha() and bool(_lookalikes(word, [label], 0.75))
    return _is_one_slip(word, label) or bool(_lookalikes(word, [label], 0.75))


def _is_one_slip(word: str, label: str) -> bool:
    """Whether one letter is wrong, or two neighbours are swapped."""
    if len(word) != len(label):
        return False
    wrong = [i for i in range(len(word)) if word[i] != label[i]]
    return len(wrong) == 1 or (wrong[-1] - wrong[0] == 1 and sorted(word) == sorted(label))
