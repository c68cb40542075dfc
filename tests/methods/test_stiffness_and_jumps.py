import numpy as np
import pytest

import jaxleap as jl
from tests.support.models import PANEL


def test_binomial_leaps_do_not_starve_a_slow_reaction_beside_fast_ones():
    model, end, truth = PANEL["stiff pair"]
    solution = jl.simulate(model, [end], key=0, n=30, method=jl.BinomialLeap())
    np.testing.assert_allclose(solution["C"].mean(), truth["C"][0], rtol=0.01)


@pytest.mark.slow
def test_a_jump_in_a_rate_is_crossed_in_few_steps_at_any_size():
    """Y is made only while X is between the two thresholds, for 0.2 units of time on average."""
    reactions = [
        jl.Reaction("0 -> X", 1e12),
        jl.Reaction("0 -> Y", propensity="1e9 * (3e11 <= X < 5e11)"),
    ]
    solution = jl.simulate(jl.Model(reactions, {"X": 10**11}), [1], key=0, n=30, max_steps=5000)
    assert abs(solution["Y"].mean() - 2e8) < 5 * np.sqrt(2e8 / 30)
