"""Gillespie's direct method."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxleap.methods.grouped import Sums, groups_of
from jaxleap.methods.now import Now, Step
from jaxleap.methods.protocol import LEAP_COST, Kind, Method, Mode, passes_saves
from jaxleap.model.dynamics.kinetics import Kinetics
from jaxleap.model.dynamics.stoichiometry import only_if, stoichiometry
from jaxleap.numerics.functions import log
from jaxleap.random.choice import choose


class Direct(Method):
    """Gillespie's direct method: exact, and the fastest of the exact methods here.

    D. T. Gillespie, J. Phys. Chem. 81, 2340 (1977), doi:10.1021/j100540a008.

    Example:
        ```python
        decay = jl.Model([jl.Reaction("X -> 0", "k")], {"X": 100}, {"k": 0.5})
        sol = jl.simulate(decay, [2], key=0, n=100, method=jl.Direct())
        assert (sol.stats.exact == 100 - sol["X"][:, -1]).all()
        ```
    """

    exact: ClassVar[bool] = True

    def init(self, now: Now) -> Sums | None:
        groups = groups_of(now.network)
        return groups.sums(now) if groups and _keeps_sums(now.kinetics) else None

    @passes_saves
    def step(self, now: Now, state: Sums | None) -> Step:
        for_time, for_reaction = now.stream.uniform_pair()
        network = now.network
        groups = groups_of(network)
        if groups is None:
            reaction, total = choose(now.rates, for_reaction)
            return now.fire(-log(for_time) / total, reaction, state)._replace(total_rate=total)
        sums = groups.sums(now) if state is None else state
        reaction, total, possible = groups.choose(now, sums, for_reaction)
        step = now.fire(-log(for_time) / total, reaction, state, possible=possible)
        if state is not None:
            jump = stoichiometry(network).jump(reaction, total.dtype)
            state = groups.after(now, sums, only_if(step.fired, jump))
            state = state._replace(stale=~possible & (total > 0))
        return step._replace(state=state, total_rate=total)

    def _modes(self, kinetics: Kinetics) -> tuple[Mode, ...]:
        refresh = Mode(Kind.DECISION, lambda now, _: self.init(now), cost=LEAP_COST)
        return *super()._modes(kinetics), *[refresh] * _keeps_sums(kinetics)

    def _next_mode(self, kinetics: Kinetics, state: Sums | None) -> Int[Array, ""] | int:
        return state.stale.astype(np.int32) if isinstance(state, Sums) else 0

    def _disturbed(self, state: Sums | None) -> Sums | None:
        return state._replace(stale=jnp.asarray(True)) if isinstance(state, Sums) else state


def _keeps_sums(kinetics: Kinetics) -> bool:
    """A large network's running sums take a table of its rate constants, so trajectories with
    constants of their own work the sums out at each step."""
    return kinetics.shared and groups_of(kinetics.network) is not None
