"""A trajectory's present, as a method sees it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxleap.model.conditions import conditions
from jaxleap.model.kinetics import Counts, Kinetics, Rates, Scalar
from jaxleap.model.stoichiometry import Jump, only_if, stoichiometry
from jaxleap.random import counts, stream
from jaxleap.xla.workarounds import log

Flag = Bool[Array, ""] | bool

# The second counter of a draw starts here, clear of those that `jax.random.split` uses.
_STEP_STREAMS = 2**31
_CHANNEL_STREAMS = 2**30


class Step(NamedTuple):
    """The outcome of a step, made by `Now.fire` or `Now.leap`."""

    change: Counts | Jump
    duration: Scalar
    state: Any
    accepted: Flag = False
    rejected: Flag = False
    fired: Flag = False
    total_rate: Scalar | None = None  # Spares the loop adding up the rates to check them.


@dataclass
class Now:
    """A trajectory's present. The loop gives one to each call of a method.

    Attributes:
        x: The counts, as floats, in `Model.species` order.
        t: The time.
        horizon: The longest step allowed, up to the next save time, event or change of rates.
        span: The length of the whole run.
    """

    x: Counts
    t: Scalar
    horizon: Scalar
    span: Scalar
    _kinetics: Kinetics
    _key: UInt32[Array, "2"]
    _steps: Int[Array, ""]
    _shares_constants: bool = False  # Every trajectory has the same rate constants, throughout.
    _ceiling: Rates | None = None  # Bounds on the rates up to the horizon, for thinning.
    _floor: Rates | None = None
    _latest: Scalar | None = None  # Rates aren't read after it: they may jump at the horizon.
    _draws: int = 0

    @cached_property
    def rates(self) -> Rates:
        """The propensities, a_k. An exact method may take them as constant up to the horizon:
        where they depend on time it is given upper bounds, and `fire` thins the excess."""
        return self.propensities(self.x) if self._ceiling is None else self._ceiling

    def propensities(self, x: Counts, after: Any = 0.0) -> Rates:
        """The propensities at counts `x`, a time `after` from now. An invalid one is NaN."""
        t = self.t + after if self._latest is None else jnp.minimum(self.t + after, self._latest)
        return self._kinetics.propensities(x, t)

    def change(self, firings: Rates) -> Counts:
        """The net change in the counts from so many firings of each reaction."""
        return stoichiometry(self._kinetics.network).net @ firings

    def allows(self, change: Counts) -> Bool[Array, ""]:
        """Whether `change` leaves no count negative and jumps over no event's condition."""
        allowed = (self.x + change >= 0).all()
        if self._kinetics.network.rules:
            before = conditions(self._kinetics, self.x, self.t)
            allowed &= (conditions(self._kinetics, self.x + change, self.t) <= before).all()
        return allowed

    def uniform(self, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
        """Fresh uniform numbers on (0, 1)."""
        first, self._draws = self._draws, self._draws + int(np.prod(shape))
        places = (_STEP_STREAMS + np.arange(first, self._draws)).astype(np.uint32).reshape(shape)
        return stream.uniform(self._key, self._steps.astype(np.uint32), places, self.x.dtype)

    def exponential(self, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
        """Fresh exponential numbers of mean 1."""
        return -log(self.uniform(shape))

    def poisson(self, mean: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Fresh Poisson counts, right for means up to 2^53."""
        return counts.poisson(self.uniform(mean.shape), mean)

    def fire(
        self, wait: Scalar, reaction: Int[Array, ""], state: Any, *, possible: Flag = True
    ) -> Step:
        """Fire `reaction` after `wait`, if `possible`. If the horizon comes first, move there."""
        fired = wait < self.horizon
        duration = jnp.where(wait >= self.horizon, self.horizon, wait)  # NaN stays, and fails.
        fired &= possible
        if self._ceiling is not None:
            chosen = np.arange(len(self.rates), dtype=np.int32) == reaction
            kept = self.uniform() * self.rates < self.propensities(self.x, duration)
            fired &= (chosen & kept).any()
        change = stoichiometry(self._kinetics.network).change(reaction, self.x.dtype)
        return Step(only_if(fired, change), duration, state, fired=fired)

    def leap(self, tau: Scalar, change: Counts, state: Any, *, accept: Flag = True) -> Step:
        """Move on by `tau` and add `change` to the counts, or stay if not `accept`."""
        accept = jnp.asarray(accept)
        return Step(jnp.where(accept, change, 0), jnp.where(accept, tau, 0), state, accept, ~accept)

    def _uniform_pair(self) -> list[Scalar]:
        place, self._draws = np.uint32(_STEP_STREAMS + self._draws), self._draws + 2
        return stream.uniform_pair(self._key, self._steps.astype(np.uint32), place, self.x.dtype)

    def _channel_gap(self, channel: Any, number: Any) -> Float[Array, "*shape"]:
        """Gap `number` of a Poisson process that belongs to `channel` alone."""
        place = (_CHANNEL_STREAMS + channel).astype(np.uint32)
        return -log(stream.uniform(self._key, number.astype(np.uint32), place, self.x.dtype))
