"""What each SBML id stands for, once species are amounts."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from jaxleap.errors import ModelError
from jaxleap.formats.algebra import ONE, ZERO, negated, over, times, total
from jaxleap.formats.derivatives import rate_between_jumps
from jaxleap.formats.draft import names_behind
from jaxleap.formats.faults import Assumption
from jaxleap.formats.sbml.elements import Document, Math, Reference, Species
from jaxleap.formats.sbml.statements import Statements
from jaxleap.model.expressions.tree import (
    Call,
    Expr,
    Number,
    Symbol,
    call,
    draws_in,
    evaluate,
    symbols,
    uses_time,
)
from jaxleap.model.ordering import circle

_NO_AMOUNT = Assumption("It has no initial value, and starts at 0.", "Give it one.")
_NO_SIZE = Assumption("It has no size, which is taken as 1.", "Give it one.")


class Scope:
    """Resolves formulas, and remembers what they read.

    Attributes:
        used: The ids that some formula reads.
        frozen: The values that the network's structure rests on. They can't stay parameters,
            because an override would not reach that structure.
        random_rules: The rules that hold a draw and are read, as they are written out.
    """

    def __init__(self, document: Document, statements: Statements) -> None:
        self.document, self.statements = document, statements
        self.used: set[str] = set()
        self.frozen: dict[str, float] = {}
        self.random_rules: dict[str, Expr] = {}
        self._compartments = {c.id: c for c in document.compartments}
        self._rules_draw = bool(draws_in(*statements.rules.values()))
        self._meanings: dict[str, Expr] = {}
        self._resolving: list[str] = []
        self._freezing: list[str] = []

    def resolve(self, expression: Expr) -> Expr:
        """With concentrations, rates and the rules for parameters written out."""
        return self._resolved(expression, {})

    def _resolved(self, node: Expr, done: dict[int, Expr]) -> Expr:
        if not isinstance(node, Call):
            return self._meaning(node.name) if isinstance(node, Symbol) else node
        if node.op == "rateOf":
            if not isinstance(node.args[0], Symbol):
                raise ModelError("rateOf takes the id of one variable. Correct the formula.")
            return self.rate_of(node.args[0].name)
        if id(node) not in done:
            done[id(node)] = Call(node.op, tuple(self._resolved(arg, done) for arg in node.args))
        return done[id(node)]

    def rate_of(self, name: str) -> Expr:
        """SBML's `rateOf`. Reactions count at their mean rates."""
        name = self.statements.concentrations.get(name, name)
        with _visiting(f"rateOf({name})", self._resolving):
            if name in self.statements.rate_rules:
                return self.resolve(self.statements.rate_rules[name])
            if name in self.statements.rules or name in self.statements.laws:
                raise ModelError(
                    f"{name!r} is set by a formula, so it has no rateOf. Write it out."
                )
            if name not in self.statements.species:
                return ZERO
            lost = self._dilution(name)
            gain = total([self._gain_by_reactions(name), ZERO if lost == ZERO else negated(lost)])
            return over(gain, self.size_behind(name))

    def rate_of_amount(self, species: str) -> Expr:
        """For a species that has a rate rule."""
        stated = times(self.rate_of(species), self.size_behind(species))
        return total([stated, self._dilution(species)])

    def _dilution(self, species: str) -> Expr:
        """The amount that it takes to keep up a concentration as the compartment grows."""
        size = self.size_behind(species)
        growth = rate_between_jumps(size, self._rate_of_variable)
        return ZERO if growth == ZERO else times(self._meaning(species), growth)

    def _rate_of_variable(self, name: str) -> Expr:
        """For a name in a resolved formula, where a species stands for its amount."""
        if name not in self.statements.species:
            return self.rate_of(name)
        if name in self.statements.rules:
            amount = self.assigned(name, self.statements.rules[name])
            with _visiting(f"rateOf({name})", self._resolving):
                return rate_between_jumps(amount, self._rate_of_variable)
        is_continuous = name in self.statements.rate_rules
        return self.rate_of_amount(name) if is_continuous else self._gain_by_reactions(name)

    def _gain_by_reactions(self, name: str) -> Expr:
        species, terms = self.statements.species[name], []
        if species.is_boundary:
            return ZERO
        for reaction in self.document.reactions:
            for sign, side in ((-1.0, reaction.reactants), (1.0, reaction.products)):
                moved = [self.stoichiometry(r) for r in side if r.species == name]
                terms += [times(Number(sign), n, self._meaning(reaction.id)) for n in moved]
        return times(self.conversion_factor(species), total(terms))

    def stoichiometry(self, reference: Reference) -> Expr:
        stated = reference.stoichiometry
        if stated.id:
            return self._meaning(stated.id)
        if reference.math is not None:
            return self.read(reference.math)
        return ONE if math.isnan(stated.value) else Number(stated.value)

    def conversion_factor(self, species: Species) -> Expr:
        if not species.conversion_factor:
            return ONE
        self.statements.check_target(species.conversion_factor)
        return self._meaning(species.conversion_factor)

    def read(self, formula: Math) -> Expr:
        return self.resolve(self.statements.read(formula))

    def assigned(self, name: str, value: Expr, by_event: bool = False) -> Expr:
        """What assigning `value` gives `name`: for a species, an amount."""
        value = self.resolve(value)
        if name not in self.statements.species or value == ZERO:
            return value
        size = self.size_behind(name)
        if by_event and (uses_time(size) or any(map(self._changes, symbols(size)))):
            # The concentration may date from the trigger, but fills the compartment as it is now.
            size = call("at_execution", size)
        return times(value, size)

    def size_behind(self, species: str) -> Expr:
        """The amount of a species when its id has the value 1."""
        if self.statements.species[species].is_amount:
            return ONE
        return self._size_around(species)

    def initial(self, name: str) -> Expr:
        """NaN for a parameter that has no value."""
        if name in self.statements.initial:
            return self.assigned(name, self.statements.initial[name])
        species = self.statements.species.get(name)
        if species is None:
            if name in self._compartments and math.isnan(self.statements.numbers[name]):
                self.statements.assumed.add(self.statements.labels[name], _NO_SIZE)
                return ONE
            return Number(self.statements.numbers[name])
        if species.amount is not None:
            return Number(species.amount)
        if species.concentration is not None:
            concentration = Number(species.concentration)
            return ZERO if concentration == ZERO else times(concentration, self._size_around(name))
        self.statements.assumed.add(self.statements.labels[name], _NO_AMOUNT)
        return ZERO

    def is_fixed(self, expression: Expr) -> bool:
        """Whether a resolved expression reads only constants, and those only other constants."""
        seen, pending = set(), [expression]
        while pending:
            formula = pending.pop()
            names = [name for name in symbols(formula) if name not in seen]
            if uses_time(formula) or draws_in(formula) or any(map(self._changes, names)):
                return False
            seen.update(names)
            pending += map(self.initial, names)
        return True

    def is_random(self, expression: Expr) -> bool:
        """Whether a resolved expression holds a draw, or reads a parameter that starts as one."""
        stated = self.statements.initial
        behind = names_behind([expression], stated).difference(self.statements.species)
        return bool(draws_in(expression, *(stated[name] for name in behind if name in stated)))

    def is_zero(self, expression: Expr) -> bool:
        """Whether it is always 0. If so, it is frozen."""
        before = dict(self.frozen)
        if self.is_fixed(expression) and self.freeze(expression, "It") == 0:
            return True
        self.frozen = before
        return False

    def freeze(self, expression: Expr, what: str) -> float:
        """The value of a resolved expression that must never change."""
        if not self.is_fixed(expression):
            raise ModelError(
                f"{what} can change during a run, which is not supported. Fix its value."
            )
        for name in symbols(expression):
            if name not in self.frozen:
                if self.statements.is_unset(name) and name not in self._compartments:
                    raise ModelError(f"{name!r} has no initial value. Give it one.")
                with _visiting(name, self._freezing):
                    self.frozen[name] = self.freeze(self.initial(name), what)
        return float(evaluate(expression, self.frozen))

    def _changes(self, name: str) -> bool:
        stated = self.statements.species, self.statements.rate_rules, self.statements.set_by_events
        return any(name in names for names in stated)

    def _size_around(self, species: str) -> Expr:
        name = self.statements.species[species].compartment
        if name not in self._compartments:
            raise ModelError(f"The compartment {name!r} is not defined. Add it.")
        # In Level 2 a point has no size. In Level 3 it may, like any other compartment.
        has_size = self.document.level > 2 and not self.statements.is_unset(name)
        return ONE if self._compartments[name].is_point and not has_size else self._meaning(name)

    def _meaning(self, name: str) -> Expr:
        if name not in self._meanings:
            with _visiting(name, self._resolving):
                self._meanings[name] = self._work_out(name)
            self.used.add(name)
        return self._meanings[name]

    def _work_out(self, name: str) -> Expr:
        formula = self.statements.rules.get(name) or self.statements.laws.get(name)
        if formula is not None and self._holds_draw(formula):
            self.random_rules[name] = self.resolve(formula)
            return self.random_rules[name]
        if name in self.statements.species:
            return over(Symbol(name), self.size_behind(name))
        return Symbol(name) if formula is None else self.resolve(formula)

    def _holds_draw(self, formula: Expr) -> bool:
        rules = self.statements.rules
        if not self._rules_draw:
            return False
        behind = names_behind([formula], rules) & rules.keys()
        return bool(draws_in(formula, *(rules[name] for name in behind)))


@contextmanager
def _visiting(name: str, path: list[str]) -> Iterator[None]:
    if name in path:
        raise circle([*path[path.index(name) :], name])
    path.append(name)
    try:
        yield
    finally:
        path.pop()
