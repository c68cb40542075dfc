"""The firings of one reaction that are in flight under a leaping method, in fixed memory.

Each slot holds firings that end independently within a stretch of time, with a density that is
linear across it. A single firing's stretch is a point. When the slots run out, the two neighbours
that differ least are merged, which keeps sharp edges and every firing. Once many hide a bend in
the rate, as when many of its cycles are in flight, there are too few.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxleap.model.dynamics.kinetics import Scalar
from jaxleap.numerics.arrays import select
from jaxleap.numerics.functions import log, one_minus_exp
from jaxleap.random.choice import race
from jaxleap.random.counts import binomial

Slots = Float[Array, "*slots"]
Table = TypeVar("Table")

# Noise alone gives slots a mean bend of 1. A bulge misplaces a tenth of itself, so at 3 that is
# 0.05 SD. The few slots at sharp edges count for no more than the last.
_BULGE_WEIGHT, _MEAN_BEND, _SHARP_BEND = 8, 3.0, 16.0
_LEAP_ERROR = 0.05  # The share by which a leap's firings may miss its rates, with no gap to blame.


class Schedule(NamedTuple):
    """The slots in use are in order of `first`. The rates at their ends are in firings a unit of
    time, or 0 for a single firing where that is unknown. They come from propensities, as the
    firings' own times would count their noise twice."""

    first: Slots
    last: Slots
    firings: Slots
    first_rate: Slots
    last_rate: Slots
    bulge: Slots  # The firings that merged rates led to expect, beyond a line between the ends.

    @classmethod
    def empty(cls, shape: tuple[int, ...], t: Scalar) -> "Schedule":
        zeros = jnp.zeros(shape, t.dtype)
        return cls(zeros + t, zeros + t, zeros, zeros, zeros, zeros)

    @property
    def earliest(self) -> Scalar:
        return jnp.where(self.firings > 0, self.first, jnp.inf).min()

    def with_slot(self, new: "Schedule") -> tuple["Schedule", Bool[Array, ""]]:
        """Also gives whether there was room for it."""
        places = np.arange(len(self.first), dtype=np.int32)
        before = jnp.where((self.firings > 0) & (self.first <= new.first), places, -1).max()
        longer = inserted(self, new, before >= places)
        a, b = neighbours(longer)
        merged = _merged(a, b)
        width = merged.last - merged.first
        costs = jnp.where((a.firings > 0) & (b.firings > 0), width * _misfit(a, b, merged), -1)
        kept = select(a.firings == 0, b, select(b.firings == 0, a, merged))
        is_smooth = jnp.minimum(self._bend, _SHARP_BEND).sum() <= _MEAN_BEND * len(places)
        has_room = (new.firings == 0) | (costs.min() < 0) | is_smooth
        return select(new.firings > 0, with_pair_merged(longer, kept, costs), self), has_room

    def share_by(self, t: Scalar) -> Slots:
        """The chance that a firing of each slot has ended by `t`."""
        along = self._along(t)
        return along * (1 + self._tilt * (along - 1))

    def taken_by(self, t: Scalar, u: Slots) -> tuple["Schedule", Scalar, Scalar]:
        """Without the firings that end by `t`, their number, and their mean time."""
        taken, along, tilt = binomial(u, self.firings, self.share_by(t)), self._along(t), self._tilt
        mean = along * (3 + tilt * (4 * along - 3)) / (6 + 6 * tilt * (along - 1))
        ends = self.first + jnp.where(along > 0, mean, 0) * (self.last - self.first)
        total = taken.sum()
        before_t = jnp.where(taken > 0, taken * (t - ends), 0).sum() / jnp.maximum(total, 1)
        return self._replace(firings=self.firings - taken).after(t), total, t - before_t

    def next_end(self, u: Slots) -> tuple[Scalar, Bool[Array, " slots"]]:
        """When the next firing ends, and its slot."""
        share, tilt = one_minus_exp(-log(u) / self.firings), self._tilt
        along = 2 * share / (1 - tilt + jnp.sqrt((1 - tilt) ** 2 + 4 * tilt * share))
        ends = jnp.minimum(self.first + along * (self.last - self.first), self.last)
        ends = jnp.where(self.firings > 0, ends, jnp.inf)
        first = ends.min()
        return first, race(ends - first, jnp.ones_like(first)).winner

    def after(self, t: Scalar) -> "Schedule":
        """Given that no firing that is left ends before `t`."""
        rate = self.first_rate + self._along(t) * (self.last_rate - self.first_rate)
        first, last = jnp.maximum(self.first, t), jnp.maximum(self.last, t)
        return self._replace(first=first, last=last, first_rate=rate)

    def time_of(self, ended: Scalar) -> Scalar:
        """About when so many will have ended."""
        before = jnp.pad(self.firings[:-1], (1, 0))
        for shift in (2**power for power in range((len(before) - 1).bit_length())):
            before += jnp.pad(before[:-shift], (shift, 0))
        along = jnp.where(self.firings > 0, (ended - before) / self.firings, 1)
        times = self.first + jnp.clip(along, 0, 1) * (self.last - self.first)
        in_turn = jnp.where(along < 1, times, jnp.inf).min()
        # Slots that overlap don't take turns, and the next may have begun already.
        alone = jnp.where((along > 0) & (self.firings > 0), times, -jnp.inf).max()
        share = ended / jnp.maximum((self.firings * self.share_by(alone)).sum(), ended)
        together = self.earliest + share * (alone - self.earliest)
        return jnp.where(together > in_turn, together, in_turn)

    def _along(self, t: Scalar | Slots) -> Slots:
        inside = (t - self.first) / (self.last - self.first)
        return jnp.where(t >= self.last, 1, jnp.where(t <= self.first, 0, inside))

    @property
    def _has_rates(self) -> Bool[Array, "*slots"]:
        return self.first_rate + self.last_rate > 0

    @property
    def _by_line(self) -> Slots:
        return (self.last - self.first) * (self.first_rate + self.last_rate) / 2

    @property
    def _bend(self) -> Slots:
        """The square of the firings that a line between the rates leaves unexplained, in standard
        deviations. The counts show gaps, and the rates show gentle curves, free of noise."""
        firings = jnp.maximum(self.firings, 1)
        by_count = (self.firings - self._by_line) ** 2 / (firings + (_LEAP_ERROR * firings) ** 2)
        return jnp.where(self._by_line > 0, by_count + _BULGE_WEIGHT * self.bulge**2 / firings, 0)

    @property
    def _tilt(self) -> Slots:
        return tilt_of(self.first_rate, self.last_rate)


