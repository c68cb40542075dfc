"""What the loop is given."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxleap.methods.protocol import Method
from jaxleap.model.dynamics.kinetics import Counts, Kinetics, Scalar
from jaxleap.model.dynamics.triggers import has_timed_events
from jaxleap.model.function import Packed
from jaxleap.model.network import Network
from jaxleap.random.stream import Key


class Problem(NamedTuple):
    """All that determines one trajectory.

    Attributes:
        status: Not OK if the inputs are unusable.
        save_times: As `Clock.reading` gives times, and then at least one infinity.
        end: The last save time.
        is_continued: Whether an earlier run has executed the events up to `t0`.
    """

    kinetics: Kinetics
    packed_method: Packed
    key: Key
    initial: Counts
    status: Int[Array, ""]
    t0: Scalar
    span: Scalar
    save_times: Float[Array, " times"]
    end: Scalar
    max_steps: Int[Array, ""]
    is_continued: Bool[Array, ""]

    @property
    def method(self) -> Method:
        return self.packed_method.unpack()

    @property
    def network(self) -> Network:
        return self.kinetics.network


class Ensemble(NamedTuple):
    """Many problems. Each leaf is either in `shared`, or in `each` with a leading axis, and is None
    in the other. Arrays may be padded beyond `size` trajectories and `save_count` times."""

    shared: Problem
    each: Problem
    size: Int[Array, ""]
    save_count: Int[Array, ""]

    @property
    def capacity(self) -> int:
        return len(self.each.key)

    def problem(self, own: Problem) -> Problem:
        """One problem, from its row of `each`."""
        whole = eqx.combine(self.shared, own)
        shared = own.kinetics.constants is None and not whole.network.assigned_parameters
        return whole._replace(kinetics=replace(whole.kinetics, shared=shared))


def reads_time(network: Network) -> bool:
    return bool(network.timed) or has_timed_events(network)


def precision_for(dtype: np.dtype, kinetics: Kinetics) -> AbstractContextManager:
    """The scope to trace the loop in. A user's function always gets 64-bit types, because JAX
    converts a NumPy table that it holds only once, for whichever mode comes first."""
    return jax.enable_x64(dtype == np.float64 or bool(kinetics.functions))


def max_count(dtype: np.dtype) -> float:
    """Floats of this type hold every whole number up to here."""
    return 2.0 ** (np.finfo(dtype).nmant + 1)
