"""What rejected leaps have revealed of each reaction's Poisson process: the paper's S_k."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxleap.model.dynamics.kinetics import Rates
from jaxleap.numerics.arrays import when
from jaxleap.numerics.functions import log, one_minus_exp
from jaxleap.random.counts import poisson_or_binomial

Mask = Bool[Array, " reactions"]

SLOTS_PER_LEAP = 2  # For a leap that reads each path midway and at its end.
_NEARLY_FULL = 3  # Free slots.


class Point(NamedTuple):
    """So many `firings` within `internal_time` from the present, for each reaction."""

    internal_time: Rates
    firings: Rates
    is_new: Mask  # The stored points don't already imply it.


class _Bracket(NamedTuple):
    """The known points on either side of a time. With none after it, the end is infinite."""

    start: Rates
    fired: Rates
    end: Rates
    fired_by_end: Rates


class NextFiring(NamedTuple):
    internal_time: Rates  # The paper's P_k - T_k.
    known_quiet: Rates  # The stored points already show no firing up to here.


class StoredPaths(NamedTuple):
    """Points of each process in unordered slots, as offsets from the present, which keep their
    precision. A slot of zeros is free. Where `pinned`, the first firing falls exactly at the end
    of its interval."""

    internal_time: Float[Array, "capacity reactions"]
    firings: Float[Array, "capacity reactions"]
    pinned: Mask

    @classmethod
    def empty(cls, capacity: int, reactions: int, dtype: np.dtype) -> "StoredPaths":
        slots = jnp.zeros((capacity, reactions), dtype)
        return cls(slots, slots, jnp.zeros(reactions, bool))

    def only_if(self, condition: Bool[Array, ""]) -> "StoredPaths":
        return StoredPaths(*(jnp.where(condition, part, jnp.zeros_like(part)) for part in self))

    @property
    def has_future(self) -> Bool[Array, ""]:
        """Whether any point is stored. Most leaps are accepted, and so find none."""
        return ~(self.internal_time <= 0).all()

    def free_slots(self) -> Rates:
        return (self.internal_time <= 0).astype(self.firings.dtype).sum(axis=0)

    def is_crowded(self) -> Bool[Array, ""]:
        """Whether any path is nearly full. Once one is full, only exact steps can pass its next
        point, however many firings away that is. So a method should now reject less."""
        return self.free_slots().min() <= min(_NEARLY_FULL, len(self.firings) - 1)

    def reveal(self, ahead: Rates, u: Rates, after: Point | None = None) -> Point:
        """The firings within `ahead`, given the stored points and one `after` not yet stored.

        Beyond the last point they are Poisson; between two, binomial (the paper's Theorem 3.1).
        """
        zero, never = jnp.zeros_like(ahead), jnp.full_like(ahead, jnp.inf)
        bracket = _Bracket(*((zero, zero) if after is None else after[:2]), never, never)
        start, fired, end, fired_by_end = when(
            self.has_future, partial(self._narrowed, ahead), bracket
        )
        bridged = end < jnp.inf
        unplaced = jnp.where(bridged & ~(self.pinned & (fired == 0)), fired_by_end - fired, 0)
        gap = ahead - start
        drawn = poisson_or_binomial(u, bridged, gap, unplaced, gap / (end - start))
        return Point(ahead, fired + drawn, (gap > 0) & (~bridged | (unplaced > 0)))

    def _narrowed(self, ahead: Rates, known: _Bracket) -> _Bracket:
        before, times, firings = self.internal_time <= ahead, self.internal_time, self.firings
        return _Bracket(
            start=jnp.maximum(known.start, jnp.where(before, times, 0).max(axis=0)),
            fired=jnp.maximum(known.fired, jnp.where(before, firings, 0).max(axis=0)),
            end=jnp.where(before, jnp.inf, times).min(axis=0),
            fired_by_end=jnp.where(before, jnp.inf, firings).min(axis=0),
        )

    def next_firing(self, u: Rates) -> NextFiring:
        """Each process's next firing, given the stored points (the paper's Lemma 3.3)."""
        quiet = self.firings == 0
        start = jnp.where(quiet, self.internal_time, 0).max(axis=0)
        end = jnp.where(quiet, jnp.inf, self.internal_time).min(axis=0)
        within = jnp.where(quiet, jnp.inf, self.firings).min(axis=0)
        wait = -log(u)
        drawn = start + jnp.where(end < jnp.inf, (end - start) * one_minus_exp(wait / within), wait)
        return NextFiring(jnp.where(self.pinned, end, drawn), jnp.where(self.pinned, end, start))

    def after_leap(
        self,
        accept: Bool[Array, ""],
        end: Point,
        midway: Point | None = None,
        pins: Mask | None = None,
    ) -> "StoredPaths":
        """Moved on to `end` if the leap is accepted, or else with what it revealed."""

        def moved_on(paths: StoredPaths) -> StoredPaths:
            return paths.advance(end.internal_time, end.firings)

        def with_points(paths: StoredPaths) -> StoredPaths:
            kept = paths.record(end, midway)
            return kept if pins is None else kept._replace(pinned=paths.pinned | pins)

        return when(~accept, with_points, when(accept & self.has_future, moved_on, self))

    def advance(self, internal_time: Rates, firings: Rates) -> "StoredPaths":
        """The paths as seen from a later point. Slots behind it are freed."""
        left = jnp.maximum(self.firings - firings, 0)
        passed = (self.internal_time <= internal_time) & (left == 0)
        least = float(np.finfo(firings.dtype).tiny)
        ahead = jnp.where(passed, 0, jnp.maximum(self.internal_time - internal_time, least))
        return StoredPaths(ahead, left, self.pinned & (firings == 0))

    def record(self, point: Point, earlier: Point | None = None) -> "StoredPaths":
        """The paths with one or two more points. The caller has checked that there is room."""
        times, firings = self.internal_time, self.firings
        rows = np.arange(len(times), dtype=times.dtype)[:, None]
        free = times <= 0
        targets = [(point, jnp.where(free, rows, -1).max(axis=0))]
        if earlier is not None:
            targets.append((earlier, jnp.where(free, rows, len(rows)).min(axis=0)))
        for new, row in targets:
            here = (rows == row) & new.is_new
            times = jnp.where(here, new.internal_time, times)
            firings = jnp.where(here, new.firings, firings)
        return StoredPaths(times, firings, self.pinned)
