"""Switching between leaps and runs of exact steps, which every leaping method shares."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxleap.methods.direct import Direct
from jaxleap.methods.next_reaction import NextReaction
from jaxleap.methods.now import Now, Step
from jaxleap.methods.path import StoredPath
from jaxleap.methods.protocol import REVIEW, Method, Stage
from jaxleap.methods.race import Race, race
from jaxleap.model.kinetics import Rates, Scalar
from jaxleap.model.values import check_between, check_whole
from jaxleap.xla.masking import select

LEAP, EXACT, STORED_EXACT = range(3)


class HybridState(NamedTuple):
    stage: Int[Array, ""]
    exact_steps_left: Int[Array, ""]
    control: Scalar  # What sets the next leap's length. Each method says how.
    path: Any  # A `StoredPath`, for the methods that keep one.
    exact_state: Any


class Hybrid(Method):
    """A method that leaps in `step`, and takes runs of exact steps when that doesn't pay."""

    eps: float = 0.03
    _coupled: bool = eqx.field(default=False, static=True, init=False, repr=False)

    def __check_init__(self) -> None:
        check_between("eps", self.eps, 0, 1)

    @abc.abstractmethod
    def _consider_leaping(self, now: Now, control: Scalar) -> tuple[Bool[Array, ""], Scalar]:
        """Whether a leap would pay, and the control to take it with. At first `control` is 0."""

    def _exact_method(self) -> Method:
        return NextReaction() if self._coupled else Direct()

    def _with_coupled_exact_steps(self) -> "Hybrid":
        """The same method, but runs that share a key stay close through its exact steps too."""
        coupled = dataclasses.replace(self)
        object.__setattr__(coupled, "_coupled", True)
        return coupled

    def init(self, now: Now) -> HybridState:
        exact_state = self._exact_method().init(now)
        return HybridState(jnp.int32(REVIEW), jnp.int32(0), jnp.zeros_like(now.t), (), exact_state)

    def _stages(self) -> tuple[Stage, ...]:
        return Stage(self.step, exact=False), Stage(self._exact_step, exact=True)

    def _stage(self, state: HybridState) -> Int[Array, ""]:
        asks = (state.stage == EXACT) & (self._exact_method()._stage(state.exact_state) == REVIEW)
        return jnp.where(_run_is_over(state) | asks, REVIEW, state.stage)

    def _review(self, now: Now, state: HybridState) -> HybridState:
        state = state._replace(exact_state=self._exact_method()._review(now, state.exact_state))
        pays, control = self._consider_leaping(now, state.control)
        exact = jnp.where(state.stage == STORED_EXACT, STORED_EXACT, EXACT)
        chosen = self._enter(now, jnp.where(pays, LEAP, exact), state._replace(control=control))
        return select(_run_is_over(state), chosen, state)

    def _disturbed(self, state: HybridState) -> HybridState:
        return state._replace(exact_state=self._exact_method()._disturbed(state.exact_state))

    def _enter(self, now: Now, stage: Any, state: HybridState) -> HybridState:
        steps = jnp.asarray(self._run_length(now), np.int32)
        return state._replace(stage=stage.astype(np.int32), exact_steps_left=steps)

    @abc.abstractmethod
    def _run_length(self, now: Now) -> Int[Array, ""] | int:
        """How many exact steps to take before considering a leap again."""

    def _exact_step(self, now: Now, state: HybridState) -> Step:
        step = self._exact_method().step(now, state.exact_state)
        left = state.exact_steps_left - 1
        return step._replace(state=state._replace(exact_steps_left=left, exact_state=step.state))

    def _rate_tolerance(self) -> Any:
        return 0.6 * jnp.minimum(self.eps, 0.2)


class PathHybrid(Hybrid):
    """A hybrid that keeps what rejected leaps revealed, in `capacity` rows a reaction."""

    capacity: int = eqx.field(default=8, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_whole("capacity", self.capacity, 1)

    def init(self, now: Now) -> HybridState:
        return super().init(now)._replace(path=StoredPath.empty(self.capacity, now.rates))

    def _stages(self) -> tuple[Stage, ...]:
        return *super()._stages(), Stage(self._stored_exact_step, exact=True)

    def _stored_exact_step(self, now: Now, state: HybridState) -> Step:
        """The paper's Algorithm 3. By its Theorem 3.4 each step may draw every P_k afresh."""
        next_firing = state.path.next_firing(now.uniform(now.rates.shape)).internal_time
        # Thinning a stored firing would drop what a rejected leap revealed. So where rates vary,
        # the paths run at their lower bounds, and only fresh firings for the rest are thinned.
        rates = now.rates if now._floor is None else now._floor
        first = race(next_firing / rates, now.horizon)
        reaction, possible = first.reaction, jnp.asarray(True)
        if now._floor is not None:
            fresh, kept = _thinned_firing(now, now._floor, first.duration)
            ahead = fresh.winner.any()
            first = first._replace(duration=fresh.duration, winner=first.winner & ~ahead)
            reaction, possible = jnp.where(ahead, fresh.reaction, reaction), kept | ~ahead
        used = jnp.where(first.winner, next_firing, rates * first.duration)
        path = state.path.advance(used, first.winner.astype(used.dtype))
        stage = jnp.where((path.internal_time > 0).any(), STORED_EXACT, EXACT).astype(np.int32)
        state = state._replace(stage=stage, exact_steps_left=state.exact_steps_left - 1, path=path)
        unthinned = dataclasses.replace(now, _ceiling=None)
        return unthinned.fire(first.duration, reaction, self._disturbed(state), possible=possible)

    def _after_leap(self, now: Now, pays: Any, stored: Any, state: HybridState) -> HybridState:
        stage = jnp.where(pays, LEAP, jnp.where(stored, STORED_EXACT, EXACT))
        return self._enter(now, stage, self._disturbed(state))


def _thinned_firing(now: Now, floor: Rates, limit: Scalar) -> tuple[Race, Bool[Array, ""]]:
    """The first candidate from between the rates' bounds, and whether it is a real firing."""
    spread = now.rates - floor
    first = race(now.exponential(spread.shape) / spread, limit)
    kept = floor + now.uniform() * spread < now.propensities(now.x, first.duration)
    return first, (first.winner & kept).any()


def _run_is_over(state: HybridState) -> Bool[Array, ""]:
    return (state.stage != LEAP) & (state.exact_steps_left <= 0)
