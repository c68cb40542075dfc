"""What results hold. `Solution` and `Summary` add the plots and exports, which read these."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32

from jaxleap.errors import ModelError, suggestion
from jaxleap.model.arrays import Arrays, gathered
from jaxleap.model.network import Network
from jaxleap.names import Named, UnknownName, index_of
from jaxleap.results import failure
from jaxleap.results.state import State, with_counts
from jaxleap.trajectory.status import Status

OverTime = Mapping[str, Float[np.ndarray, "times ..."]]


class Stats(eqx.Module):
    """The work that each trajectory took: leaps accepted and rejected, and single firings."""

    accepted: Int[Array, "*n"]
    rejected: Int[Array, "*n"]
    exact: Int[Array, "*n"]


class Firings(NamedTuple):
    """Each trajectory's first firings, in order, padded with infinity and -1."""

    times: Float[Array, "*n firings"]
    reactions: Int[Array, "*n firings"]  # Places in `Model.reactions`.


@dataclass(frozen=True)
class Origin:
    """What made a result."""

    network: Network
    method: str


def whole_arrays(network: Network, saved: Iterable[str]) -> dict[str, dict[tuple[int, ...], str]]:
    """The arrays of which every element was saved, with those elements by place."""
    reactions = (channel.name for channel in network.stated.channels if channel.name)
    every = network.arrays.grouped([*network.species, *network.observables, *reactions])
    groups = network.arrays.grouped(saved)
    return {array: places for array, places in groups.items() if len(places) == len(every[array])}


class Trajectories(eqx.Module):
    """The data of a `Solution`."""

    ts: Float[Array, " times"]
    species: tuple[str, ...] = eqx.field(static=True)
    xs: Int[Array, "*n times species"]
    observables: dict[str, Float[Array, "*n times"]]
    status: Int[Array, "*n"]
    stats: Stats
    stop_time: Float[Array, "*n"]
    _failing_index: Int[Array, "*n"]  # The reaction or species at fault, or -1.
    _key: UInt32[Array, "2"]
    _origin: Origin = eqx.field(static=True)
    _state: State | None = None
    firings: Firings | None = None

    @property
    def state(self) -> State:
        """Where each trajectory stands at the last save time. Pass it to a later run as `start`."""
        if self._state is None:
            raise ModelError(
                "This Solution kept no state, which would have taken far more memory than its "
                "results. Save all the species, or simulate fewer trajectories at a time."
            )
        has_counts = self._state._end.counts is not None
        return self._state if has_counts else with_counts(self._state, self.xs[..., -1, :])

    @property
    def ok(self) -> Bool[Array, "*n"]:
        """Whether each trajectory ran to the end."""
        return self.status == int(Status.OK)

    def __getitem__(self, name: str) -> Shaped[Array, "*n times"]:
        if isinstance(name, str) and name in self.observables:
            return self.observables[name]
        if isinstance(name, str) and name in self.species:
            return self.xs[..., self.species.index(name)]
        if isinstance(name, str) and (array := self._array(name)) is not None:
            return array
        hint = suggestion(name, [*self._whole_arrays(), *self.species, *self.observables])
        if not isinstance(name, str) or name in ("t", "time"):
            hint = (
                "Index by name first, as in sol['A'][0]. sol.xs has all counts; sol.ts, the times."
            )
        raise UnknownName(f"No species or observable named {name!r} was saved. {hint}")

    def __contains__(self, name: object) -> bool:
        return name in (*self.species, *self.observables, *self._whole_arrays())

    def _whole_arrays(self) -> dict[str, dict[tuple[int, ...], str]]:
        return whole_arrays(self._origin.network, [*self.species, *self.observables])

    def _array(self, name: str) -> Shaped[Array, "..."] | None:
        """An array's elements, with its indices last, or one that is spelt with spaces."""
        arrays = self._origin.network.arrays
        if (plain := arrays.without_indices(name)) != name and plain in self:
            return self[plain]
        places, index = self._whole_arrays().get(name), index_of(self.species)
        if places is None:
            return None
        if list(places.values()) == list(arrays.elements(name)) and places[min(places)] in index:
            counts = self.xs[..., np.array([index[one] for one in places.values()])]
            return counts.reshape(*counts.shape[:-1], *arrays.shape(name))
        return gathered(arrays, {one: self[one] for one in places.values()})[name]

    def __iter__(self) -> NoReturn:
        raise TypeError("Loop over sol.species for the names, or sol.xs for the trajectories.")

    def explain(self) -> str:
        """How many trajectories failed, and the first one's cause and remedy."""
        status = np.ravel(self.status)
        failed = np.flatnonzero(status)
        if not failed.size:
            return failure.NONE_FAILED
        first = int(failed[0])
        why = failure.cause(
            status[first], self._origin.network, np.ravel(self._failing_index)[first]
        )
        return failure.report(failed.size, status.size, first, why)


class Histogram(NamedTuple):
    """Trajectories in each bin at each time, as `numpy.histogram` would count them."""

    counts: Int[np.ndarray, "times bins"]
    edges: Float[np.ndarray, " bins+1"]
    below: Int[np.ndarray, " times"]
    above: Int[np.ndarray, " times"]


@jax.tree_util.register_pytree_node_class
class ByElement(Named[np.ndarray]):
    """One statistic over time. Its keys are plain names, but it also answers to the names of the
    `whole` arrays, with their indices last."""

    def __init__(
        self,
        values: Iterable[tuple[str, np.ndarray]],
        arrays: Arrays | None = None,
        whole: tuple[str, ...] = (),
    ) -> None:
        super().__init__(values)
        self._arrays, self._whole = arrays or Arrays(), whole

    def __missing__(self, name: str) -> np.ndarray:  # type: ignore[override]
        if name not in self:
            hint = suggestion(name, [*self._whole, *self])
            raise UnknownName(f"There is no {name!r} here. {hint}")
        name = self._arrays.without_indices(name)
        elements = self._arrays.spelt_out([name], self)
        found = {one: self[one] for one in elements}
        return gathered(self._arrays, found)[name] if name in self._whole else found[name]

    def __contains__(self, name: object) -> bool:
        plain = self._arrays.without_indices(name) if isinstance(name, str) else name
        return super().__contains__(plain) or plain in self._whole

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __reduce__(self) -> tuple[Any, ...]:
        return ByElement, (list(self.items()), self._arrays, self._whole)

    def tree_flatten(self) -> tuple[list[np.ndarray], tuple[Any, ...]]:
        return list(self.values()), (tuple(self), self._arrays, self._whole)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], values: Sequence[np.ndarray]) -> "ByElement":
        return cls(zip(names[0], values, strict=True), *names[1:])


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    """The data of a `Summary`."""

    ts: Float[np.ndarray, " times"]
    n: int
    failed: int
    mean: OverTime
    std: OverTime
    mean_error: OverTime
    std_error: OverTime
    histograms: Mapping[str, Histogram]
    stats: Stats
    _explanation: str
    _key: UInt32[Array, "2"]
    _origin: Origin

    def __getitem__(self, name: object) -> NoReturn:
        raise TypeError(f"A Summary has no paths. Use .mean[{name!r}] or .std[{name!r}].")

    def explain(self) -> str:
        """How many trajectories failed, and the first one's cause and remedy."""
        return self._explanation
