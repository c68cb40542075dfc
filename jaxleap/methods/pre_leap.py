"""Tau-leaping with tau chosen beforehand: Algorithm 1 of Anderson (2008)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxleap.methods import leap_conditions
from jaxleap.methods.leaping import Choice, LeapingMethod, LeapState, next_phase
from jaxleap.methods.now import Now, Step
from jaxleap.methods.sensitivity import Sensitivity
from jaxleap.model.dynamics.kinetics import Counts, Rates, Scalar
from jaxleap.model.dynamics.stoichiometry import stoichiometry
from jaxleap.model.values import check_between, check_whole
from jaxleap.random.choice import choose


class CaoMethod(LeapingMethod):
    """Takes tau from Cao's formula, and halves it while the leap is impossible. `state.tau` is
    the share of that tau to try."""

    exact_below: float = eqx.field(default=10.0, kw_only=True)
    exact_steps: int = eqx.field(default=100, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_whole("exact_steps", self.exact_steps, 1)
        check_between("exact_below", self.exact_below, 0, float("inf"))

    def _leaped(self, now: Now) -> Rates:
        return now.rates

    def _tau(self, now: Now, share: Scalar | float) -> Scalar:
        return share * leap_conditions.cao_tau(Sensitivity(now), self._leaped(now), self.eps)

    def _should_leap(self, now: Now, tau: Scalar) -> Bool[Array, ""]:
        leaped = self._leaped(now)
        critical = jnp.where(leaped > 0, 0, now.rates).sum()
        return leaped.sum() * jnp.minimum(tau, 1 / critical) >= self.exact_below

    def _choose_tau(self, now: Now, state: LeapState) -> Choice:
        should_leap = self._should_leap(now, self._tau(now, 1.0))
        return Choice(should_leap, state._replace(tau=jnp.ones_like(state.tau)), self.exact_steps)

    def _finish(
        self,
        now: Now,
        state: LeapState,
        tau: Scalar,
        taken: Scalar,
        change: Counts,
        accept: Array,
    ) -> Step:
        share = jnp.where(accept, 1, state.tau * taken / tau / 2)
        should_leap = self._should_leap(now, jnp.where(accept, tau, taken / 2))
        state = next_phase(self._disturbed(state._replace(tau=share)), should_leap)
        return now.leap(taken, change, state, accept=accept)


class PreLeap(CaoMethod):
    """The tau-leaping of Cao, Gillespie and Petzold (2006), which most simulators offer and
    Anderson's paper calls Algorithm 1. It is first order and checks nothing afterwards but that
    counts aren't negative: choose it for comparisons.

    Y. Cao, D. T. Gillespie and L. R. Petzold, J. Chem. Phys. 124, 044109 (2006),
    doi:10.1063/1.2159468.

    Args:
        eps: The leap condition's tolerance.
        critical: A reaction within this many firings of exhausting a reactant is critical, and
            fires at most once in a leap.
        exact_below: Take exact steps if a leap would hold fewer firings than this.
        exact_steps: How many to take before it considers leaping again.

    Example:
        ```python
        decay = jl.Model([jl.Reaction("X -> 0", "k")], {"X": 10**6}, {"k": 0.5})
        sol = jl.simulate(decay, [2], key=0, n=100, method=jl.PreLeap(eps=0.01))
        assert abs(sol["X"].mean() / (1e6 / np.e) - 1) < 0.01
        ```
    """

    critical: int = eqx.field(default=10, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_whole("critical", self.critical, 0)

    def step(self, now: Now, state: LeapState) -> Step:
        tau = self._tau(now, state.tau)
        limit, critical = jnp.minimum(tau, now.horizon), self._is_critical(now)
        midway = now.propensities(now.x, limit / 2)
        reaction, total = choose(jnp.where(critical, midway, 0), now.uniform())
        wait = now.exponential() / total
        taken = jnp.minimum(wait, limit)
        leaped = now.poisson(jnp.where(critical, 0, now.propensities(now.x, taken / 2) * taken))
        single = (np.arange(len(leaped), dtype=np.int32) == reaction) & (wait < limit)
        change = now.change(leaped + single)
        accept = now.allows(now.change(leaped)) & (now.x + change >= 0).all()
        step = self._finish(now, state, tau, taken, change, accept)
        return step._replace(last_firings=(single & accept).astype(tau.dtype))

    def _leaped(self, now: Now) -> Rates:
        return jnp.where(self._is_critical(now), 0, now.rates)

    def _is_critical(self, now: Now) -> Bool[Array, " reactions"]:
        loss = stoichiometry(now.network).loss.transposed
        scarcest = loss.largest_product(1 / jnp.maximum(now.x, 0.5))
        return (scarcest * self.critical > 1) | leap_conditions.must_fire_singly(now)
