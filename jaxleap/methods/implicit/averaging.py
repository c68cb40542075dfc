"""Averaging rate laws over the fluctuations that a long step leaves out.

A law's mean is not its value at the mean counts if it curves in a fast species, or multiplies two.
The laws are averaged over the variance that `linearise` took, which is usually a Poisson count's.
Whatever suggests another counts as a possible bias, which shortens the step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxleap.methods.implicit.errors import PlannedLeap
from jaxleap.methods.implicit.fluctuations import Fluctuations, reach
from jaxleap.methods.implicit.linearisation import rates_at, structure_of
from jaxleap.methods.implicit.response import Matrix, diagonal_of, product
from jaxleap.methods.implicit.system import System
from jaxleap.methods.sharp_laws import signs_by_colour
from jaxleap.model.dynamics.kinetics import Counts, Rates, Scalar
from jaxleap.model.dynamics.sparse import added_at
from jaxleap.model.dynamics.stoichiometry import stoichiometry
from jaxleap.numerics.arrays import rows_of

_MAX_CORRECTION = 0.3  # Of a rate.
_FEWEST = 3.0  # Molecules. With fewer, no quadrature here reaches the tail that matters.
_TAIL_RARITIES = 3, 6, 10, 15, 22  # For a large count, from 2.4 to 6.6 SDs.


class Averaging(NamedTuple):
    factor: Rates  # What to multiply each rate by.
    omitted: Rates  # What that would have added, had it no limit.
    variance: Counts  # Of each count at rest, if all the others stood still.
    # The shares of `Linearisation.variance` that the laws wouldn't feel in a lone Poisson count,
    # that they were averaged over, and by which the count's own variance differs.
    lost: Counts
    varied: Counts
    excess: Counts


def average(system: System) -> Averaging:
    table, local = structure_of(system.network), system.local
    x, z, variance = local.variance + 1e-9, system.z, _own_variance(system)
    # Fitted to the step's linear theory.
    lost = jnp.where(system.whole, 0, z * z / (z * z + 0.5 * z + 3))
    excess = jnp.where(z > 0, lost * (variance - x) / x, 0)
    varied = jnp.maximum(lost * _fast_share(system) + excess, 0)
    wanted = table.by_reaction @ (rows_of(varied, table.species) * local.curvature)
    limit = _MAX_CORRECTION * local.rates
    made = jnp.clip(wanted, -limit, limit)
    factor = 1 + jnp.where(limit > 0, made / local.rates, 0)
    return Averaging(factor, wanted - made, variance, lost, varied, excess)


def bias_of(leap: PlannedLeap, averaging: Averaging, noise: Fluctuations) -> Rates:
    """How far off each averaged rate may be."""
    system, table = leap.system, structure_of(leap.system.network)
    local, x = system.local, system.local.variance + 1e-9
    damping = np.eye(len(table.active), dtype=x.dtype) - system.response.at_end
    unfelt = product(damping, product(damping, noise.covariance).T)
    more = jnp.maximum(table.by_species(diagonal_of(unfelt)) / x - averaging.varied, 0)
    unsure = abs(averaging.excess) / 2 + more + averaging.lost * jnp.clip(_FEWEST - x, 0, 1)
    lost, unsure, shared = (
        rows_of(by_species, table.species)
        for by_species in (averaging.lost, unsure, (averaging.varied + more) * jnp.minimum(x, 1))
    )
    of_variance = table.by_reaction @ (unsure * abs(local.curvature))
    of_shape = table.by_reaction @ (lost * abs(local.curvature_error))
    # Two species that share molecules covary by at most the lesser variance.
    shares = shared * abs(local.slopes)
    of_products = table.by_reaction @ shares - table.by_reaction.largest_product(shares)
    return (
        abs(averaging.omitted)
        + of_variance
        + jnp.maximum(of_shape, _bias_from_tails(leap, noise))
        + jnp.maximum(of_products, _bias_from_covariance(system, unfelt))
    )


def _bias_from_covariance(system: System, unfelt: Matrix) -> Rates:
    """As if each law were a product of one factor for each species, as mass action is."""
    table, local = structure_of(system.network), system.local
    if not len(table.couples):
        return jnp.zeros_like(local.rates)
    first, second = table.couples.T
    covariances = rows_of(unfelt.ravel(), table.place[first] * len(unfelt) + table.place[second])
    terms = abs(covariances * rows_of(local.slopes, first) * rows_of(local.slopes, second))
    sums = added_at(table.reaction[first].tolist(), terms, len(local.rates))
    return jnp.where(local.rates > 0, sums / local.rates, 0)


def _bias_from_tails(leap: PlannedLeap, noise: Fluctuations) -> Rates:
    """What a kink or a steep rise adds to a law in the tails of the counts' fluctuations, beyond
    the parabola that was averaged. Mass action has neither."""
    system, table = leap.system, structure_of(leap.system.network)
    network, local, x = system.network, system.local, system.at
    if not np.isin(table.reaction, network.general).any():
        return jnp.zeros_like(local.rates)
    variance = table.by_species(noise.variance)
    jump_size = table.by_species(noise.jump_size(rows_of(x, table.active)))
    bends = local.curvature / rows_of(local.variance + 1e-30, table.species)
    # Any two species that one law reads move up and down in all four ways, equally often.
    is_up = signs_by_colour(table.colours, np.arange(1 << int(table.colours.max()).bit_length()))

    def on_parabola(move: Counts) -> Rates:
        move = rows_of(move, table.species)
        return local.rates + table.by_reaction @ (move * (local.slopes + move * bends))

    def add_tail(bias: Rates, rarity: Scalar) -> tuple[Rates, None]:
        distance = reach(variance, jump_size, rarity)
        up = jnp.maximum(leap.change, 0) + distance
        down = jnp.maximum(jnp.minimum(leap.change, 0) - distance, -x)
        moves = jnp.where(is_up, up[:, None], down[:, None])
        missed = rates_at(leap.now, x[:, None] + moves, system.tau / 2)
        missed -= jax.vmap(on_parabola, -1, -1)(moves)
        missed = jnp.where(jnp.isfinite(missed), missed, 0)
        return bias + 2 * jnp.exp(-rarity) * abs(missed.mean(axis=1)), None

    rarities = jnp.asarray(_TAIL_RARITIES, x.dtype)
    bias = lax.scan(add_tail, jnp.zeros_like(local.rates), rarities)[0]
    return jnp.where(np.isin(np.arange(len(bias)), network.general) & system.is_open, bias, 0)


def _fast_share(system: System) -> Counts:
    """Of a species' variance. The rest is that of a slow pool, which the steps follow."""
    z = system.z
    if_alone = z * (z + 3) / (z * (z + 4) + 6)
    return jnp.where(z > 0.1, jnp.clip((1 - system.lasting) / if_alone, 0, 1), 1)


def _own_variance(system: System) -> Counts:
    """It differs from a Poisson count's with bursts, and with rates that aren't linear."""
    table = stoichiometry(system.network)
    noise = system.tau * (table.squared @ system.rates - table.net @ system.rates)
    return jnp.where(system.z > 0, noise / (2 * system.z), jnp.inf)
