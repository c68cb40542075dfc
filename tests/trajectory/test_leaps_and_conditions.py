"""No leap passes over a condition, and paths near one are simulated without bias."""

import numpy as np
import pytest
from scipy import linalg, stats

import jaxleap as jl
from tests.methods.running import LEAPING, over, steps
from tests.support.statistics import (
    STANDARD_ERRORS,
    assert_follows,
    assert_mean,
    assert_sd,
    assert_share,
)

slow = pytest.mark.slow

# Each condition, and the same for NumPy. Y stays as it is, and X + Z is twice X.
NARROW = {
    "X == 50000": lambda x: x == 50000,
    "X != 60000": lambda x: x != 60000,
    "X + Z == 140002": lambda x: x == 70001,
    "X % 40000 == 0": lambda x: x % 40000 == 0,
    "sin(X / 20000) > 0.99999999": lambda x: np.sin(x / 20000) > 0.99999999,
    "(X - 90000)^2 < 4": lambda x: (x - 90000) ** 2 < 4,
    "abs(X - Y) < 2": lambda x: abs(x - 110000) < 2,
    "X * Z > 1.69e10 and X < 130003": lambda x: (x * x > 1.69e10) & (x < 130003),
    "floor(X / 2) == 70000": lambda x: x // 2 == 70000,
}


def counting(conditions, reactions, initial, params=None, **options):
    """A model in which the species `n0`, `n1` and so on count the firings of these conditions."""
    events = [jl.Event(when, {f"n{i}": f"n{i} + 1"}) for i, when in enumerate(conditions)]
    counters = {f"n{i}": 0 for i in range(len(events))}
    return jl.Model(reactions, initial | counters, params, events=events, **options)


@over([*LEAPING, jl.ImplicitLeap()], slow=(jl.PreLeap, jl.BinomialLeap, jl.ImplicitLeap))
def test_every_narrow_condition_fires_on_a_count_that_passes_through_it(method):
    model = counting(NARROW, [jl.Reaction("0 -> X + Z", 1.5e5)], {"X": 1, "Z": 1, "Y": 110000})
    solution = jl.simulate(model, [1], key=0, n=1024, method=method)
    for i, (when, holds) in enumerate(NARROW.items()):
        firings = (np.diff(holds(np.arange(1, 145000)).astype(int), prepend=0) == 1).sum()
        assert (solution[f"n{i}"] == firings).all(), when
    assert steps(solution).mean() < 20000  # Of 150,000 firings.


def test_a_refill_at_an_equality_is_never_missed():
    refill = jl.Event("A == 5000", {"A": 20000, "refills": "refills + 1"})
    model = jl.Model([jl.Reaction("A -> 0", 1)], {"A": 20000, "refills": 0}, events=[refill])
    assert (jl.simulate(model, [10], key=0, n=3000)["refills"] == 7).all()


def chance_of_reaching(level, burst, end):
    """For bursts that decay molecule by molecule, from their mean of 2,000."""
    x, rate = np.arange(2000.0 - 2 * (level - 2000), level), 2000 / burst
    generator = np.diag(-rate - x) + np.diag(x[1:], 1) + rate * np.eye(len(x), k=-burst)
    generator[0, 0] += x[0]
    return 1 - linalg.expm(generator * end)[:, x == 2000].sum()


@pytest.mark.parametrize(
    ("burst", "when", "level"),
    [(1, "X == 2125", 2125), pytest.param(8, "sqrt(X - 1000) >= 35.5", 2261, marks=slow)],
)
def test_first_passage_follows_the_master_equation(burst, when, level):
    reactions = [jl.Reaction(f"0 -> {burst} X", 2000 / burst), jl.Reaction("X -> 0", 1)]
    model = jl.Model(reactions, {"X": 2000}, events=[jl.Event(when, stop=True)])
    solution = jl.simulate(model, [20], key=0, n=2**14)
    assert_share(solution.stop_time <= 20, chance_of_reaching(level, burst, 20))
    assert steps(solution).mean() < 20000 / burst**0.5


