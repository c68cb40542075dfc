"""The parameters of a continued run.

They are worked out as the first run did it, from its time, counts and random numbers, but with the
overrides that are now in force. What events and ODEs have made of a parameter is then put back.
"""

from collections.abc import Callable, Collection
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, UInt32

from jaxleap.ensemble.continuing import inputs_of, module_for
from jaxleap.model.array_values import unstacked
from jaxleap.model.expressions.tree import symbols
from jaxleap.model.model import Model
from jaxleap.model.network import Network
from jaxleap.model.start import checked, stacked, value_from_definition
from jaxleap.model.values import is_traced
from jaxleap.names import index_of
from jaxleap.random.stream import Stream
from jaxleap.results.state import Bits, Inputs, Memory, State, packed, unpacked
from jaxleap.trajectory.assigning import draw_definitions

Values = dict[str, Float[Array, "*n"]]
Rows = Bool[Array, "*n"]
Keys = UInt32[Array, "*n 2"]


class Past(NamedTuple):
    """What a run's parameters were worked out from, for its state to remember."""

    overrides: Values  # With the first counts that definitions read. NaN where a row has none.
    time: Float[Array, "*n"]
    is_set: dict[str, Rows]  # For each value that the earlier state held: see `Memory`.
    keys: Keys | None  # Of the random draws, unless this run's own keys make them.


def first_past(
    network: Network, values: Values, given: Collection[str], t0: Float[Array, ""]
) -> Past:
    """For a run that continues no other. The names in `given` were overridden."""
    overrides = {
        name: values[name]
        for name in inputs_of(network).names
        if name in given or (name in network.species_index and name not in network.drawn)
    }
    return Past(overrides, t0, is_set={}, keys=None)


def remembered(
    model: Model, past: Past, is_set: Bool[Array, "*n values"], own_keys: Callable[[], Keys]
) -> Memory:
    """A leaf has no axis for the trajectories if they all share it. Needs x64."""
    names, keys = inputs_of(model._written).names, past.keys
    overrides = _table([past.overrides.get(name, np.nan) for name in names])
    numbers = overrides, _stated_by(model, names), _table([past.time])[..., 0]
    overrides, stated, time = packed([_without_derivative(table) for table in numbers])
    keys = own_keys() if keys is None and model._written.drawn else keys
    return Memory(overrides=overrides, stated=stated, time=time, is_set=is_set, keys=keys)


def _without_derivative(table: Array) -> Array:
    return jax.lax.stop_gradient(table) if is_traced(table) else table


def held_values(state: State) -> Values:
    """The parameters of which each trajectory has a value of its own."""
    return dict(
        zip(state._signature.parameters, unstacked(unpacked(state._end.values)), strict=True)
    )


