"""Keeping runs that share a key close to each other when their parameters differ.

With one Poisson process for each reaction, two runs drift apart as their internal times do, and
end up independent. Restarting the processes at times common to both prevents that: it is the
"local common reaction path" coupling, which tends to the split coupling as the times get denser.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxleap.methods.hybrid import Hybrid
from jaxleap.methods.next_reaction import NextReaction
from jaxleap.methods.now import Now, Step
from jaxleap.methods.protocol import REVIEW, Method, Stage
from jaxleap.model.kinetics import Scalar
from jaxleap.model.network import Network
from jaxleap.random import stream
from jaxleap.results.records import Stats
from jaxleap.xla.masking import select

# Fewer steps couple more closely, but each epoch costs a step and a restart.
_FIRINGS_PER_EPOCH = 8
_LEAPS_PER_EPOCH = 16


class Epoch(NamedTuple):
    """A stretch of time with a random stream of its own."""

    key: UInt32[Array, "2"]
    steps: Int[Array, ""]
    time_left: Scalar
    inner: Any


class Coupled(Method):
    """`method`, with its random stream started afresh in each of `epochs` equal stretches."""

    method: Method
    epochs: Float[Array, ""]

    def init(self, now: Now) -> Epoch:
        epoch = self._following(now, now._key, ())
        inner = self.method.init(_within(epoch, now))
        return epoch._replace(steps=epoch.steps + 1, inner=inner)

    def step(self, now: Now, state: Epoch) -> Step:
        return _step(self.method.step, now, state)

    def _stages(self) -> tuple[Stage, ...]:
        return tuple(Stage(partial(_step, s.step), s.exact) for s in self.method._stages())

    def _stage(self, state: Epoch) -> Int[Array, ""]:
        return jnp.where(state.time_left > 0, self.method._stage(state.inner), REVIEW)

    def _review(self, now: Now, state: Epoch) -> Epoch:
        reviewed = self.method._review(_within(state, now), state.inner)
        inner = select(self.method._stage(state.inner) == REVIEW, reviewed, state.inner)
        state = state._replace(inner=inner)
        return select(state.time_left > 0, state, self._restarted(now, state))

    def _restarted(self, now: Now, state: Epoch) -> Epoch:
        """Waiting times have no memory, so exact steps may draw theirs again. What rejected leaps
        have revealed is kept."""
        epoch = self._following(now, state.key, state.inner)
        now, inner = _within(epoch, now), state.inner
        if isinstance(self.method, Hybrid):
            inner = inner._replace(exact_state=self.method._exact_method().init(now))
        elif self.method.exact:
            inner = self.method.init(now)
        return epoch._replace(steps=epoch.steps + 1, inner=inner)

    def _following(self, now: Now, key: UInt32[Array, "2"], inner: Any) -> Epoch:
        # Neither `jax.random.split` nor any draw uses this pair of counters.
        key = jnp.stack(stream.threefry(key, np.uint32(1), np.uint32(0)))
        length = jnp.where(now.span > 0, now.span / self.epochs, 1)
        return Epoch(key, jnp.zeros((), np.int32), length, inner)

    def _disturbed(self, state: Epoch) -> Epoch:
        return state._replace(inner=self.method._disturbed(state.inner))

    def _behaviour(self, network: Network) -> str:
        return self.method._behaviour(network)

    def _rate_tolerance(self) -> Any:
        return self.method._rate_tolerance()


def _within(epoch: Epoch, now: Now) -> Now:
    horizon = jnp.where(epoch.time_left > 0, jnp.minimum(now.horizon, epoch.time_left), now.horizon)
    return replace(now, horizon=horizon, _key=epoch.key, _steps=epoch.steps)


def _step(inner_step: Any, now: Now, epoch: Epoch) -> Step:
    step = inner_step(_within(epoch, now), epoch.inner)
    time_left = epoch.time_left - step.duration
    return step._replace(state=Epoch(epoch.key, epoch.steps + 1, time_left, step.state))


def coupled(method: Method, work: Stats) -> Coupled:
    """The same law as `method`, coupled. `work` is that of an ordinary run, whose random numbers
    are independent of these."""
    if isinstance(method, Hybrid):
        method = method._with_coupled_exact_steps()
    elif method.exact:
        method = NextReaction()
    epochs = work.exact.mean() / _FIRINGS_PER_EPOCH + work.accepted.mean() / _LEAPS_PER_EPOCH
    return Coupled(method, jnp.asarray(epochs // 1 + 1, float))