@slow
def test_an_event_sees_the_fluctuations_of_a_fast_count_whatever_sets_its_time():
    """X is Poisson with mean 1,000. Each event adds up its squared deviations, and counts them."""
    causes = {
        "t - last >= 200": {"last": "t"},
        "sin(t / 30) > 0.5": {},
        "V >= 2": {"V": 1},
        "Scarce >= 2": {"Scarce": 0},
        "Many >= 2e7": {"Many": 0},
    }
    events = [
        jl.Event(when, resets | {f"squares{i}": f"squares{i} + (X - 1000)^2", f"n{i}": f"n{i} + 1"})
        for i, (when, resets) in enumerate(causes.items())
    ]
    sums = {f"{name}{i}": 0 for name in ("squares", "n") for i in range(len(causes))}
    reactions = [
        jl.Reaction("0 <-> X", ("1e5 * on", "100 * on")),
        jl.Reaction("0 -> Gated", propensity="1e5 * (cos(t / 500) > 0)"),
        jl.Reaction("Gated -> 0", propensity="100 * Gated * (cos(t / 500) > 0)"),
        jl.Reaction("0 -> Scarce", 0.01),
        jl.Reaction("0 -> Many", 1.1e5),
    ]
    model = jl.Model(
        reactions,
        {"X": 1000, "Gated": 1000},
        {"last": 0, "V": 1, "on": 1} | sums,
        odes={"V": "V / 250"} | dict.fromkeys(sums, 0),
        events=[*events, jl.Event("t >= 1010", {"on": 0})],
    )
    solution = jl.simulate(model, [1020], key=0, n=2048, method=jl.ImplicitLeap())
    for i, when in enumerate(causes):
        samples = solution[f"n{i}"].sum()
        variance = solution[f"squares{i}"].sum() / samples
        assert abs(variance / 1000 - 1) < 0.01 + STANDARD_ERRORS * np.sqrt(2 / samples), when
    assert_sd(solution["X"], np.sqrt(1000))  # The last event froze it.
    assert_sd(solution["Gated"], np.sqrt(1000), bias=0.3)
    assert steps(solution).mean() < 5000


def test_a_rate_of_change_sees_every_brief_crossing_by_a_variable():
    odes = {
        "V": "1",
        "twin": "1",
        "band": "1 + sin(V / 100) + 1e4 * (abs(V - 333.3) < 1e-3)",
        "peak": "exp(-((V - 666.6) / 0.01)^2)",
        "never": "V > twin",
    }
    model = jl.Model([], {}, dict.fromkeys(odes, 0), odes=odes)
    solution = jl.simulate(model, [1000], key=0, method=jl.Direct(), max_steps=5000)
    assert solution["band"] == pytest.approx(1000 + 100 * (1 - np.cos(10)) + 20, rel=1e-5)
    assert solution["peak"] == pytest.approx(0.01 * np.sqrt(np.pi), rel=1e-5)
    assert solution["never"] == 0


@over(LEAPING[:2], slow=(jl.PostLeap,))
def test_narrow_conditions_fire_on_variables_that_counts_drive(method):
    """Only the change in X moves y and z, so all their growth starts as a leap's correction."""
    conditions = ["y == 1000", "abs(y - 20000) < 1e-3", "abs(z - 3000) < 1e-3"]
    model = counting(
        conditions,
        [jl.Reaction("0 -> X", 1e5)],
        {"X": 10**7},
        {"y": 0, "z": 0, "crossings": 0},
        odes={"y": "X - 1e7", "z": "y", "crossings": "(X - 1e7) * 50 * (abs(y - 9000) < 0.01)"},
    )
    solution = jl.simulate(model, [1], key=0, n=256, method=method)
    for i, when in enumerate(conditions):
        assert (solution[f"n{i}"] == 1).all(), when
    np.testing.assert_allclose(solution["crossings"], 1, rtol=0.01)
    assert steps(solution).mean() < 10000


@slow
def test_conditions_of_counts_and_time_fire_and_so_do_narrow_bands_in_a_rate():
    """X passes each band, which is a molecule or more wide, far faster than time moves it."""
    conditions = [
        "abs(X - 20000 - 10 * t) < 1",
        "abs(X * exp(-t / 1e4) - 40000) < 1",
        "X == level",
        "Z / (X + 1) > 1e9",  # Never, and not worth a step.
    ]
    reactions = [
        jl.Reaction("0 -> X", 1e5),
        jl.Reaction("0 -> Z", propensity="1e7 * (abs(X - 80000 - t) < 1)"),
    ]
    level = jl.Table([0, 0.2], [90000, 60000])
    model = counting(conditions, reactions, {"X": 0, "Z": 0}, {"level": level})
    solution = jl.simulate(model, [1], key=0, n=1024)
    for i, when in enumerate(conditions[:3]):
        assert (solution[f"n{i}"] >= 1).all() and solution[f"n{i}"].mean() < 1.01, when
    assert_mean(solution["Z"], 200)
    assert not solution["n3"].any() and steps(solution).mean() < 10000


