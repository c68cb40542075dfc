"""Approaching an event that a slow count triggers, as a save time is approached.

A long step damps the fluctuations of fast counts, and only shorter ones restore them. An event may
read those counts, or freeze them, so its time has to be foreseen.
"""

from dataclasses import replace

import jax.numpy as jnp

from jaxleap.methods import leap_conditions
from jaxleap.methods.implicit.control import Control
from jaxleap.methods.now import Flag, Now
from jaxleap.methods.stored_paths import SLOTS_PER_LEAP, Point, StoredPaths
from jaxleap.model.dynamics.kinetics import Counts, Rates, Scalar
from jaxleap.model.dynamics.triggers import Margin, largest_over


def foreseeing_triggers(
    now: Now, control: Control, paths: StoredPaths, u: Rates, is_wanted: Flag
) -> tuple[Now, StoredPaths]:
    """The present, with the next firing that is near a threshold counted as an observation. That
    firing is pinned to its stored path, so knowing its time adds no bias."""
    if not now._kinetics.network.events:
        return now, paths
    is_near = leap_conditions.near_event(now) & (now.rates > 0) & is_wanted
    pins = is_near & ~paths.pinned & (paths.free_slots() > SLOTS_PER_LEAP)
    internal_time = paths.next_firing(u).internal_time
    paths = paths.record(Point(internal_time, jnp.ones_like(internal_time), pins))
    paths = paths._replace(pinned=paths.pinned | pins)
    wait = jnp.where(is_near & paths.pinned, internal_time / now.rates, jnp.inf).min()
    # The last step must reach past the firing, and not end just short of it.
    until_observed = jnp.minimum(now._until_observed, wait + control.last_step / 2)
    return replace(now, _until_observed=until_observed), paths


def of_approach(now: Now, control: Control, tau: Scalar, change: Counts) -> Scalar:
    """By what factor a step is too long for the time in which its drift would reach a threshold."""

    def error(margin: Margin) -> Scalar:
        left = tau * margin.gap / abs((margin.slope * change).sum())
        return tau / jnp.maximum(control.towards(left), control.last_step)

    margins = now._margins if now._kinetics.network.events else None
    return largest_over(margins, error, jnp.zeros_like(tau))
