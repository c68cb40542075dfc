"""`simulate` under JAX's transformations. Callers are 32-bit unless a test says otherwise."""

import contextlib
import json
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxleap as jl
from tests.support.models import immigration_death, network

MODEL = immigration_death(birth=10.1, death=0.7, start=5)
TS = np.array([0.5, 1.0])
KEYS = jax.random.split(jax.random.key(1), 3)
OUT_OF_RANGE = jl.Status.COUNT_OUT_OF_RANGE


@pytest.fixture(autouse=True)
def narrow_caller():
    with jax.enable_x64(False):
        yield


def run(model=MODEL, ts=TS, key=0, method=jl.Direct(), **options):  # noqa: B008
    return jl.simulate(model, ts, key=key, method=method, **options)


@jax.jit
def batch(ts, t0, births, starts):
    """Three trajectories with everything traced, and failures left to the caller."""

    def one(key, birth, start):
        inputs = {"params": {"b": birth}, "initial": {"X": start}}
        return run(ts=ts, t0=t0, key=key, throw=False, **inputs)

    return jax.vmap(one)(KEYS, births, starts)


def run_batch(ts=TS, t0=0.0, birth=8.0, start=5.0):
    """`batch`, with the middle trajectory's values as given."""
    return batch(*map(np.float32, (ts, t0, [8, birth, 8], [5, start, 5])))


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("method", "wide"),
    [
        (jl.Direct(), False),
        (jl.NextReaction(), False),
        (jl.FirstReaction(), True),
        pytest.param(jl.AutoLeap(), False, marks=pytest.mark.slow),
        (jl.PostLeap(), False),
        pytest.param(jl.PreLeap(), True, marks=pytest.mark.slow),
    ],
    ids=lambda value: str(value) if isinstance(value, bool) else type(value).__name__,
)
def test_nested_transformations_give_the_plain_trajectories(method, wide):
    many = 100 if method.exact else 30_000
    births, starts, origins = np.float32([8, many]), np.int32([0, 7, many]), np.float32([0, 2])

    def one(key, birth, start, t0):
        inputs = {"t0": t0, "params": {"b": birth}, "initial": {"X": start}}
        sol = run(ts=t0 + TS.astype(t0.dtype), key=key, method=method, **inputs)
        return sol.xs, sol.stats.accepted

    def nested(keys, births, starts, origins):
        grid = jax.vmap(jax.vmap(one, (0, None, 0, None)), (None, 0, None, None))
        return jax.lax.scan(lambda _, t0: (None, grid(keys, births, starts, t0)), None, origins)[1]

    with jax.enable_x64(wide):
        xs, leaps = map(np.asarray, jax.jit(nested)(KEYS, births, starts, origins))
    assert xs.dtype == (np.int64 if wide else np.int32)
    assert leaps.any() != method.exact
    for i, j, k in np.ndindex(leaps.shape):
        np.testing.assert_array_equal(
            xs[i, j, k], one(KEYS[k], births[j], starts[k], origins[i])[0]
        )


def test_vmap_without_jit_joins_n_and_takes_times_of_its_own():
    ts = np.float32([[0.5, 1], [2, 4]])
    found = jax.vmap(lambda seed, ts: run(key=seed, ts=ts, n=3).xs)(np.int32([4, 5]), ts)
    for i, seed in enumerate((4, 5)):
        keys = jax.random.split(jax.random.key(seed), 3)
        np.testing.assert_array_equal(found[i], [run(key=key, ts=ts[i]).xs for key in keys])


def test_scan_carries_the_state_and_events_fire_once():
    events = [jl.Event("t >= 0.5", {"X": "X + 1000"}), jl.Event("t >= 1.5", {"b": 0})]
    model = network({"0 -> X": "b"}, {"X": 0}, {"b": 20.0}, events=events)

    def step(count, inputs):
        key, t0 = inputs
        count = run(model, [t0 + 1], key, t0=t0, initial={"X": count})["X"][0]
        return count, count

    _, counts = jax.lax.scan(step, 0, (KEYS, jnp.arange(3.0)))
    assert 1000 < counts[0] < counts[1] == counts[2] < 1100