@slow
def test_a_condition_on_a_conserved_sum_does_not_slow_its_terms():
    reactions = [jl.Reaction("A <-> B", (10, 10))]
    model = counting(["(A + B - 1000010)^2 < 1"], reactions, {"A": 900000, "B": 100000})
    solution = jl.simulate(model, [1], key=0, n=64)
    assert not solution["n0"].any() and steps(solution).max() < 200  # Of 1e7 firings.


@slow
def test_no_batch_of_delayed_firings_passes_over_a_condition():
    """X rises by ones, through leaps and batches at once, but for one jump that an event makes."""
    reactions = [
        jl.Reaction("0 -> X", 1e5, delay=0.1),
        jl.Reaction("0 -> X", 1e5),
        jl.Reaction("0 -> Late", propensity="100 * first * (Late < 1)"),
    ]
    events = [
        jl.Event("X == 150000", {"first": "first + 1", "when": "t"}),
        jl.Event("Late == 1", {"X": 999990}),
        jl.Event("X == 1000000", {"second": "second + 1"}),
    ]
    saved = dict.fromkeys(["first", "second", "when"], 0)
    model = jl.Model(reactions, {"X": 0, "Late": 0}, saved, events=events, odes=saved)
    solution = jl.simulate(model, [1.1], key=0, n=1024)
    assert (solution["first"] == 1).all() and (solution["second"] == 1).all()
    assert_follows(solution["when"], stats.gamma(150000, loc=0.05, scale=1 / 2e5))
    assert steps(solution).mean() < 5000


@over([jl.Direct(), jl.AutoLeap()], slow=(jl.AutoLeap,))
def test_equal_concentrations_in_a_growing_volume_stall_nothing(method):
    reactions = [
        jl.Reaction("0 -> A", 0.5),
        jl.Reaction("0 -> Y", propensity="2000 * (A / V >= B / V)"),
    ]
    growing = {"params": {"V": 1, "on": 0}, "odes": {"V": "V", "on": "A / V >= B / V"}}
    model = counting(["A / V > B / V"], reactions, {"A": 5, "B": 5}, **growing)
    solution = jl.simulate(model, [1], key=0, n=64, method=method, max_steps=10000)
    assert (solution["n0"] == (solution["A"] > 5)).all() and solution["n0"].any()
    assert_mean(solution["Y"], 2000)
    np.testing.assert_allclose(solution["on"], 1)


@slow
@pytest.mark.parametrize("when", ["Clock >= 1100", "Rare == 1", "t^2 >= 1.2"])
def test_an_event_sees_no_batch_of_delayed_firings_under_way(when):
    """X is Poisson with a mean of 1e5 from about t = 1 on, so a batch of 3% would be 9 SDs."""
    reactions = [
        jl.Reaction("0 -> X", 1e6, delay=0.1),
        jl.Reaction("X -> 0", 10),
        jl.Reaction("0 -> Clock", 1000),
        jl.Reaction("0 -> Rare", propensity="100 * (t > 1.1) * (Rare < 1)"),
    ]
    initial = dict.fromkeys(["X", "Clock", "Rare", "Copy"], 0)
    model = jl.Model(reactions, initial, events=[jl.Event(when, {"Copy": "X"})])
    copies = jl.simulate(model, [1.25], key=0, n=32)["Copy"][:, 0]
    assert_mean(copies, 1e5)
    assert abs(copies.std(ddof=1) / 1e5**0.5 - 1) < STANDARD_ERRORS / np.sqrt(2 * len(copies))


@slow
def test_an_event_interrupts_a_batch_of_delayed_firings():
    """A jump brings X near the threshold while a batch is on its way."""
    reactions = [
        jl.Reaction("0 -> X", 1e5, delay=0.1),
        jl.Reaction("0 -> Late", propensity="100 * (t > 0.8) * (Late < 1)"),
    ]
    events = [jl.Event("Late == 1", {"X": 999990}), jl.Event("X >= 1000000", {"Copy": "X"})]
    model = jl.Model(reactions, {"X": 0, "Late": 0, "Copy": 0}, events=events)
    assert (jl.simulate(model, [1.1], key=0, n=32)["Copy"] == 1_000_000).all()
