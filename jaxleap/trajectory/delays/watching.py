"""Keeping batches of delayed firings small while an event may look at the counts.

Between two batches, a count is off by up to half of one. That averages out in a rate, but not in an
event that copies, resets or freezes the count. A batch ends by any time that is known in advance.
For the other events, a batch is kept well within the count's own noise whenever one may be near.
"""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxleap.methods.leap_conditions import near_event, time_to_cross
from jaxleap.methods.now import Now
from jaxleap.model.dynamics.deferred import deferred_of
from jaxleap.model.dynamics.kinetics import Scalar
from jaxleap.model.dynamics.triggers import Margin, smallest_over
from jaxleap.model.expressions.operations import COMPARISONS
from jaxleap.model.expressions.tree import TIME, Call, Expr, symbols, uses_time
from jaxleap.model.network import Network
from jaxleap.trajectory.delays.firings import ByReaction

# By default a batch is then half of a Poisson count's SD, and adds 1% to that SD.
_SDS_PER_SHARE = 0.5 / 0.03


class Watch(NamedTuple):
    """No event can look for the time `unseen`. After that, a batch holds about `batch` firings."""

    unseen: ByReaction
    batch: ByReaction


def watch(now: Now, share: Scalar | float) -> Watch | None:
    """None if no event could see a batch under way."""
    network = now.network
    table, watched = deferred_of(network), is_watched(network)
    gains = table.gains.transposed
    if not watched[table.gains.rows].any():
        return None
    noise = jnp.sqrt(jnp.maximum(now.x, 1))
    batch = _SDS_PER_SHARE * share / gains.largest_product(jnp.where(watched, 1 / noise, 0))
    if table.has_yields.any() or not all(_has_stated_times(e.when) for e in network.events):
        return Watch(jnp.zeros_like(batch), batch)

    def until_near(margin: Margin) -> ByReaction:
        is_moved = gains @ margin.slope != 0  # A reaction's own batches already heed the gap.
        halfway = time_to_cross(margin._replace(gap=margin.gap / 2), now.rates)
        return jnp.where(is_moved.sum() > is_moved, 0, halfway)

    unseen = smallest_over(now.margins, until_near, jnp.full_like(batch, jnp.inf))
    return Watch(jnp.where(near_event(now).any(), 0, unseen), batch)


@lru_cache(maxsize=32)
def is_watched(network: Network) -> Bool[np.ndarray, " species"]:
    """Whether an event may read, set or freeze each count at a time that isn't known in advance.
    One such event may trigger any other."""
    events = network.events
    names = [name for event in events for name, _ in event.assignments]
    names += symbols(*(e for event in events for e in event.expressions if e is not event.when))
    is_unforeseen = any(network.species_in(e.when) or not _has_stated_times(e.when) for e in events)
    return (np.isin(network.species, names) | any(event.stop for event in events)) & is_unforeseen


def _has_stated_times(condition: Expr) -> bool:
    """Whether it reads the time only in comparisons such as `t >= when`."""
    match condition:
        case Call("and" | "or" | "not" | "xor", parts):
            return all(map(_has_stated_times, parts))
        case Call(op, (a, b)) if op in COMPARISONS and TIME in (a, b):
            return not uses_time(b if a == TIME else a)
    return not uses_time(condition)
