"""Where conditions and rates jump: at which times, and how near in the counts."""

from functools import lru_cache, reduce
from operator import and_
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxleap.model.dynamics.clearance import clearances, through_variables
from jaxleap.model.dynamics.kinetics import Counts, Kinetics, Rates, Scalar
from jaxleap.model.dynamics.stoichiometry import stoichiometry
from jaxleap.model.dynamics.thresholds import thresholds_of
from jaxleap.model.event import ParsedEvent
from jaxleap.model.expressions.lookup import Lookup
from jaxleap.model.expressions.operations import COMPARISONS
from jaxleap.model.expressions.tree import (
    TIME,
    Call,
    Expr,
    Symbol,
    call,
    draws_in,
    evaluate,
    nodes,
    symbols,
    uses_time,
)
from jaxleap.model.network import Network

_FAR = 40  # Firings. No leap holds so many critical ones.
_LOG_ODDS = 14.0  # A leap may have touched a threshold unseen with a chance of e^-14, or 1e-6.

Flag = Bool[Array, ""] | bool


def has_timed_events(network: Network) -> bool:
    return uses_time(*(event.when for event in network.events))


def has_scheduled_events(network: Network) -> bool:
    return any(event.delay or event.every for event in network.events)


def next_switch(kinetics: Kinetics, x: Counts, t: Scalar) -> Scalar:
    """The first time after `t` at which a rate or a condition is known to jump."""
    first = jnp.full_like(t, jnp.inf)
    for switch in _switch_times(kinetics.network):
        scope = kinetics.network.named(symbols(switch), x, kinetics.values)
        time = evaluate(switch, scope, t, jnp, exactly=True)
        first = jnp.where((time > t) & (time < first), time, first)
    return first


class Margin(NamedTuple):
    """How far a linear combination of the counts can move before a comparison may flip, and how
    far one molecule of each species and one firing of each reaction move it."""

    gap: Scalar
    slope: Counts
    jumps: Rates


class _Range(NamedTuple):
    """The same, with a gap for each direction."""

    below: Scalar
    above: Scalar
    slope: Counts
    jumps: Rates


def margins(
    kinetics: Kinetics, x: Counts, t: Scalar, longest_leap: Scalar | None = None
) -> list[Margin]:
    """While the counts stay within all of these, no rate jumps and no condition of an event that
    isn't idle changes. `longest_leap` is needed where counts drive a continuous variable."""
    return [
        Margin(jnp.minimum(below, above), slope, jumps)
        for below, above, slope, jumps in _ranges(kinetics, x, t, longest_leap)
    ]


def may_cross(
    kinetics: Kinetics,
    x: Counts,
    t: Scalar,
    longest_leap: Scalar,
    change: Counts,
    firings: Rates | None,
) -> Flag:
    """Whether a leap may have left the margins on its way. Without its `firings`, that way is
    taken to be straight."""
    crosses: Flag = False
    for below, above, slope, jumps in _ranges(kinetics, x, t, longest_leap):
        net = (slope * change).sum() if firings is None else (jumps * firings).sum()
        beyond = 0 if firings is None else _excursion(jumps, firings)
        for move, gap in ((-net, below), (net, above)):
            reach = jnp.maximum(move, 0) + beyond
            crosses |= (reach > 0) & (reach >= gap)
    return crosses


def _excursion(jumps: Rates, firings: Rates) -> Scalar:
    """How far beyond its two ends a sum of these jumps may have gone, in a random order.

    A Brownian bridge reaches a level at distances a and b from its ends with a chance of
    exp(-2 a b / variance). The variance here is that of the firings that took place, so it holds
    any rare, large jump. Nor can a path go further out than its jumps bring it back.
    """
    net, variance = abs((jumps * firings).sum()), (jumps**2 * firings).sum()
    likely = _LOG_ODDS * variance / (jnp.sqrt(net**2 + 2 * _LOG_ODDS * variance) + net)
    return jnp.fmin(likely, (abs(jumps * firings).sum() - net) / 2)


