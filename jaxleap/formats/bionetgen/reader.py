"""Read a `.net` file's parameters, functions, species, groups and reactions."""

import re
from collections import Counter

from jaxleap.errors import ModelError
from jaxleap.formats.algebra import times, total
from jaxleap.formats.bionetgen.blocks import Line, read_blocks
from jaxleap.formats.bionetgen.formulas import Formulas
from jaxleap.formats.bionetgen.laws import read_law
from jaxleap.formats.draft import Draft, Step
from jaxleap.formats.faults import Faults
from jaxleap.model.expressions.tree import (
    MAX_SIZE,
    Expr,
    Number,
    Symbol,
    substitute,
    symbols,
    too_large,
    uses_time,
)
from jaxleap.model.ordering import in_dependency_order

_NAME = r"([A-Za-z_]\w*)"
_INDICES = r"([0-9]{1,9}(?:,[0-9]{1,9})*)"
# Each block's line, and an example of one.
_FORMS = {
    "parameters": (re.compile(rf"(?:[0-9]+ )?{_NAME}(?: ?= ?| )(.+)"), "1 k 0.5"),
    "functions": (re.compile(rf"(?:[0-9]+ )?{_NAME}(?:\(\))?(?: ?= ?| )(.+)"), "1 f() k*Atot"),
    "groups": (re.compile(rf"(?:[0-9]+ )?{_NAME}(?: |$)(.*)"), "1 Atot 1,2*3"),
    "species": (re.compile(r"([0-9]{1,9}) (\S+) (.+)"), "1 A(b) 100"),
    "reactions": (re.compile(rf"([0-9]+) {_INDICES} {_INDICES} (.+)"), "1 1,2 3 k"),
}
_MEMBER = re.compile(r"(?:([0-9]+\.?[0-9]*)\*)?([0-9]{1,9})")
_BETWEEN_TERMS = "+-*/^,<>"

Rows = list[tuple[Line, tuple[str, ...]]]


def read_net(text: str) -> Draft:
    rows = {name: _rows(name, lines) for name, lines in read_blocks(text).items()}
    return _Reader(rows).draft()


def _rows(block: str, lines: list[Line]) -> Rows:
    form, example = _FORMS[block]
    rows = []
    for line in lines:
        if sum(map(line.text.count, _BETWEEN_TERMS)) > MAX_SIZE:
            raise ModelError(f"In {line.place}: {too_large()}")
        match = form.fullmatch(line.text)
        if match is None:
            raise ModelError(
                f"Can't read {line.text!r:.80} at {line.place}. In the {block} block, write "
                f"lines like {example!r}."
            )
        rows.append((line, match.groups()))
    return rows


class _Reader:
    def __init__(self, rows: dict[str, Rows]) -> None:
        self.rows = rows
        self.faults = Faults()
        self.names: set[str] = set()
        for line, (name, _) in rows["parameters"] + rows["groups"] + rows["functions"]:
            self.declare(name, line)
        self.formulas = Formulas(frozenset(self.names))
        self.by_index: dict[int, str] = {}
        self.fixed: set[str] = set()

    def draft(self) -> Draft:
        params = self.definitions("parameters")
        self.check_constant(params)
        species, groups, functions = self.species(), self.groups(), self.definitions("functions")
        # Written out in the laws, these show which are mass action after all.
        written_out = dict(groups)
        for name in in_dependency_order(functions):
            written_out[name] = substitute(functions[name], written_out)
        steps = self.steps(written_out)
        self.faults.raise_if_any()
        return Draft(species, params, groups | functions, frozenset(groups), steps)

    def declare(self, name: str, line: Line) -> None:
        if name in self.names:
            self.faults.add(line.place, f"{name!r} is defined twice. Rename one.")
        self.names.add(name)

    def definitions(self, block: str) -> dict[str, Expr]:
        found = {}
        for line, (name, text) in self.rows[block]:
            with self.faults.about(f"{name!r} ({line.place})"):
                found[name] = self.formulas.read(text)
        return found

    def check_constant(self, params: dict[str, Expr]) -> None:
        varying = {name for _, (name, _) in self.rows["groups"] + self.rows["functions"]}
        for name, value in params.items():
            if uses_time(value) or varying.intersection(symbols(value)):
                reason = "A parameter reads only other parameters. Move it to the functions block."
                self.faults.add(f"parameter {name!r}", reason)

    def species(self) -> dict[str, Expr]:
        amounts = {}
        for line, (index, pattern, amount) in self.rows["species"]:
            name = pattern.replace("$", "")
            if name in self.names and "(" not in name:
                name += "()"  # The same pattern, told apart from the group that has its name.
            self.declare(name, line)
            if self.by_index.setdefault(int(index), name) != name or int(index) == 0:
                self.faults.add(line.place, "Give each species its own number, from 1 up.")
            if "$" in pattern:
                self.fixed.add(name)
            with self.faults.about(f"species {name!r} ({line.place})"):
                amounts[name] = self.formulas.read(amount)
        return amounts

    def groups(self) -> dict[str, Expr]:
        found = {}
        for line, (name, members) in self.rows["groups"]:
            with self.faults.about(f"group {name!r} ({line.place})"):
                found[name] = total(map(self.member, members.split(",") if members else ()))
        return found

    def member(self, text: str) -> Expr:
        match = _MEMBER.fullmatch(text.strip())
        if match is None:
            raise ModelError(f"Can't read {text!r:.80}. List species by number, as in '1,2*3'.")
        return times(Number(float(match[1] or 1)), Symbol(self.species_at(match[2])))

    def steps(self, written_out: dict[str, Expr]) -> list[Step]:
        steps = []
        for line, (index, left, right, rate) in self.rows["reactions"]:
            with self.faults.about(f"reaction {index} ({line.place})"):
                reactants, products = self.side(left), self.side(right)
                law, picks = read_law(rate, reactants, self.formulas.read)
                sides = self.changing(reactants), self.changing(products)
                steps.append(Step(f"R{index}", *sides, substitute(law, written_out), picks=picks))
        return steps

    def side(self, indices: str) -> list[str]:
        return [self.species_at(index) for index in indices.split(",") if int(index)]

    def changing(self, side: list[str]) -> Counter[str]:
        return Counter(name for name in side if name not in self.fixed)

    def species_at(self, index: str) -> str:
        if int(index) not in self.by_index:
            raise ModelError(f"There is no species {index}. Add it to the species block.")
        return self.by_index[int(index)]
