"""The fast loop on a GPU, where every test of a loop is a round trip to the host.

Each iteration makes two tests: whether to go on, and which kind of step to take. It then takes a
fixed number of those, and everything else runs in all lanes under a mask. A lane's steps are the
same as on a CPU.
"""

from collections.abc import Callable
from functools import partial
from operator import is_not

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxleap.methods.protocol import Kind
from jaxleap.trajectory import shortcut, step
from jaxleap.trajectory.problem import Ensemble
from jaxleap.trajectory.saves import passed_until
from jaxleap.trajectory.scheduler import NO_LIMIT, Batch, Layout, Result, Scheduler
from jaxleap.trajectory.state import Trajectory
from jaxleap.xla.arrays import select
from jaxleap.xla.batching import Batching
from jaxleap.xla.entries import from_rows, in_rows

STEPS = 64  # In an iteration.
_RUN, _EXACT_RUN, _MANY_SAVES = 8, 16, 128
_MAX_BY_ENTRY = 16  # Reactions and species.


def scheduler_for(ensemble: Ensemble, layout: Layout) -> Scheduler:
    return (Scheduler if layout.on_cpu else GpuScheduler)(ensemble, layout)


class GpuScheduler(Scheduler):
    @staticmethod
    def _when(condition: Array, update: Callable[[Result], Result], state: Result) -> Result:
        return update(state)

    def advance(self, batch: Batch, budget: Int[Array, ""] | None) -> Batch:
        def goes_on(carry: tuple[Batch, Array]) -> Array:
            has_work = (carry[0].started < self._ensemble.size) | carry[0].lanes.busy.any()
            return has_work & (carry[1] > 0)

        def iteration(carry: tuple[Batch, Array]) -> tuple[Batch, Array]:
            batch = self._instants(self._of_kinds(Kind.DECISION), self._refill(carry[0]))
            batch, left = self._stepped(batch, carry[1])
            return self._retire(self._save(batch)), carry[1] if budget is None else left

        self._prepare(batch.lanes)
        left = jnp.asarray(NO_LIMIT if budget is None else budget, np.int32)
        return lax.while_loop(goes_on, iteration, (batch, left))[0]

    def _of_kinds(self, *kinds: Kind) -> list[int]:
        return [i for i in self._apply if self.actions[i].kind in kinds]

    def _instants(self, places: list[int], batch: Batch) -> Batch:
        """Each of these actions once, where it is wanted, and then any save that is due."""
        state = batch.lanes.state
        for i in reversed(places):
            state = self._apply[i](batch.lanes.own, state, self._wanted(batch.lanes, state) == i)
        return self._save(_with_state(batch, state))

    def _stepped(self, batch: Batch, budget: Array) -> tuple[Batch, Array]:
        """By the kind of step that most lanes want, once waiting is counted in."""
        places = np.arange(len(self.actions), dtype=np.int32)
        wanted = self._wanted(batch.lanes, batch.lanes.state)
        counts = (wanted == places[:, None]).sum(axis=1, dtype=np.float32)
        steps = np.array(self._of_kinds(Kind.EXACT, Kind.LEAP, Kind.ROUNDING), np.int32)
        costs = np.array([STEPS * self.actions[i].cost for i in steps], np.int32)
        scores = jnp.where(counts[steps] > 0, counts[steps] + batch.waited[steps] / costs, 0)
        turn = jnp.where(scores == scores.max(), np.arange(len(steps), dtype=np.int32), 0).max()
        branches, branch = [partial(self._steps, int(i), False) for i in steps], turn
        for i in self._shortcuts:
            served = ((wanted == i) & shortcut.serves(batch.lanes.state)).sum(dtype=np.float32)
            is_served = (jnp.asarray(steps)[turn] == i) & (
                served > shortcut.WANTED_SHARE * counts[i]
            )
            branches, branch = (
                [partial(self._steps, i, True), *branches],
                jnp.where(is_served, 0, branch + 1),
            )
        batch = lax.switch(branch, branches, batch)

        cost, is_left_out = jnp.asarray(costs)[turn], ~np.isin(places, list(self._apply))
        waited = batch.waited + counts * cost.astype(np.float32)
        waited = jnp.where(places == jnp.asarray(steps)[turn], 0, waited)
        left = jnp.where(((counts > 0) & is_left_out).any(), 0, budget - cost)
        return batch._replace(waited=waited), left

    def _steps(self, i: int, by_shortcut: bool, batch: Batch) -> Batch:
        """`STEPS` of action `i`, and between them what its lanes would otherwise wait for."""
        action, length = self.actions[i], self._run_length(self.actions[i])
        between = [j for j in self._apply if self.actions[j].is_wanted]
        between += self._of_kinds(Kind.ROUNDING) if action.is_large else []

        def run(_: Array, batch: Batch) -> Batch:
            if action.passes_saves:
                batch = self._quiet_steps(i, length - 1, self._saving_step(i, batch))
                return self._instants(between, batch) if between else batch
            state, full = batch.lanes.state, 1 if by_shortcut else length
            state = lax.fori_loop(0, full, lambda _, state: self._once(i, batch, state), state)
            if by_shortcut:
                state = self._shortcut_steps(i, length - 1, _with_state(batch, state))
            return self._instants(between, _with_state(batch, state))

        return lax.fori_loop(0, 1 if action.kind is Kind.ROUNDING else STEPS // length, run, batch)

    def _run_length(self, action: step.Action) -> int:
        """Steps between the chances to save, to execute events and to deal with delays."""
        problem = self._ensemble.problem(self._ensemble.each)
        is_busy = problem.network.deferred or problem.network.read_by_odes
        if is_busy or problem.save_times.shape[-1] > _MANY_SAVES or action.kind is Kind.ROUNDING:
            return 1
        return _EXACT_RUN if action.passes_saves else _RUN

    def _once(self, i: int, batch: Batch, state: Trajectory) -> Trajectory:
        return self._apply[i](batch.lanes.own, state, self._wanted(batch.lanes, state) == i)

    def _shortcut_steps(self, i: int, count: int, batch: Batch) -> Trajectory:
        served = shortcut.serves(batch.lanes.state)

        def once(_: Array, state: Trajectory) -> Trajectory:
            return self._shortcuts[i](
                batch.lanes.own, state, served & (self._wanted(batch.lanes, state) == i)
            )

        return lax.fori_loop(0, count, once, batch.lanes.state)

    def _saving_step(self, i: int, batch: Batch) -> Batch:
        _, index, _, before = batch.lanes
        active, after = self._wanted(batch.lanes, before) == i, self._once(i, batch, before)
        after, saves = self._record_passed(index, active, before, after, batch.saves)
        return _with_state(batch, after)._replace(saves=saves)

    def _quiet_steps(self, i: int, count: int, batch: Batch) -> Batch:
        """Exact steps that write nothing: one that would pass a save waits for `_saving_step`.
        With its state in rows, a small network's step is a single kernel."""
        first = batch.lanes.state
        is_changed = jax.tree.map(is_not, first, self._once(i, batch, first))
        moving, fixed = eqx.partition(first, is_changed)

        def once(_: Array, rows: PyTree) -> PyTree:
            before = eqx.combine(from_rows(rows, moving), fixed)
            after = self._once(i, batch, before)
            passes = before.next_save < passed_until(after)
            return select(passes, rows, in_rows(eqx.filter(after, is_changed)))

        rows = lax.fori_loop(0, count, once, in_rows(moving))
        return _with_state(batch, eqx.combine(from_rows(rows, moving), fixed))

    def _batching_of(self, action: step.Action) -> Batching:
        """A leap is too long to write out: it compiles for minutes, and moves no fewer bytes."""
        network, how = self._ensemble.shared.network, self._layout.batching
        is_small = max(len(network.channels), len(network.species)) <= _MAX_BY_ENTRY
        is_brief = action.passes_saves and is_small and not network.timed
        return Batching.BY_ENTRY if is_brief and how is Batching.LANES_LAST else how


def _with_state(batch: Batch, state: Trajectory) -> Batch:
    return batch._replace(lanes=batch.lanes._replace(state=state))
