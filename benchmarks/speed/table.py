"""The table in docs/performance.md."""

import re
from typing import NamedTuple

from benchmarks.isolation import ROOT, Failure
from benchmarks.report import duration, figures

PAGE = ROOT / "docs" / "performance.md"


class Row(NamedTuple):
    """A time of jaxleap's, and another to compare it with."""

    work: str
    time: str
    beside: str = ""
    ratio: str = ""

    def __str__(self):
        return f"| {self.work} | {self.time} | {self.beside} | {self.ratio} |"


def compared(work, ours, name, theirs):
    """The row, or a `Failure` if either time is one."""
    for side, found in {"jaxleap": ours, name: theirs}.items():
        if isinstance(found, Failure):
            return Failure(f"{work}: {side}: {found.reason}")
    ratio = f"{figures(theirs / ours)} times as fast"
    if ours > theirs:
        ratio = f"{figures(ours / theirs)} times as long"
    return Row(work, duration(ours), f"{name}, {duration(theirs)}", ratio)


def write_row(row):
    """Replaces the row for the same work, or adds it to the end of the table."""
    lines = PAGE.read_text(encoding="utf-8").splitlines()
    table = [i for i, line in enumerate(lines) if line.startswith("|")]
    same = [i for i in table if lines[i].startswith(f"| {row.work} |")]
    if same:
        lines[same[0]] = str(row)
    else:
        lines.insert(table[-1] + 1, str(row))
    PAGE.write_text("\n".join(lines) + "\n", encoding="utf-8")


def write_machine(description):
    text = PAGE.read_text(encoding="utf-8")
    text = re.sub(r"(?m)^Measured on .*$", lambda _: f"Measured on {description}", text)
    PAGE.write_text(text, encoding="utf-8")
