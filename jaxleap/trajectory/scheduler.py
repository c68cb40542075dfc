"""The fast loop: a batch of lanes that works through an ensemble's trajectories.

Under `vmap` every trajectory would pay for every action at every step, and wait for the slowest.
Here each iteration refills the lanes that have finished, and repeats one action in the lanes that
want it. A lane's steps follow from its own state alone, so they are those of `reference.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxleap.methods.protocol import Kind
from jaxleap.random.stream import refuse_draws_in_loops
from jaxleap.trajectory import parking, shortcut, step
from jaxleap.trajectory.parking import Demand, Parked, Seated
from jaxleap.trajectory.problem import Ensemble, Problem
from jaxleap.trajectory.recording import Recorder, Table
from jaxleap.trajectory.saves import Columns, Outcome, is_at_save, outcome_of, passed_until
from jaxleap.trajectory.state import Trajectory
from jaxleap.xla.arrays import rows_of, select, with_entries
from jaxleap.xla.batching import Batching, batched
from jaxleap.xla.cpu import as_native_function, can_be_native, count_of, in_fewer_lanes, when

Mask = Bool[Array, " lanes"]
Result = TypeVar("Result")

NO_LIMIT = 2**30
ALL_TIERS = 2**10
_ITERATION_COST = 4  # In exact steps, roughly.
# An action is repeated so many times at most, and only while this share of its lanes goes on.
_REPEATS = {
    Kind.EXACT: (64, 0.75),
    Kind.LEAP: (8, 0.9),
    Kind.DECISION: (1, 0.0),
    Kind.ROUNDING: (2, 0.0),
}
# While nearly every lane takes part, little is waiting, so it may go on for longer.
_NEARLY_ALL, _EXTENSION = 0.97, 8
_BRIEF_SHARE = 0.35
_FEW_LANES = 16  # That take a large leap at once, gathered from those that want it.
_MANY_REACTIONS = 12  # With fewer, gathering lanes doesn't repay compiling it.


@dataclass(frozen=True)
class Layout:
    """The static choices for a batch. Actions above `tier` are left out of the program."""

    lanes: int
    columns: Columns
    on_cpu: bool
    batching: Batching
    tier: int = ALL_TIERS
    has_shortcuts: bool = False


class Lanes(NamedTuple):
    """Every leaf has the lanes on its last axis."""

    busy: Mask
    trajectory: Int[Array, " lanes"]  # Which one each runs.
    own: Problem  # What differs between trajectories, and is read at every step.
    state: Trajectory


class Batch(NamedTuple):
    lanes: Lanes
    started: Int[Array, ""]
    waited: Float[Array, " actions"]  # The time that lanes have spent waiting for each.
    saves: Table
    outcomes: Outcome
    parked: Parked | None


class _Turn(NamedTuple):
    batch: Batch
    budget: Int[Array, ""]
    # By lane, an action whose turn has come but which the inner loop leaves out, or `NO_ACTION`.
    put_off: Int[Array, " lanes"]


_Repeating = tuple[Trajectory, Table, Mask, Array]  # With the active lanes, and the steps taken.


class Scheduler:
    _when = staticmethod(when)  # Skips an update that would change nothing.

    def __init__(self, ensemble: Ensemble, layout: Layout) -> None:
        self._ensemble, self._layout = ensemble, layout
        self.actions = [  # One that is taken in fewer lanes costs that much less.
            action._replace(cost=action.cost * self._width_of(action) // layout.lanes)
            for action in step.actions(ensemble.problem(ensemble.each))
        ]
        # The kinds of step to park by. A higher tier adds its own last, so that stacks stay put.
        self._parked_by = [
            i
            for i, action in sorted(enumerate(self.actions), key=lambda item: item[1].tier)
            if action.kind in (Kind.EXACT, Kind.LEAP) and action.tier <= layout.tier
        ]

    @property
    def _may_park(self) -> bool:
        layout = self._layout
        are_many = self._ensemble.capacity >= 2 * layout.lanes and layout.lanes > _FEW_LANES
        return layout.on_cpu and are_many and len(self._parked_by) > 1

    def empty(self, saves: Table) -> Batch:
        """A batch with no lane started."""
        index = jax.ShapeDtypeStruct((self._layout.lanes,), np.int32)
        start = jax.vmap(lambda own: step.start(self._ensemble.problem(own)), -1, -1)
        lanes = jax.tree.map(jnp.zeros_like, jax.eval_shape(partial(self._started, start), index))
        outcomes = jax.tree.map(
            lambda leaf: jnp.zeros((self._ensemble.capacity, *leaf.shape[:-1]), leaf.dtype),
            outcome_of(lanes.state, self._layout.columns),
        )
        waited = jnp.zeros(len(self.actions), np.float32)
        parked = parking.empty(lanes[1:], len(self._parked_by)) if self._may_park else None
        return Batch(lanes, jnp.zeros((), np.int32), waited, saves, outcomes, parked)

    def advance(self, batch: Batch, budget: Int[Array, ""] | None) -> Batch:
        """Run to the end, or for about `budget` exact steps' time, or until `tier` is too low."""

        def goes_on(turn: _Turn) -> Array:
            # While any trajectory is parked, some lane is busy or another trajectory can start.
            has_work = (turn.batch.started < self._ensemble.size) | turn.batch.lanes.busy.any()
            return has_work & (turn.budget > 0)

        def iteration(turn: _Turn) -> _Turn:
            after = self._act(self._refill(self._retire(self._save(turn.batch))), turn.budget)
            return after._replace(budget=turn.budget) if budget is None else after

        def until_put_off(turn: _Turn) -> _Turn:
            loop = partial(lax.while_loop, lambda t: goes_on(t) & (t.put_off < 0).all(), iteration)
            return as_native_function(loop, turn) if self._is_native else loop(turn)

        def with_large_action(turn: _Turn) -> _Turn:
            batch, left, put_off = until_put_off(turn)
            for i in self._large:
                batch, left = self._repeat(i, put_off == i, batch, left)
            return _Turn(batch, turn.budget if budget is None else left, first.put_off)

        self._prepare(batch.lanes)
        left = jnp.asarray(NO_LIMIT if budget is None else budget, np.int32)
        first = _Turn(batch, left, jnp.full_like(batch.lanes.trajectory, step.NO_ACTION))
        if not self._large:
            return until_put_off(first).batch
        return lax.while_loop(goes_on, with_large_action, first).batch

    def tier_wanted(self, batch: Batch) -> Int[Array, ""]:
        tiers = np.array([action.tier for action in self.actions], np.int32)
        return jnp.where(batch.waited > 0, tiers, 0).max()

    def _prepare(self, lanes: Lanes) -> None:
        """Trace each part of the loop once, and see whether they can be native functions."""
        programs = []

        def traced(function: Callable[..., Result], how: Batching, *like: object) -> Callable:
            jitted = self._batched(function, how, *like)
            if self._layout.on_cpu:
                programs.append((jitted := jax.jit(jitted)).trace(*like).jaxpr)
            return jitted

        def prepared(action: step.Action) -> Callable:
            width, whole = self._width_of(action), (lanes.own, lanes.state, lanes.busy)
            like = jax.eval_shape(partial(jax.tree.map, lambda array: array[..., :width]), whole)
            apply = traced(action.apply, self._batching_of(action), *like)
            return apply if width == self._layout.lanes else partial(in_fewer_lanes, apply, width)

        usual = self._layout.batching
        self._start = traced(step.start, usual, jax.eval_shape(self._own, lanes.trajectory))
        self._next_action = traced(step.next_action, usual, lanes.own, lanes.state)
        self._apply = {
            i: prepared(action)
            for i, action in enumerate(self.actions)
            if action.tier <= self._layout.tier
        }
        self._shortcuts = {
            i: traced(partial(shortcut.apply, action), usual, lanes.own, lanes.state, lanes.busy)
            for i, action in enumerate(self.actions)
            if self._layout.has_shortcuts
            and i in self._apply
            and shortcut.exists_for(action, lanes.state)
        }
        self._is_native = self._layout.on_cpu and all(map(can_be_native, programs))
        self._recorder = Recorder(self._ensemble, self._layout.columns, self._is_native)
        # LLVM's time grows with the square of the kernels within one loop, so an action that has
        # hundreds is a native function of its own, which XLA's runtime repeats.
        self._large = [i for i in self._apply if self.actions[i].is_large and self._is_native]

    def _width_of(self, action: step.Action) -> int:
        """How many lanes take it at once."""
        is_narrow = self._layout.on_cpu and action.is_large and action.kind is Kind.LEAP
        is_narrow &= len(self._ensemble.shared.network.channels) >= _MANY_REACTIONS
        return min(self._layout.lanes, _FEW_LANES) if is_narrow else self._layout.lanes

    def _batching_of(self, action: step.Action) -> Batching:
        return self._layout.batching

    def _batched(
        self, function: Callable[..., Result], how: Batching, *like: object
    ) -> Callable[..., Result]:
        """`function(problem, ...)` over lanes. It is called with their own parts of the problem."""

        def with_problem(own: Problem, *args: object) -> Result:
            return function(self._ensemble.problem(own), *args)

        return batched(with_problem, how, *like, check=refuse_draws_in_loops)

    def _own(self, index: Int[Array, " lanes"]) -> Problem:
        return jax.tree.map(lambda a: jnp.moveaxis(rows_of(a, index), 0, -1), self._ensemble.each)

    def _started(
        self, start: Callable[[Problem], Trajectory], index: Int[Array, " lanes"]
    ) -> Lanes:
        own = self._own(index)
        state = start(own)
        earlier = jax.tree.map(lambda _: None, own.earlier)
        own = own._replace(initial=None, status=None, save_times=None, earlier=earlier)  # type: ignore[arg-type]
        return Lanes(index < self._ensemble.size, index, own, state)

    def _refill(self, batch: Batch) -> Batch:
        """Lanes with nothing left to run get a copy of the last start, so that they too show a
        user's function only states that can occur."""
        size, idle = self._ensemble.size, ~batch.lanes.busy
        if batch.parked is not None:
            room = batch.parked.room(count_of(batch.lanes.busy))
            size = jnp.minimum(size, batch.started + room)

        def refill(carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
            index = carry[1] + jnp.cumsum(idle, dtype=np.int32) - 1
            fresh = self._started(self._start, jnp.clip(index, 0, size - 1))._replace(
                busy=index < size
            )
            return select(idle, fresh, carry[0]), jnp.minimum(index[-1] + 1, size)

        # XLA copies each lane's state unless this can be seen to wait for the outcomes.
        has_room = idle.any() & (batch.outcomes.status[0] >= 0)
        lanes, started = self._when((batch.started < size) & has_room, refill, batch[:2])
        return batch._replace(lanes=lanes, started=started)

    def _wishes(self, batch: Batch) -> tuple[Batch, Int[Array, " lanes"], Int[Array, " actions"]]:
        """The action that each lane wants, and how many want each, once lanes have been exchanged
        with parked trajectories."""
        lanes, parked = batch.lanes, batch.parked
        wanted = self._wanted(lanes, lanes.state)
        counts = count_of(wanted == np.arange(len(self.actions), dtype=np.int32)[:, None])
        if parked is None:
            return batch, wanted, counts
        kinds = jnp.select([wanted == i for i in self._parked_by], range(len(self._parked_by)), -1)
        stepping = jnp.stack([counts[i] for i in self._parked_by])
        demand = Demand(kinds.astype(np.int32), stepping, count_of(lanes.busy))
        unstarted = self._ensemble.size - batch.started
        (busy, contents), after = parking.regrouped(
            Seated(lanes.busy, lanes[1:]), parked, demand, unstarted
        )
        counts = with_entries(counts, self._parked_by, stepping + parked.heights - after.heights)
        lanes = Lanes(busy, *contents)
        return batch._replace(lanes=lanes, parked=after), self._wanted(lanes, lanes.state), counts

    def _wanted(self, lanes: Lanes, state: Trajectory) -> Int[Array, " lanes"]:
        return jnp.where(lanes.busy, self._next_action(lanes.own, state), step.NO_ACTION)

    def _act(self, batch: Batch, budget: Array) -> _Turn:
        """The action that most lanes want goes next, once waiting is counted in. A costly one
        that few lanes want waits longest."""
        batch, wanted, whole_counts = self._wishes(batch)
        places = np.arange(len(self.actions), dtype=np.int32)
        counts = whole_counts.astype(np.float32)
        lengths = np.array([_REPEATS[a.kind][0] * a.cost for a in self.actions], np.float32)
        scores = jnp.where(counts > 0, counts + batch.waited / lengths, 0)
        chosen = jnp.where(scores == scores.max(), places, 0).max()

        left, put_off = budget, jnp.full_like(wanted, step.NO_ACTION)
        for i, action in enumerate(self.actions):
            if action.tier > self._layout.tier:
                left = jnp.where(counts[i] > 0, jnp.minimum(left, 0), left)
                chosen = jnp.where(chosen == i, step.NO_ACTION, chosen)
            elif i in self._large:
                put_off = jnp.where((wanted == i) & (chosen == i), wanted, put_off)
            else:
                members = (wanted == i) & (chosen == i)
                if i in self._shortcuts:
                    members, batch, left = self._by_shortcut(i, members, batch, left)
                batch, left = self._repeat(i, members, batch, left)
        left -= _ITERATION_COST
        waited = batch.waited + counts * (budget - left).astype(np.float32)
        return _Turn(batch._replace(waited=jnp.where(places == chosen, 0, waited)), left, put_off)

    def _by_shortcut(
        self, i: int, members: Mask, batch: Batch, budget: Array
    ) -> tuple[Mask, Batch, Array]:
        """Leap for as long as the shortcut serves most `members`. Also gives those that then go on
        to the full leap: none, unless many need it."""
        lanes, cost = batch.lanes, self.actions[i].cost
        limit = jnp.minimum(_EXTENSION * _REPEATS[Kind.LEAP][0], budget // cost + 1)
        quorum, served = (
            shortcut.WANTED_SHARE * count_of(members),
            shortcut.serves(lanes.state),
        )

        def once(
            carry: tuple[Trajectory, Mask, Mask, Array],
        ) -> tuple[Trajectory, Mask, Mask, Array]:
            before, active, stalled, steps = carry
            state = self._shortcuts[i](lanes.own, before, active)
            moved = state.steps != before.steps
            return (
                state,
                moved & (self._next_action(lanes.own, state) == i),
                stalled | (active & ~moved),
                steps + 1,
            )

        first = lanes.state, members & served, members & ~served, jnp.zeros((), np.int32)
        state, active, stalled, steps = lax.while_loop(
            lambda c: (count_of(c[1]) > quorum) & (c[3] < limit), once, first
        )
        are_many = count_of(stalled) > 0.1 * quorum
        batch = batch._replace(lanes=lanes._replace(state=state))
        return (active | stalled) & are_many, batch, budget - cost * steps

    def _repeat(self, i: int, members: Mask, batch: Batch, budget: Array) -> tuple[Batch, Array]:
        action, lanes = self.actions[i], batch.lanes
        longest, share = _REPEATS[action.kind]
        limit = jnp.clip(budget // action.cost + 1, 1, _EXTENSION * longest)
        quorum = share * members.sum(dtype=np.float32)

        def once(taking_part: Mask, carry: _Repeating) -> _Repeating:
            before, saves, active, steps = carry
            if action.kind is Kind.DECISION:
                # It leaves the counts alone, so XLA would move its work out of this loop, to where
                # every iteration pays for it.
                before = before._replace(x=lax.optimization_barrier((before.x, steps))[0])
            state = self._apply[i](lanes.own, before, taking_part)
            if action.passes_saves:
                state, saves = self._record_passed(lanes.trajectory, active, before, state, saves)
            if action.kind is Kind.DECISION:
                return state, saves, jnp.zeros_like(active), steps + 1
            return state, saves, active & (self._next_action(lanes.own, state) == i), steps + 1

        def goes_on(carry: _Repeating) -> Array:
            active, steps = count_of(carry[2]), carry[3]
            unbroken = active > _NEARLY_ALL * self._layout.lanes
            return (active > quorum) & (steps < limit) & ((steps < longest) | unbroken)

        def body(carry: _Repeating) -> _Repeating:
            run = partial(once, self._taking_part(action, carry[0], carry[2]))
            return as_native_function(jax.jit(run), carry) if i in self._large else run(carry)

        first = lanes.state, batch.saves, members, jnp.zeros((), np.int32)
        state, saves, _, steps = lax.while_loop(goes_on, body, first)
        batch = batch._replace(lanes=lanes._replace(state=state), saves=saves)
        return batch, budget - action.cost * steps

    def _taking_part(self, action: step.Action, state: Trajectory, active: Mask) -> Mask:
        """All lanes wait for the longest inner loop, so many that need none go by themselves. If
        there is no room for all, those that need the loop go first, the furthest behind leading."""
        if action.is_brief is None:
            return active
        width, brief = self._width_of(action), active & action.is_brief(state.method_state)
        count, among = count_of(brief), count_of(active)
        wanting = jnp.where((count > _BRIEF_SHARE * among) | (count >= width), brief, active)
        if width == self._layout.lanes:
            return wanting
        order = jnp.lexsort((state.clock.elapsed, brief, ~wanting))
        return wanting & (np.arange(len(order))[:, None] == order[:width]).any(axis=1)

    def _record_passed(
        self, index: Array, active: Mask, before: Trajectory, after: Trajectory, saves: Table
    ) -> tuple[Trajectory, Table]:
        until = passed_until(after)
        passed = active & (before.next_save < until)
        save = lambda carry: self._recorder.save(carry[1], index, passed, carry[0], until)  # noqa: E731
        if self._recorder.saves_all_at_once:
            before, saves = save((before, saves))
        else:
            before, saves = self._when(passed.any(), save, (before, saves))
        after = after._replace(saved=before.saved, next_save=before.next_save)
        if self._recorder.saves_all_at_once:
            return after, saves
        return select(active & (after.next_save < until), before, after), saves

    def _save(self, batch: Batch) -> Batch:
        busy, index, _, state = batch.lanes
        saving = busy & is_at_save(state)
        state, saves = self._recorder.save(batch.saves, index, saving, state, state.clock.reading)
        if state.events is not None:
            state = state._replace(next_save=jnp.where(state.is_stopped, jnp.inf, state.next_save))
        return batch._replace(lanes=batch.lanes._replace(state=state), saves=saves)

    def _retire(self, batch: Batch) -> Batch:
        busy, index, _, state = batch.lanes
        ending = busy & step.is_finished(state)
        outcomes = self._recorder.retire(batch.outcomes, index, ending, state)
        return batch._replace(lanes=batch.lanes._replace(busy=busy & ~ending), outcomes=outcomes)