class Inheritance:
    """The values that a run takes from `state`, given its own model and `params`. Needs x64."""

    def __init__(self, state: State, model: Model, params: Values) -> None:
        assert state._memory is not None
        self._model, self._network, self._params = model, model._written, params
        self._memory, self._earlier = state._memory, state._signature.inputs
        self._place, self._is_ok = index_of(self._earlier.names), state._status == 0
        parameters = self._network.parameter_index
        self._held = {name: v for name, v in held_values(state).items() if name in parameters}
        was_set = zip(state._signature.parameters, unstacked(self._memory.is_set), strict=True)
        self._was_set = dict(was_set)
        self._old_overrides = _read_table(self._memory.overrides)

    @cached_property
    def past(self) -> Past:
        own = inputs_of(self._network)
        draws_alike = _random_definitions(own) == _random_definitions(self._earlier)
        return Past(
            overrides=self._overrides,
            time=_read_table(self._memory.time[..., None, :])[..., 0],
            is_set={name: self._was_set[name] & ~self._is_passed_anew(name) for name in self._held},
            keys=self._memory.keys if draws_alike else None,
        )

    def values(self, counts: Values, own_keys: Callable[[], Keys], dtype: np.dtype) -> Values:
        """Every species and parameter, given the `counts` in the state. A name that the state
        has never seen is left at its mean if it is random, for the loop to draw."""
        first = self._first_values()
        fresh = checked(self._network, first | counts, self._model._rates)
        values = fresh | self._redrawn(first, own_keys, dtype)
        for name, held in self._held.items():
            is_kept = self._is_ok & (self.past.is_set[name] | ~self._has_moved[name])
            xp = module_for(is_kept, held, values[name])
            values[name] = xp.where(is_kept, held, values[name])
        return values

    @cached_property
    def _is_restated(self) -> Bool[Array, "*n inputs"]:
        """Where the model now gives a parameter another number or definition."""
        names, parameters = self._earlier.names, self._network.parameter_index
        old, new = dict(self._earlier.definitions), dict(inputs_of(self._network).definitions)
        is_redefined = np.array([old.get(name) != new.get(name) for name in names], bool)
        is_same = is_same_number(_read_table(self._memory.stated), _stated_by(self._model, names))
        return (is_redefined | ~is_same) & np.array([name in parameters for name in names], bool)

    @cached_property
    def _overrides(self) -> Values:
        xp = module_for(self._is_restated, self._old_overrides)
        columns = unstacked(xp.where(self._is_restated, np.nan, self._old_overrides))
        found = {
            name: _shared_if_equal(column)
            for name, column in zip(self._earlier.names, columns, strict=True)
            if is_traced(column) or not np.isnan(column).all()
        }
        return found | self._params

    def _is_passed_anew(self, name: str) -> Rows:
        """Whether `params` gives it another value than the last one that it was given."""
        if name not in self._params:
            return np.False_  # type: ignore[return-value]
        return ~is_same_number(self._params[name], self._old_overrides[..., self._place[name]])

    def _has_no_override(self, name: str) -> Rows:
        override = self._overrides.get(name, np.nan)
        return module_for(override).isnan(override)

    @cached_property
    def _has_moved(self) -> dict[str, Rows]:
        """Where a parameter, or anything that it is derived from, has been given a new value. It
        covers those that are held or random, and what they read."""
        network, definitions = self._network, self._network.definitions
        needed = {*self._held, *network.drawn}
        for name in reversed(definitions):
            if name in needed:
                needed.update(symbols(definitions[name]))
        moved: dict = dict.fromkeys(network.species, np.False_)  # The first counts are history.
        for name in [*(n for n in network.parameters if n not in definitions), *definitions]:
            if name not in needed or name in moved:
                continue
            if name not in self._place:
                moved[name] = np.True_
                continue
            follows = self._is_restated[..., self._place[name]]
            for read in symbols(definitions[name]) if name in definitions else ():
                follows = follows | moved[read]
            moved[name] = self._is_passed_anew(name) | (self._has_no_override(name) & follows)
        return moved

    def _first_values(self) -> Values:
        """What the first run would have started from, with each random draw at its mean."""
        network, known = self._network, {}

        def overridden(name: str, value: ArrayLike) -> ArrayLike:
            if name in self._params or name not in self._overrides:
                return self._params.get(name, value)
            xp = module_for(self._overrides[name], value)
            return xp.where(self._has_no_override(name), value, self._overrides[name])

        for name, value in self._model._given.items():
            known[name] = overridden(name, value)
        for name in network.definitions:
            value = value_from_definition(network, name, known, self.past.time)
            known[name] = overridden(name, value)
        return known  # type: ignore[return-value]

    def _redrawn(self, first: Values, own_keys: Callable[[], Keys], dtype: np.dtype) -> Values:
        """The random parameters that the state knew, for the rows in which they have moved."""
        network = self._network
        names = [n for n in network.drawn if n in self._place and n in network.parameter_index]
        moved = [self._has_moved[name] & self._has_no_override(name) for name in names]
        if not any(is_traced(rows) or rows.any() for rows in moved):
            return {}
        start, wanted = dict(first), []
        for name in network.drawn:
            is_drawn = self._has_no_override(name)
            if name in self._held:  # The definitions that read it need its first value.
                is_first = ~self._has_moved[name] & ~self._was_set[name] & self._is_ok
                xp = module_for(is_first, self._held[name], first[name])
                start[name] = xp.where(is_first, self._held[name], first[name])
                is_drawn = is_drawn & ~is_first
            wanted.append(is_drawn)
        vectors = [[start[n] for n in group] for group in (network.species, network.parameters)]
        counts, values = (_table(vector).astype(dtype) for vector in vectors)
        keys = own_keys() if self.past.keys is None else self.past.keys
        found = _draw(network, keys, counts, values, self.past.time, _table(wanted) > 0)
        found = found if is_traced(found) else np.asarray(found)
        columns = dict(zip(network.parameters, unstacked(found.astype(float)), strict=True))
        return {
            name: module_for(rows, found, first[name]).where(rows, columns[name], first[name])
            for name, rows in zip(names, moved, strict=True)
        }


@partial(jax.jit, static_argnums=0)
def _draw(network: Network, *arguments: Array) -> Float[Array, "*n parameters"]:
    """It takes the same random numbers from a key as the start of a trajectory does."""

    def of_row(key: Array, counts: Array, values: Array, time: Array, wanted: Array) -> Array:
        stream = Stream(key, jnp.int32(-1), values.dtype)
        time = time.astype(values.dtype)
        return draw_definitions(network, (counts, values), time, wanted, stream)[1]

    return jnp.vectorize(of_row, signature="(k),(s),(p),(),(d)->(p)")(*arguments)


def is_same_number(a: ArrayLike, b: ArrayLike) -> Bool[Array, "*shape"]:
    """NaN is the same as NaN. Either number may have been rounded by a caller's 32-bit `jit`."""
    xp = module_for(a, b)
    a, b = xp.asarray(a, float), xp.asarray(b, float)
    with np.errstate(over="ignore"):
        is_rounded = (xp.float32(a) == b) | (a == xp.float32(b))
    return (a == b) | is_rounded | (xp.isnan(a) & xp.isnan(b))  # type: ignore[return-value]


def _random_definitions(inputs: Inputs) -> list[tuple[str, str]]:
    """Together they decide which of a key's random numbers each draw takes."""
    definitions = dict(inputs.definitions)
    return [(name, definitions[name]) for name in inputs.drawn]


def _stated_by(model: Model, names: tuple[str, ...]) -> Float[Array, " names"]:
    return _table([model._given.get(name, np.nan) for name in names])


def _table(columns: list) -> Float[Array, "*n columns"]:
    return stacked(columns, module_for(columns))


def _read_table(table: Bits) -> Float[Array, "*n columns"]:
    """One row stands for all where it was only broadcast, which spares copying it for each."""
    is_broadcast = isinstance(table, np.ndarray) and table.ndim == 3 and not table.strides[0]
    return unpacked(table[0] if is_broadcast else table)


def _shared_if_equal(column: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """One value for all trajectories, where that will do, keeps the run from becoming a sweep."""
    is_equal = not is_traced(column) and column.ndim and (column == column[0]).all()
    return column[0] if is_equal else column
