"""Gillespie's direct method."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxleap.methods.grouped import Sums, groups_of
from jaxleap.methods.now import Now, Step
from jaxleap.methods.protocol import REVIEW, Method
from jaxleap.model.stoichiometry import only_if, stoichiometry
from jaxleap.random.choice import choose
from jaxleap.xla.workarounds import log


class Direct(Method):
    """Gillespie's direct method (1977): exact, and the fastest of the exact methods here."""

    exact: ClassVar[bool] = True

    def step(self, now: Now, state: Sums | None) -> Step:
        for_time, for_reaction = now._uniform_pair()
        network = now._kinetics.network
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

    def init(self, now: Now) -> Sums | None:
        """A large network's running sums. Keeping them takes a table of its rate constants, so
        trajectories with constants of their own work the sums out at each step."""
        groups = groups_of(now._kinetics.network)
        return groups.sums(now) if groups is not None and now._shares_constants else None

    def _stage(self, state: Sums | None) -> Int[Array, ""] | int:
        return 0 if state is None else jnp.where(state.stale, REVIEW, 0)

    def _review(self, now: Now, state: Sums | None) -> Sums | None:
        return self.init(now)

    def _disturbed(self, state: Any) -> Any:
        return None if state is None else state._replace(stale=jnp.asarray(True))
