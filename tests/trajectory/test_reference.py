"""The scheduler gives the trajectories of the plain loop, however it batches them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxleap as jl
from jaxleap.ensemble.inputs import make_ensemble
from jaxleap.ensemble.request import read_request
from jaxleap.ensemble.running import sizing
from jaxleap.trajectory import reference, scheduler
from tests.methods.running import EXACT, LEAPING, over
from tests.support.stiff import ExplicitOnly
from tests.trajectory.test_status import FixedLeap, OneClock

REACTIONS = [jl.Reaction("0 -> X", "b"), jl.Reaction("X -> 0", 1), jl.Reaction("2 X -> Y", 1e-5)]
PLAIN = jl.Model(REACTIONS, {"X": 0}, {"b": 1})
EVENTFUL = jl.Model(
    [*REACTIONS, jl.Reaction("0 -> Y", propensity="1 + sin(t)")],
    {"X": 0},
    {"b": 1},
    events=[jl.Event("t >= 1", {"b": "2 * b"}), jl.Event("Y >= 900", stop=True)],
)
# From exact steps that pass many saves, to leaps. The last lanes are refilled.
RUN = {"key": 3, "n": 70, "params": {"b": np.geomspace(0.1, 3e4, 70)}}
SLOW = jl.AutoLeap, jl.PostLeap, jl.PreLeap, jl.BinomialLeap
TIMES = np.r_[0, 0.5, 0.5, np.linspace(1, 2, 9)]


def in_the_plain_loop(model, method):
    request = read_request(model, TIMES, method=method, **RUN)
    columns = sizing.columns_of(request.selection)
    with jax.enable_x64(True):
        run = jax.jit(reference.run, static_argnums=1)
        return jax.device_get(run(make_ensemble(request, range(request.size), np), columns))


def assert_same(model, method):
    rows, outcome = in_the_plain_loop(model, method)
    solution = jl.simulate(model, TIMES, method=method, **RUN)
    saved = np.arange(len(TIMES)) < outcome.saved[:, None]
    np.testing.assert_array_equal(solution.xs[saved], rows[saved])
    np.testing.assert_array_equal(jax.tree.leaves(solution.stats), outcome.work)
    assert not outcome.status.any() and saved.mean() > 0.9
    return solution


@over([*EXACT, *LEAPING, FixedLeap(0.01), OneClock()], slow=SLOW)
def test_every_method(method):
    solution = assert_same(PLAIN, method)
    assert method.exact or solution.stats.accepted.max() > 10


@pytest.mark.slow
def test_implicit_leaps_in_few_lanes_at_a_time():
    outlets = [jl.Reaction("X -> Y", 1e-4 * i, name=f"outlet{i}") for i in range(1, 10)]
    model = PLAIN.replace(reactions=[*REACTIONS, *outlets])
    assert len(model.reactions) >= scheduler._MANY_REACTIONS
    assert assert_same(model, jl.ImplicitLeap()).stats.accepted.max() > 10


@pytest.mark.slow
@over([jl.Direct(), ExplicitOnly()])
def test_with_events_and_rates_that_vary_in_time(method):
    assert 0 < np.isfinite(assert_same(EVENTFUL, method).stop_time).sum() < 20


def test_with_the_batching_pass_switched_off(monkeypatch):
    monkeypatch.setenv("JAXLEAP_BATCHING", "vmap")
    assert_same(PLAIN, jl.Direct())


@over([jl.Direct(), pytest.param(jl.PostLeap(), marks=pytest.mark.slow)])
def test_as_an_accelerator_is_scheduled(method):
    request = read_request(PLAIN, TIMES, method=method, **RUN)
    columns = sizing.columns_of(request.selection)
    layout = replace(sizing.gpu_layout(PLAIN._network, jl.Direct(), columns, 8, 70, 8e9), lanes=32)

    @jax.jit
    def run(ensemble):
        loop = scheduler.Scheduler(ensemble, layout)
        return loop.advance(loop.empty(jnp.zeros(70 * len(TIMES) * 2)), None).saves

    with jax.enable_x64(True):
        saves = np.asarray(run(make_ensemble(request, range(70), np)))
    expected = jl.simulate(PLAIN, TIMES, method=method, **RUN).xs
    np.testing.assert_array_equal(saves.reshape(expected.shape), expected)
