"""What the loop is given."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxleap.methods.protocol import Method
from jaxleap.model.function import Packed
from jaxleap.model.kinetics import Counts, Kinetics, Scalar
from jaxleap.model.sparse import rows_of

_FEW_SAVES = 128


class Setting(NamedTuple):
    """What stays fixed along a trajectory, and is read at every step."""

    key: UInt32[Array, "2"]
    t0: Scalar
    span: Scalar
    max_steps: Int[Array, ""]
    kinetics: Kinetics
    method: Packed


class Inputs(NamedTuple):
    """All that determines one trajectory. `status` is not OK if they are unusable."""

    setting: Setting
    initial: Counts
    ts: Float[Array, " times"]
    elapsed: Float[Array, " times"]  # From t0. The clock runs on this, to keep its precision.
    status: Int[Array, ""]


class Job(NamedTuple):
    """Trajectories to run. Each leaf of the inputs is either in `shared`, or in `each` with a
    leading axis, and is None in the other. Only the first `size` are run."""

    shared: Inputs
    each: Inputs
    size: Int[Array, ""]

    @property
    def capacity(self) -> int:
        return len(self.each.setting.key)

    @property
    def save_count(self) -> int:
        return eqx.combine(self.shared, self.each).ts.shape[-1]

    @property
    def method(self) -> Method:
        return eqx.combine(self.shared, self.each).setting.method.unpack()

    def rows(self, index: Int[Array, " lanes"]) -> Inputs:
        """The rows of `each` at `index`, on the last axis."""
        return jax.tree.map(lambda leaf: jnp.moveaxis(rows_of(leaf, index), 0, -1), self.each)

    def upcoming_saves(
        self, index: Int[Array, " lanes"], cursor: Int[Array, " lanes"]
    ) -> list[tuple[Array, ...]]:
        """The save times in each lane's sight from `cursor`, as elapsed and as absolute times."""
        last, inputs = self.save_count - 1, eqx.combine(self.shared, self.each)
        places = [jnp.minimum(cursor + i, last) for i in range(saves_in_sight(self.save_count))]
        return [
            tuple(rows_of(times, place if times.ndim == 1 else (index, place)) for place in places)
            for times in (inputs.elapsed, inputs.ts)
        ]


@dataclass(frozen=True)
class Layout:
    """The static choices for a run: the block's width, and the species and parameters to record."""

    lanes: int
    species: tuple[int, ...]
    parameters: tuple[int, ...]


def precision_for(dtype: Any, kinetics: Kinetics) -> AbstractContextManager:
    """The scope to trace the loop in. A user's function always gets 64-bit types, because JAX
    converts a NumPy table that it holds only once, for whichever mode comes first."""
    return jax.enable_x64(dtype == np.float64 or bool(kinetics.functions))


def saves_in_sight(save_count: int) -> int:
    """How many save times one exact step may reach. Passing any takes a second loop to compile,
    which a few pauses don't justify."""
    return 2 if save_count > _FEW_SAVES else 1


def largest_count(dtype: Any) -> float:
    """Floats of this type hold every whole number up to here."""
    return 2.0 ** (np.finfo(dtype).nmant + 1)
