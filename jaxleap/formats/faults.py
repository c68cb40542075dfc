"""Gather what is wrong with a file, and what was assumed in reading it, to report it at once."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from jaxleap.errors import ModelError
from jaxleap.page import counted

MAX_NAMED = 4
MAX_KINDS = 6
MAX_SUMMARY = 300  # Characters. The first assumption is told however long it is.

_PARTICULARS = re.compile(r"'[^']*'|[-+]?\d[\d.e+-]*")


def listed(names: Sequence[str]) -> str:
    """The first few, and a count of the rest."""
    if len(names) <= MAX_NAMED:
        return ", ".join(names)
    return f"{', '.join(names[: MAX_NAMED - 1])} and {len(names) - MAX_NAMED + 1:,} more"


class Faults:
    def __init__(self) -> None:
        self._found: dict[tuple[str, str], None] = {}

    def add(self, element: str, reason: str) -> None:
        self._found[element, reason] = None

    @contextmanager
    def about(self, element: str) -> Iterator[None]:
        """Record a `ModelError` from the block against `element`, and carry on after it."""
        try:
            yield
        except ModelError as error:
            self.add(element, str(error))

    def raise_if_any(self) -> None:
        kinds: dict[str, list[tuple[str, str]]] = {}
        for element, reason in self._found:
            kind = _PARTICULARS.sub("", reason.partition(". ")[0])
            kinds.setdefault(kind, []).append((element, reason))
        groups = list(kinds.values())
        parts = [_described(group) for group in groups[:MAX_KINDS]]
        if rest := sum(map(len, groups[MAX_KINDS:])):
            parts.append(f"Besides, the file has {counted(rest, 'other fault')}.")
        if parts:
            raise ModelError(" ".join(parts))


def _described(faults: list[tuple[str, str]]) -> str:
    """Faults of one kind, by the reason for the first."""
    reason = faults[0][1]
    alike = list(dict.fromkeys(element for element, why in faults if why != reason))
    first = f"In {listed([element for element, why in faults if why == reason])}: {reason}"
    return f"{first} Likewise in {listed(alike)}." if alike else first


class Assumption(NamedTuple):
    """What loading takes for granted, and how the user can settle it. Each is one sentence."""

    what: str
    remedy: str


class Assumptions:
    """The assumptions made about one file, each with the elements that it concerns."""

    def __init__(self) -> None:
        self._elements: dict[Assumption, dict[str, None]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._elements.values()))

    def add(self, element: str, assumption: Assumption) -> None:
        self._elements.setdefault(assumption, {})[element] = None

    def update(self, other: "Assumptions") -> None:
        for assumption, elements in other._elements.items():
            self._elements.setdefault(assumption, {}).update(elements)

    def summary(self, remedies: bool = False) -> str:
        """The first few assumptions, and a count of the rest. A lone one has its remedy."""
        parts: list[str] = []
        untold = 0
        for assumption, elements in self._elements.items():
            if sum(map(len, parts)) > MAX_SUMMARY:
                untold += len(elements)
                continue
            parts.append(f"In {listed(list(elements))}: {assumption.what}")
            if remedies or len(self._elements) == 1:
                parts.append(assumption.remedy)
        if untold:
            parts.append(f"Besides, it needs {counted(untold, 'other assumption')}.")
        return " ".join(parts)

    def in_full(self) -> list[str]:
        lines = []
        for assumption, elements in self._elements.items():
            lines += [f"{assumption.what} {assumption.remedy}", *(f"  {e}" for e in elements)]
        return lines
