import jax
import numpy as np
import pytest

import jaxleap as jl
from jaxleap.backends import cpu
from tests.support.models import immigration_death, network

DIRECT = jl.Direct()
MODEL = network(
    {"0 -> X": "b", "X -> Y": "d"},
    {"X": "2 * half"},
    {"b": 10.0, "d": "b / 10", "half": 3},
    observables={"total": "X + Y + b * t"},
)


def run(**options):
    return jl.simulate(MODEL, [0.0, 0.5, 2.0], **{"key": 0, "method": DIRECT} | options)


def test_shapes_types_and_observables():
    one, many = run(), run(n=20)
    assert (one.xs.shape, one.status.shape, one["total"].shape) == ((3, 2), (), (3,))
    assert (many.xs.shape, many.stats.exact.shape) == ((20, 3, 2), (20,))
    assert many.xs.dtype == np.int64
    np.testing.assert_array_equal(many["total"], many["X"] + many["Y"] + 10 * many.ts)


def test_a_trajectory_is_that_of_its_own_key_and_overrides():
    births, starts = np.linspace(1, 500, 20), np.arange(20)
    ensemble = run(n=20, params={"b": births}, initial={"Y": starts})
    for i, key in enumerate(jax.random.split(jax.random.key(0), 20)):
        alone = run(key=key, params={"b": births[i]}, initial={"Y": starts[i]})
        np.testing.assert_array_equal(alone.xs, ensemble.xs[i])
        np.testing.assert_array_equal(alone["total"], ensemble["total"][i])


def test_trajectories_do_not_depend_on_n_or_on_threads(monkeypatch):
    few = run(n=20)
    monkeypatch.setattr("joblib.cpu_count", lambda: 1)
    alone = run(n=5000)
    monkeypatch.setattr("joblib.cpu_count", lambda: 3)
    np.testing.assert_array_equal(run(n=5000).xs, alone.xs)
    np.testing.assert_array_equal(few.xs, alone.xs[:20])


@pytest.mark.slow
def test_leaps_do_not_depend_on_the_block_or_on_neighbours():
    """Some lanes leap while others step exactly, and some do both in turn."""
    model, births = immigration_death(start=0), np.geomspace(1, 1e7, 300)
    ensemble = jl.simulate(model, [1, 3], key=5, n=300, params={"b": births})
    assert ((ensemble.stats.accepted > 0) & (ensemble.stats.exact > 0)).any()
    keys = jax.random.split(jax.random.key(5), 300)
    for i in range(0, 300, 13):
        alone = jl.simulate(model, [1, 3], key=keys[i], params={"b": births[i]})
        np.testing.assert_array_equal(alone.xs, ensemble.xs[i])


def test_seeds_and_both_kinds_of_key_agree():
    for key in (np.int64(7), jax.random.key(7), jax.random.PRNGKey(7)):
        np.testing.assert_array_equal(run(key=key).xs, run(key=7).xs)


def test_definitions_follow_overrides():
    assert run(params={"half": 50})["X"][0] == 100
    assert run(params={"half": 50}, initial={"X": 1})["X"][0] == 1


def test_save_keeps_only_what_is_named():
    kept = run(n=20, save=["total"])
    assert kept.species == ()
    np.testing.assert_array_equal(kept["total"], run(n=20)["total"])
    with pytest.raises(jl.ModelError, match="'X' was saved"):
        kept["X"]


def test_new_values_do_not_recompile(caplog, monkeypatch):
    run(n=None), run(n=5000), run(n=20)  # Very few paths have a kernel of their own.
    monkeypatch.setattr(cpu, "compile_kernel", None)
    with jax.log_compiles():
        changes = {"params": {"d": 3}, "initial": {"X": 9}, "t0": 1, "max_steps": 999}
        jl.simulate(MODEL, [1, 2, 3], key=9, n=24, method=DIRECT, **changes)
        for options in ({"n": None}, {"n": 5000}, {"save": ["X"]}, {"params": {"d": [1, 2]}}):
            jl.simulate(MODEL, np.arange(500), key=0, method=DIRECT, **{"n": 2} | options)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text


def test_progress_is_silent_in_a_pipe_unless_asked_for(capfd):
    run(n=20)
    assert capfd.readouterr() == ("", "")
    run(n=20, progress=True)
    shown = capfd.readouterr()
    assert "paths" in shown.err
    assert not shown.out


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        ({"ts": [2, 1]}, "Sort it"),
        ({"ts": 10}, r"as in \[10.0\]"),
        ({"ts": []}, "must list the times"),
        ({"ts": [np.inf]}, "stop=True"),
        ({"t0": 5}, "earlier t0"),
        ({"key": None}, "key=0"),
        ({"key": 0.5}, "key=0"),
        ({"key": jax.random.split(jax.random.key(0))}, "pass n"),
        ({"n": 0}, "at least 1"),
        ({"n": 2.5}, "whole number"),
        ({"n": 4e9, "ts": np.arange(1000)}, "save=.*summarize"),
        ({"n": 2**33}, "different keys"),
        ({"method": "PostLeap"}, r"jl.PostLeap\(\)"),
        ({"save": [["X"]]}, "must list names"),
        ({"method": jl.NextReaction}, r"jl.NextReaction\(\)"),
        ({"method": "ssa"}, r"jl.Direct\(\)"),
        ({"params": {"halve": 1}}, "Did you mean 'half'"),
        ({"params": {"X": 1}}, "Set it in `initial`"),
        ({"params": {"b": "fast"}}, "must be a number"),
        ({"params": {"b": -1}}, "not negative"),
        ({"params": {"b": [1, 2, 3]}, "n": 4}, "one for each trajectory"),
        ({"params": [1, 2]}, "must map names to values"),
        ({"initial": {"X": 2.5}}, "whole number"),
        ({"initial": {"X": 2**53 + 1}}, r"2\^53"),
        ({"save": ["totl"]}, "Did you mean 'total'"),
        ({"backend": "cuda"}, "'kernel', 'xla'"),
        ({"dtype": "half"}, "'float32'"),
        ({"model": "dimer.xml"}, r"jl.load\(path\)"),
    ],
)
def test_a_mistake_is_answered_with_its_remedy(mistake, remedy):
    with pytest.raises(jl.ModelError, match=remedy):
        jl.simulate(**{"model": MODEL, "ts": [1], "key": 0} | mistake)


def test_a_straggler_is_the_same_in_a_batch_and_alone():
    births = np.where(np.arange(200) % 70 == 3, 1e5, 10)
    expected = run(n=200, params={"b": births, "d": 1})
    for n in (4, 10):
        few = run(n=n, params={"b": births[:n], "d": 1})
        np.testing.assert_array_equal(few.xs, expected.xs[:n])
