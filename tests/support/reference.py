"""The plain loop, which defines what a trajectory is. `scheduler.py` gives the same, faster."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxleap.trajectory import step
from jaxleap.trajectory.problem import Ensemble, Problem
from jaxleap.trajectory.saves import Columns, Outcome, is_at_save, outcome_of, passed_until
from jaxleap.trajectory.state import Trajectory
from jaxleap.numerics.arrays import select

Rows = Float[Array, "times columns"]


def run(ensemble: Ensemble, columns: Columns) -> tuple[Float[Array, "n times columns"], Outcome]:
    return jax.vmap(lambda own: trajectory(ensemble.problem(own), columns))(ensemble.each)


def trajectory(problem: Problem, columns: Columns) -> tuple[Rows, Outcome]:
    actions = step.actions(problem)
    branches = [partial(action.apply, problem) for action in actions]
    passes_saves = jnp.array([action.passes_saves for action in actions])

    def save(state: Trajectory, rows: Rows) -> tuple[Trajectory, Rows]:
        next_save = jnp.where(state.is_stopped, jnp.inf, problem.save_times[state.saved + 1])
        rows = rows.at[state.saved].set(columns.row(state))
        return state._replace(saved=state.saved + 1, next_save=next_save), rows

    def body(carry: tuple[Trajectory, Rows]) -> tuple[Trajectory, Rows]:
        state, rows = carry
        action = step.next_action(problem, state)
        after = lax.switch(action, branches, state, action != step.NO_ACTION)
        # A step that passes a save time is put off. It draws the same numbers when taken again.
        passed = passes_saves[action] & (state.next_save < passed_until(after))
        return select(is_at_save(state) | passed, save(state, rows), (after, rows))

    rows = jnp.zeros((len(problem.save_times) - 1, len(columns)), problem.initial.dtype)
    state, rows = lax.while_loop(
        lambda c: ~step.is_finished(c[0]), body, (step.start(problem), rows)
    )
    return rows, outcome_of(state, columns)
