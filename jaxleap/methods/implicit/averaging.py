"""Averaging rate laws over the fluctuations that a long step leaves out.

A law's mean is not its value at the mean counts if it curves in a fast species, or multiplies two.
The laws are averaged over the variance that `linearise` took, which is usually a Poisson count's.
Whatever suggests another counts as a possible bias, which shortens the step.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxleap.methods.implicit.linearisation import structure_of
from jaxleap.methods.implicit.system import System
from jaxleap.model.dynamics.kinetics import Counts, Rates
from jaxleap.model.dynamics.stoichiometry import stoichiometry
from jaxleap.numerics.arrays import rows_of

_MAX_CORRECTION = 0.3  # Of a rate.
_FEWEST = 3.0  # Molecules. With fewer, no quadrature here reaches the tail that matters.
_CASCADE_DEPTH = 2


class Averaging(NamedTuple):
    factor: Rates  # What to multiply each rate by.
    bias: Rates  # How far off the product may be.
    variance: Counts  # Of each count at rest, if all the others stood still.


def average(system: System) -> Averaging:
    table, local = structure_of(system.network), system.local
    x, z, variance = local.variance + 1e-9, system.z, _own_variance(system)
    # The share of a species' variance that the laws don't feel, fitted to the step's linear theory.
    lost = jnp.where(system.whole, 0, z * z / (z * z + 0.5 * z + 3))
    excess = jnp.where(z > 0, lost * (variance - x) / x, 0)
    varied = jnp.maximum(lost * _fast_share(system) + excess, 0)
    inherited = _inherited_variance(system, varied * x, abs(excess) * x, lost) / x
    unsure = abs(excess) / 2 + inherited + lost * jnp.clip(_FEWEST - x, 0, 1)
    lost, varied, unsure, shared = (
        rows_of(by_species, table.species)
        for by_species in (lost, varied, unsure, (varied + inherited) * jnp.minimum(x, 1))
    )

    wanted = table.by_reaction @ (varied * local.curvature)
    limit = _MAX_CORRECTION * local.rates
    made = jnp.clip(wanted, -limit, limit)
    bias = table.by_reaction @ (unsure * abs(local.curvature) + lost * abs(local.curvature_error))
    # Two species that share molecules covary by at most the lesser variance.
    shares = shared * abs(local.slopes)
    products = table.by_reaction @ shares - table.by_reaction.largest_product(shares)
    factor = 1 + jnp.where(limit > 0, made / local.rates, 0)
    return Averaging(factor, bias + abs(wanted - made) + products, variance)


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


def _inherited_variance(system: System, own: Counts, excess: Counts, lost: Counts) -> Counts:
    """What fast species pass on to those that their reactions change (J. Paulsson, Nature 427, 415,
    2004). A catalyst, such as an mRNA, passes on all of its variance, and others their excess."""
    table, squared = structure_of(system.network), stoichiometry(system.network).squared
    lifetime, inherited = system.tau / jnp.maximum(system.z, 1), jnp.zeros_like(own)
    lifetimes, own, excess = (rows_of(a, table.species) for a in (lifetime, own, excess))
    for _ in range(_CASCADE_DEPTH):
        passed = jnp.where(table.is_catalyst, own, excess) + rows_of(inherited, table.species)
        if_followed, if_smoothed = (
            squared @ (table.by_reaction @ shaking) - table.self_squared @ shaking
            for shaking in (system.slopes**2 * passed, system.slopes**2 * passed * lifetimes)
        )
        least = jnp.minimum(if_followed * lifetime, if_smoothed)
        inherited = lost * lifetime * jnp.maximum(least, 0)
    return inherited
