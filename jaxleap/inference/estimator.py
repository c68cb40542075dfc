"""Choosing between the two estimators of gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxleap.ensemble.request import Request
from jaxleap.errors import ModelError, suggestion
from jaxleap.inference.finite_difference import finite_differences
from jaxleap.inference.likelihood_ratio import likelihood_ratios
from jaxleap.inference.obstacles import obstacle
from jaxleap.inference.problem import Knob
from jaxleap.model.expression import symbols
from jaxleap.model.values import check_between, is_traced
from jaxleap.results.solution import Solution

_NAMES = ("finite_difference", "likelihood_ratio")


@dataclass(frozen=True)
class Estimator:
    name: str
    step: float | None
    throw: bool

    def __post_init__(self) -> None:
        if self.name not in _NAMES:
            raise ModelError(f"Unknown estimator {self.name!r}. {suggestion(self.name, _NAMES)}")
        if is_traced(self.step):
            raise ModelError("`step` is traced. Under jit, make it a static argument.")
        if self.step is not None:
            check_between("step", self.step, 0, 1)

    def derivatives(
        self, f: Callable[..., Any], request: Request, centre: Solution, knobs: list[Knob]
    ) -> list[Any]:
        """For each knob, each trajectory's estimate of the derivative of the mean of `f`."""
        _refuse_initial_counts(request, knobs)
        if self.name == "finite_difference":
            return finite_differences(f, request, centre, knobs, self.throw, self.step)
        if reason := obstacle(request, knobs):
            raise ModelError(
                f"The likelihood ratio would miss part of this gradient: {reason}. Pass "
                "estimator='finite_difference'."
            )
        return likelihood_ratios(f, request, knobs, self.throw)


def _refuse_initial_counts(request: Request, knobs: list[Knob]) -> None:
    network = request.model._network
    for name in request.derived.intersection(network.species):
        for knob in set(knobs).intersection(symbols(network.definitions[name])):
            raise ModelError(
                f"The initial count of {name!r} follows {knob!r}, but counts are whole and have "
                f"no gradient. Fix it with initial={{{name!r}: ...}}."
            )
