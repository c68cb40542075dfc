"""What an SBML model says about each of its ids, in the file's own terms."""

import math

from jaxleap.errors import ModelError, suggestion
from jaxleap.formats.algebra import ZERO
from jaxleap.formats.faults import Assumption, Assumptions, Faults
from jaxleap.formats.sbml.elements import Assignment, Document, Math, Parameter, Reaction
from jaxleap.formats.sbml.mathml import MathReader
from jaxleap.model.expressions.tree import TIME, Expr, Number, substitute, symbols

# Some tools write these as plain names, without declaring them.
_UNDECLARED: dict[str, Expr] = {**dict.fromkeys(("time", "Time", "t"), TIME), "pi": Number(math.pi)}
_BUILT_IN = Assumption("It is not declared, and is taken as the built-in one.", "Declare it.")
_NO_STOICHIOMETRY = Assumption("A stoichiometry is missing, and is taken as 1.", "State it.")
_NO_LAW = Assumption("It has no kinetic law, and never fires.", "Give it one, or remove it.")


class Statements:
    """A model's declarations and formulas, before any id in them is resolved.

    Attributes:
        labels: How messages name each id.
        species: The species, by id.
        numbers: The stated values of compartments, parameters and stoichiometries. NaN is unset.
        references: The ids in `numbers` that name stoichiometries.
        initial: Initial assignments.
        rules: Assignment rules.
        rate_rules: Rate rules.
        concentrations: For some species with rate rules, the name of their concentration.
        laws: Kinetic laws, by reaction.
        set_by_events: The ids that events assign.
    """

    def __init__(self, document: Document, faults: Faults, assumed: Assumptions) -> None:
        self._faults, self.assumed = faults, assumed
        self._math = MathReader(document.functions)
        self.labels: dict[str, str] = {}
        self.species = {self._declare(s.id, s.label): s for s in document.species}
        self.numbers: dict[str, float] = {}
        self.references: set[str] = set()
        for number in [*document.compartments, *document.parameters]:
            self._add_number(number.id, number)
        for reaction in document.reactions:
            self._declare_reaction(reaction)
        self.initial = self._assignments(document.initial_assignments)
        self.rules = self._assignments(document.assignment_rules)
        self.rate_rules = self._assignments(document.rate_rules)
        for name in self.rules.keys() & self.rate_rules.keys():
            faults.add(self.labels[name], "It has a rate rule and an assignment rule. Keep one.")
        for reaction in document.reactions:
            self._default_stoichiometries(reaction)
        self._has_laws = any(reaction.law is not None for reaction in document.reactions)
        self.laws = {reaction.id: self._law(reaction) for reaction in document.reactions}
        self.set_by_events = {a.target for event in document.events for a in event.assignments}
        self.concentrations: dict[str, str] = {}

    def read(self, formula: Math, renamed: dict[str, str] | None = None) -> Expr:
        expression = self._math.read(formula, renamed)
        for name in symbols(expression):
            if name in _UNDECLARED and name not in self.labels:
                self.assumed.add(f"the name {name!r}", _BUILT_IN)
                expression = substitute(expression, {name: _UNDECLARED[name]})
            elif name not in self.labels:
                raise ModelError(f"Unknown name {name!r}. {suggestion(name, self.labels)}")
        return expression

    def is_unset(self, name: str) -> bool:
        """Whether the file gives a compartment, parameter or stoichiometry no value at all."""
        return (
            math.isnan(self.numbers[name]) and name not in self.initial and name not in self.rules
        )

    def check_target(self, name: str) -> None:
        if name not in self.species and name not in self.numbers:
            hint = suggestion(name, [*self.species, *self.numbers])
            raise ModelError(f"{name!r} is no species, parameter or compartment. {hint}")

    def _declare(self, name: str, label: str) -> str:
        if name in self.labels:
            self._faults.add(label, "Another element has the same id. Rename one.")
        self.labels[name] = label
        return name

    def _add_number(self, name: str, number: Parameter) -> None:
        label = number.label.replace(repr(number.id), repr(name))
        self.numbers[self._declare(name, label)] = number.value

    def _declare_reaction(self, reaction: Reaction) -> None:
        self._declare(reaction.id, reaction.label)
        for name, parameter in _local_parameters(reaction):
            self._add_number(name, parameter)
        for stoichiometry in _stoichiometries(reaction):
            if stoichiometry.id:
                self._add_number(stoichiometry.id, stoichiometry)
                self.references.add(stoichiometry.id)

    def _default_stoichiometries(self, reaction: Reaction) -> None:
        for stoichiometry in _stoichiometries(reaction):
            name = stoichiometry.id
            if self.is_unset(name) if name else math.isnan(stoichiometry.value):
                self.assumed.add(reaction.label, _NO_STOICHIOMETRY)
                if name:
                    self.numbers[name] = 1.0

    def _assignments(self, elements: list[Assignment]) -> dict[str, Expr]:
        found: dict[str, Expr] = {}
        for element in elements:
            with self._faults.about(element.label):
                self.check_target(element.target)
                if element.target in found:
                    raise ModelError("The same id is assigned twice. Remove one assignment.")
                if element.math is not None:
                    found[element.target] = Number(1.0)  # Keeps one fault from causing others.
                    found[element.target] = self.read(element.math)
        return found

    def _law(self, reaction: Reaction) -> Expr:
        with self._faults.about(reaction.label):
            if reaction.law is not None:
                renamed = {local.id: name for name, local in _local_parameters(reaction)}
                return self.read(reaction.law, renamed)
            if not self._has_laws:
                raise ModelError(
                    "The kinetic law is missing, as in a pathway map or a flux balance model. "
                    "Give each reaction one."
                )
            self.assumed.add(reaction.label, _NO_LAW)
        return ZERO


def _stoichiometries(reaction: Reaction) -> list[Parameter]:
    return [reference.stoichiometry for reference in [*reaction.reactants, *reaction.products]]


def _local_parameters(reaction: Reaction) -> list[tuple[str, Parameter]]:
    """Each under the name `reaction.parameter`, which no SBML id can have."""
    return [(f"{reaction.id}.{parameter.id}", parameter) for parameter in reaction.parameters]
