"""Rates that depend on time, and events, by every method. Parameters switch each case on."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxleap as jl
from tests.methods.running import EXACT, LEAPING, over, run, steps
from tests.support.statistics import assert_follows, assert_mean, assert_sd, assert_share

RATES = ["birth", "death", "ramp", "until", "after", "wave", "square", "pulse", "early", "late"]
THRESHOLDS = ["refill", "dose", "cap", "ceiling", "barrier", "strictly", "instant", "crest"]


def pulse_and_waves(x, p, t):
    """The pulse's integral is `p["pulse"]`."""
    pulse = p["pulse"] * jnp.exp(-(((t - p["c"]) / 1e-6) ** 2)) / (1e-6 * np.pi**0.5)
    return pulse + p["wave"] * (1 + jnp.sin(2 * np.pi * t)) + p["square"] * (t % 1 < 0.25)


def model_with(reactions, events):
    return jl.Model(
        [
            jl.Reaction("0 -> X", "birth"),
            jl.Reaction("X -> 0", "death"),
            jl.Reaction("0 -> T", propensity="ramp*t + until*(t <= c) + after*(t > c)"),
            *reactions,
        ],
        dict.fromkeys(["X", "T", "A", "D", "Count", "Echo", "Laps"], 0),
        dict.fromkeys(RATES, 0)
        | dict.fromkeys(THRESHOLDS, np.inf)
        | {"c": 2, "fall": 0, "lap": 1e15, "offset": 5e14},
        events=[
            jl.Event("t >= refill", {"X": 100}),
            jl.Event("t >= dose and D < 10", {"D": "D + 1", "dose": "dose + 1"}),
            jl.Event("X >= cap", {"birth": 0}),
            jl.Event("X >= ceiling", stop=True),
            *events,
        ],
    )


BASIC = model_with([], [])
FULL = model_with(
    [
        jl.Reaction("0 -> T", propensity=pulse_and_waves),
        jl.Reaction("A -> 0", propensity="A * (early*(t < c) + late*(t > c))"),
    ],
    [
        jl.Event("X >= barrier - fall*t", stop=True),
        jl.Event("Count > Echo", {"Echo": "Echo + 1"}),  # Listed before its cause.
        jl.Event("t > strictly or t == instant or sin(t) > crest", {"Count": "Count + 1"}),
        jl.Event("(X + offset) % lap == 0", {"Laps": "Laps + 1"}),
    ],
)

# The full model is slow to compile, and what it adds is the loop's work, which all methods share.
SLOW = jl.AutoLeap, jl.PreLeap, jl.BinomialLeap  # This model takes them a minute to compile.
every_method = over(EXACT + LEAPING, SLOW)
exact_and_leaping = over([jl.Direct(), jl.AutoLeap()], SLOW)


def simulate(method, ts, *, n=512, t0=0.0, initial=None, **params):
    model = FULL if isinstance(method, jl.Direct | jl.AutoLeap) else BASIC
    model = model.replace(t0=t0) if t0 else model
    return run(model, ts, method, n=n, initial=initial, params=params)


def busy(method):
    """A rate at which the leaping methods leap, and the exact ones finish soon."""
    return 20 if method.exact else 1e5


def background(method, **initial):
    """Arguments that keep X arriving, in leaps from the start if the method takes them."""
    return {"birth": busy(method), "initial": {"X": 10**5} | initial}


def assert_leaped(method, solution):
    assert method.exact or solution.stats.accepted.mean() >= 1


@every_method
def test_rate_rising_from_zero_is_followed_to_one_distant_save(method):
    assert_follows(simulate(method, [3], n=2048, ramp=2)["T"][:, 0], stats.poisson(9))


@pytest.mark.slow
@over(LEAPING)
def test_leaps_follow_a_rising_rate(method):
    solution = simulate(method, [3], n=256, ramp=2e5)
    assert_follows(solution["T"][:, 0], stats.poisson(9e5))
    assert steps(solution).max() < 2000


@every_method
def test_rate_reads_absolute_time(method):
    solution = simulate(method, [12], t0=10.0, ramp=busy(method) / 10)
    assert_follows(solution["T"][:, 0], stats.poisson(2.2 * busy(method)))


@every_method
def test_rate_ends_at_its_switch(method):
    solution = simulate(method, [2, 5], until=busy(method))
    assert_follows(solution["T"][:, 0], stats.poisson(2 * busy(method)))
    np.testing.assert_array_equal(solution["T"][:, 1], solution["T"][:, 0])


@every_method
def test_rate_starts_at_its_switch(method):
    solution = simulate(method, [2, 5], after=busy(method), **background(method))
    assert not solution["T"][:, 0].any()
    assert_follows(solution["T"][:, 1], stats.poisson(3 * busy(method)))


@exact_and_leaping
@pytest.mark.parametrize("when", ["early", "late"])
def test_scarce_species_feels_a_switch_while_another_leaps(method, when):
    solution = simulate(method, [4], n=2048, **background(method, A=1), **{when: 0.05})
    assert_share(solution["A"][:, 0], np.exp(-0.1))
    assert_leaped(method, solution)


@exact_and_leaping
def test_smooth_periodic_rate(method):
    counts = simulate(method, [0.5, 1], n=256, wave=busy(method))["T"]
    for i, mean in enumerate(busy(method) * np.array([0.5 + 1 / np.pi, 1])):
        if method.exact:
            assert_follows(counts[:, i], stats.poisson(mean))
        else:  # A leap integrates a curved rate to second order, within the promised 0.5%.
            assert_mean(counts[:, i], mean, bias=0.005 * mean)
            assert_sd(counts[:, i], mean**0.5)


