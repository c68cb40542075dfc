"""A rule that holds a random draw has one value at a time, however many formulas read it.

The reader has written each such rule out, so that it is the same node wherever it is read.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from jaxleap.formats.draft import Draft, Step
from jaxleap.model.event import ParsedEvent
from jaxleap.model.expressions.tree import Call, Expr, Symbol, call, fold, nodes


def with_shared_draws(draft: Draft, rules: Mapping[str, Expr]) -> Draft:
    """`rules` are the random ones, as they are written out in the draft."""
    if not rules:
        return draft
    names = {id(value): name for name, value in rules.items()}
    draft = _drawn_once_at_start(draft, names)
    steps = [_step(step, _marker([size for _, size in step.yields], names)) for step in draft.steps]
    formulas = [value for event in draft.events for _, value in event.assignments]
    mark = _marker(formulas + [event.delay for event in draft.events if event.delay], names)
    return replace(draft, steps=steps, events=[_event(event, mark) for event in draft.events])


def _read_twice(formulas: Sequence[Expr], names: Mapping[int, str]) -> list[int]:
    """The `id` of each rule that is in several of the formulas."""
    counts = Counter(id(node) for formula in formulas for node in nodes(formula))
    return [key for key in names if counts[key] > 1]


def _drawn_once_at_start(draft: Draft, names: Mapping[int, str]) -> Draft:
    """A rule that several initial values read becomes a parameter, which those then read."""
    shared = _read_twice([*draft.species.values(), *draft.params.values()], names)
    drawn: dict[str, Expr] = {}

    def by_name(node: Call, args: list[Expr]) -> Expr:
        if id(node) not in shared:
            return Call(node.op, tuple(args))
        drawn[names[id(node)]] = Call(node.op, tuple(args))
        return Symbol(names[id(node)])

    species, params = (
        {name: fold(value, lambda leaf: leaf, by_name) for name, value in values.items()}
        for values in (draft.species, draft.params)
    )
    return replace(draft, species=species, params=params | drawn)


def _marker(formulas: Sequence[Expr], names: Mapping[int, str]) -> Callable[[Expr], Expr]:
    """A function that marks the rules which these formulas share, each with a number."""
    shared = _read_twice(formulas, names)

    def marked(node: Call, args: list[Expr]) -> Expr:
        rebuilt = Call(node.op, tuple(args))
        return call("shared", rebuilt, shared.index(id(node))) if id(node) in shared else rebuilt

    return lambda formula: fold(formula, lambda leaf: leaf, marked)


def _step(step: Step, mark: Callable[[Expr], Expr]) -> Step:
    return replace(step, yields=tuple((name, mark(size)) for name, size in step.yields))


def _event(event: ParsedEvent, mark: Callable[[Expr], Expr]) -> ParsedEvent:
    assignments = tuple((name, mark(value)) for name, value in event.assignments)
    return replace(event, assignments=assignments, delay=event.delay and mark(event.delay))
