"""Choosing between the two estimators of gradients."""

from dataclasses import dataclass

from jaxtyping import PyTree

from jaxleap.ensemble.request import Request
from jaxleap.errors import ModelError, suggestion
from jaxleap.inference.discontinuities import discontinuity
from jaxleap.inference.finite_difference import finite_differences
from jaxleap.inference.likelihood_ratio import likelihood_ratios
from jaxleap.inference.sampling import Parameter, Statistic
from jaxleap.model.expressions.tree import symbols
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
        self, f: Statistic, request: Request, centre: Solution, parameters: list[Parameter]
    ) -> list[PyTree]:
        """For each parameter, each trajectory's estimate of the derivative of the mean of `f`."""
        _refuse_initial_counts(request, parameters)
        if self.name == "finite_difference":
            return finite_differences(f, request, centre, parameters, self.throw, self.step)
        if reason := discontinuity(request, parameters):
            raise ModelError(
                f"The likelihood ratio would miss part of this gradient: {reason}. Pass "
                "estimator='finite_difference'."
            )
        return likelihood_ratios(f, request, parameters, self.throw)


def _refuse_initial_counts(request: Request, parameters: list[Parameter]) -> None:
    network = request.model._network
    for name in request.derived.intersection(network.species):
        if read := [p for p in symbols(network.definitions[name]) if p in parameters]:
            raise ModelError(
                f"The initial count of {name!r} follows {read[0]!r}, but counts are whole and have "
                f"no gradient. Fix it with initial={{{name!r}: ...}}."
            )
