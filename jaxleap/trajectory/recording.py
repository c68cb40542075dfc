"""Writing some lanes' rows into an ensemble's tables: lane by lane inside a native function on
a CPU, and otherwise by a scatter."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxleap.trajectory.problem import Ensemble
from jaxleap.trajectory.saves import Columns, Outcome, outcome_of
from jaxleap.trajectory.state import Trajectory
from jaxleap.xla.arrays import entry_at, put_at, rows_of
from jaxleap.xla.cpu import for_each_lane

# Flat, so that one program serves any number of save times.
Table = Float[Array, " trajectories*times*columns"]
Mask = Bool[Array, " lanes"]
Index = Int[Array, " lanes"]

_SCATTER_ROWS = lax.ScatterDimensionNumbers((1,), (), (0,))


class _Cursors(NamedTuple):
    table: Table
    saved: Index
    next_save: Float[Array, " lanes"]


class Recorder:
    def __init__(self, ensemble: Ensemble, columns: Columns, is_native: bool) -> None:
        self._columns, self._save_count = columns, ensemble.save_count
        self._times = eqx.combine(ensemble.shared.save_times, ensemble.each.save_times)
        self.saves_all_at_once = is_native

    def save(
        self, table: Table, index: Index, saving: Mask, state: Trajectory, until: Array
    ) -> tuple[Trajectory, Table]:
        """Record `state` at the next save time of the `saving` lanes. If `saves_all_at_once`, do
        so at each later one before `until` too."""
        rows, cursors = self._columns.row(state), _Cursors(table, state.saved, state.next_save)

        def save_lane(lane: Array, cursors: _Cursors) -> tuple[_Cursors, Array]:
            trajectory, saved = entry_at(index, lane), entry_at(cursors.saved, lane)
            place = self._place(table, trajectory, saved)
            next_save = self._time(trajectory, saved + 1)
            written = map(
                put_at, cursors, (entry_at(rows, lane), saved + 1, next_save), (place, lane, lane)
            )
            return _Cursors(*written), next_save < entry_at(until, lane)

        if self.saves_all_at_once:
            cursors = for_each_lane(saving, save_lane, cursors)
        else:
            places = jnp.where(saving, self._place(table, index, state.saved), len(table))
            table = lax.scatter(table, places[:, None], rows.T, _SCATTER_ROWS, mode="drop")
            saved = state.saved + saving
            cursors = _Cursors(
                table, saved, jnp.where(saving, self._time(index, saved), state.next_save)
            )
        return state._replace(saved=cursors.saved, next_save=cursors.next_save), cursors.table

    def retire(self, outcomes: Outcome, index: Index, ending: Mask, state: Trajectory) -> Outcome:
        rows = outcome_of(state, self._columns)

        def retire_lane(lane: Array, outcomes: Outcome) -> tuple[Outcome, bool]:
            place = entry_at(index, lane)
            return jax.tree.map(
                lambda t, r: put_at(t, entry_at(r, lane)[None], place), outcomes, rows
            ), False

        if self.saves_all_at_once:
            return for_each_lane(ending, retire_lane, outcomes)
        places = jnp.where(ending, index, len(outcomes.status))
        return jax.tree.map(
            lambda table, row: table.at[places].set(jnp.moveaxis(row, -1, 0), mode="drop"),
            outcomes,
            rows,
        )

    def _place(self, table: Table, trajectory: Array, saved: Array) -> Array:
        wide = trajectory.astype(np.int32 if len(table) < 2**31 else np.int64)
        return (wide * self._save_count + saved) * len(self._columns)

    def _time(self, trajectory: Array, place: Array) -> Array:
        return rows_of(self._times, place if self._times.ndim == 1 else (trajectory, place))
