"""Choosing the next reaction of a large mass-action network without computing every propensity.

A propensity of order two or less is a constant times two factors. Reactions that share one factor,
their hub, are put in groups, and a group's total is its hub times a sum that is linear in the
counts. One firing changes few counts, so those sums can be kept up to date, and a step costs
about the square root of the number of reactions. The idea is that of partial propensities
(Ramaswamy, González-Segredo and Sbalzarini 2009).

A huge term that comes and goes would leave its rounding error in a sum. So sums are rounded up,
and a draw that falls in the excess fires nothing, which is exact, and has them worked out afresh.
"""

import math
from collections import Counter
from functools import lru_cache, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxleap.methods.now import Now
from jaxleap.model.dynamics.kinetics import Scalar
from jaxleap.model.dynamics.mass_action import mass_action
from jaxleap.model.dynamics.sparse import Sparse
from jaxleap.model.dynamics.stoichiometry import Jump
from jaxleap.model.network import Network
from jaxleap.numerics.arrays import rows_of
from jaxleap.random.choice import choose, convenient_size, locate

PerGroup = Float[Array, " groups"]

_MIN_REACTIONS = 128
_ROUNDINGS = 4  # In one update of a sum.
_NONE = -1  # In place of a species: the factor 1.


class Sums(NamedTuple):
    linear: PerGroup  # Never below the true sums.
    stale: Bool[Array, ""]


class Groups:
    """Members of group g are at g * width and on. Those that pad it have `real` false."""

    def __init__(self, network: Network) -> None:
        factors = mass_action(network).factors
        self.width = 2 ** round(math.log2(len(factors) / 2) / 2)
        hubs, members = [], []
        for hub, reactions in _by_hub(factors).items():
            hubs += [hub] * -(-len(reactions) // self.width)
            members += [(k, _partner(factors[k], hub)) for k in reactions]
            members += [(_NONE, _NONE)] * (-len(reactions) % self.width)
        spare = convenient_size(len(hubs)) - len(hubs)
        self.hubs = np.array(hubs + [_NONE] * spare, np.int32)
        members += [(_NONE, _NONE)] * (spare * self.width)
        reaction, self.partner = np.array(members, np.int32).T
        self.real, self.reaction = reaction != _NONE, np.maximum(reaction, 0)

    def sums(self, now: Now) -> Sums:
        """The sums, from scratch."""
        terms = self._constants(now) * _factor(now.x, self.partner, self.hubs.repeat(self.width))
        return Sums(terms.reshape(-1, self.width).sum(axis=1), jnp.asarray(False))

    def choose(
        self, now: Now, sums: Sums, u: Scalar
    ) -> tuple[Int[Array, ""], Scalar, Bool[Array, ""]]:
        """A reaction, the total propensity, and false if the draw fell in a sum's excess."""
        group, total = choose(_factor(now.x, self.hubs, _NONE) * jnp.maximum(sums.linear, 0), u)
        partners, constants = (
            rows_of(of_members.reshape(-1, self.width), group)
            for of_members in (self.partner, self._constants(now))
        )
        weights = constants * _factor(now.x, partners, rows_of(self.hubs, group))
        target = now.uniform() * rows_of(sums.linear, group)
        member, real = locate(weights, target)
        return rows_of(self.reaction, group * self.width + member), total, real

    def after(self, now: Now, sums: Sums, jump: Jump) -> Sums:
        """The sums once `jump` is added to the counts, rounded up."""
        slopes = self._slopes(now)
        changes = (amount * rows_of(slopes, i) for i, amount in zip(*jump, strict=True))
        linear = sums.linear + reduce(jnp.add, changes)
        rounding = _ROUNDINGS * float(np.finfo(linear.dtype).eps)
        return sums._replace(linear=linear + rounding * (abs(linear) + abs(sums.linear)))

    def _constants(self, now: Now) -> Float[Array, " members"]:
        return jnp.where(self.real, rows_of(now.kinetics.constants, self.reaction), 0)

    def _slopes(self, now: Now) -> Float[Array, "species groups"]:
        (members,) = np.nonzero(self.partner != _NONE)
        shape = len(now.x), len(self.hubs)
        places = self.partner[members] * shape[1] + members // self.width
        # Members that share a place are added up first, since a GPU scatters in no fixed order.
        places, shared = np.unique(places, return_inverse=True)
        sums = Sparse((len(places), len(self.partner)), shared, members, np.ones(len(members)))
        slopes = jnp.zeros(math.prod(shape), now.x.dtype)
        return slopes.at[places].set(sums @ self._constants(now)).reshape(shape)


def _factor(x: Array, species: Array | np.ndarray, hub: Array | np.ndarray | int) -> Array:
    """The count, less one that the hub takes. For `2 A` with no A it is -1, which keeps the sums
    linear. The hub, A, is then 0."""
    xp = np if isinstance(species, np.ndarray) else jnp
    return jnp.where(species == _NONE, 1, rows_of(x, xp.maximum(species, 0)) - (species == hub))


def _partner(factors: list[tuple[int, int]], hub: int) -> int:
    return next((factor[0] for factor in factors if factor != (hub, 0)), _NONE)


def _by_hub(factors: list[list[tuple[int, int]]]) -> dict[int, list[int]]:
    """Few hubs that cover the reactions of second order, found greedily. The rest have none."""
    by_hub = {_NONE: [k for k, found in enumerate(factors) if len(found) < 2]}
    left = {k: {i for i, _ in found} for k, found in enumerate(factors) if len(found) == 2}
    while left:
        uses = Counter(i for species in left.values() for i in sorted(species))
        ((hub, _),) = uses.most_common(1)
        by_hub[hub] = [k for k, species in left.items() if hub in species]
        left = {k: species for k, species in left.items() if hub not in species}
    return by_hub


@lru_cache(maxsize=32)
def groups_of(network: Network) -> Groups | None:
    """None where computing every propensity is as fast, or the only way."""
    reactions = len(network.channels)
    if reactions < _MIN_REACTIONS or network.general or len(mass_action(network).species) > 2:
        return None
    groups = Groups(network)
    return groups if 4 * len(groups.hubs) < reactions else None
