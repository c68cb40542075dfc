"""The propensities of one trajectory."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleap.model.function import FunctionUse, Packed
from jaxleap.model.mass_action import mass_action
from jaxleap.model.network import Network
from jaxleap.model.sparse import rows_of

Counts = Float[Array, " species"]
Rates = Float[Array, " reactions"]
Scalar = Float[Array, ""]

_MOST_UNROLLED = 8


class Kinetics(eqx.Module):
    """A network with the values of its parameters. An invalid propensity comes out as NaN.

    `constants` follows from `values`: it is what multiplies each mass-action channel's factors.
    """

    network: Network = eqx.field(static=True)
    values: Float[Array, " values"]
    constants: Rates
    functions: tuple[Packed, ...]

    def with_values(self, values: Float[Array, " values"]) -> "Kinetics":
        constants = mass_action(self.network).constants(values, jnp)
        return Kinetics(self.network, values, constants, self.functions)

    def propensities(self, x: Counts, t: Scalar) -> Rates:
        network = self.network
        laws = {k: self.law(k, x, t) for k in network.general}
        if len(network.channels) <= _MOST_UNROLLED:
            return jnp.stack(
                [laws[k] if k in laws else self._unrolled(k, x) for k in range(len(self.constants))]
            )
        rates = self._gathered(x)
        return (
            with_entries(rates, network.general, jnp.stack(list(laws.values()))) if laws else rates
        )

    def law(self, k: int, x: Counts, t: Scalar) -> Scalar:
        """The propensity of channel `k`, which is not mass action."""
        value = self.ungated_law(k, x, t)
        # `abs` turns -0.0, as from X * (X - 1), into 0: a wait at that rate would be -infinity.
        return self.gated(k, x, jnp.where(value >= 0, abs(value), jnp.nan))

    def ungated_law(self, k: int, x: Counts, t: Scalar) -> Scalar:
        return law_value(self.network, self.functions, k, x, self.values, t, jnp)

    def gated(self, k: int, x: Counts, value: Scalar) -> Scalar:
        """`value`, or 0 if channel `k` lacks a reactant."""
        for name, needed in self.network.channels[k].reactants:
            value = jnp.where(x[self.network.species_index[name]] >= needed, value, 0)
        return value

    def _unrolled(self, k: int, x: Counts) -> Scalar:
        factors = mass_action(self.network).factors[k]
        terms = (jnp.maximum(x[i] - m, 0) if m else x[i] for i, m in factors)
        return math.prod(terms, start=self.constants[k])

    def _gathered(self, x: Counts) -> Rates:
        table, rates = mass_action(self.network), self.constants
        for species, offsets in zip(table.species, table.offsets, strict=True):
            used = species < len(x)
            factor = rows_of(x, np.where(used, species, 0))
            if offsets.any():
                factor = jnp.maximum(factor - offsets.astype(x.dtype), 0)
            rates = rates * (factor if used.all() else jnp.where(used, factor, 1))
        return rates


def with_entries(vector: Array, positions: Sequence[int], entries: Array) -> Array:
    """`vector.at[positions].set(entries)`, as a gather, which XLA can fuse."""
    source = np.full(len(vector), -1, np.int32)
    source[list(positions)] = np.arange(len(positions))
    return jnp.where(source >= 0, rows_of(entries, np.maximum(source, 0)), vector)


def law_value(
    network: Network, functions: Sequence[Packed], k: int, x: Any, values: Any, t: Any, xp: Any
) -> Any:
    """The expression or function of channel `k`, as written."""
    law: Any = network.channels[k].propensity
    if not isinstance(law, FunctionUse):
        return network.value_of(law, x, values, t, xp)
    with jax.enable_x64(x.dtype == np.float64 or jnp.result_type(float) == np.float64):
        return xp.asarray(functions[law.index].unpack()(x, values, t), x.dtype).reshape(())
