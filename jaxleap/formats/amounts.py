"""Decide how many molecules make one unit of a file's amounts."""

import math
import statistics
from collections.abc import Collection, Container
from typing import NamedTuple

from jaxleap.errors import ModelError
from jaxleap.formats.draft import Draft, drawn_names, is_constant, names_behind
from jaxleap.formats.faults import Assumption, Assumptions, Faults
from jaxleap.model.expressions.draws import is_discrete
from jaxleap.model.expressions.tree import Expr, draws_in, evaluate
from jaxleap.model.values import MAX_COUNT, as_scalar, is_traced
from jaxleap.page import counted

# Beyond this, the declared units are far more likely a default (moles in a litre) than a cell.
MAX_CONVERTED = 1e12
MIN_OFFERED = 100  # Molecules in the smallest amount, at the scale that a message offers.

_TRACE = Assumption(
    "The amount is under half a molecule, and rounds to 0.",
    "Raise `scale` if it matters, or else make it 0.",
)


class Scale(NamedTuple):
    molecules: float
    rounds: bool  # False if the amounts are counts already.


class ScaleNeeded(ModelError):
    """The amounts don't fit. At the scale `offer`, they would."""

    def __init__(self, fault: str, amounts: Collection[float]) -> None:
        self.offer = _offer(amounts)
        counts = [round(amount * self.offer) for amount in amounts]
        least, most = min(filter(None, counts)), max(counts)
        span = counted(most, "molecule") if least == most else f"{least:,} to {most:,} molecules"
        lost = f", and rounds {counted(counts.count(0), 'trace')} to 0" if 0 in counts else ""
        super().__init__(
            f"{fault} Pass `scale`, the molecules per unit of amount: scale={self.offer:g} gives "
            f"{span}{lost}."
        )


def checked_scale(scale: object) -> float | None:
    if scale is None:
        return None
    value = as_scalar(scale, "`scale`")
    if is_traced(value) or value.dtype == bool or not 0 < value < math.inf:
        raise ModelError(
            f"`scale` is {scale!r:.80}, but must be a plain positive number: the molecules in one "
            "unit of the file's amounts."
        )
    return float(value)


def choose_scale(draft: Draft, given: float | None, assumed: Assumptions) -> Scale:
    if given is not None:
        return Scale(given, rounds=True)
    # A continuous amount needn't be whole, but tells of the unit that the reactions are in.
    real = [name for name in draft.odes if name in draft.totals and draft.has_reactions]
    telling = _positive({f"species {name!r}": draft.start[name] for name in real})
    telling |= _faint_draws(draft)
    reacting = draft.species.keys() - set(draft.unreacting)
    amounts = _positive(_stated_amounts(draft, draft.species)) | telling
    reacting_amounts = _positive(_stated_amounts(draft, reacting)) | telling
    return _implied_scale(draft, amounts, reacting_amounts, assumed)


def check_counts(draft: Draft, scale: Scale, assumed: Assumptions) -> None:
    """Refuse the amounts that can't be counts, and note those that round to nothing."""
    amounts, faults = _stated_amounts(draft, draft.species), Faults()
    for what, amount in (_faint_draws(draft) | amounts).items():
        if is_trace(amount * scale.molecules):
            assumed.add(what, _TRACE)
        elif not 0 < amount < math.inf:
            faults.add(what, f"The amount is {amount:g}. Make it finite and not negative.")
    faults.raise_if_any()
    _check_largest(_positive(amounts), scale.molecules)


def is_whole(value: float) -> bool:
    """The tolerance is relative, so that a tiny amount is never taken for 0."""
    return abs(value) <= MAX_COUNT and abs(value - round(value)) <= 2e-15 * abs(value)


def is_trace(molecules: float) -> bool:
    """A trace may be negative, as where a model starts from a numerical steady state."""
    return 0 < abs(molecules) <= 0.5


def _positive(amounts: dict[str, float]) -> dict[str, float]:
    return {what: amount for what, amount in amounts.items() if 0 < amount < math.inf}