def tilt_of(first_rate: Slots, last_rate: Slots) -> Slots:
    """From -1 to 1: the rise of a linear density from its middle to its end, as a share."""
    both = first_rate + last_rate
    return jnp.where(both > 0, (last_rate - first_rate) / both, 0)


def _merged(a: Schedule, b: Schedule) -> Schedule:
    """`a` begins no later than `b`."""
    overlap = (b.first + b.last < 2 * a.last) | (a.first + a.last > 2 * b.first)
    return select(overlap & (a._has_rates | b._has_rates), _stacked(a, b), _in_turn(a, b))


def _in_turn(a: Schedule, b: Schedule) -> Schedule:
    """With the rates of the outer ends."""
    last, firings = jnp.maximum(a.last, b.last), a.firings + b.firings
    has_mean = (a._has_rates | b._has_rates) & (last > a.first)
    mean = jnp.where(has_mean, firings / (last - a.first), 0)
    rates = jnp.where(a._has_rates, a.first_rate, mean), jnp.where(b._has_rates, b.last_rate, mean)
    merged = Schedule(a.first, last, firings, *rates, a.bulge + b.bulge)
    between = jnp.maximum(b.first - a.last, 0) * (a.last_rate + b.first_rate) / 2
    more = a._by_line + between + b._by_line - merged._by_line
    return merged._replace(bulge=merged.bulge + jnp.where(a._has_rates & b._has_rates, more, 0))


def _stacked(a: Schedule, b: Schedule) -> Schedule:
    """With rates that keep the expected firings and their mean time."""

    def expected(slot: Schedule) -> Slots:
        return jnp.where(slot._by_line > 0, slot._by_line, slot.firings)

    def mean_time(slot: Schedule) -> Slots:
        return slot.first - a.first + (slot.last - slot.first) * (3 + slot._tilt) / 6

    last, total = jnp.maximum(a.last, b.last), expected(a) + expected(b)
    mean = (expected(a) * mean_time(a) + expected(b) * mean_time(b)) / total
    rate, tilt = total / (last - a.first), jnp.clip(6 * mean / (last - a.first) - 3, -1, 1)
    rates = rate * (1 - tilt), rate * (1 + tilt)
    return Schedule(a.first, last, a.firings + b.firings, *rates, a.bulge + b.bulge)


def _misfit(a: Schedule, b: Schedule, merged: Schedule) -> Slots:
    """1, plus the squares of the firings that merging would misplace, in standard deviations."""

    def misplaced(t: Slots, by_then: Slots) -> Slots:
        return (by_then - merged.firings * merged.share_by(t)) ** 2

    at_end = misplaced(a.last, a.firings + b.firings * b.share_by(a.last))
    at_joins = (at_end + misplaced(b.first, a.firings * a.share_by(b.first))) / merged.firings
    # A peak or a trough misplaces none at its middle, where the join may be.
    return 1 + at_joins + merged._bend / 2


def inserted(table: Table, new: Table, goes_before: Bool[Array, " slots"]) -> Table:
    """One slot longer, with `new` after the slots that are marked, which come first."""
    place, places = goes_before.sum(dtype=np.int32), np.arange(len(goes_before) + 1, dtype=np.int32)

    def insert(column: Slots, entry: Scalar) -> Slots:
        kept, moved = jnp.pad(column, (0, 1)), jnp.pad(column, (1, 0))
        return jnp.where(places < place, kept, jnp.where(places == place, entry, moved))

    return jax.tree.map(insert, table, new)


def neighbours(table: Table) -> tuple[Table, Table]:
    return jax.tree.map(lambda c: c[:-1], table), jax.tree.map(lambda c: c[1:], table)


def with_pair_merged(table: Table, merged: Table, costs: Slots) -> Table:
    """One slot shorter, with the cheapest pair of neighbours replaced by its merger."""
    places, (a, b) = np.arange(len(costs), dtype=np.int32), neighbours(table)
    place = jnp.where(costs == costs.min(), places, len(places) - 1).min()
    return select(places < place, a, select(places == place, merged, b))