@exact_and_leaping
def test_square_wave_whose_jumps_are_not_written_as_times(method):
    solution = simulate(method, [3.1], n=256, square=busy(method), **background(method))
    assert_follows(solution["T"][:, 0], stats.poisson(0.85 * busy(method)))


@exact_and_leaping
@pytest.mark.parametrize("alone", [False, True])
def test_narrow_pulse_is_not_missed(method, alone):
    solution = simulate(method, [7], pulse=5, **({} if alone else background(method)))
    assert_follows(solution["T"][:, 0], stats.poisson(5))


@every_method
def test_event_fires_when_nothing_else_can(method):
    counts = simulate(method, [49.999, 50, 51], initial={"X": 3}, death=1, refill=50)["X"]
    assert (counts[:, :2] == [0, 100]).all()
    assert_follows(counts[:, 2], stats.binom(100, np.exp(-1)))


@every_method
def test_repeated_doses_all_land_between_saves(method):
    rate = 100 if method.exact else 1e4
    solution = simulate(method, [10.5], n=256, birth=rate, dose=1)
    assert (solution["D"] == 10).all()
    assert_follows(solution["X"][:, 0], stats.poisson(10.5 * rate))


@every_method
def test_event_switches_off_a_parameter_at_a_count(method):
    assert (simulate(method, [10], birth=10, cap=6)["X"] == 6).all()


@over(LEAPING, SLOW)
def test_leaps_stop_exactly_at_a_large_count(method):
    solution = simulate(method, [10], n=256, birth=1e6, cap=654_321)
    assert (solution["X"] == 654_321).all()
    assert steps(solution).max() < 2000


@exact_and_leaping
def test_strict_inequality_fires_just_after_its_time(method):
    solution = simulate(method, [1, 1 + 1e-12, 3], n=256, **background(method), strictly=1)
    assert (solution["Count"] == [0, 1, 1, 1]).all()


@exact_and_leaping
@pytest.mark.parametrize("t0", [0.0, -0.7, 1e6 + 0.1])
def test_equality_in_time_fires_once_and_cascades_at_once(method, t0):
    ts = t0 + np.array([0.3, 1 / 3, 2])
    solution = simulate(method, ts[[0, 2]], n=256, t0=t0, **background(method), instant=ts[1])
    assert (solution["Count"] == [0, 1, 1, 1]).all()
    solution = simulate(method, ts, n=256, t0=t0, **background(method), instant=ts[1])
    assert (solution["Echo"] == [0, 1, 1, 1]).all()


@exact_and_leaping
def test_condition_that_holds_only_briefly_fires_each_time(method):
    solution = simulate(method, [15], n=128, **background(method), crest=1 - 1e-9)
    assert (solution["Count"] == 3).all()


@exact_and_leaping
def test_condition_on_a_remainder_fires_at_every_multiple(method):
    lap = busy(method) // 2
    solution = simulate(method, [2.2], n=128, birth=busy(method), lap=lap, offset=1)
    np.testing.assert_array_equal(solution["Laps"], (solution["X"] + 1) // lap)
    assert_leaped(method, solution)


@every_method
def test_first_passage_time_of_a_birth_process(method):
    rate = busy(method)
    solution = simulate(method, [0.1, 50, 60], birth=rate, ceiling=2 * rate)
    assert_follows(solution.stop_time, stats.gamma(2 * rate, scale=1 / rate))
    assert_follows(solution["X"][:, 0], stats.poisson(0.1 * rate))
    assert (solution["X"][:, 1:] == 2 * rate).all()
    assert_leaped(method, solution)


@exact_and_leaping
def test_first_passage_through_a_barrier_that_moves(method):
    rate = busy(method)
    solution = simulate(method, [50], birth=rate, barrier=6 * rate, fall=2 * rate)

    def passed_by(t):
        return stats.poisson.sf(np.ceil(6 * rate - 2 * rate * t) - 1, rate * t)

    overshoot = solution["X"][:, 0] - (6 * rate - 2 * rate * solution.stop_time)
    assert -1e-6 < overshoot.min() <= overshoot.max() < 1 + 1e-6
    for t in 2 + np.array([-1.01, -0.01, 0.99]) * (2 / rate) ** 0.5 / 3:
        assert_share(solution.stop_time <= t, passed_by(t))
    assert_leaped(method, solution)


def chance_of_passage(mean, ceiling, t):
    """For immigration at rate `mean` and death at rate 1, from the mean: the master equation."""
    x = np.arange(int(mean - 5 * mean**0.5), ceiling)
    generator = np.diag(np.full(len(x) - 1, mean), 1) + np.diag(x[1:], -1) - np.diag(mean + x)
    generator[0, 0] += x[0]
    return 1 - linalg.expm(generator * t)[int(mean) - x[0]].sum()


@every_method
def test_first_passage_in_stationary_noise(method):
    """A leap could cross and come back unseen. First-order leaps need a small eps to get the
    noise itself right."""
    mean = 100 if method.exact else 10_000
    ceiling = int(mean + 2 * mean**0.5)
    if not method.exact and not isinstance(method, jl.AutoLeap):
        method = type(method)(eps=0.002)
    solution = simulate(
        method, [3], n=1024, initial={"X": mean}, birth=mean, death=1, ceiling=ceiling
    )
    stopped = np.isfinite(solution.stop_time)
    assert (solution["X"][stopped] == ceiling).all() and (solution["X"][~stopped] < ceiling).all()
    for t in (1, 3):
        assert_share(solution.stop_time <= t, chance_of_passage(mean, ceiling, t))
    assert_leaped(method, solution)
