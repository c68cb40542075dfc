"""No leap passes over a condition, and paths near one are simulated without bias."""

import numpy as np
import pytest
from scipy import linalg

import jaxleap as jl
from tests.methods.running import LEAPING, over, steps
from tests.support.statistics import assert_share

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
