"""The parameters that events would have set before a late `t0`.

Such a run continues an earlier one, of which it is given the counts alone. So the events that
assign parameters are run again from the model's start, with the counts and the continuous variables
held as they are at `t0`.
"""

from dataclasses import replace
from functools import lru_cache

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxleap.methods.direct import Direct
from jaxleap.model.dynamics.kinetics import Kinetics, Scalar
from jaxleap.model.event import ParsedEvent
from jaxleap.model.expressions.tree import Number, draws_in, symbols
from jaxleap.model.function import Packed
from jaxleap.model.network import Network
from jaxleap.model.reaction import Channel
from jaxleap.trajectory import continuous, step
from jaxleap.trajectory.problem import Limits, Problem, reads_time

_MAX_STEPS = 1_000_000


def replayed(problem: Problem, origin: Scalar) -> tuple[Float[Array, " values"], Bool[Array, ""]]:
    """The parameters at `t0`, and whether the replay reached it. If it didn't, only the events
    whose conditions hold at `t0` are executed."""
    network, t0 = _events_only(problem.network), problem.t0
    values = continuous.held_still(problem.network, problem.kinetics.values)
    kinetics = Kinetics(network, values, problem.kinetics.constants, ())
    kinetics = kinetics.with_values(kinetics.values)

    def run_from(start: Scalar) -> tuple[Array, Array]:
        end = t0 if reads_time(network) else t0 - start
        earlier = problem._replace(
            kinetics=kinetics,
            packed_method=Packed(Direct()),
            t0=start,
            span=t0 - start,
            save_times=jnp.stack([end, jnp.full_like(end, jnp.inf)]),
            end=end,
            max_steps=jnp.full_like(problem.max_steps, _MAX_STEPS),
            is_continued=jnp.asarray(False),
            origin=origin if any(event.every for event in network.events) else None,
            draws=None,
            limits=Limits(problem.limits.max_pending),
        )
        state = step.until_first_save(earlier)
        assert state.parameters is not None
        return state.parameters.values, state.status == 0

    values, reached = jax.lax.map(run_from, jnp.stack([jnp.minimum(t0, origin), t0]))
    values = jnp.where(reached[0], values[0], values[1])
    return jnp.where(problem.is_continued, values, kinetics.values), reached[0] | ~reached[1]


def has_work(network: Network) -> bool:
    return bool(_events_only(network).events)


def unknowable(network: Network) -> list[str]:
    """The parameters that events set from counts or draws, whose past the replay can only guess."""
    return list(
        dict.fromkeys(
            name
            for event in _events_only(network).events
            if _reads_counts(network, event)
            for name, _ in event.assignments
        )
    )


@lru_cache(maxsize=32)
def _events_only(network: Network) -> Network:
    events = []
    for event in network.events:
        assignments = tuple(
            pair
            for pair in event.assignments
            if pair[0] in network.parameter_index and pair[0] not in network.odes
        )
        event = replace(event, assignments=assignments, stop=False)
        # A condition on the counts that holds now is taken to have turned true on the way.
        fires = event.fires_at_start or bool(network.species_in(event.when))
        events += [replace(event, fires_at_start=fires)] if assignments else []
    channels = (Channel((), (), rate=Number(0.0)),)
    return replace(network, channels=channels, events=tuple(events), odes={})


def _reads_counts(network: Network, event: ParsedEvent) -> bool:
    read = symbols(*event.expressions)
    is_unknown = any(
        name in network.species_index or name in network.odes or name in network.hidden
        for name in read
    )
    return is_unknown or bool(draws_in(*event.expressions))
