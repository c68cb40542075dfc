import sys

import jax
import numpy as np
import pytest

import jaxleap as jl
from jaxleap.summaries.accumulator import Accumulator
from tests.support.models import network

MODEL = network(
    {"0 -> X": "b", "X -> 0": "d"}, {"X": 0}, {"b": 5.0, "d": 1.0}, observables={"half": "X / 2"}
)
TS = [0.0, 1.0, 3.0]
RUN = {"key": 3, "n": 900, "method": jl.Direct()}


def test_statistics_are_those_of_the_trajectories():
    paths, summary = jl.simulate(MODEL, TS, **RUN), jl.summarize(MODEL, TS, **RUN)
    assert (summary.n, summary.failed) == (900, 0)
    assert summary.stats.exact == paths.stats.exact.mean()
    for name in ("X", "half"):
        std = paths[name].std(axis=0, ddof=1)
        np.testing.assert_allclose(summary.mean[name], paths[name].mean(axis=0), rtol=1e-13)
        np.testing.assert_allclose(summary.std[name], std, rtol=1e-13)
        np.testing.assert_allclose(summary.mean_error[name], std / 30, rtol=1e-13)
    x = paths["X"][:, 2]
    spread_of_variance = np.mean((x - x.mean()) ** 4) - x.var(ddof=1) ** 2 * 897 / 899
    expected = np.sqrt(spread_of_variance / 900) / (2 * x.std(ddof=1))
    np.testing.assert_allclose(summary.std_error["X"][[0, 2]], [0, expected], rtol=1e-12)


def test_a_small_spread_of_huge_counts_is_not_rounded_away():
    small = jl.summarize(MODEL, TS, params={"d": 0}, **RUN)
    huge = jl.summarize(MODEL, TS, params={"d": 0}, initial={"X": 2**53 - 1000}, **RUN)
    np.testing.assert_allclose(huge.std["X"], small.std["X"], rtol=1e-12)


def test_the_rounding_does_not_depend_on_the_cores(monkeypatch):
    found = []
    for cores in (1, 3):
        monkeypatch.setattr("joblib.cpu_count", lambda cores=cores: cores)
        found.append(jl.summarize(MODEL, TS, **RUN).std["X"])
    np.testing.assert_array_equal(*found)


def test_histograms_count_as_numpy_does():
    x, edges = jl.simulate(MODEL, TS, **RUN)["X"], [1, 2, 4, 7]
    histograms = jl.summarize(MODEL, TS, bins={"X": edges, "half": 12}, **RUN).histograms
    for i in range(3):
        np.testing.assert_array_equal(histograms["X"].counts[i], np.histogram(x[:, i], edges)[0])
        chosen = histograms["half"]
        np.testing.assert_array_equal(chosen.counts[i], np.histogram(x[:, i] / 2, chosen.edges)[0])
    np.testing.assert_array_equal(histograms["X"].below, (x < 1).sum(axis=0))
    np.testing.assert_array_equal(histograms["X"].above, (x > 7).sum(axis=0))


def test_a_share_on_a_bin_s_edge_falls_alike_in_small_and_large_runs():
    model = jl.Model([], {"X": 3}, observables={"share": "X / 10"})
    for n in (10, 2**15):
        found = jl.summarize(model, [1], bins={"share": np.linspace(0, 1, 11)}, **RUN | {"n": n})
        assert found.histograms["share"].counts[0, 2] == n


def test_failures_are_counted_and_never_averaged_in():
    paths = jl.simulate(MODEL, TS, max_steps=25, throw=False, **RUN)
    summary = jl.summarize(MODEL, TS, max_steps=25, throw=False, bins=4, **RUN)
    assert 0 < summary.failed == (~paths.ok).sum() == 900 - summary.n
    assert summary.explain() == paths.explain()
    np.testing.assert_allclose(summary.mean["X"], paths["X"][paths.ok].mean(axis=0))
    assert summary.histograms["X"].counts[0].sum() == summary.n
    with pytest.raises(jl.SimulationError, match="Raise max_steps"):
        jl.summarize(MODEL, TS, max_steps=25, **RUN)


def test_with_no_success_every_statistic_is_nan():
    summary = jl.summarize(MODEL, TS, params={"b": 1e4}, max_steps=2, throw=False, bins=3, **RUN)
    assert summary.n == 0
    assert np.isnan([summary.mean["X"], summary.std["X"], summary.std_error["X"]]).all()


@pytest.mark.parametrize("bins", [0, [3, 1], {"Z": 5}, "many"])
def test_bad_bins_are_refused(bins):
    with pytest.raises(jl.ModelError, match="bins"):
        jl.summarize(MODEL, TS, bins=bins, **RUN)


@pytest.mark.parametrize("limit", [25, 10**4])
def test_a_large_run_is_reduced_on_the_device_to_the_same_totals(limit, monkeypatch):
    run = RUN | {"n": 40_001, "max_steps": limit, "throw": False}
    run |= {"bins": {"X": [1, 2, 4, 7], "half": 80}, "params": {"b": np.linspace(3, 6, 40_001)}}
    monkeypatch.setattr(Accumulator, "add", None)
    found = []
    for cores in (1, 3):
        monkeypatch.setattr("joblib.cpu_count", lambda cores=cores: cores)
        found.append(jl.summarize(MODEL, TS, **run))
    monkeypatch.undo()
    monkeypatch.setattr(sys.modules[jl.summarize.__module__], "_LEAST_ON_DEVICE", 10**9)
    host = jl.summarize(MODEL, TS, **run)
    assert (found[0].n, found[0].stats.exact) == (host.n, host.stats.exact)
    assert found[0].explain() == host.explain()
    for name in ("X", "half"):
        for field in ("mean", "std", "std_error"):
            one, three, expected = (getattr(s, field)[name] for s in (*found, host))
            np.testing.assert_array_equal(one, three)
            np.testing.assert_allclose(one, expected, rtol=1e-12)
        jax.tree.map(
            np.testing.assert_array_equal, found[0].histograms[name], host.histograms[name]
        )
