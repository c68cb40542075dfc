"""Noticing that events are due, and firing them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxleap.model.event import Rule
from jaxleap.model.expression import Call
from jaxleap.model.kinetics import Counts, Kinetics, Scalar
from jaxleap.model.triggers import conditions
from jaxleap.model.values import is_count
from jaxleap.trajectory.job import largest_count
from jaxleap.trajectory.lane import EventState, Lane, View
from jaxleap.trajectory.status import Status


def first_events(kinetics: Kinetics, x: Counts, t0: Scalar) -> EventState | None:
    """A condition that holds at the start fires. If t0 is not 0 the run continues an earlier one,
    so `initial` already has the counts that such an event set, and only the rest is replayed."""
    network = kinetics.network
    if not network.rules:
        return None
    held = conditions(kinetics, x, t0)
    due = held & np.array([rule.fires_at_start for rule in network.rules])
    own = _parameters_only(kinetics) if network.assigned_parameters else None
    return EventState(held, due, due & (t0 != 0), jnp.full_like(t0, jnp.inf), own)


def notice(events: EventState, kinetics: Kinetics, x: Counts, t: Scalar) -> EventState:
    holds = conditions(kinetics, x, t)
    persistent = np.array([rule.persistent for rule in kinetics.network.rules])
    due = (events.due & (holds | persistent)) | (holds & ~events.held)
    return events._replace(held=holds, due=due)


def fire_due_events(view: View) -> Lane:
    """Fire in order. One that an event makes due fires in this pass or in the next."""
    lane, kinetics, t = view.lane, view.kinetics, view.time
    events, x, rules = lane.events, lane.x, view.network.rules
    assert events is not None
    due_at_first = events.due
    for i, rule in enumerate(rules):
        fires = events.due[i] & jnp.isinf(events.stop_time)
        from_trigger = due_at_first[i] & rule.values_from_trigger
        read_x = jnp.where(from_trigger, lane.x, x)
        read_values = jnp.where(from_trigger, view.kinetics.values, kinetics.values)
        assigned, kinetics = _assign(rule, fires, x, kinetics, (read_x, read_values, t))
        x = jnp.where(events.replayed[i], x, assigned)
        events = events._replace(
            due=events.due & (np.arange(len(rules)) != i),
            stop_time=jnp.where(fires & rule.stop, t, events.stop_time),
        )
        events = notice(events, kinetics, x, t)
    events = events._replace(replayed=jnp.zeros_like(events.due))
    if events.kinetics is not None:
        events = events._replace(kinetics=_parameters_only(kinetics.with_values(kinetics.values)))
    valid = ((x >= 0) & (x <= largest_count(x.dtype))).all()
    return lane._replace(
        x=x,
        events=events,
        state=view.method._disturbed(lane.state),
        status=jnp.where(valid, lane.status, int(Status.COUNT_OUT_OF_RANGE)),
        steps=lane.steps + 1,  # So that events which fire each other for ever reach the limit.
    )


def _assign(
    rule: Rule, fires: Scalar, x: Counts, kinetics: Kinetics, source: tuple[Counts, Array, Scalar]
) -> tuple[Counts, Kinetics]:
    network, values = kinetics.network, kinetics.values
    for name, expression in rule.assignments:
        value = network.value_of(expression, *source, xp=jnp)
        if name in network.species_index:
            # Arithmetic may have rounded a count just past the limit back onto it.
            rounded = isinstance(expression, Call) & (value == largest_count(x.dtype))
            count = jnp.where(is_count(value, jnp) & ~rounded, abs(jnp.round(value)), jnp.nan)
            x = jnp.where(fires & (np.arange(len(x)) == network.species_index[name]), count, x)
        else:
            here = np.arange(len(values)) == network.parameter_index[name]
            values = jnp.where(fires & here, value, values)
    return x, Kinetics(network, values, kinetics.constants, kinetics.functions)


def _parameters_only(kinetics: Kinetics) -> Kinetics:
    nothing = jax.tree.map(lambda _: None, kinetics.functions)
    return Kinetics(kinetics.network, kinetics.values, kinetics.constants, nothing)
