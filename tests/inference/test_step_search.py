"""The choice of step, on a stand-in for coupled ensembles whose mean is any curve."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxleap.inference import step_search
from jaxleap.inference.step_search import Run, Scale
from tests.support.statistics import STANDARD_ERRORS

N, RESOLUTION = 2000, 100 * np.finfo(float).eps


def search(curve, value, key=0, has_noise=True):
    """The slope, its error and the number of rounds. A count with a negative mean fails."""
    chances = np.random.default_rng(key).random(N)

    def ensembles(moves):
        means = curve(value + np.asarray(moves, float)) + np.zeros((2, N))
        counts = stats.poisson.ppf(chances, means) if has_noise else means
        values = jnp.asarray(counts[..., None], float)
        return Run(values, values * has_noise, jnp.isnan(values[..., 0]).astype(np.int32))

    scale = Scale.of(jnp.full(N, value, float), is_count=False, has_ladder=True)
    state = step_search.begin(Run(jnp.zeros((N, 1)), jnp.zeros((N, 1)), jnp.zeros(N, np.int32)))
    while state.is_running:
        ends = ensembles(step_search.next_moves(state, scale, RESOLUTION))
        state = step_search.advance(state, scale, ends, RESOLUTION)
    slopes = np.asarray(state.found.slopes, float)
    return slopes.mean(), np.hypot(stats.sem(slopes)[0], state.found.bias[0]), int(state.rounds)


def dose(when, seen):
    return np.where(when <= seen, 100 * np.exp(np.minimum(when - seen, 0)), 0)


def wiggle(x):
    return 10 * x * np.exp(-(x**2))


CURVES = {
    "a rate": (lambda k: 6 / k, 1.0, -6),
    "a date": (lambda when: dose(when, 101), 100.0, 100 / np.e),
    "a date that both ends miss": (lambda when: dose(when, 301), 300.0, 100 / np.e),
    "a date in seconds": (lambda when: dose(when, 1.7e9 + 1), 1.7e9, 100 / np.e),
    "a negative date": (lambda when: dose(when, -299), -300.0, 100 / np.e),
    "a kink nearby": (lambda when: 20 * np.maximum(301 - when, 0), 300.0, -20),
    "a phase whose period divides the step": (lambda x: 20 + 10 * np.sin(x), 200 * np.pi, 10),
    "a narrow feature that is level with its sides": (lambda x: 20 + wiggle(x - 1e5), 1e5, 10),
    "the same on a trend": (lambda x: x / 5e3 + wiggle(x - 1e5), 1e5, 10),
    "nearly zero": (lambda x: 20 + 10 * np.sin(x), 1e-12, 10),
    "zero, on a tiny scale": (lambda x: 20 + 10 * np.tanh(1e20 * x), 0.0, 1e21),
    "zero, on a huge scale": (lambda x: 20 + 10 * np.tanh(x / 1e7), 0.0, 1e-6),
    "tiny": (lambda k: 6e23 * k, 1e-23, 6e23),
    "at the edge of its range": (lambda p: 10 * (1 - p), 1.0, -10),
    "large counts": (lambda k: 2e5 / k, 1.0, -2e5),
}


@pytest.mark.parametrize("name", CURVES)
def test_the_error_covers_the_true_slope(name):
    curve, value, truth = CURVES[name]
    for key in range(3):
        slope, error, _ = search(curve, value, key)
        assert abs(slope - truth) < STANDARD_ERRORS * error
        assert error < 0.15 * abs(truth)


@pytest.mark.parametrize("name", CURVES)
def test_an_output_without_noise(name):
    curve, value, truth = CURVES[name]
    slope, error, _ = search(curve, value, has_noise=False)
    assert abs(slope - truth) < 2 * error < 0.05 * abs(truth)


def test_a_smooth_curve_takes_two_secants():
    assert np.median([search(lambda k: 6 / k, 1.0, key)[2] for key in range(5)]) == 3


def test_a_parameter_without_effect_has_no_slope():
    assert search(lambda _: 5.0, 2.0)[:2] == (0, 0)


@pytest.mark.parametrize("has_noise", [True, False])
def test_a_jump_never_settles(has_noise):
    assert np.isnan(search(lambda when: dose(when, 300), 300.0, has_noise=has_noise)[0])


def test_the_error_at_a_kink_reaches_the_slopes_on_both_sides():
    slope, error, _ = search(lambda when: 20 * np.maximum(300 - when, 0), 300.0)
    assert max(abs(slope), abs(slope + 20)) < STANDARD_ERRORS * error
