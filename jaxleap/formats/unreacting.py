"""Amounts that no reaction changes, such as a ligand that is held at a fixed concentration.

They need not be whole. One that rounding would change becomes a continuous variable whose rate of
change is 0, which is a parameter that is saved with the results.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxleap.formats.algebra import ZERO, over
from jaxleap.formats.amounts import Scale, is_whole
from jaxleap.formats.draft import Draft, drawn_names, is_constant
from jaxleap.formats.probe import Probe
from jaxleap.model.expressions.tree import Expr, Number, Symbol, evaluate, substitute, symbols
from jaxleap.model.values import MAX_COUNT, is_count

# A scale may round an amount by this share, which is far less than a simulation's own error.
MAX_ROUNDING = 1e-4


def with_unrounded_amounts(draft: Draft, scale: Scale) -> Draft:
    real = {
        name: draft.species[name]
        for name in draft.unreacting
        if not _stays_a_count(draft.start[name], scale)
        or not all(_assigns_a_count(draft, value, scale) for value in _assigned(draft, name))
    }
    if not real:
        return draft
    # A concentration has no first molecule that a second reactant must leave out.
    steps = [
        replace(step, picks=tuple((name, 0 if name in real else m) for name, m in step.picks))
        for step in draft.steps
    ]
    unrounded = replace(
        draft,
        species={name: amount for name, amount in draft.species.items() if name not in real},
        params=draft.params | real,
        totals=draft.totals.union(real),
        odes=draft.odes | dict.fromkeys(real, ZERO),
        steps=steps,
    )
    return with_unrounded_amounts(unrounded, scale)  # An event may copy these to other species.


def _assigned(draft: Draft, name: str) -> list[Expr]:
    return [v for event in draft.events for target, v in event.assignments if target == name]


def _stays_a_count(amount: float, scale: Scale) -> bool:
    """An amount that is negative or not finite does, and is then judged as any other count."""
    count = amount * scale.molecules
    if not 0 < count < np.inf or is_whole(count):
        return True
    return scale.rounds and count <= MAX_COUNT and abs(count - round(count)) <= MAX_ROUNDING * count


def _assigns_a_count(draft: Draft, value: Expr, scale: Scale) -> bool:
    """It is tried with the parameters that it reads as they start, and as each event sets them."""
    value = _written_out(value, draft.observables)
    if is_constant(draft, value):
        return _stays_a_count(float(evaluate(value, draft.start)), scale)
    if {*draft.odes, *drawn_names(draft)}.intersection(symbols(value)) & draft.params.keys():
        return False
    read = [name for name in symbols(value) if name in draft.params]
    later = [substitute(value, {name: new}) for name in read for new in _assigned(draft, name)]
    return all(_gives_counts(draft, formula, scale) for formula in [value, *later])


def _gives_counts(draft: Draft, value: Expr, scale: Scale) -> bool:
    value, unit = _written_out(value, draft.observables), Number(scale.molecules)
    amounts = {name: over(Symbol(name), unit) for name in symbols(value) if name in draft.species}
    probe = Probe({name: draft.start[name] for name in draft.params})
    counts = abs(probe.values(substitute(value, amounts), {}) * scale.molecules)
    counts = counts[counts < 0.5 / MAX_ROUNDING]  # No rounding of a larger one matters.
    is_near = scale.rounds & (abs(counts - counts.round()) <= MAX_ROUNDING * counts)
    return bool((is_count(counts) | is_near).all())


def _written_out(value: Expr, observables: Mapping[str, Expr]) -> Expr:
    while not observables.keys().isdisjoint(symbols(value)):
        value = substitute(value, observables)
    return value
