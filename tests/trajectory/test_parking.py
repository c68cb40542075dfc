"""Parking fills the lanes with one kind of step, and changes no trajectory."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxleap as jl
from jaxleap.ensemble.running import chunks, sizing
from jaxleap.trajectory import parking
from jaxleap.trajectory.parking import Demand, Seated
from tests.support.models import network

LANES, KINDS = 16, 3


def contents(numbers):
    """Leaves of several types and shapes, which all follow from a trajectory's number."""
    rows = np.float32([[1], [-2]]) * numbers
    return numbers, rows, np.stack([rows, rows + 1]), numbers % 2 == 0, np.zeros((0, len(numbers)))


@jax.jit
def regrouped(seated, parked, kinds, unstarted):
    counts = (kinds == np.arange(KINDS)[:, None]).sum(axis=1, dtype=np.int32)
    demand = Demand(kinds, counts, seated.busy.sum(dtype=np.int32))
    return parking.regrouped(seated, parked, demand, unstarted)


def test_no_trajectory_is_lost_copied_or_left_behind():
    rng, total = np.random.default_rng(0), 300
    wishes, started, ended, most_parked = rng.integers(KINDS, size=total, dtype=np.int32), 0, [], 0
    busy, numbers = np.zeros(LANES, bool), np.zeros(LANES, np.int32)
    parked = parking.empty(contents(numbers), KINDS)
    for _ in range(1000):
        for lane in np.flatnonzero(~busy)[: min(parked.room(busy.sum()), total - started)]:
            busy[lane], numbers[lane], started = True, started, started + 1
        kinds = np.where(busy, wishes[numbers], -1)
        seated, parked = regrouped(Seated(busy, contents(numbers)), parked, kinds, total - started)
        busy, numbers = np.array(seated.busy), np.array(seated.contents[0])
        jax.tree.map(np.testing.assert_array_equal, seated.contents, contents(numbers))
        aside = np.asarray(parked.contents(contents(numbers))[0])[parked.is_taken]
        assert sorted([*numbers[busy], *aside, *ended]) == list(range(started))
        np.testing.assert_array_equal(wishes[aside], np.repeat(range(KINDS), parked.heights))
        assert busy.all() or started < total or not aside.size
        most_parked = max(most_parked, aside.size)

        wishes[numbers[busy]] = rng.integers(KINDS, size=busy.sum())
        ending = busy & (rng.random(LANES) < 0.1)
        ended += list(numbers[ending])
        busy &= ~ending
    assert len(ended) == total and most_parked > LANES


def test_lanes_go_to_the_kind_of_step_that_can_fill_them():
    numbers, busy = np.arange(LANES, dtype=np.int32), np.ones(LANES, bool)
    kinds, parked = np.int32(numbers % 8 < 3), parking.empty(contents(numbers), KINDS)
    seated, parked = regrouped(Seated(busy, contents(numbers)), parked, kinds, 100)
    np.testing.assert_array_equal(seated.busy, kinds == 0)
    # Six that want kind 1 are parked. With ten more of them, that kind fills the lanes.
    numbers = numbers + LANES
    seated, parked = regrouped(Seated(busy, contents(numbers)), parked, 1 - kinds, 0)
    assert seated.busy.all() and parked.heights.tolist() == [6, 0, 0]


def test_a_trajectory_that_is_too_large_is_not_parked():
    assert parking.empty(np.zeros((10**4, LANES), np.float32), KINDS) is None


@pytest.mark.slow
def test_parked_trajectories_outlast_a_change_of_program(monkeypatch, own_cache):
    """The first of them take exact steps and explicit leaps. The last want implicit ones."""
    model = network({"A -> B": "k", "B -> A": "k", "B -> 0": 1}, {"A": 3000}, {"k": 1})
    rates, n = np.r_[np.geomspace(0.1, 10, 250), np.full(6, 1e4)], 256
    heights, with_slots_of = [], chunks._with_slots_of

    def watched(program, paused):
        heights.append(0 if paused.parked is None else int(paused.parked.heights.sum()))
        return with_slots_of(program, paused)

    monkeypatch.setattr(chunks, "_with_slots_of", watched)
    monkeypatch.setattr(chunks, "cpu_cores", lambda: 1)
    run = partial(jl.simulate, model, [0.5, 1, 8], key=0, n=n, params={"k": rates})
    together = run()
    assert max(heights) > 0 and together.stats.accepted.min() > 0
    monkeypatch.setattr(sizing, "longest_chunk", lambda *_: 8)  # Too few for any to be parked.
    np.testing.assert_array_equal(together.xs, run().xs)
