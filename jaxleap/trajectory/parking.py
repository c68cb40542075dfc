"""Setting trajectories aside, so that a batch's lanes all want the same kind of step.

Where trajectories pass between exact steps and leaps at different times, as in an epidemic, half
of the lanes would otherwise sit out every step. So a CPU keeps more trajectories under way than
it has lanes, and exchanges those that want another kind of step for parked ones that want this.
"""

import math
from itertools import accumulate
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from jaxleap.xla.arrays import entry_at, put_at
from jaxleap.xla.cpu import for_each_lane, when

Mask = Bool[Array, " lanes"]
Count = Int[Array, ""]
Tree = TypeVar("Tree")  # Every leaf has the lanes on its last axis.
Columns = list[Shaped[Array, "values lanes"]]  # A tree's leaves, in one table for each dtype.

_UNDER_WAY = 3  # Trajectories for each lane. Then one of three kinds of step can fill the lanes.
_MAX_VALUES = 2**12  # Of a trajectory. Larger ones would take too much memory.
_LEAST_GAIN = 1 / 8  # Of an exchange, as a share of the lanes that want the step already.
_LOYALTY = 0.25  # What a trajectory counts for in addition if it is in a lane already.


class Parked(NamedTuple):
    """A stack of trajectories for each kind of step. All zeros if there are none."""

    heights: Int[Array, " kinds"]
    rows: list[Shaped[Array, "kinds*slots values"]]

    @property
    def slots(self) -> int:
        return len(self.rows[0]) // len(self.heights)

    @property
    def is_taken(self) -> Bool[Array, " kinds*slots"]:
        return (self.heights[:, None] > np.arange(self.slots, dtype=np.int32)).ravel()

    def room(self, busy: Count) -> Count:
        """How many more may start beside so many in lanes. Each must be sure of a slot."""
        return self.slots - self.heights.sum(dtype=np.int32) - busy

    def contents(self, like: Tree) -> Tree:
        """With the slots on the last axis."""
        return _unpacked([table.T for table in self.rows], like)


class Seated(NamedTuple, Generic[Tree]):
    """The trajectories that are in lanes."""

    busy: Mask
    contents: Tree


class Demand(NamedTuple):
    """What the lanes want. Those that are busy but want no step want something brief."""

    kinds: Int[Array, " lanes"]  # Of step, or -1.
    counts: Int[Array, " kinds"]
    busy: Count


def empty(contents: Tree, kinds: int) -> Parked | None:
    """Stacks for trajectories like these, or None if they are too large."""
    tables = jax.eval_shape(_packed, contents)
    if sum(table.shape[0] for table in tables) > _MAX_VALUES:
        return None
    slots = kinds * _UNDER_WAY * tables[0].shape[1]
    rows = [jnp.zeros((slots, table.shape[0]), table.dtype) for table in tables]
    return Parked(jnp.zeros(kinds, np.int32), rows)


def regrouped(
    seated: Seated[Tree], parked: Parked, demand: Demand, unstarted: Count
) -> tuple[Seated[Tree], Parked]:
    """With the lanes given to the kind of step that can fill most of them, if that gains enough.
    No lane is left idle while a trajectory is parked, except for those that are yet to start."""
    idle, stepping = len(seated.busy) - demand.busy, demand.counts.sum(dtype=np.int32)
    filled = jnp.minimum(demand.counts + parked.heights, stepping + idle)
    best = _largest(filled.astype(np.float32) + _LOYALTY * demand.counts.astype(np.float32))
    staying, coming = entry_at(demand.counts, best), entry_at(parked.heights, best)
    fresh = jnp.minimum(unstarted, parked.room(demand.busy))
    leaving = jnp.clip(coming + fresh - idle, 0, stepping - staying)
    entering = jnp.where(fresh > 0, coming, parked.heights.sum(dtype=np.int32))

    def exchange(both: tuple[Seated[Tree], Parked]) -> tuple[Seated[Tree], Parked]:
        (busy, contents), parked = both
        columns = _packed(contents)
        busy, parked = _park(leaving, best, demand.kinds, Seated(busy, columns), parked)
        (busy, columns), parked = _fetch(entering, best, Seated(busy, columns), parked)
        return Seated(busy, _unpacked(columns, contents)), parked

    is_worth_it = (leaving > _LEAST_GAIN * staying) | ((idle > 0) & (entering > 0))
    return when(is_worth_it, exchange, (seated, parked))


def _park(
    count: Count, best: Count, kinds: Int[Array, " lanes"], seated: Seated[Columns], parked: Parked
) -> tuple[Mask, Parked]:
    """So many of those that want another kind of step than `best`."""

    def park(lane: Count, both: tuple[Mask, Parked]) -> tuple[tuple[Mask, Parked], bool]:
        (busy, (heights, rows)), kind = both, entry_at(kinds, lane)
        slot = kind * parked.slots + entry_at(heights, kind)
        rows = jax.tree.map(lambda r, c: put_at(r, entry_at(c, lane), slot), rows, seated.contents)
        heights += (np.arange(len(heights), dtype=np.int32) == kind).astype(np.int32)
        return (put_at(busy, jnp.asarray(False), lane), Parked(heights, rows)), False

    return for_each_lane((kinds >= 0) & (kinds != best), park, (seated.busy, parked), count)


def _fetch(
    count: Count, best: Count, seated: Seated[Columns], parked: Parked
) -> tuple[Seated[Columns], Parked]:
    """Up to so many into idle lanes, from the stack `best` until that is empty."""
    Both = tuple[Seated[Columns], Array]

    def fetch(lane: Count, both: Both) -> tuple[Both, bool]:
        (busy, columns), heights = both
        kind = jnp.where(entry_at(heights, best) > 0, best, _largest(heights))
        slot = kind * parked.slots + entry_at(heights, kind) - 1
        rows = [entry_at(table, slot, axis=0) for table in parked.rows]
        columns = jax.tree.map(lambda c, row: put_at(c, row, lane, axis=1), columns, rows)
        heights -= (np.arange(len(heights), dtype=np.int32) == kind).astype(np.int32)
        return (Seated(put_at(busy, jnp.asarray(True), lane), columns), heights), False

    seated, heights = for_each_lane(~seated.busy, fetch, (seated, parked.heights), count)
    return seated, parked._replace(heights=heights)


def _largest(values: Shaped[Array, " kinds"]) -> Count:
    """`argmax`, which can't be part of a native function."""
    return jnp.where(values == values.max(), np.arange(len(values), dtype=np.int32), 0).max()


def _by_dtype(leaves: list[Array]) -> list[list[int]]:
    groups: dict[np.dtype, list[int]] = {}
    for i, leaf in enumerate(leaves):
        if leaf.size:
            groups.setdefault(leaf.dtype, []).append(i)
    return list(groups.values())


def _packed(contents: Tree) -> Columns:
    """A few tables move between lanes with far fewer kernels than dozens of leaves would."""
    leaves = jax.tree.leaves(contents)
    return [
        jnp.concatenate([leaves[i].reshape(-1, leaves[i].shape[-1]) for i in group])
        for group in _by_dtype(leaves)
    ]


def _unpacked(columns: Columns, like: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(like)
    for table, group in zip(columns, _by_dtype(leaves), strict=True):
        shapes = [leaves[i].shape[:-1] for i in group]
        for i, shape, end in zip(group, shapes, accumulate(map(math.prod, shapes)), strict=True):
            leaves[i] = table[end - math.prod(shape) : end].reshape(*shape, -1)
    return jax.tree.unflatten(structure, leaves)
