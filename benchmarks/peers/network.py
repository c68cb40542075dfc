"""A mass-action model as plain lists, with names that every simulator accepts."""

from collections import Counter
from math import factorial, prod
from typing import NamedTuple

from jaxleap.model.expressions.tree import Expr, evaluate


class Reaction(NamedTuple):
    """Sides list a species once for each molecule. `2 A -> B` fires at `rate * A (A - 1) / 2`."""

    reactants: list[str]
    products: list[str]
    rate: float

    @property
    def ordered_rate(self):
        """The constant for simulators in which `2 A -> B` fires at `rate * A (A - 1)`."""
        return self.rate / prod(map(factorial, Counter(self.reactants).values()))


class Network(NamedTuple):
    initial: dict[str, int]
    reactions: list[Reaction]


def plain_network(model):
    """Species keep their order, as S1, S2 and so on."""
    structure = model._network
    if structure.general or structure.events:
        raise ValueError("Only mass-action models without events can be given to the peers.")
    names = {name: f"S{i}" for i, name in enumerate(model.species, 1)}
    params = dict(model.params)
    values = [*params.values(), *model._rates]

    def side(terms):
        return [names[name] for name, count in terms for _ in range(count)]

    def constant(rate):
        return float(evaluate(rate, params) if isinstance(rate, Expr) else values[rate])

    return Network(
        {names[name]: count for name, count in model.initial.items()},
        [
            Reaction(side(c.reactants), side(c.products), constant(c.rate))
            for c in structure.channels
        ],
    )
