"""Tau-leaping with post-leap checks: Algorithms 2 and 3 of Anderson (2008), step by step.

Reaction k fires at the jumps of a unit-rate Poisson process Y_k, read at the internal time T_k,
which runs at the propensity a_k. `StoredPaths` is the paper's S_k. It measures internal times and
firings from the present, so the paper's T_k and C_k are always 0 here.
"""

import dataclasses
from collections.abc import Callable, Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxleap.errors import ModelError
from jaxleap.methods import leap_conditions
from jaxleap.methods.leaping import Choice, LeapingMethod, LeapState, next_phase
from jaxleap.methods.now import Now, RateBounds, Step
from jaxleap.methods.protocol import Kind, Mode
from jaxleap.methods.sensitivity import Sensitivity
from jaxleap.methods.stored_paths import StoredPaths
from jaxleap.model.dynamics.kinetics import Counts, Scalar
from jaxleap.model.network import Network
from jaxleap.model.values import MAX_CAPACITY, check_between, check_whole
from jaxleap.names import ByName
from jaxleap.numerics.arrays import select
from jaxleap.numerics.functions import log
from jaxleap.random.choice import Race, race

Condition = Callable[[Mapping[str, Scalar], Mapping[str, Scalar], Scalar | float], ArrayLike]

_NEARLY_FULL = 2  # Free slots.
_HARD_SHRINK = 0.25
# At huge counts Cao's tau lands right on the leap condition. Chance alone would then decide each
# path's later taus, and the bias that differs with them would swamp the true noise.
_CAO_SHARE = 0.99


