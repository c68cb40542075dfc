"""Binomial tau-leaping."""

import jax.numpy as jnp
from jax import lax

from jaxleap.methods.leaping import LeapState
from jaxleap.methods.now import Now, Step
from jaxleap.methods.pre_leap import CaoMethod
from jaxleap.model.dynamics.kinetics import Counts, Scalar
from jaxleap.model.dynamics.stoichiometry import stoichiometry
from jaxleap.numerics.arrays import rows_of
from jaxleap.random.counts import poisson_or_binomial


class BinomialLeap(CaoMethod):
    """Binomial tau-leaping, as a baseline. Each reaction in turn fires a binomial number of times,
    at most as often as the molecules left allow. It is first order, and takes `PreLeap`'s
    arguments but `critical`.

    T. Tian and K. Burrage, J. Chem. Phys. 121, 10356 (2004), doi:10.1063/1.1810475; A. Chatterjee,
    D. G. Vlachos and M. A. Katsoulakis, J. Chem. Phys. 122, 024112 (2005), doi:10.1063/1.1833357.

    Example:
        ```python
        decay = jl.Model([jl.Reaction("X -> 0", "k")], {"X": 10**6}, {"k": 0.5})
        sol = jl.simulate(decay, [2], key=0, n=100, method=jl.BinomialLeap(eps=0.01))
        assert abs(sol["X"].mean() / (1e6 / np.e) - 1) < 0.01
        ```
    """

    def step(self, now: Now, state: LeapState) -> Step:
        tau = self._tau(now, state.tau)
        taken = jnp.minimum(tau, now.horizon)
        species, consumed = stoichiometry(now.network).loss.transposed.padded_rows()
        means = now.propensities(now.x, taken / 2) * taken
        channels = species, consumed.astype(means.dtype), means
        _, firings = lax.scan(_fire_channel, now.x, (*channels, now.uniform(means.shape)))
        change = now.change(firings)
        return self._finish(now, state, tau, taken, change, now.allows(change))

    def _tau(self, now: Now, share: Scalar | float) -> Scalar:
        """Cao's tau bounds net change alone. A leap that could use up a species would starve the
        reactions whose turn comes late, so none may consume more than half of one on average."""
        turnover = stoichiometry(now.network).loss @ now.rates / jnp.maximum(now.x, 1)
        return jnp.minimum(super()._tau(now, share), share / (2 * turnover.max()))


def _fire_channel(available: Counts, channel: tuple) -> tuple[Counts, Scalar]:
    species, consumed, mean, u = channel
    most = jnp.where(consumed > 0, jnp.floor(rows_of(available, species) / consumed), jnp.inf).min()
    chance = jnp.where(most > 0, jnp.minimum(mean / most, 1), 0)
    firings = poisson_or_binomial(u, most < jnp.inf, mean, most, chance)
    return available.at[species].add(-consumed * firings), firings
