"""Anderson's modified next reaction method."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxleap.methods.now import Now, Step
from jaxleap.methods.protocol import Method, passes_saves
from jaxleap.model.dynamics.kinetics import Rates
from jaxleap.numerics.functions import log
from jaxleap.random.choice import race


class Clocks(NamedTuple):
    remaining: Rates  # Internal time to the next firing, P_k - T_k.
    firings: Int[Array, " reactions"]


class NextReaction(Method):
    """The modified next reaction method: exact. Each reaction has a random stream of its own, so
    runs that share a key stay close when parameters change.

    D. F. Anderson, J. Chem. Phys. 127, 214107 (2007), doi:10.1063/1.2799998.

    Example:
        ```python
        decay = jl.Model([jl.Reaction("X -> 0", "k")], {"X": 100}, {"k": 0.5})
        run = {"key": 0, "n": 100, "method": jl.NextReaction()}
        slow, fast = (jl.simulate(decay, [2], params={"k": k}, **run) for k in (0.5, 0.51))
        assert (fast["X"] <= slow["X"]).all()
        ```
    """

    exact: ClassVar[bool] = True

    def init(self, now: Now) -> Clocks:
        firings = jnp.zeros(len(now.network.channels), np.int32)
        return Clocks(-log(now.stream.of_channel(np.arange(len(firings)), firings)), firings)

    @passes_saves
    def step(self, now: Now, state: Clocks) -> Step:
        found = race(state.remaining / now.rates, now.horizon)
        firings = state.firings + found.winner
        gap = -log(now.stream.of_channel(found.first, jnp.where(found.winner, firings, 0).max()))
        remaining = jnp.maximum(state.remaining - now.rates * found.duration, 0)
        clocks = Clocks(jnp.where(found.winner, gap, remaining), firings)
        return now.fire(found.duration, found.first, clocks)