def _ranges(kinetics: Kinetics, x: Counts, t: Scalar, longest_leap: Scalar | None) -> list[_Range]:
    network, values, found = kinetics.network, kinetics.values, []
    idle, net = idle_events(kinetics, x, t), stoichiometry(network).net.transposed
    for threshold, parts in zip(
        thresholds_of(network), clearances(network, x, values, t), strict=True
    ):
        for below, above, by_count, by_variable in parts:
            slopes = [] if by_count is None else [by_count]
            if by_variable is not None:
                # Its cubic holds for the counts at the leap's start, so any change in them is an
                # error in the variable, in either direction, until the leap ends.
                assert longest_leap is not None
                slopes.append(through_variables(network, by_variable, x, values, t, longest_leap))
                below = above = jnp.minimum(below, above) / len(slopes)
            is_idle = _are_all(idle, threshold.owners)
            gaps = [jnp.where(is_idle, jnp.inf, gap) for gap in (below, above)]
            found += [_Range(gaps[0], gaps[1], slope, net @ slope) for slope in slopes]
    return found


def idle_events(kinetics: Kinetics, x: Counts, t: Scalar) -> list[Flag]:
    """Which events a leap may pass over unfired. Such an event would only set parameters to the
    values that they have, as a latch that is already set does. No other event may be near enough
    for one firing to trigger both, since that one could change those values first."""
    network = kinetics.network
    is_set = [_changes_nothing(kinetics, event) for event in network.events]
    if all(flag is False for flag in is_set):
        return is_set
    is_quiet: Flag = True
    for threshold, parts in zip(
        thresholds_of(network), clearances(network, x, kinetics.values, t), strict=True
    ):
        for below, above, by_count, _ in parts:
            if by_count is not None:
                jump = abs(stoichiometry(network).net.transposed @ by_count).max()
                is_far = jnp.minimum(below, above) > _FAR * jump
                is_quiet &= _are_all(is_set, threshold.owners) | is_far
    return [flag & is_quiet for flag in is_set]


def _changes_nothing(kinetics: Kinetics, event: ParsedEvent) -> Flag:
    network, values = kinetics.network, kinetics.values
    parts = [part for name, value in event.assignments for part in (Symbol(name), value)]
    if (
        event.stop
        or event.delay
        or event.every
        or not parts
        or draws_in(*parts)
        or not network.odes.keys().isdisjoint(symbols(*parts))
        or uses_time(event.when, *parts)
        or any(map(network.species_in, parts))
    ):
        return False
    found = jnp.stack([network.value_of(p, None, values, values[0], jnp) for p in parts])
    return (found[::2] == found[1::2]).all()


def _are_all(flags: list[Flag], owners: list[int | None]) -> Flag:
    return reduce(and_, (owner is not None and flags[owner] for owner in owners))


def _expressions(network: Network, reactions: tuple[int, ...]) -> list[Expr]:
    laws = (network.channels[k].propensity for k in reactions)
    return [law for law in laws if isinstance(law, Expr)]


@lru_cache(maxsize=32)
def _switch_times(network: Network) -> list[Expr]:
    laws = _expressions(network, network.timed)
    calls = nodes(*laws, *network.odes.values(), *(event.when for event in network.events))
    found = list(dict.fromkeys(filter(None, map(_switch_time, calls))))
    tables = {
        e: e.op.times
        for e in found
        if isinstance(e, Call) and isinstance(e.op, Lookup) and e.op.kind == "next"
    }
    if len(tables) < 2:
        return found
    changes = np.unique(np.concatenate(list(tables.values())))
    return [*(e for e in found if e not in tables), Call(Lookup("next", changes, changes), (TIME,))]


def _switch_time(node: Expr) -> Expr | None:
    """When `node` next jumps, if it compares `t` with something or cuts `t` into periods."""
    match node:
        case Call(Lookup() as table, (a,)) if a == TIME and table.kind == "step":
            changes = table.times[1:][np.diff(table.values) != 0]
            return Call(Lookup("next", changes, changes), (TIME,)) if len(changes) else None
        case Call(op, (a, b)) if op in COMPARISONS and TIME in (a, b):
            other = b if a == TIME else a
            return None if uses_time(other) else other
        case Call("mod" | "rem", (a, period)) | Call("floor" | "ceil", (Call("div", (a, period)),)):
            if a == TIME and not uses_time(period):
                periods = call("floor", call("div", TIME, period))
                return call("mul", call("add", periods, 1), period)
    return None
