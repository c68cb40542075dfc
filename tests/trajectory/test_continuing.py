"""A run from a later t0, which continues one of which it knows only the counts."""

import jax
import numpy as np
import pytest

import jaxleap as jl

DIRECT = jl.Direct()
SCHEDULE = jl.Model(
    [jl.Reaction("0 -> X", 1)],
    {"X": 0, "D": 0},
    {"k": 1, "due": 24, "level": 0},
    observables={"rate": "k", "shown": "level"},
    events=[
        jl.Event("t >= 20", {"k": 100}),  # Listed before the earlier one.
        jl.Event("t >= 10", {"k": 0}),
        jl.Event("t >= due", {"D": "D + 1", "due": "due + 24"}),
        jl.Event("t > 3 and t < 4", {"level": "level + 5"}),
    ],
)


def continued(t0, doses, **options):
    return jl.simulate(
        SCHEDULE, [250], key=0, t0=t0, initial={"D": doses}, method=DIRECT, **options
    )


@pytest.mark.parametrize(("t0", "doses"), [(0, 0), (3.5, 0), (30, 1), (96, 4), (100, 4), (-5, 0)])
def test_events_in_time_are_replayed_in_their_order(t0, doses):
    sol = continued(t0, doses)
    assert (sol["D"], sol["rate"], sol["shown"]) == (10, 100, 5)


def test_each_trajectory_of_a_sweep_replays_its_own():
    sol = continued(100, 0, n=3, params={"due": [24, 101, 1]})
    assert sol["D"][:, 0].tolist() == [6, 7, 6]


def test_a_traced_t0_is_replayed_too():
    found = jax.jit(jax.vmap(lambda t0, doses: continued(t0, doses)["D"]))(
        np.array([0.0, 100]), np.array([0, 4])
    )
    assert (found == 10).all()


def test_a_loaded_model_s_events_are_replayed_as_a_typed_one_s(tmp_path):
    (path := tmp_path / "stops.ant").write_text("=> X; k\nX = 0; k = 100\nat time >= 5: k = 0\n")
    sol = jl.simulate(jl.load(path), [20], key=0, t0=10, initial={"X": 500}, method=DIRECT)
    assert sol["X"] == 500


def births(*events, delay=None):
    params = {"k": 9, "V": 1, "due": "uniform(0, 20)"}
    reactions = [jl.Reaction("0 -> X", "k", delay=delay)]
    return jl.Model(reactions, {"X": 7}, params, events=events, odes={"V": "1"})


@pytest.mark.parametrize(
    ("model", "unknown"),
    [
        (births(jl.Event("X >= 6", {"k": 0})), "made of 'k'"),
        (births(jl.Event("t >= 1", {"k": "X"})), "made of 'k'"),
        (births(jl.Event("V >= 2", {"k": 0})), "made of 'k'"),
        (births(jl.Event("t >= 1", {"k": "uniform(0, 1)"})), "made of 'k'"),
        (births(jl.Event("t >= due", {"k": 0})), "made of 'k'"),
        (births(jl.Event("t >= 1", {"due": 0})), "made of 'due'"),
        (births(jl.Event("t >= 1", {"X": 0}, delay=20)), "are pending"),
        (births(delay=2), "are pending"),
    ],
)
def test_a_past_that_the_counts_don_t_tell_is_refused(model, unknown):
    run, message = {"key": 0, "n": 2, "method": DIRECT}, f"{unknown}.*start=sol.state"
    for call in (jl.simulate, jl.summarize):
        with pytest.raises(jl.ModelError, match=message):
            call(model, [20], t0=10, **run)
    with pytest.raises(jl.ModelError, match=message):
        jax.jit(lambda t0: jl.simulate(model, [20], t0=t0, **run))(10.0)


def test_a_past_with_too_many_events_to_replay_is_refused():
    with pytest.raises(jl.ModelError, match=r"can't be replayed.*start=sol\.state"):
        jl.simulate(SCHEDULE, [1e9], key=0, t0=1e8, method=DIRECT)


def test_an_earlier_t0_has_no_past():
    sol = continued(-5, 0, params={"due": -6})
    assert sol["D"] == 11