def _stated_amounts(draft: Draft, species: Container[str]) -> dict[str, float]:
    """The amounts other than 0 that these species start with, or that events set them to."""
    drawn = drawn_names(draft)
    names = [name for name in draft.species if name in species and name not in drawn]
    amounts = {f"species {name!r}": draft.start[name] for name in names}
    for event in draft.events:
        for name, value in event.assignments:
            if name in species and is_constant(draft, value):
                amount = float(evaluate(value, draft.start))
                amounts[f"the event that sets {name!r} to {amount:.15g}"] = amount
    return {what: amount for what, amount in amounts.items() if amount}


def _faint_draws(draft: Draft) -> dict[str, float]:
    """The means of amounts that are drawn as real numbers, where they are under half a unit."""
    given = [*draft.species.items(), *(pair for e in draft.events for pair in e.assignments)]
    means = {
        f"the draw for species {name!r}": float(evaluate(value, draft.start))
        for name, value in given
        if name in draft.species and draws_real_numbers(draft, value)
    }
    return {what: mean for what, mean in means.items() if 0 < mean < 0.5}


def draws_real_numbers(draft: Draft, value: Expr) -> bool:
    definitions = {**draft.params, **draft.observables}
    behind = [definitions[n] for n in names_behind([value], definitions) if n in definitions]
    return not all(is_discrete(draw.op) for draw in draws_in(value, *behind))


def _implied_scale(
    draft: Draft, amounts: dict[str, float], reacting: dict[str, float], assumed: Assumptions
) -> Scale:
    """Of all the `amounts`, only the `reacting` ones have to become whole."""
    # A unit of one molecule is sometimes written as 1.66e-24 mole.
    units = sorted(unit for unit in draft.units if unit and not math.isclose(unit, 1, rel_tol=0.01))
    obstacle = "the file declares no single unit, such as moles, to convert from"
    if units and len(draft.units) == 1 and not all(map(is_whole, amounts.values())):
        counts = sorted(amount * units[0] for amount in amounts.values())
        if statistics.median_low(counts) > 0.5 and counts[-1] <= MAX_CONVERTED:
            return Scale(units[0], rounds=True)
        obstacle = f"the declared units would give {counts[0]:.3g} to {counts[-1]:.3g} molecules"
    for what, amount in reacting.items():
        if not is_whole(amount):
            fault = f"In {what}: The amount {amount:.15g} is not a molecule count, and {obstacle}."
            raise ScaleNeeded(fault, reacting.values())
    if units and (draft.species or draft.has_reactions):
        assumed.add("the file", _taken_as_counts(units[-1]))
    return Scale(1.0, rounds=False)


def _taken_as_counts(unit: float) -> Assumption:
    return Assumption(
        f"Amounts are declared in moles or another unit ({unit:.4g} molecules each), but they are "
        "whole numbers, so they are taken as molecule counts.",
        "Pass scale=1 to confirm this, or scale=<molecules per unit> to convert them.",
    )


def _check_largest(amounts: dict[str, float], scale: float) -> None:
    what = max(amounts, key=amounts.__getitem__, default=None)
    if what is not None and amounts[what] * scale > MAX_COUNT:
        raise ScaleNeeded(
            f"In {what}: At a scale of {scale:g}, the amount {amounts[what]:g} is "
            f"{amounts[what] * scale:.3g} molecules, which is over 2^53.",
            amounts.values(),
        )


def _offer(amounts: Collection[float]) -> float:
    """A power of ten that resolves the smallest amount, as far as the largest allows. Amounts
    that would do as counts are left as they are."""
    if min(amounts) >= MIN_OFFERED and max(amounts) <= MAX_COUNT:
        return 1.0
    resolving = math.ceil(math.log10(MIN_OFFERED) - math.log10(min(amounts)))
    fitting = math.floor(math.log10(MAX_CONVERTED) - math.log10(max(amounts)))
    power = min(resolving, fitting)
    if power > 308:
        raise ModelError("The amounts are too small for any `scale`. State them in another unit.")
    return float(f"1e{power}")