def test_models_pass_through_jit_and_vmap_or_are_built_inside():
    def build(birth, start):
        return network({"0 -> X": birth, "X -> 0": "d"}, {"X": start}, {"d": 0.5})

    births, starts = np.float32([8, 30]), np.int32([5, 2**24 + 1])
    models = list(map(build, births, starts))
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    ts = [0, 2.0**-16]
    expected = [run(model, ts).xs for model in models]
    assert expected[1][0, 0] == 2**24 + 1
    np.testing.assert_array_equal(jax.jit(jax.vmap(lambda m: run(m, ts).xs))(stacked), expected)
    inside = jax.vmap(lambda *values: run(build(*values), ts).xs)(births, starts)
    np.testing.assert_array_equal(inside, expected)


class Learnt(eqx.Module):
    net: eqx.nn.MLP

    def __call__(self, x, params, t):
        return 30 * jax.nn.softplus(self.net(x["X"][None] / 10))


def with_birth_law(law):
    return jl.Model([jl.Reaction("0 -> X", propensity=law), jl.Reaction("X -> 0", 0.5)], {"X": 5})


def test_a_propensity_may_hold_a_network_for_each_trajectory():
    def build(key):
        return with_birth_law(Learnt(eqx.nn.MLP(1, "scalar", 4, 1, key=key)))

    found = jax.jit(jax.vmap(lambda model: run(model).xs))(eqx.filter_vmap(build)(KEYS))
    np.testing.assert_array_equal(found, [run(build(key)).xs for key in KEYS])
    assert len(np.unique(found, axis=0)) > 1


def test_a_propensity_may_close_over_a_tracer():
    def counts(birth):
        return run(with_birth_law(lambda x, params, t: birth)).xs

    expected = [run(params={"b": birth, "d": 0.5}).xs for birth in (8, 30)]
    np.testing.assert_array_equal(jax.jit(jax.vmap(counts))(np.float32([8, 30])), expected)


def still(count, params=None, **options):
    return network({"X -> 0": 0.0}, {"X": count}, params, **options)


@pytest.mark.parametrize(
    ("build", "cases"),
    [
        (still, {2**24 + 1: True, 2**31 - 1: True, 2**31: False, 3e9: False, 2**32 + 5: False}),
        (
            lambda n: still("share * N", {"share": 0.1, "N": "10 * size", "size": n}),
            {1000: True, 2**24 + 1: False},
        ),
        (
            lambda n: still(0, {"dose": n}, events=[jl.Event("X < 1", {"X": "dose"})]),
            {2**24 - 1: True, 2**24 + 1: False},
        ),
    ],
    ids=["given", "defined", "assigned"],
)
def test_a_models_count_through_jit_is_exact_or_fails(build, cases):
    simulate = jax.jit(lambda model: run(model, throw=False))
    for count, fits in cases.items():
        sol = simulate(build(count))
        assert (sol.status, sol["X"][-1]) == ((0, count) if fits else (OUT_OF_RANGE, -1))


def test_growing_past_int32_fails_only_in_a_narrow_caller():
    def grow(start):
        return run(ts=[0, 10], params={"d": 0}, initial={"X": start}, throw=False)

    start = np.int32(2**31 - 5)
    sol = jax.jit(grow)(start)
    assert (sol.status, sol["X"].tolist()) == (OUT_OF_RANGE, [start, -1])
    with jax.enable_x64(True):
        assert jax.jit(grow)(start)["X"][-1] == grow(start)["X"][-1] > 2**31


@pytest.mark.parametrize(
    ("bad", "status"),
    [({"birth": value}, jl.Status.INVALID_PROPENSITY) for value in (-1, np.nan, np.inf)]
    + [({"start": value}, OUT_OF_RANGE) for value in (-1, 2.5, np.nan, np.inf, 2**24 + 1)],
)
def test_one_bad_draw_fails_alone_and_at_once(bad, status):
    sol, good = run_batch(**bad), run_batch()
    assert sol.status.tolist() == [0, status, 0]
    assert (sol.xs[1] == -1).all() and sol.stats.exact[1] <= 1
    np.testing.assert_array_equal(sol.xs[::2], good.xs[::2])


@pytest.mark.parametrize(
    "times", [{"ts": [1, 0.5]}, {"ts": [1, np.inf]}, {"ts": [np.nan, 1]}, {"t0": 1}, {"t0": np.nan}]
)
def test_invalid_traced_times_fail(times):
    sol = run_batch(**times)
    assert (sol.status == jl.Status.INVALID_TIMES).all() and (sol.xs == -1).all()


