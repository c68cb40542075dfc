"""The structures that hold firings in flight."""

import heapq

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxleap.trajectory.delays.heap import Heap
from jaxleap.trajectory.delays.schedule import Schedule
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


def filled(edges, counts, first_rates, last_rates):
    """Also gives whether there was room for them all."""
    slots = Schedule(*map(jnp.asarray, (*edges, counts, first_rates, last_rates, 0 * counts)))
    full, has_room = jax.lax.scan(
        Schedule.with_slot, Schedule.empty((SLOTS,), jnp.zeros(())), slots
    )
    return full, has_room.all()


@pytest.mark.parametrize(("cycles", "depth", "fits"), [(30, 0, True), (2, 1, True), (14, 1, False)])
def test_a_schedule_has_no_room_for_many_cycles_of_a_rate(cycles, depth, fits):
    times = np.linspace(0, cycles, 2001)
    rates = 1e4 * (1 + depth * np.sin(2 * np.pi * times))
    counts = np.random.default_rng(0).poisson(np.diff(times) * (rates[:-1] + rates[1:]) / 2)
    assert filled((times[:-1], times[1:]), 1.0 * counts, rates[:-1], rates[1:])[1] == fits


def test_single_firings_of_unknown_rate_merge_into_even_slots():
    times = np.random.default_rng(0).random(1000)
    full, has_room = filled((times, times), np.ones(1000), 0 * times, 0 * times)
    assert has_room and full.firings.sum() == 1000 and not full._tilt.any()
    assert (np.diff(full.first) > 0).all()


def test_a_full_schedule_keeps_every_firing_and_a_sharp_edge():
    """A low rate, a burst, a gap, and the low rate again, in many more slots than there are."""
    starts = np.r_[np.arange(0, 100), np.arange(150, 400)].astype(float)
    counts = np.where((starts >= 97) & (starts < 100), 1e5, 100)
    full, has_room = filled((starts, starts + 1), counts, counts, counts)
    assert has_room
    assert full.firings.shape == (SLOTS,) and full.firings.sum() == counts.sum()
    for t in (50.5, 97, 98.5, 100, 150, 333.3):
        ended = (counts * np.clip(t - starts, 0, 1)).sum()
        assert abs((full.firings * full.share_by(t)).sum() - ended) < 1


def test_a_slot_s_firings_follow_its_rates():
    one = filled(np.array([[2.0], [4]]), *np.array([[1.0], [0], [5]]))[0]
    u = np.random.default_rng(0).random((20_000, SLOTS), np.float32)
    assert_follows(np.asarray(jax.vmap(one.next_end)(u)[0]), stats.powerlaw(2, loc=2, scale=2))
    _, taken, mean_time = jax.vmap(one.taken_by, (None, 0))(3.0, u)
    assert_follows(np.asarray(taken), stats.bernoulli(0.25))
    np.testing.assert_allclose(mean_time[taken > 0], 2 + 2 / 3, rtol=1e-5)


@pytest.mark.parametrize(
    ("counts", "expected"), [((100, 0), 1.5), ((100, 100), 1.25), ((50, 50), 1.5)]
)
def test_a_slot_that_overlaps_or_is_empty_does_not_stop_the_clock(counts, expected):
    ones = jnp.ones(SLOTS)
    firings = jnp.zeros(SLOTS).at[:2].set(jnp.array(counts, float))
    assert Schedule(ones, 2 * ones, firings, ones, ones, ones).time_of(50.0) == pytest.approx(
        expected
    )
