"""So many save times that exact steps pass over them."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import jaxleap as jl
from tests.methods.running import over
from tests.support.statistics import assert_follows, assert_share

SAVES = 201
EVEN = np.linspace(0, 10, SAVES)
GRIDS = {
    "even": EVEN,
    "logarithmic": np.geomspace(1e-3, 10, SAVES),
    "repeated": np.floor(EVEN),
    "late": np.linspace(9, 10, SAVES),
}
REACTIONS = [jl.Reaction("0 -> X", "birth"), jl.Reaction("A -> 0", 0.3)]
PLAIN = jl.Model(REACTIONS, {"A": 1}, {"birth": 1})
EVENTFUL = jl.Model(
    [*REACTIONS, jl.Reaction("0 -> T", propensity="ramp * t")],
    {"A": 1, "D": 0},
    {"birth": 1, "ramp": 0, "dose": np.inf, "ceiling": np.inf, "level": 0},
    observables={"twice": "2 * level"},
    events=[
        jl.Event("t >= dose", {"D": "D + 1", "dose": "dose + 1", "level": "level + 1"}),
        jl.Event("X >= ceiling", stop=True),
    ],
)
simulate = partial(jl.simulate, key=0, n=500, method=jl.Direct())


def assert_poisson_process(counts, means):
    gains, expected = np.diff(counts, prepend=0), np.diff(means, prepend=0)
    assert gains.min() >= 0
    assert not gains[:, expected == 0].any()
    # Alternate columns apart, since a step may cover two.
    for columns in (slice(0, None, 2), slice(1, None, 2), slice(-1, None), slice(0, 20)):
        mean = len(counts) * expected[columns].sum()
        low, high = stats.poisson(mean).interval(1 - 1e-6) if mean else (0, 0)
        assert low <= gains[:, columns].sum() <= high
    assert_follows(counts[:, -1], stats.poisson(means[-1]))


@over([jl.Direct(), jl.NextReaction(), jl.AutoLeap()])
@pytest.mark.parametrize("birth", [1, 40, 640])
@pytest.mark.parametrize("grid", GRIDS)
def test_saves_show_a_poisson_process(method, birth, grid):
    ts = GRIDS[grid]
    solution = simulate(PLAIN, ts, method=method, params={"birth": birth})
    assert_poisson_process(solution["X"], birth * ts)
    for i in (0, SAVES // 2, -1):
        assert_share(solution["A"][:, i], np.exp(-0.3 * ts[i]))


def test_a_passed_save_holds_what_a_pause_there_would():
    """The next reaction method follows one path whatever the save times."""
    dense, sparse = (simulate(PLAIN, ts, method=jl.NextReaction()) for ts in (EVEN, EVEN[::3]))
    np.testing.assert_array_equal(dense.xs[:, ::3], sparse.xs)


def test_save_times_cost_fewer_steps_than_there_are_of_them():
    """The limit allows for a step at each save, so only steps spared there can go to firings."""
    solution = simulate(PLAIN, EVEN, params={"birth": 5}, max_steps=1)
    assert solution.stats.exact.mean() > 40


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_path_does_not_depend_on_whether_its_neighbours_pass_saves(dtype):
    def first_paths(others):
        birth = np.r_[np.geomspace(100, 3000, 20), np.full(480, others)]
        return simulate(PLAIN, EVEN, params={"birth": birth}, dtype=dtype).xs[:20]

    np.testing.assert_array_equal(first_paths(1.0), first_paths(2000.0))


def test_each_path_may_have_its_own_save_times():
    def run(ts):
        return simulate(PLAIN, ts, params={"birth": 5}).xs

    grids = np.stack([GRIDS["even"], GRIDS["repeated"]]).astype(np.float32)
    np.testing.assert_array_equal(jax.vmap(run)(grids), [run(ts) for ts in grids])


def test_a_failed_path_keeps_its_saves_and_shows_no_others():
    whole, cut = (
        simulate(PLAIN, EVEN, params={"birth": 60}, max_steps=limit, throw=False)["X"]
        for limit in (10**6, 150)
    )
    assert (cut[:, 30] >= 0).all() and (cut[:, -1] == -1).all()
    np.testing.assert_array_equal(cut, np.where(np.minimum.accumulate(cut, 1) < 0, -1, whole))


def test_a_rate_that_varies_in_time():
    assert_poisson_process(simulate(EVENTFUL, EVEN, params={"ramp": 2})["T"], EVEN**2)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("t0", [0, -0.3, 0.7])
def test_a_save_at_an_event_s_time_shows_its_effect(dtype, t0):
    ts = 1 + np.arange(SAVES) / 16
    solution = simulate(EVENTFUL, ts, t0=t0, params={"dose": 2, "birth": 20}, dtype=dtype)
    doses = np.broadcast_to(np.floor(ts) - 1, solution["D"].shape)
    np.testing.assert_array_equal(solution["D"], doses)
    np.testing.assert_array_equal(solution["twice"], 2 * doses)


def test_a_stopped_path_changes_at_its_stop_time_and_no_more():
    solution = simulate(EVENTFUL, EVEN, params={"ceiling": 8})
    assert 0.5 < np.isfinite(solution.stop_time).mean() < 1
    np.testing.assert_array_equal(solution["X"] == 8, solution.stop_time[:, None] <= EVEN)


class OneLeap(jl.Method):
    """Exact for constant rates, though it doesn't end with `now.fire`."""

    exact = True

    def step(self, now, state):
        return now.leap(now.horizon, now.change(now.poisson(now.rates * now.horizon)), state)


def test_a_user_s_method_stops_at_every_save_time():
    solution = simulate(PLAIN, EVEN, method=OneLeap(), initial={"A": 0})
    assert_poisson_process(solution["X"], EVEN)


@pytest.mark.parametrize("saves", [3, SAVES])
def test_saving_one_column_copies_no_table_inside_the_loop(saves):
    def run(key):
        return simulate(
            PLAIN, EVEN[:saves], key=key, n=777, save=["X"], throw=False, backend="xla"
        ).xs

    program = jax.jit(run).lower(jax.random.key(0)).compile().as_text()
    in_loops = program[: program.index("ENTRY")].splitlines()
    on_table = [line for line in in_loops if f"= f64[777,{saves},1]" in line]
    assert any(" scatter(" in line for line in on_table)
    assert not [line for line in on_table if " copy(" in line]
