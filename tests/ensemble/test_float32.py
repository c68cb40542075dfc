"""float32 gives the right answer, or says that it can't."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxleap as jl
from tests.support.models import dimer, network
from tests.support.statistics import assert_follows

DIRECT = jl.Direct()
RUN = {"key": 0, "n": 200, "method": DIRECT, "dtype": "float32"}
DOSED = jl.Model(
    [jl.Reaction("A -> 0", 100)],
    {"B": 0},
    {"dose": 0},
    events=[jl.Event("t >= 1e5", {"A": 5000, "B": "B + dose"})],
)
LATE = 1e5 + np.array([1, 2]) / 128  # Neighbours, in float32.


def test_float32_is_accurate_and_flags_what_it_cannot_hold():
    options = {"key": 0, "n": 2000, "dtype": "float32", "throw": False}
    x1 = jl.simulate(dimer(), [1], **options)["X1"][:, 0]
    assert abs(x1.mean() - 15021.3) < 5 * 122.6 / 2000**0.5
    assert abs(x1.std() / 122.6 - 1) < 5 / 4000**0.5
    too_many = jl.simulate(dimer(), [1], initial={"X2": 2**24 + 1}, **options)
    overflowing = jl.simulate(dimer(), [1], initial={"X3": 2**24 - 100}, **options)
    for solution in (too_many, overflowing):
        assert (solution.status == jl.Status.COUNT_OUT_OF_RANGE).all()
        assert (solution.xs == -1).all()


def test_float32_flags_a_clock_that_it_cannot_hold():
    model = network({"Off -> On": 1, "On -> On + X": 1e9, "X -> 0": 1e8}, {"Off": 1})
    solution = jl.simulate(model, [50], key=0, method=DIRECT, dtype="float32", throw=False)
    assert solution.status == jl.Status.STALLED_CLOCK


def test_a_burst_between_two_ticks_of_the_clock_takes_its_true_time():
    left = jl.simulate(DOSED, LATE, **RUN)["A"]
    for i, time in enumerate(LATE):
        assert_follows(left[:, i], stats.binom(5000, np.exp(-100 * (time - 1e5))))


def test_an_event_s_sum_is_not_rounded_back_into_range():
    initial, params = {"B": 2**24 - np.resize([1, 3], 200)}, {"dose": 2}
    solution = jl.simulate(DOSED, LATE, initial=initial, params=params, throw=False, **RUN)
    assert (solution.status[::2] == jl.Status.COUNT_OUT_OF_RANGE).all()
    assert (solution["B"][1::2] == 2**24 - 1).all()


def test_the_constant_part_of_a_rate_law_may_leave_the_range():
    reaction = jl.Reaction("0 -> Y", propensity="1e13 * A^2 / (NA^2 * 1e-30)")
    made = jl.simulate(jl.Model([reaction], {"A": 180}, {"NA": 6e23}), [1e3], **RUN)["Y"]
    assert abs(made.mean() - 900) < 5 * np.sqrt(900 / made.size)


@pytest.mark.parametrize("start", [0, 180])
@pytest.mark.parametrize("law", ["1e13 * A^2 / (NA^2 + A) * 1e30", "(A/NV)^4 / (K^4 + (A/NV)^4)"])
def test_a_propensity_that_leaves_the_range_is_refused(law, start):
    model = jl.Model(
        [jl.Reaction("0 -> Y", propensity=law)], {"A": start}, {"NA": 6e23, "NV": 6e11, "K": 4e-10}
    )
    calls = [
        lambda: jl.simulate(model, [1e3], **RUN),
        lambda: jl.summarize(model, [1e3], **RUN),
        lambda: jax.jit(lambda key: jl.simulate(model, [1e3], **RUN | {"key": key}).xs)(0),
    ]
    for call in calls:
        with pytest.raises(jl.ModelError, match=r"0 -> Y.*makes it (0|nan):.*float64"):
            call()


def test_a_function_with_a_numpy_table_runs_in_both_types():
    times, rates = np.array([0.0, 2, 4]), np.array([1.0, 9, 1])
    reaction = jl.Reaction("0 -> Y", propensity=lambda x, p, t: jnp.interp(t, times, rates))
    for dtype in ("float64", "float32"):
        solution = jl.simulate(jl.Model([reaction], {}), [4], **RUN | {"dtype": dtype})
        assert_follows(solution["Y"][:, 0], stats.poisson(20))


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_a_run_may_save_more_values_than_32_bits_can_index(platform):
    model = jl.Model([jl.Reaction("X -> 0", 1.0)], {"X": 10})

    def run(key):
        options = {"n": 2**22, "method": jl.Direct(), "dtype": "float32", "throw": False}
        return jl.simulate(model, np.arange(1024.0), key=key, **options).xs

    lowered = jax.export.export(jax.jit(run), platforms=[platform])(jax.random.key(0))
    assert lowered.out_avals[0].shape == (2**22, 1024, 1)
