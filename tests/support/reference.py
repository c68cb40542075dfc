"""The simplest loop that gives a trajectory: no lanes, no vote and no queue."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxleap.numerics.arrays import select
from jaxleap.trajectory import step
from jaxleap.trajectory.saves import after_save, is_at_save, outcome_of, passed_until


def run(ensemble, columns):
    return lax.map(lambda own: trajectory(ensemble.problem(own), columns), ensemble.each)


def trajectory(problem, columns):
    actions = step.actions(problem)
    branches = [lambda state: state, *(partial(action.apply, problem) for action in actions)]
    passes_saves = jnp.array([False, *(action.passes_saves for action in actions)])

    def body(carry):
        state, rows = carry
        branch = step.next_action(problem, state) + 1
        after = lax.switch(branch, branches, state)
        # A step that passes a save time is put off. It draws the same numbers when taken again.
        passed = passes_saves[branch] & (state.next_save < passed_until(after))
        saved = after_save(state, problem.save_times[state.saved + 1])
        written = rows.at[state.saved].set(columns.row(state))
        return select(is_at_save(state) | passed, (saved, written), (after, rows))

    rows = jnp.zeros((len(problem.save_times) - 1, len(columns)), problem.initial.dtype)
    first = jax.tree.map(jnp.asarray, step.start(problem)), rows
    state, rows = lax.while_loop(lambda c: ~step.is_finished(c[0]), body, first)
    return rows, outcome_of(state, columns)
