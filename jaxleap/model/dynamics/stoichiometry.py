"""What each reaction does to each species."""

from collections import Counter
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxleap.model.dynamics.sparse import Sparse
from jaxleap.model.network import Network
from jaxleap.numerics.arrays import rows_of

_MAX_PACKED = 32  # Reactions.
MAX_DENSE = 32  # Species. With more, a firing updates only the counts that it changes.


class Jump(NamedTuple):
    """A change in a few of many counts."""

    species: Int[Array, " changed"]
    amounts: Float[Array, " changed"]


Change = TypeVar("Change", bound=Array | Jump)


def only_if(condition: Bool[Array, ""] | bool, change: Change) -> Change:
    """`change`, dense or a `Jump`, or no change."""
    if isinstance(change, Jump):
        return change._replace(amounts=jnp.where(condition, change.amounts, 0))  # type: ignore[return-value]
    return jnp.where(condition, change, 0)  # type: ignore[return-value]


class Stoichiometry:
    """Matrices by species and reaction: `reactants` is the paper's nu, and `net` nu' - nu."""

    def __init__(self, network: Network) -> None:
        index, shape = network.species_index, (len(network.species), len(network.channels))
        consumed: dict[tuple[int, int], float] = {}
        net: Counter[tuple[int, int]] = Counter()
        for k, channel in enumerate(network.channels):
            consumed.update({(index[name], k): n for name, n in channel.reactants})
            net.subtract({(index[name], k): n for name, n in channel.reactants})
            net.update({(index[name], k): n for name, n in channel.products})
        self.reactants, self.net = Sparse.of(shape, consumed), Sparse.of(shape, net)
        self.magnitude = self.net.with_values(abs(self.net.values))
        self.changes = self.net.with_values(self.net.values != 0)
        self.gain = self.net.with_values(np.maximum(self.net.values, 0))
        self.loss = self.net.with_values(np.maximum(-self.net.values, 0))
        self.squared = self.net.with_values(self.net.values**2)

    def change(self, reaction: Int[Array, ""], dtype: np.dtype) -> Float[Array, " species"] | Jump:
        """The net change from one firing of `reaction`, in the form that is faster to add."""
        species, reactions = self.net.shape
        if species > MAX_DENSE:
            return self.jump(reaction, dtype)
        if reactions <= _MAX_PACKED and self.magnitude.values.max(initial=0) < 8:
            return self._unpack(reaction).astype(dtype) - 8
        everyone, pairs = (
            np.arange(species, dtype=np.int32),
            zip(*self.jump(reaction, dtype), strict=True),
        )
        return reduce(jnp.add, (jnp.where(everyone == i, amount, 0) for i, amount in pairs))

    def jump(self, reaction: Int[Array, ""], dtype: np.dtype) -> Jump:
        species, amounts = self.net.transposed.padded_rows()
        return Jump(rows_of(species, reaction), rows_of(amounts.astype(dtype), reaction))

    def _unpack(self, reaction: Int[Array, ""]) -> Int[Array, " species"]:
        """A shift reads the table in vector registers, where a gather goes lane by lane."""
        word = self._packed[0]
        for i, later in enumerate(self._packed[1:], 1):
            word = jnp.where(reaction >= 8 * i, later, word)
        return (word >> (4 * (reaction & 7))) & 15

    @cached_property
    def _packed(self) -> Int[np.ndarray, "words species"]:
        """Each change plus 8, in four bits, eight reactions to a word."""
        species, reactions = self.net.shape
        digits = np.pad(self.net.dense.T + 8, ((0, -reactions % 8), (0, 0))).astype(np.uint32)
        shifted = digits.reshape(-1, 8, species) << np.arange(0, 32, 4, dtype=np.uint32)[:, None]
        return shifted.sum(axis=1, dtype=np.uint32).view(np.int32)


stoichiometry = lru_cache(maxsize=32)(Stoichiometry)
