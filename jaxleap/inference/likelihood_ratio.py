"""Gradients by the likelihood ratio: the covariance of `f` with the score of an exact path."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleap.ensemble.guards import raise_on_code
from jaxleap.ensemble.request import Request
from jaxleap.inference.sampling import (
    Derivative,
    Parameter,
    Statistic,
    per_trajectory,
    run,
    samples,
)
from jaxleap.methods.now import Now, Step
from jaxleap.methods.protocol import Method
from jaxleap.model.dynamics.kinetics import Rates, Scalar
from jaxleap.random.choice import choose

Score = Float[Array, " parameters"]

_NO_SCORE = (
    "The likelihood ratio has no estimate here: a parameter holds a propensity so near zero that "
    "no path shows its effect, or a propensity's slope in it is not finite. Pass "
    "estimator='finite_difference'."
)
_STANDARD_ERRORS = 6


class Scored(Method):
    """The direct method, adding up the derivatives of the path's log-likelihood."""

    places: tuple[int, ...] = eqx.field(static=True)
    exact: ClassVar[bool] = True

    def init(self, now: Now) -> Score:
        return jnp.zeros(len(self.places), now.x.dtype)

    def step(self, now: Now, state: Score) -> Step:
        reaction, total = choose(now.rates, now.uniform())
        step = now.fire(now.exponential() / total, reaction, state)
        assert step.firings is not None
        fired = jnp.not_equal(step.firings, 0)
        # The rate at a random moment of the step gives its integral without bias.
        moment = step.duration * now.uniform()
        gain = partial(_gain, now, fired=fired, duration=step.duration, moment=moment)
        return step._replace(state=state + jax.vmap(gain)(jnp.array(self.places, np.int32)))


def _gain(now: Now, place: Array, fired: Array, duration: Scalar, moment: Scalar) -> Scalar:
    def with_slopes(after: Scalar) -> tuple[Rates, Rates]:
        def rates(values: Array) -> Rates:
            return now.kinetics.with_values(values).propensities(now.x, now.t + after)

        values = now.kinetics.values
        return jax.jvp(rates, (values,), ((np.arange(len(values)) == place).astype(values.dtype),))

    at_end, slopes_at_end = with_slopes(duration)
    rates, slopes = with_slopes(moment) if now.network.timed else (at_end, slopes_at_end)
    # Paths say nothing of a reaction that the parameter has switched off.
    slopes = jnp.where((rates == 0) & (slopes != 0), jnp.nan, slopes)
    return (jnp.where(fired, slopes_at_end / at_end, 0) - duration * slopes).sum()


def likelihood_ratios(
    f: Statistic, request: Request, parameters: list[Parameter], throw: bool
) -> list[Derivative]:
    """The derivative in each parameter."""
    index = request.model._written.parameter_index
    places = tuple(
        index[parameter] if isinstance(parameter, str) else len(index) + parameter
        for parameter in parameters
    )
    selection = replace(request.selection, method_state=True)
    solution, scores = run(replace(request, method=Scored(places), selection=selection), throw)
    scores = _where_representative(scores)
    if throw:
        scores = raise_on_code(scores, ~jnp.isfinite(scores), [_NO_SCORE])
    values = samples(f, solution)
    unbiased = jax.tree.map(lambda a: jnp.zeros_like(a[0]), values)
    return [
        Derivative(jax.tree.map(partial(weighted_by_score, score), values), unbiased)
        for score in scores.T
    ]


@jax.jit
def _where_representative(scores: Float[Array, "n parameters"]) -> Float[Array, "n parameters"]:
    """A score's true mean is zero. If the ensemble's is not, it lacks the rare firings that carry
    the gradient, and the scores become NaN."""
    largest = abs(scores).max(axis=0)
    scaled = scores / jnp.where(largest > 0, largest, 1)
    is_lopsided = abs(scaled.sum(axis=0)) > _STANDARD_ERRORS * jnp.linalg.norm(scaled, axis=0)
    return jnp.where(is_lopsided, jnp.nan, scores)


@jax.jit
def weighted_by_score(score: Array, values: Array) -> Array:
    """The baseline is the mean of the other trajectories, which adds no bias."""
    n = len(values)
    return per_trajectory(score, values if n == 1 else (values - values.mean(0)) * n / (n - 1))