@pytest.mark.parametrize("argument", ["n", "max_steps"])
def test_traced_sizes_are_refused(argument):
    with pytest.raises(jl.ModelError, match="static argument"):
        jax.jit(lambda size: run(**{argument: size}))(3)


def test_throw_is_loud_when_only_a_sound_trajectorys_tally_is_used():
    @jax.jit
    def simulate(births):
        return jax.vmap(lambda birth: run(params={"b": birth}))(births).stats.rejected[0]

    assert simulate(np.float32([8, 8])) == 0
    # JAX reports a failed callback as a ValueError when it comes on its fast path.
    with pytest.raises((RuntimeError, ValueError), match=r"propensity .* negative.*throw=False"):
        jax.block_until_ready(simulate(np.float32([8, -1])))


def test_new_values_never_recompile():
    @jax.jit
    def counts(model, key, ts, t0, birth, start):
        return run(model, ts, key, t0=t0, params={"b": birth}, initial={"X": start}).xs

    def call(i):
        inputs = (immigration_death(death=1.0 + i), i, TS + i, 0.25 * i, 8.0 + i, 5 + i)
        plain = run(
            *inputs[:1], TS + i, i, t0=0.25 * i, params={"b": 8.0 + i}, initial={"X": 5 + i}
        )
        np.testing.assert_array_equal(counts(*inputs), plain.xs)
        jax.vmap(lambda seed, ts: run(key=seed, ts=ts, n=3).xs)(np.int32([i, 9]), np.ones((2, 2)))

    with compilations() as first:
        call(0)
    with compilations() as later:
        call(1)
        call(2)
    assert first and not later


def test_shard_map_over_two_devices_and_no_setting_changes():
    code = SETTINGS.format(f"import runpy; runpy.run_path({__file__!r}, run_name='__main__')")
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    root = __file__.rsplit("tests", 1)[0]
    found = subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=root)
    keys = jax.random.split(jax.random.key(0), 4)
    assert json.loads(found) == [run(key=key).xs.tolist() for key in keys]


SETTINGS = """
import jax, equinox
before = dict(jax.config.values)
{}
assert before.items() <= jax.config.values.items()
"""


def print_sharded_counts():
    keys, split = jax.random.split(jax.random.key(0), 4), PartitionSpec("devices")
    local = jax.vmap(lambda key: run(key=key).xs)
    mesh = Mesh(np.array(jax.devices()), ("devices",))
    sharded = jax.shard_map(local, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    found = jax.jit(sharded)(keys)
    assert len(found.sharding.device_set) == 2
    print(found.tolist())


@pytest.mark.parametrize(
    "simulate",
    [
        lambda v: run(params={"b": v}),
        lambda v: run(initial={"X": v}),
        lambda v: run(ts=v + TS),
        lambda v: run(t0=-v),
        lambda v: run(immigration_death(start=v)),
        lambda v: run(with_birth_law(lambda x, params, t: v)),
        jax.jit(lambda v: run(initial={"X": v})),
        lambda v: jax.vmap(lambda key: run(key=key, params={"b": v}))(KEYS),
    ],
    ids=["params", "initial", "ts", "t0", "model", "closure", "jit", "vmap"],
)
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_differentiating_simulate_points_to_expectation(simulate, derivative):
    with pytest.raises(jl.SimulationError, match=r"jl\.expectation"):
        derivative(lambda v: v * simulate(v)["X"].mean())(5.0)


def test_gradients_may_pass_a_simulation_whose_inputs_are_held():
    def scaled(v):
        return v * run(params={"b": jax.lax.stop_gradient(v)})["X"][-1]

    assert jax.grad(scaled)(8.0) == run(params={"b": 8.0})["X"][-1] > 0


if __name__ == "__main__":
    print_sharded_counts()


def test_vmap_under_jit_over_a_numpy_array_of_times():
    decay, ts = jl.Model([jl.Reaction("X -> 0", 1)], {"X": 100}), np.array([[1.0, 2], [2, 3]])

    def run(key):
        return jax.vmap(lambda t: jl.simulate(decay, t, key=key, method=jl.Direct())["X"])(ts)

    counts = jax.jit(run)(jax.random.key(0))
    assert counts[0, 1] == counts[1, 0] < 100
