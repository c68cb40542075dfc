"""A schedule: the firings of one reaction, in slots by the times at which they end."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxleap.model.dynamics.kinetics import Scalar
from jaxleap.numerics.functions import log, one_minus_exp
from jaxleap.random.choice import race
from jaxleap.random.counts import binomial
from jaxleap.trajectory.delays.slots import BySlot, Slots, precision

Marks = Bool[Array, " slots"]

# A curve of up to this share of the least linear density keeps the density positive, and lets two
# steps of Newton's method find a quantile to 1e-4.
_MOST_CURVE, _NEWTON_STEPS = 0.4, 2


def with_slot(schedule: Slots, new: Slots, ripple: Scalar) -> tuple[Slots, Bool[Array, ""]]:
    """Also gives whether there was room."""

    def error_of(slots: Slots) -> BySlot:
        tilt, curve = _shape(slots)
        misfit = slots.misfit + abs(slots.tilt - tilt) + abs(slots.curve - curve)
        return misfit * precision(jnp.sqrt(slots.expected), ripple)

    return schedule.with_slot(new, error_of)


def earliest(schedule: Slots) -> Scalar:
    return jnp.where(schedule.total > 0, _beginning(schedule), jnp.inf).min()


def after(schedule: Slots, t: Scalar) -> Slots:
    """Given that no firing that is left ends before `t`."""
    return schedule._replace(since=jnp.maximum(schedule.since, t))


def chance_by(schedule: Slots, t: Scalar) -> BySlot:
    """The chance that each slot's firings, other than a pinned one, have ended by `t`."""
    before, by_then = (_share(schedule, _along(schedule, at)) for at in (schedule.since, t))
    chance = jnp.where(by_then > before, (by_then - before) / (1 - before), 0)
    return jnp.where(t >= schedule.last, 1, jnp.minimum(chance, 1))


def taken_by(schedule: Slots, t: Scalar, u: BySlot) -> tuple[Slots, Scalar, Scalar]:
    """Without the firings that end by `t`, their number, and their mean time."""
    taken = binomial(u, schedule.firings, chance_by(schedule, t))
    is_unpinned = schedule.is_pinned & (schedule.last <= t)
    low, high = _along(schedule, schedule.since), _along(schedule, t)
    # Simpson's rule is exact for a quadratic density's mass and first moment.
    left, middle, right = (_density(schedule, at) for at in (low, (low + high) / 2, high))
    mass = left + 4 * middle + right
    mean = low + (high - low) * jnp.where(mass > 0, (2 * middle + right) / mass, 0.5)
    lead = taken * (t - schedule.first - mean * schedule.width) + is_unpinned * (t - schedule.last)
    total = (taken + is_unpinned).sum()
    rest = schedule._replace(
        firings=schedule.firings - taken, is_pinned=schedule.is_pinned & ~is_unpinned
    )
    return after(rest, t), total, t - jnp.maximum(lead.sum(), 0) / jnp.maximum(total, 1)


def next_end(schedule: Slots, u: BySlot) -> tuple[Scalar, Marks]:
    """When the next firing ends, and its slot."""
    before = _share(schedule, _along(schedule, schedule.since))
    share = before + (1 - before) * one_minus_exp(-log(u) / jnp.maximum(schedule.firings, 1))
    ends = schedule.first + _quantile(schedule, share) * schedule.width
    ends = jnp.clip(ends, _beginning(schedule), schedule.last)
    ends = jnp.where(schedule.total > 0, ends, jnp.inf)
    first = ends.min()
    return first, race(ends - first, jnp.ones_like(first)).winner


def without_next(schedule: Slots, slot: Marks) -> Slots:
    """Without the first firing of the marked slot."""
    is_pin = slot & (schedule.firings == 0)
    return schedule._replace(
        firings=schedule.firings - (slot & ~is_pin), is_pinned=schedule.is_pinned & ~is_pin
    )


def time_of(schedule: Slots, ended: Scalar) -> Scalar:
    """About when so many will have ended."""
    counts, begins, soonest = schedule.total, _beginning(schedule), earliest(schedule)
    before = jnp.pad(counts[:-1], (1, 0))
    for shift in (2**power for power in range((len(before) - 1).bit_length())):
        before += jnp.pad(before[:-shift], (shift, 0))
    along = jnp.where(counts > 0, (ended - before) / counts, 1)
    # A slot that begins densely is taken to go on so, which keeps a batch on the small side.
    densest = jnp.maximum(_density(schedule, _along(schedule, begins)), 1)
    times = begins + jnp.clip(along, 0, 1) * (schedule.last - begins) / densest
    in_turn = jnp.where(along < 1, times, jnp.inf).min()
    # Slots that overlap don't take turns, and the next may have begun already.
    alone = jnp.where((along > 0) & (counts > 0), times, -jnp.inf).max()
    share = ended / jnp.maximum((counts * chance_by(schedule, alone)).sum(), ended)
    together = soonest + share * (alone - soonest)
    return jnp.where(together > in_turn, together, in_turn)


def _beginning(slots: Slots) -> BySlot:
    return jnp.where(slots.firings > 0, jnp.clip(slots.since, slots.first, slots.last), slots.last)


def _along(slots: Slots, t: Scalar | BySlot) -> BySlot:
    """From 0 at each slot's start to 1 at its end."""
    inside = (t - slots.first) / slots.width
    return jnp.where(t >= slots.last, 1, jnp.where(t <= slots.first, 0, inside))


def _shape(slots: Slots) -> tuple[BySlot, BySlot]:
    """The tilt and the curve, cut back to those of a positive density."""
    tilt = jnp.clip(slots.tilt, -1, 1)
    most = _MOST_CURVE * (1 - abs(tilt))
    return tilt, jnp.clip(slots.curve, -most, most)


def _density(slots: Slots, along: BySlot) -> BySlot:
    tilt, curve = _shape(slots)
    return 1 + tilt * (2 * along - 1) + curve * (6 * along * (along - 1) + 1)


def _share(slots: Slots, along: BySlot) -> BySlot:
    tilt, curve = _shape(slots)
    return along * (1 + (along - 1) * (tilt + curve * (2 * along - 1)))


def _quantile(slots: Slots, share: BySlot) -> BySlot:
    """That of the linear density, corrected by Newton's method."""
    tilt, _ = _shape(slots)
    along = 2 * share / (1 - tilt + jnp.sqrt(jnp.maximum((1 - tilt) ** 2 + 4 * tilt * share, 0)))
    for _ in range(_NEWTON_STEPS):
        density = _density(slots, along)
        along -= jnp.where(density > 0, (_share(slots, along) - share) / density, 0)
    return jnp.fmax(along, 0)
