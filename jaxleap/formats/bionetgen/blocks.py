"""Cut a `.net` file into its `begin ... end` blocks."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxleap.errors import ModelError

_NETWORK = ("parameters", "functions", "species", "reactions", "groups")
# The rules that a network came from. BioNetGen has worked them into the blocks above.
_SOURCE = (
    "molecule types",
    "seed species",
    "compartments",
    "observables",
    "reaction rules",
    "reactions text",
    "energy patterns",
    "population types",
    "population maps",
)
_BEGIN = re.compile(r"^[ \t]*begin[ \t]+[a-z][a-z_ \t]*(#.*)?$", re.MULTILINE | re.IGNORECASE)
_SETTING = re.compile(r"(substanceUnits|version|setOption|setModelName)\s*\(.*|(begin|end) model")


class Line(NamedTuple):
    number: int
    text: str

    @property
    def place(self) -> str:
        return f"line {self.number}"


def is_bionetgen(text: str) -> bool:
    outside_notes = re.sub(r"(?s)/\*.*?(\*/|\Z)|```.*?(```|\Z)", "", text)  # Antimony's.
    return _BEGIN.search(outside_notes) is not None


def read_blocks(text: str) -> dict[str, list[Line]]:
    """The lines of each block that defines the network, without comments."""
    blocks: dict[str, list[Line]] = {}
    lines = _lines(text)
    last = text.rstrip().count("\n") + 1
    strays = []
    for line in lines:
        name = _marker(line, "begin")
        if name in _NETWORK + _SOURCE:
            blocks.setdefault(name, []).extend(_body(lines, name, last))
        elif not _SETTING.fullmatch(line.text):
            strays.append(line)
    if "reactions" not in blocks and ("reaction rules" in blocks or "seed species" in blocks):
        raise ModelError(
            "This is a BNGL model, which has rules but no network. Run BioNetGen on it with the "
            "action generate_network(), and load the .net file that it writes."
        )
    if "reactions" not in blocks:
        raise ModelError(
            f"The file ends at line {last} with no reactions block. If it is cut short, get it "
            "again. If it is BNGL, run BioNetGen's generate_network() and load the .net file."
        )
    if strays:
        raise ModelError(
            f"Can't read {strays[0].text!r:.80} at {strays[0].place}. A .net file has only the "
            f"blocks {', '.join(_NETWORK)}. Remove the line, or generate the file again."
        )
    return {name: blocks.get(name, []) for name in _NETWORK}


def _body(lines: Iterator[Line], name: str, last: int) -> Iterator[Line]:
    for line in lines:
        if _marker(line, "end") == name:
            return
        if _marker(line, "begin") in _NETWORK + _SOURCE:
            last = line.number
            break
        yield line
    raise ModelError(
        f"The {name} block breaks off at line {last}, with no 'end {name}'. The file may be cut "
        "short: get it again."
    )


def _marker(line: Line, keyword: str) -> str | None:
    """The block that a line begins or ends."""
    first, _, name = line.text.lower().partition(" ")
    return name.replace("_", " ") if first == keyword else None


def _lines(text: str) -> Iterator[Line]:
    carried: list[str] = []
    for number, raw in enumerate(text.split("\n"), start=1):
        content = raw.partition("#")[0].rstrip()
        carried.append(content.removesuffix("\\"))
        if not content.endswith("\\"):
            if words := "".join(carried).split():
                yield Line(number, " ".join(words))
            carried = []