class PathMethod(LeapingMethod):
    """A leaping method that keeps what rejected leaps revealed, in `capacity` slots a reaction."""

    capacity: int = eqx.field(default=8, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_whole("capacity", self.capacity, 1, MAX_CAPACITY)

    def init(self, now: Now) -> LeapState:
        reactions = len(now.network.channels)
        paths = StoredPaths.empty(self.capacity, reactions, now.x.dtype)
        return super().init(now)._replace(paths=paths)

    def _own_modes(self, network: Network) -> tuple[Mode, ...]:
        def exact_step(now: Now, state: LeapState) -> Step:
            return exact_step_on_paths(now, self._disturbed(state))

        return *super()._own_modes(network), Mode(Kind.EXACT, exact_step, cost=8, on_demand=True)


class PostLeap(PathMethod):
    """Anderson's tau-leaping with post-leap checks (Algorithm 2, with Algorithm 3 for exact
    steps). It is first order: choose it to reproduce the paper, or for a condition of your own.

    D. F. Anderson, J. Chem. Phys. 128, 054103 (2008), doi:10.1063/1.2819665.

    Args:
        eps: The leap condition's tolerance.
        p: Multiplies tau after a rejected leap.
        p_star: Multiplies tau after an accepted leap that would have failed at 3/4 of `eps`.
        q: Otherwise tau, as a share of the whole run, is raised to this power.
        condition: `"species"` bounds the change in counts, and `"propensities"` the change in
            propensities. A JAX function `f(before, after, eps)` of counts by name may return
            whether to accept. Counts stay non-negative whatever it says.
        capacity: The points of stored future for each reaction. When they run out it takes exact
            steps, which need none, so this changes the speed and never the distribution.
        exact_below: Take exact steps if a leap would hold fewer firings than this.
        exact_steps: How many to take before it considers leaping again.
        discard_future: Forget the stored future on switching to exact steps. This adds a bias.

    Example:
        ```python
        decay = jl.Model([jl.Reaction("X -> 0", "k")], {"X": 10**6}, {"k": 0.5})
        sol = jl.simulate(decay, [2], key=0, n=100, method=jl.PostLeap(eps=0.01))
        assert sol.stats.accepted.max() < 200
        ```
    """

    eps: float = 0.03
    p: float = 0.75
    p_star: float = 0.9
    q: float = 0.98
    condition: str | Condition = eqx.field(default="species", kw_only=True)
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

    def _choose_tau(self, now: Now, state: LeapState) -> Choice:
        """Algorithm 2, step 1: tau by Cao's formula, or near where rejections last left it."""
        total = now.rates.sum()
        tau = _CAO_SHARE * leap_conditions.cao_tau(Sensitivity(now), now.rates, self.eps)
        resumed = jnp.maximum(state.tau, 2 * self.exact_below / total)
        tau = jnp.where(state.tau > 0, jnp.minimum(tau, resumed), tau)
        should_leap = total * tau >= self.exact_below
        return Choice(
            should_leap,
            state._replace(tau=jnp.where(should_leap, tau, state.tau)),
            self.exact_steps,
        )

    def step(self, now: Now, state: LeapState) -> Step:
        """Algorithm 2, steps 2 to 5: one attempt at a leap."""
        assert state.paths is not None
        paths, free_slots = state.paths, state.paths.free_slots()
        slots = jnp.where(now.rates > 0, free_slots, self.capacity).min()
        wanted = jnp.minimum(state.tau, leap_conditions.max_tau(now, now.rates))
        tau = jnp.where(slots > 0, jnp.minimum(wanted, now.horizon), 0)

        # Step 2: N_k, the firings of each Y_k within the next a_k tau of internal time.
        internal_time = now.propensities(now.x, tau / 2) * tau
        point = paths.reveal(internal_time, now.uniform(internal_time.shape))
        change = now.change(point.firings)

        # Step 3: the post-leap check.
        holds, holds_easily = self._check(now, change)
        accept = holds & now.allows(change) & (slots > 0)

        # Step 4: if it holds, move along the paths, and adjust tau by how easily it held.
        longer = jnp.where(
            tau < wanted, wanted, now.span * jnp.exp(self.q * log(wanted / now.span))
        )
        tau_if_accepted = jnp.where(holds_easily, longer, self.p_star * wanted)

        # Step 5: if not, store what was revealed, and shrink tau.
        tau_if_rejected = jnp.where(slots > _NEARLY_FULL, self.p, _HARD_SHRINK) * tau

        paths = paths.after_leap(accept, point)
        next_tau = jnp.where(accept, tau_if_accepted, tau_if_rejected)
        should_leap = now.rates.sum() * next_tau >= self.exact_below
        has_future = ~accept | (free_slots < self.capacity).any()
        if self.discard_future:
            paths, has_future = paths.only_if(should_leap), jnp.asarray(False)
        state = state._replace(tau=jnp.where(slots > 0, next_tau, state.tau), paths=paths)
        state = next_phase(self._disturbed(state), should_leap, has_future)
        return now.leap(tau, change, state, accept=accept)._replace(rejected=~accept & (slots > 0))

    def _check(self, now: Now, change: Counts) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether the leap condition holds at eps, and at 3/4 of it."""
        if callable(self.condition):
            index = now.network.species_index
            counts = [ByName(index, x, "species") for x in (now.x, now.x + change)]
            strict = self.condition(counts[0], counts[1], 0.75 * self.eps)
            return jnp.all(self.condition(counts[0], counts[1], self.eps)), jnp.all(strict)
        sensitivity = Sensitivity(now)
        if self.condition == "propensities":
            relative = leap_conditions.change_in_propensities(sensitivity, change)
        else:
            relative = jnp.maximum(
                leap_conditions.change_in_species(sensitivity, change),
                leap_conditions.change_in_rate_laws(sensitivity, change),
            )
        return relative <= self.eps, relative <= 0.75 * self.eps


def exact_step_on_paths(now: Now, state: LeapState) -> Step:
    """Algorithm 3: one exact step, given the stored future."""
    assert state.paths is not None
    # Steps 2 and 8: P_k, each Y_k's next jump. By Theorem 3.4 every step may draw it afresh.
    next_jump = state.paths.next_firing(now.uniform(now.rates.shape)).internal_time

    # Steps 3 and 4: the first reaction to reach its jump.
    rates = now.rates if now.bounds is None else now.bounds.lower
    stored = fired = race(next_jump / rates, now.horizon)
    possible = jnp.asarray(True)
    if now.bounds is not None:
        stored, fired, possible = _with_thinned_firings(now, now.bounds, stored)

    # Steps 6, 7 and 10: move along the paths, and free the points that have passed.
    used = jnp.where(stored.winner, next_jump, rates * stored.duration)
    paths = state.paths.advance(used, stored.winner.astype(used.dtype))
    state = state._replace(exact_steps_left=state.exact_steps_left - 1, paths=paths)
    state = next_phase(state, jnp.asarray(False), (paths.internal_time > 0).any())

    # Step 5: fire.
    unthinned = dataclasses.replace(now, bounds=None)
    return unthinned.fire(fired.duration, fired.first, state, possible=possible)


def _with_thinned_firings(
    now: Now, bounds: RateBounds, stored: Race
) -> tuple[Race, Race, Bool[Array, ""]]:
    """Rates that vary in time need thinning, which would drop a stored firing. So the paths run at
    the lower bounds, and only fresh candidates for the rest of each rate are thinned.

    Gives the race on the paths cut short by any such candidate, the overall winner, and whether
    that is a real firing.
    """
    spread = bounds.upper - bounds.lower
    fresh = race(now.exponential(spread.shape) / spread, stored.duration)
    kept = bounds.lower + now.uniform() * spread < now.propensities(now.x, fresh.duration)
    is_first = fresh.winner.any()
    stored = stored._replace(duration=fresh.duration, winner=stored.winner & ~is_first)
    return stored, select(is_first, fresh, stored), (fresh.winner & kept).any() | ~is_first
