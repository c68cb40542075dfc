"""Reading `start=`: the state of an earlier run, fitted to this one's model and method."""

from collections.abc import Mapping
from functools import lru_cache
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxleap.errors import ModelError
from jaxleap.methods.protocol import Method
from jaxleap.model.array_values import unstacked
from jaxleap.model.dynamics.deferred import deferred_of
from jaxleap.model.equation import write_side
from jaxleap.model.expressions.tree import symbols, uses_time
from jaxleap.model.network import Network
from jaxleap.model.start import stacked
from jaxleap.model.values import is_traced
from jaxleap.results.solution import Solution
from jaxleap.results.state import Signature, State, unpacked
from jaxleap.trajectory.delays.heap import Heap
from jaxleap.trajectory.delays.leaping import Earlier
from jaxleap.trajectory.problem import Carried, Limits
from jaxleap.trajectory.status import Status


class Start(NamedTuple):
    """What a run takes from a state, beside its time, counts and parameters."""

    carried: Carried
    status: Int[Array, "*n"]
    runs: Int[Array, ""]


def signature_of(network: Network, method: Method) -> Signature:
    return _signature(network, bool(network.delayed) and not method.exact)


@lru_cache(maxsize=64)
def _signature(network: Network, is_leaped: bool) -> Signature:
    table = deferred_of(network)
    delayed = [
        write_side(channel.gains, channel.yields) + " at random" * bool(is_spread and is_leaped)
        for channel, is_spread in zip(table.channels, table.is_spread, strict=True)
    ]
    return Signature(
        species=network.species,
        counters=network.counters,
        parameters=carried_parameters(network),
        events=tuple(map(repr, network.stated.events)),
        delayed=tuple(delayed) if network.delayed else (),
        is_leaped=is_leaped,
        has_delayed_events=any(event.delay for event in network.events),
    )


def carried_parameters(network: Network) -> tuple[str, ...]:
    """Those that change, and those that were worked out from the first counts or time."""
    follows = set(network.species)
    for name, definition in network.definitions.items():
        if uses_time(definition) or not follows.isdisjoint(symbols(definition)):
            follows.add(name)
    changing = {*network.changing_parameters, *follows}
    return tuple(name for name in network.parameters if name in changing)


def checked_state(state: object, n: int | None) -> tuple[State, int | None]:
    """Also gives the number of trajectories, which is the state's unless that has only one."""
    if not isinstance(state, State):
        hint = "sol.state" if isinstance(state, Solution) else "the `state` of an earlier Solution"
        raise ModelError(f"`start` is a {type(state).__name__}. Pass {hint}, or use `initial`.")
    rows = np.shape(state._status)
    if len(rows) > 1 or (rows and n not in (None, rows[0])):
        raise ModelError(
            f"`start` holds {rows} trajectories, but n is {n}. Leave n out, or choose rows with "
            "jax.tree.map(lambda a: a[rows], state)."
        )
    return state, rows[0] if rows else n


def read_start(state: State, network: Network, method: Method) -> tuple[Float[Array, ""], Start]:
    """Also gives the time. Needs x64."""
    times, xp = unpacked(state._time), _module_for(state)
    t0 = times.max()
    if not is_traced(times) and (times != t0).any():
        raise ModelError(
            f"The rows of `start` are at times from {times.min()} to {t0}. Bring them to one time."
        )
    status = xp.where(times == t0, state._status, np.int32(Status.INVALID_TIMES))
    carried = _fitted(unpacked(state._end.carried), state._signature, signature_of(network, method))
    return xp.asarray(t0), Start(carried, status, xp.asarray(state._runs).max())


def _fitted(carried: Carried, made: Signature, wanted: Signature) -> Carried:
    if missing := set(made.species).difference(wanted.species, made.counters):
        raise ModelError(f"`start` counts {min(missing)!r}, but the model has no such species.")
    if made.delayed and made.delayed != wanted.delayed and made.is_leaped == wanted.is_leaped:
        raise ModelError("`start` holds firings of delayed reactions that differ in this model.")
    if made.delayed and made.is_leaped != wanted.is_leaped:
        kind = "a leaping" if made.is_leaped else "an exact"
        raise ModelError(f"`start` holds delayed firings of {kind} method. Go on with such a one.")
    if made.events == wanted.events:
        return carried
    if made.has_delayed_events:
        raise ModelError("`start` may hold delayed events, so the model must keep its events.")
    return Carried(
        None, None, None, carried.stop_time if wanted.events else None, carried.in_flight
    )


def values_from(
    state: State, network: Network, fresh: Mapping[str, Array], params: Mapping[str, object]
) -> dict[str, Array]:
    """The counts and parameters that `state` decides. A value in `params` that is not the one
    given to the earlier run takes the place of the state's. A failed row keeps `fresh` values."""
    xp, ok = _module_for(state, fresh), state._status == 0
    counts, values = unpacked(state._end.counts), unpacked(state._end.values)
    counts = unstacked(xp.where(xp.asarray(ok)[..., None], counts, 0))
    found = dict(zip(state._signature.species, counts, strict=True))
    found = {name: count for name, count in found.items() if name in network.species_index}
    for i, name in enumerate(state._signature.parameters):
        if name in network.parameter_index:
            is_kept = ok
            if name in params:
                is_kept = ok & (
                    xp.asarray(fresh[name]).astype(np.float32) == state._overrides[..., i]
                )
            found[name] = xp.where(is_kept, values[..., i], fresh[name])
    return found


def overrides_in(
    network: Network, fresh: Mapping[str, Array], params: Mapping[str, object], state: State | None
) -> Float[Array, "*n values"]:
    """What `params` has last said of each parameter that a state holds."""
    earlier = (
        {}
        if state is None
        else dict(zip(state._signature.parameters, state._overrides.T, strict=True))
    )
    said = [
        fresh[n] if n in params else earlier.get(n, np.nan) for n in carried_parameters(network)
    ]
    if is_traced(said):
        return jax.lax.stop_gradient(stacked(said, jnp).astype(np.float32))
    with np.errstate(over="ignore"):
        return stacked(said, np).astype(np.float32)


def room_in(carried: Carried, network: Network) -> int | None:
    """The `max_pending` of the run that made it, if that mattered."""
    heap = carried.in_flight.heap if isinstance(carried.in_flight, Earlier) else carried.in_flight
    if isinstance(heap, Heap):
        return heap.times.shape[-1] - 1
    queues = zip(carried.queues or (), network.events, strict=False)
    depths = [queue.shape[-2] for queue, event in queues if event.delay and queue is not None]
    if isinstance(carried.in_flight, Earlier):
        depths.append(carried.in_flight.schedule.first.shape[-1])
    return Limits.room_for(max(depths)) if depths else None


def _module_for(*trees: object) -> ModuleType:
    return jnp if is_traced(*trees) else np
