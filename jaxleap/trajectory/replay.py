"""The parameters that events would have set before a late `t0`.

Such a run continues an earlier one, of which it is given the counts alone. So the events that
assign parameters are run again from the model's start, provided that time alone decides them.
"""

from dataclasses import replace
from functools import lru_cache

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxleap.methods.direct import Direct
from jaxleap.model.dynamics.kinetics import Kinetics, Scalar
from jaxleap.model.event import ParsedEvent
from jaxleap.model.expressions.tree import Number, draws_in, symbols
from jaxleap.model.function import Packed
from jaxleap.model.network import Network
from jaxleap.model.reaction import Channel
from jaxleap.trajectory import continuous, step
from jaxleap.trajectory.problem import Limits, Problem, reads_time

MAX_STEPS = 1_000_000


def replayed(problem: Problem, origin: Scalar) -> tuple[Float[Array, " values"], Int[Array, ""]]:
    """The parameters at `t0`, and the status of the replay."""
    network, t0 = _events_only(problem.network), problem.t0
    values = continuous.held_still(problem.network, problem.kinetics.values)
    kinetics = Kinetics(network, values, problem.kinetics.constants, ()).with_values(values)
    start = jnp.minimum(t0, origin)
    end = t0 if reads_time(network) else t0 - start
    earlier = problem._replace(
        kinetics=kinetics,
        packed_method=Packed(Direct()),
        t0=start,
        span=t0 - start,
        save_times=jnp.stack([end, jnp.full_like(end, jnp.inf)]),
        end=end,
        max_steps=jnp.full_like(problem.max_steps, MAX_STEPS),
        is_continued=jnp.asarray(False),
        origin=origin if any(event.every for event in network.events) else None,
        draws=None,
        limits=Limits(problem.limits.max_pending),
    )
    state = step.until_first_save(earlier)
    assert state.parameters is not None
    return jnp.where(problem.is_continued, state.parameters.values, values), state.status


def has_work(network: Network) -> bool:
    return bool(_events_only(network).events)


def unknowable(network: Network) -> list[str]:
    """The parameters that events set from counts, continuous variables or draws."""
    return list(
        dict.fromkeys(
            name
            for event in _events_only(network).events
            if _has_unknown_past(network, event)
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
        events += [replace(event, assignments=assignments, stop=False)] if assignments else []
    channels = (Channel((), (), rate=Number(0.0)),)
    return replace(network, channels=channels, events=tuple(events), odes={})


def _has_unknown_past(network: Network, event: ParsedEvent) -> bool:
    unknown = {*network.species, *network.odes, *network.hidden, *network.drawn}
    involved = [*symbols(*event.expressions), *dict(event.assignments)]
    return not unknown.isdisjoint(involved) or bool(draws_in(*event.expressions))
