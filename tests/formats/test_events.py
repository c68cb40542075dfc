"""Loaded events of one instant, simulated against what SBML Level 3 Version 2 defines."""

import pytest
from scipy import stats

import jaxleap as jl

CASES = {
    "a cascade goes by priority": (
        """species X = 1, F = 0
        A: at time >= 1, priority = 2, fromTrigger = false: F = 1
        B: at F > 0,     priority = 3, fromTrigger = false: X = X + 10
        C: at time >= 1, priority = 1, fromTrigger = false: X = X * 2""",
        22,
    ),
    "values are those at the trigger": (
        """species Y = 1, X = 0, F = 0
        A: at time >= 1, priority = 3: F = 1
        B: at time >= 1, priority = 2: Y = 5
        C: at F > 0,     priority = 1: X = Y""",
        1,
    ),
    **{
        f"triggered twice, fromTrigger {from_trigger}": (
            f"""species F = 0, X = 0
            A: at time >= 1, priority = 4: F = 1
            B: at time >= 1, priority = 3: F = 0
            C: at time >= 1, priority = 2: F = 1
            D: at F > 0,     priority = 1, fromTrigger = {from_trigger}: X = X + 1""",
            count,
        )
        for from_trigger, count in {"true": 1, "false": 2}.items()
    },
    "a concentration fills the resized compartment": (
        """compartment V = 1; species X in V = 1
        A: at time >= 1, priority = 2: V = 4
        B: at time >= 1, priority = 1: X = 10""",
        40,
    ),
    "or the old one, if one event sets both": (
        """compartment V = 2; species X in V = 1
        A: at time >= 1: V = 4, X = 10""",
        20,
    ),
    "priorities change": (
        """species X = 1; p = 0
        A: at time >= 1, priority = 9, fromTrigger = false: p = 5
        B: at time >= 1, priority = 2, fromTrigger = false: X = X * 2
        C: at time >= 1, priority = p, fromTrigger = false: X = X + 10""",
        22,
    ),
    "a remainder of time": ("species X = 0\nat time % 0.625 == 0 && time > 0: X = X + 1", 3),
}


@pytest.mark.parametrize("case", CASES)
def test_events_of_one_instant(load, case):
    text, count = CASES[case]
    sol = jl.simulate(load(text, strict=True), [2.0], key=0, method=jl.Direct())
    assert sol["X"][0] == count


def test_equal_priorities_go_in_random_order(load):
    model = load("""species X = 0
        A: at time >= 1, priority = 1: X = 1
        B: at 1 <= time, priority = 1: X = 2""")
    x = jl.simulate(model, [2.0], key=0, n=1000, method=jl.Direct())["X"][:, 0]
    assert set(x.tolist()) == {1, 2}
    assert stats.binomtest(int((x == 1).sum()), len(x)).pvalue > 1e-6


def test_priority_and_threshold_read_amounts_in_the_file_s_units(load):
    model = load(
        """species S = 0.3, X = 0, Y = 0
        => Y; piecewise(100, S > 0.3, 0)
        A: at time >= 1, priority = S: X = 1
        B: at time >= 1, priority = 1: X = 2""",
        scale=10,
    )
    sol = jl.simulate(model, [2.0], key=0, n=16, method=jl.Direct())
    assert (sol["X"] == 10).all() and (sol["Y"] == 0).all()
