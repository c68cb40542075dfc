"""Turn a draft's amounts into molecule counts, and build the model."""

from dataclasses import replace

from jaxleap.formats.algebra import factors, over, terms, times, total
from jaxleap.formats.amounts import Scale, is_trace
from jaxleap.formats.draft import Draft, Step
from jaxleap.formats.faults import Assumption, Assumptions, Faults
from jaxleap.formats.probe import Probe
from jaxleap.formats.rate_laws import Laws
from jaxleap.formats.signs import Signs
from jaxleap.model.event import ParsedEvent, event_from
from jaxleap.model.expressions.tree import (
    Expr,
    Number,
    Symbol,
    call,
    evaluate,
    substitute,
    symbols,
    uses_time,
)
from jaxleap.model.model import Model
from jaxleap.model.ordering import in_dependency_order
from jaxleap.model.reaction import Reaction
from jaxleap.model.values import is_count

_MAX_TRIED = 1e6  # In larger counts, rounding error could pass for a fraction.
_ROUNDED = Assumption(
    "An event may give it a fraction of a molecule, which is rounded to the nearest count.",
    "Write floor(...) around the value, or pass scale=1 to confirm this.",
)


def assemble(draft: Draft, scale: Scale, assumed: Assumptions) -> Model:
    counts = _InCounts(draft, scale, assumed)
    events = list(map(counts.event, draft.events))
    return Model(
        _reactions(draft, counts, events, assumed),
        {name: _plain(counts.initial(name)) for name in draft.species},
        {name: _plain(counts.parameter(name)) for name in draft.params},
        observables=counts.observables,
        events=list(map(event_from, events)),
    )


def _reactions(
    draft: Draft, counts: "_InCounts", events: list[ParsedEvent], assumed: Assumptions
) -> list[Reaction]:
    steps = [step for step in draft.steps if step.consumed or step.produced]
    changing = {name for step in steps for name in (*step.consumed, *step.produced)}
    changing.update(name for event in events for name, _ in event.assignments)
    constant = {name: counts.at_start(name) for name in draft.species if name not in changing}
    assigned = [(n, counts.written_out(v)) for event in events for n, v in event.assignments]
    signs = Signs(counts.probe.params | constant, assigned)
    laws = Laws(draft.species, draft.observables, counts.written_out, counts.probe, signs, assumed)
    faults, reactions = Faults(), []
    for step in steps:
        with faults.about(f"reaction {step.name!r}"):
            reactions += list(laws.reactions(counts.step(step)))
    faults.raise_if_any()
    return reactions


def _plain(value: Expr) -> Expr | float:
    """A number where nothing is read, since a model can change its numbers without compiling."""
    return value if symbols(value) or uses_time(value) else float(evaluate(value, {}))


class _InCounts:
    """Rewrites expressions of amounts as expressions of counts."""

    def __init__(self, draft: Draft, scale: Scale, assumed: Assumptions) -> None:
        self._draft, self._assumed = draft, assumed
        self._rounds = scale.rounds
        self._unit = Number(scale.molecules)
        self._amounts = {
            name: over(Symbol(name), self._unit) for name in [*draft.species, *draft.totals]
        }
        # A trace starts at 0, but the initial values that follow from it still see its amount.
        self._traces = {
            name: call("if", Symbol(name), Symbol(name), draft.start[name])
            for name in draft.species
            if is_trace(draft.start[name] * scale.molecules)
        }
        self.probe = Probe({name: draft.start[name] for name in draft.params})
        self.observables = {
            name: self.molecules(value) if name in draft.totals else self.value(value)
            for name, value in draft.observables.items()
        }
        self._written_out: dict[str, Expr] = {}
        for name in in_dependency_order(self.observables):
            self._written_out[name] = self.written_out(self.observables[name])

    def written_out(self, expression: Expr) -> Expr:
        """An expression of counts, with each observable's definition in place of its name."""
        return substitute(expression, self._written_out) if self._written_out else expression

    def value(self, expression: Expr) -> Expr:
        return substitute(expression, self._amounts)

    def molecules(self, amount: Expr) -> Expr:
        # A sum of amounts is the same sum of counts. Dividing and multiplying would blur it.
        if all(self._is_multiple_of_amount(term) for term in terms(amount)):
            return amount
        return times(self._unit, self.value(amount))

    def _is_multiple_of_amount(self, term: Expr) -> bool:
        match [part for part in factors(term) if not isinstance(part[0], Number)]:
            case [(Symbol(name), 1)]:
                return name in self._amounts
        return False

    def at_start(self, name: str) -> float:
        return float(round(self._draft.start[name] * self._unit.value))

    def parameter(self, name: str) -> Expr:
        return self.value(substitute(self._draft.params[name], self._traces))

    def initial(self, name: str) -> Expr:
        count = self.molecules(substitute(self._draft.species[name], self._traces))
        if name in self._traces:
            return call("round", count)
        if not self._rounds:
            return count
        # An override may leave under half a molecule. Unrounded, the model refuses it by name.
        return call("if", call("le", count, 0.5), count, call("round", count))

    def step(self, step: Step) -> Step:
        picks = [over(total([Symbol(name), Number(-m)]), self._unit) for name, m in step.picks]
        return replace(step, law=times(self.molecules(step.law), *picks), picks=())

    def event(self, event: ParsedEvent) -> ParsedEvent:
        assignments = tuple(
            (name, self._assigned(name, value)) for name, value in event.assignments
        )
        priority = None if event.priority is None else self.value(event.priority)
        return replace(
            event, when=self.value(event.when), assignments=assignments, priority=priority
        )

    def _assigned(self, name: str, value: Expr) -> Expr:
        if name not in self._draft.species:
            return self.value(value)
        count = self.molecules(value)
        if self._rounds:
            return call("round", count)
        tried = abs(self.probe.values(self.written_out(count), {}))
        if is_count(tried[tried < _MAX_TRIED]).all():
            return count
        self._assumed.add(f"species {name!r}", _ROUNDED)
        return call("guard", call("round", count))
