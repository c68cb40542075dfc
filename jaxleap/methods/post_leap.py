"""Tau-leaping with post-leap checks: Algorithm 2 of Anderson (2008)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxleap.errors import ModelError
from jaxleap.methods import conditions
from jaxleap.methods.hybrid import HybridState, PathHybrid
from jaxleap.methods.now import Now, Step
from jaxleap.methods.path import StoredPath
from jaxleap.methods.sensitivity import Sensitivity
from jaxleap.model.function import behaviour_of
from jaxleap.model.kinetics import Counts, Scalar
from jaxleap.model.network import Network
from jaxleap.model.values import check_between, check_whole
from jaxleap.names import ByName
from jaxleap.xla.masking import select
from jaxleap.xla.workarounds import log

_NEARLY_FULL = 2  # Free rows.
_HARD_SHRINK = 0.25
# At huge counts Cao's tau lands right on the leap condition. A coin toss would then set each path's
# later taus, and so its bias, which would swamp the true noise.
_CAO_SHARE = 0.99


class PostLeap(PathHybrid):
    """Anderson's tau-leaping with post-leap checks (Algorithm 2, with Algorithm 3 for exact
    steps). It is first order: choose it to reproduce the paper, or for a condition of your own.

    Args:
        eps: The leap condition's tolerance.
        p: Multiplies tau after a rejected leap.
        p_star: Multiplies tau after an accepted leap that would have failed at 3/4 of `eps`.
        q: Otherwise tau, as a share of the whole run, is raised to this power.
        condition: `"species"` bounds the change in counts, and `"propensities"` the change in
            propensities. A JAX function `f(before, after, eps)` of counts by name may return
            whether to accept. Counts stay non-negative whatever it says.
        capacity: The rows of stored future for each reaction. When they run out it takes exact
            steps, which need none, so this changes speed and never the answer's law.
        exact_below: Take exact steps if a leap would hold fewer firings than this.
        exact_steps: How many to take before it considers leaping again.
        discard_future: Forget the stored future on switching to exact steps. This adds a bias.
    """

    eps: float = 0.03
    p: float = 0.75
    p_star: float = 0.9
    q: float = 0.98
    condition: str | Callable[..., Any] = eqx.field(default="species", kw_only=True)
    capacity: int = eqx.field(default=8, static=True, kw_only=True)
    exact_below: float = eqx.field(default=10.0, kw_only=True)
    exact_steps: int = eqx.field(default=100, static=True, kw_only=True)
    discard_future: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("p", "p_star", "q"):
            check_between(name, getattr(self, name), 0, 1)
        check_whole("exact_steps", self.exact_steps, 1)
        check_between("exact_below", self.exact_below, 0, float("inf"))
        if not callable(self.condition) and self.condition not in ("species", "propensities"):
            raise ModelError(
                f"`condition` is {self.condition!r}, but must be 'species', 'propensities' or a "
                "function f(before, after, eps)."
            )

    def step(self, now: Now, state: HybridState) -> Step:
        """One attempt. `state.control` is tau, and `point` is (a_k tau, N_k)."""
        path, free_rows = state.path, state.path.free_rows()
        room = jnp.where(now.rates > 0, free_rows, self.capacity).min()
        tau = jnp.minimum(state.control, conditions.longest_tau(now, now.rates))
        taken = jnp.where(room > 0, jnp.minimum(tau, now.horizon), 0)

        # Step 2: read each Poisson process a_k tau further on.
        point = path.reveal(
            now.propensities(now.x, taken / 2) * taken, now.uniform(now.rates.shape)
        )
        change = now.change(point.firings)

        # Step 3: the post-leap check.
        holds, holds_easily = self._check(now, change)
        accept = holds & now.allows(change) & (room > 0)

        # Steps 4 and 5: move along the stored paths, or store what was revealed.
        path = select(accept, path.advance(point.internal_time, point.firings), path.record(point))
        grown = now.span * jnp.exp(self.q * log(tau / now.span))
        if_accepted = jnp.where(holds_easily, jnp.where(taken < tau, tau, grown), self.p_star * tau)
        if_rejected = jnp.where(room > _NEARLY_FULL, self.p, _HARD_SHRINK) * taken
        tau = jnp.where(accept, if_accepted, if_rejected)

        pays = now.rates.sum() * tau >= self.exact_below
        stored = ~accept | (free_rows < self.capacity).any()
        if self.discard_future:
            path, stored = select(pays, path, StoredPath.empty(self.capacity, now.rates)), False
        tau = jnp.where(room > 0, tau, state.control)
        state = self._after_leap(now, pays, stored, state._replace(control=tau, path=path))
        return now.leap(taken, change, state, accept=accept)._replace(rejected=~accept & (room > 0))

    def _check(self, now: Now, change: Counts) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether the leap condition holds at eps, and at 3/4 of it."""
        if callable(self.condition):
            ask = partial(self._own_condition, now._kinetics.network, now.x, now.x + change)
            return ask(self.eps), ask(0.75 * self.eps)
        sensitivity = Sensitivity(now)
        if self.condition == "propensities":
            strain = conditions.propensity_strain(sensitivity, change)
        else:
            strain = jnp.maximum(
                conditions.species_strain(sensitivity, change),
                conditions.law_strain(sensitivity, change),
            )
        return strain <= self.eps, strain <= 0.75 * self.eps

    def _own_condition(self, network: Network, before: Counts, after: Counts, eps: Any) -> Array:
        assert callable(self.condition)
        counts = (ByName(network.species_index, x, "species") for x in (before, after))
        return jnp.all(self.condition(*counts, eps))

    def _behaviour(self, network: Network) -> str:
        if not callable(self.condition):
            return ""
        counts = np.zeros(len(network.species))
        return behaviour_of(partial(self._own_condition, network), counts, counts, 0.0)

    def _run_length(self, now: Now) -> int:
        return self.exact_steps

    def _consider_leaping(self, now: Now, control: Scalar) -> tuple[Bool[Array, ""], Scalar]:
        """Step 1's tau, by Cao's formula. After rejections, resume near the tau they ended at."""
        total = now.rates.sum()
        tau = _CAO_SHARE * conditions.cao_tau(Sensitivity(now), now.rates, self.eps)
        resumed = jnp.maximum(control, 2 * self.exact_below / total)
        tau = jnp.where(control > 0, jnp.minimum(tau, resumed), tau)
        pays = total * tau >= self.exact_below
        return pays, jnp.where(pays, tau, control)
