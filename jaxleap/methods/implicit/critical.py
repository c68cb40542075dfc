"""Exact steps for the critical reactions within one leap, while the other species follow a plan.

These firings are final. The leap that follows catches the other reactions up with them, in
shorter pieces if it must, so no rejection ever takes one back.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxleap.methods.implicit.linearisation import has_reactants, structure_of
from jaxleap.methods.implicit.response import Response, times
from jaxleap.methods.now import Now
from jaxleap.methods.stored_paths import Mask, StoredPaths
from jaxleap.model.dynamics.kinetics import Counts, Rates, Scalar
from jaxleap.model.dynamics.stoichiometry import stoichiometry
from jaxleap.random.choice import choose, race
from jaxleap.xla.arrays import repeat_while, select
from jaxleap.xla.functions import log

MAX_FIRINGS = 32
_PARTS = 4  # The plan is followed in so many stretches, each at its midpoint.


class Course(NamedTuple):
    """What the critical reactions need to know of a planned leap."""

    tau: Scalar
    x: Counts  # At the start.
    mean: Counts  # The planned change, on average over the step and at its end.
    end: Counts
    rates: Rates  # On average. Critical reactions are planned not to fire.
    averaging: Rates  # What the fluctuations of fast species multiply each rate by.
    response: Response
    whole: Bool[Array, " species"]
    critical: Mask
    driven: Mask  # The reactions that read a whole count.
    last: Mask  # The reactions whose firing must end the step.
    max_stray: Counts  # How far the other species may be driven from the plan.


class Lead(NamedTuple):
    """The stretch by which the critical reactions are ahead of the rest."""

    duration: Scalar
    firings: Rates  # To spread over it.
    last_firing: Rates  # To add at its end.
    mean_x: Counts
    mean_rates: Rates


class _Progress(NamedTuple):
    going: Bool[Array, ""]
    time: Scalar
    part: Scalar
    firings: Rates
    last_firing: Rates
    stray: Counts
    x_integral: Counts
    internal_time: Rates
    turns: Int[Array, ""]


def run_ahead(
    now: Now, plan: Course, paths: StoredPaths, wanted: Bool[Array, ""]
) -> tuple[Lead, StoredPaths, Int[Array, ""]]:
    """The lead, the paths moved along it, and the number of turns that it took. It ends early once
    the plan no longer holds, which is a stopping time and so adds no bias."""
    table, net = structure_of(now._kinetics.network), stoichiometry(now._kinetics.network).net
    reactions = np.arange(len(plan.rates), dtype=np.int32)
    # A reaction with a stored future must follow it. Its firing then ends the lead.
    is_stored = plan.critical & (paths.internal_time > 0).any(axis=0)
    stored_firing = paths.next_firing(now.uniform(plan.rates.shape)).internal_time

    def relaxed(firings: Rates) -> Counts:
        moved = times(plan.response.at_end, table.net @ firings)
        return jnp.where(plan.whole, 0, table.by_species(moved))

    def turn(old: _Progress, u: Float[Array, "2"]) -> tuple[_Progress, Bool[Array, ""]]:
        middle = (old.part + 0.5) * (1 / _PARTS)
        planned = plan.mean + (2 * middle - 1) * (plan.end - plan.mean) + old.stray
        x = jnp.maximum(plan.x + jnp.where(plan.whole, net @ old.firings, planned), 0)
        rates = plan.averaging * now._kinetics.ungated(x, now._time(middle * plan.tau))
        rates = jnp.where(
            has_reactants(now, jnp.where(plan.whole, x, jnp.inf)) & (rates > 0), rates, 0
        )

        reaction, total = choose(jnp.where(plan.critical & ~is_stored, rates, 0), u[0])
        straying = relaxed(jnp.where(plan.driven & ~plan.critical, rates - plan.rates, 0))
        until_astray = ((plan.max_stray - jnp.sign(straying) * old.stray) / abs(straying)).min()
        until_next_part = jnp.maximum((old.part + 1) * (plan.tau / _PARTS) - old.time, 0)
        limit = jnp.minimum(until_astray, until_next_part)
        wait = -log(u[1]) / total
        stored = race(
            jnp.where(is_stored, (stored_firing - old.internal_time) / rates, jnp.inf),
            jnp.minimum(wait, limit),
        )
        fresh = (reactions == reaction) & (wait < limit) & ~stored.winner.any()
        fired, duration = (fresh | stored.winner).astype(x.dtype), stored.duration

        stray = old.stray + straying * duration + relaxed(fired)
        has_fired = fired.sum() > 0
        is_last = ((plan.last | is_stored) & (fired > 0)).any() | (
            abs(stray) > plan.max_stray
        ).any()
        is_last |= ~has_fired & (until_astray < until_next_part)
        part = old.part + jnp.where(has_fired | is_last, 0, 1)
        new = _Progress(
            going=~is_last & (part < _PARTS),
            time=jnp.where(part < _PARTS, old.time + duration, plan.tau),
            part=part,
            firings=old.firings + jnp.where(is_last, 0, fired),
            last_firing=jnp.where(is_last, fired, 0),
            stray=stray,
            x_integral=old.x_integral + x * duration,
            internal_time=old.internal_time + rates * duration,
            turns=old.turns + 1,
        )
        return select(old.going, new, old), old.going & new.going

    zero, no_x, no_rates = (jnp.zeros_like(like) for like in (plan.tau, plan.x, plan.rates))
    first = _Progress(
        wanted, zero, zero, no_rates, no_rates, no_x, no_x, no_rates, jnp.zeros((), np.int32)
    )
    done = repeat_while(turn, first, wanted, now.uniform((MAX_FIRINGS + _PARTS, 2)))

    fired = jnp.where(is_stored, done.last_firing, 0)
    used = jnp.where(fired > 0, stored_firing, jnp.minimum(done.internal_time, stored_firing))
    per_time = jnp.where(done.time > 0, 1 / done.time, 0)
    means = done.x_integral * per_time, done.internal_time * per_time
    lead = Lead(jnp.minimum(done.time, plan.tau), done.firings, done.last_firing, *means)
    return lead, paths.advance(jnp.where(is_stored, used, 0), fired), done.turns
