"""Concentrations that follow a rate rule, in a compartment that an assignment rule sizes.

While the size changes smoothly, the concentration follows its rule. When the size jumps, the
amount stays as it is.
"""

from jaxleap.formats.algebra import over
from jaxleap.formats.draft import names_behind
from jaxleap.formats.faults import Faults
from jaxleap.formats.sbml.elements import Document, Species
from jaxleap.formats.sbml.statements import Statements
from jaxleap.model.expressions.tree import (
    STEPWISE,
    Call,
    Expr,
    Number,
    Symbol,
    call,
    nodes,
    uses_time,
)

_JUMPING = (*STEPWISE, "if", "rem", "factorial", "rateOf")


def follow_concentrations(document: Document, statements: Statements, faults: Faults) -> None:
    """Where the size never jumps, make the concentration the variable that is integrated. Any
    other species keeps its amount as the variable, which no jump then disturbs."""
    references = [r for step in document.reactions for r in (*step.reactants, *step.products)]
    reacting = {r.species for r in references}
    reacting -= {species.id for species in document.species if species.is_boundary}
    definitions = _definitions(statements)
    for species in [s for s in document.species if s.id in statements.rate_rules]:
        if species.is_amount or species.compartment not in statements.rules:
            continue
        behind = names_behind([Symbol(species.compartment)], definitions)
        if counts := sorted(behind & reacting):
            faults.add(
                species.label,
                f"It has a rate rule for its concentration, but its compartment's size follows "
                f"{counts[0]!r}, and so jumps at each firing. Write the rule for its amount.",
            )
        elif not _may_jump(behind, definitions, statements):
            _follow_concentration(species, statements)


def _definitions(statements: Statements) -> dict[str, Expr]:
    """What each id's value follows from. A concentration follows its compartment's size."""
    concentrations: dict[str, Expr] = {
        name: call("div", 1, Symbol(species.compartment))
        for name, species in statements.species.items()
        if not species.is_amount
    }
    return concentrations | statements.rules | statements.laws


def _may_jump(names: set[str], definitions: dict[str, Expr], statements: Statements) -> bool:
    def varies(formula: Expr) -> bool:
        read = names_behind([formula], definitions)
        timed = uses_time(formula, *(definitions[name] for name in read & definitions.keys()))
        return timed or not read.isdisjoint(statements.rate_rules)

    parts = nodes(*(definitions[name] for name in names & definitions.keys()))
    steps = [part for part in parts if isinstance(part, Call) and part.op in _JUMPING]
    return not names.isdisjoint(statements.set_by_events) or any(map(varies, steps))


def _follow_concentration(species: Species, statements: Statements) -> None:
    """The concentration of a species `S` becomes a variable, `[S]`, from which a rule gives `S`."""
    name, own = species.id, f"[{species.id}]"
    statements.concentrations[name] = own
    statements.labels[own], statements.numbers[own] = species.label, species.concentration or 0.0
    if name in statements.initial:
        statements.initial[own] = statements.initial.pop(name)
    elif species.amount is not None:
        statements.initial[own] = over(Number(species.amount), Symbol(species.compartment))
    if name in statements.set_by_events:
        statements.set_by_events.add(own)
    statements.rules[name] = Symbol(own)
    statements.rate_rules[own] = statements.rate_rules.pop(name)
