"""The structures that hold firings in flight."""

import heapq

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy import stats

from jaxleap.trajectory.delays import schedule
from jaxleap.trajectory.delays.heap import Heap
from jaxleap.trajectory.delays.slots import Slots, merged
from jaxleap.trajectory.problem import Limits
from tests.support.statistics import assert_follows

SLOTS = Limits().slots


def test_the_heap_agrees_with_python_s():
    random, expected = np.random.default_rng(0), []
    heap, change = Heap.empty(37, 3, np.float32), jax.jit(Heap.changed)
    for turn in range(1500):
        time, filling = np.float32(random.random()), turn // 150 % 2 == 0
        pushes = random.random() < (0.7 if filling else 0.3) and len(expected) < 37
        pops = not pushes and bool(expected) and random.random() < 0.9
        heap = change(heap, pops, pushes, time, np.int32(turn))
        heapq.heappush(expected, (time, turn)) if pushes else pops and heapq.heappop(expected)
        assert heap.is_full == (len(expected) == 37)
        assert not expected or (heap.first_time, heap.first_reaction) == expected[0]


@jax.jit
def filled(first, last, counts, first_rates, last_rates):
    """Also gives whether there was room for them all."""
    slots = Slots.linear(first, last, counts, first_rates, last_rates)
    empty = Slots.empty((SLOTS,), jnp.zeros(()))
    full, has_room = jax.lax.scan(
        lambda s, new: schedule.with_slot(s, new, jnp.zeros(())), empty, slots
    )
    return full, has_room.all()


def ended_by(slots, t):
    return (slots.firings * schedule.chance_by(slots, t)).sum()


@pytest.mark.parametrize(("cycles", "depth", "fits"), [(30, 0, True), (4, 1, True), (14, 1, False)])
def test_a_schedule_follows_a_rate_or_has_no_room(cycles, depth, fits):
    times = np.linspace(0, cycles, 2001)
    rates = 1e4 * (1 + depth * np.sin(2 * np.pi * times))
    counts = np.diff(times) * (rates[:-1] + rates[1:]) / 2
    full, has_room = filled(times[:-1], times[1:], counts, rates[:-1], rates[1:])
    assert has_room == fits
    errors = jax.vmap(ended_by, (None, 0))(full, times[1:]) - np.cumsum(counts)
    assert (abs(errors).max() < 0.05 * np.sqrt(1e4 * cycles / SLOTS)) == fits


def test_a_full_schedule_keeps_every_firing_and_a_sharp_edge():
    """A low rate, a burst, a gap, and the low rate again, in many more slots than there are."""
    starts = np.r_[np.arange(0, 100), np.arange(150, 400)].astype(float)
    counts = np.where((starts >= 97) & (starts < 100), 1e5, 100)
    full, has_room = filled(starts, starts + 1, counts, counts, counts)
    assert has_room
    assert full.firings.shape == (SLOTS,) and full.firings.sum() == counts.sum()
    for t in (50.5, 97, 98.5, 100, 150, 333.3):
        assert abs(ended_by(full, t) - (counts * np.clip(t - starts, 0, 1)).sum()) < 1


def one_slot(*columns):
    return Slots.linear(*(jnp.array([value], float) for value in columns))


def test_merging_keeps_only_the_last_exact_firing_in_its_place():
    pinned = jnp.array([True])
    a, b = (one_slot(t, t + 1, 0, 1, 1)._replace(is_pinned=pinned) for t in (0, 1))
    both = merged(a, b)
    assert both.firings == 1 and both.is_pinned and both.last == 2 and both.misfit < 1e-5
    assert schedule.taken_by(both, 1.999, jnp.array([0.5]))[1] == 1


@pytest.mark.parametrize(("tilt", "curve"), [(1, 0), (-0.3, 0.25), (0, -0.4)])
def test_a_slot_s_firings_follow_its_density(tilt, curve):
    """It is 1 + tilt P1 + curve P2 from time 2 to 4, and nothing ended by time 2.5."""
    density = np.polynomial.Legendre([1, tilt, curve], domain=[2, 4]).convert(kind=Polynomial)
    share = density.integ(lbnd=2.5) / density.integ(lbnd=2.5)(4)
    slot = one_slot(2, 4, 1, 1 - tilt, 1 + tilt)
    m1, m2, *rest = slot.moments
    slot = schedule.after(slot._replace(moments=(m1, m2 + curve / 7.5, *rest)), 2.5)
    u = np.random.default_rng(0).random((20_000, 1), np.float32)
    ends = np.asarray(jax.vmap(schedule.next_end, (None, 0))(slot, u)[0])
    assert_follows(share(ends), stats.uniform())
    _, taken, mean_time = jax.vmap(schedule.taken_by, (None, None, 0))(slot, 3.0, u)
    assert_follows(np.asarray(taken), stats.bernoulli(share(3)))
    mean = 3 - share.integ(lbnd=2.5)(3) / share(3)
    np.testing.assert_allclose(mean_time[taken > 0], mean, rtol=1e-5)


@pytest.mark.parametrize(
    ("counts", "expected"), [((100, 0), 1.5), ((100, 100), 1.25), ((50, 50), 1.5)]
)
def test_a_slot_that_overlaps_or_is_empty_does_not_stop_the_clock(counts, expected):
    ones = jnp.ones(SLOTS)
    firings = jnp.zeros(SLOTS).at[:2].set(jnp.array(counts, float))
    slots = Slots.linear(ones, 2 * ones, firings, ones, ones)
    assert schedule.time_of(slots, 50.0) == pytest.approx(expected)
