"""An SBML reaction's stoichiometry and law."""

from collections import defaultdict
from collections.abc import Iterable

from jaxleap.errors import ModelError, suggestion
from jaxleap.formats.algebra import ONE, times
from jaxleap.formats.amounts import is_whole
from jaxleap.formats.draft import Direction, Step
from jaxleap.formats.sbml.elements import Reaction, Reference, Species
from jaxleap.formats.sbml.scope import Scope
from jaxleap.model.expressions.tree import Expr

MAX_STOICHIOMETRY = 10**9
Side = dict[str, float]


def read_reaction(reaction: Reaction, scope: Scope) -> Step:
    products = reaction.products
    bursts = [
        r
        for r in products
        if _is_changed(r.species, scope) and scope.is_random(scope.stoichiometry(r))
    ]
    yields = tuple((r.species, _burst_size(r, scope)) for r in bursts)
    left = _side(reaction.reactants, scope)
    right = _side([r for r in products if not any(r is burst for burst in bursts)], scope)
    on_law, multiples = _conversion(left, right, scope)
    taken, given = _converted(left, multiples), _converted(right, multiples)
    for name in multiples:
        # A negative stoichiometry belongs on the other side.
        shift = min(0, taken.setdefault(name, 0), given.setdefault(name, 0))
        taken[name] -= shift
        given[name] -= shift
    law = times(on_law, scope.resolve(scope.statements.laws[reaction.id]))
    direction = Direction.REVERSIBLE if reaction.is_reversible else Direction.IRREVERSIBLE
    boundary = (
        [r.species for r in reaction.reactants if r.species not in left],
        [r.species for r in products if r.species not in {*right, *dict(yields)}],
    )
    if yields and on_law != ONE:
        raise ModelError("A random stoichiometry can't have a conversion factor. Remove that.")
    return Step(reaction.id, taken, given, law, direction, boundary=boundary, yields=yields)


def _burst_size(reference: Reference, scope: Scope) -> Expr:
    factor = scope.conversion_factor(scope.statements.species[reference.species])
    return times(factor, scope.stoichiometry(reference))


def _side(references: Iterable[Reference], scope: Scope) -> Side:
    side: Side = defaultdict(float)
    for reference in references:
        if _is_changed(reference.species, scope):
            what = f"The stoichiometry of {reference.species!r}"
            side[reference.species] += scope.freeze(scope.stoichiometry(reference), what)
    return side


def _is_changed(name: str, scope: Scope) -> bool:
    known = scope.statements.species
    if name not in known:
        raise ModelError(f"Unknown species {name!r}. {suggestion(name, known)}")
    if known[name].is_boundary:
        return False
    if name in scope.statements.rules or name in scope.statements.rate_rules:
        raise ModelError(f"A rule sets {name!r}, so no reaction can. Make it a boundary species.")
    return True


def _conversion(left: Side, right: Side, scope: Scope) -> tuple[Expr, Side]:
    """Conversion factors, as one on the law and one on each species' stoichiometry.

    A factor that only changes the unit multiplies the law, so a firing still moves single
    molecules. Any other says how many molecules a firing moves.
    """
    species = {name: scope.statements.species[name] for name in [*left, *right]}
    factors = {name: scope.conversion_factor(one) for name, one in species.items()}
    shared = next(iter(factors.values())) if len(set(factors.values())) == 1 else None
    on_law = (shared or ONE, dict.fromkeys(species, 1.0))
    if shared == ONE or (shared and _changes_unit(scope.document.extent_unit, species.values())):
        return on_law
    multiples = {name: scope.freeze(f, "A conversion factor") for name, f in factors.items()}
    moved = [n * multiples[name] for side in (left, right) for name, n in side.items()]
    return on_law if shared and not all(map(_is_stoichiometry, moved)) else (ONE, multiples)


def _changes_unit(extent: float | None, species: Iterable[Species]) -> bool:
    return bool(extent) and all(one.unit not in (None, extent) for one in species)


def _is_stoichiometry(value: float) -> bool:
    return is_whole(value) and abs(value) <= MAX_STOICHIOMETRY


def _converted(side: Side, multiples: Side) -> Side:
    moved = {name: n * multiples[name] for name, n in side.items()}
    for name, n in moved.items():
        if not abs(n) <= MAX_STOICHIOMETRY:
            converted = "" if multiples[name] == 1 else ", with its conversion factor,"
            raise ModelError(
                f"The stoichiometry of {name!r}{converted} is {n:.15g}, but a firing moves up to "
                "1e9 molecules. State the reaction in another unit."
            )
    return {name: round(n) if is_whole(n) else n for name, n in moved.items()}
