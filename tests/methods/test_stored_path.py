"""The paper's central claim: however leaps are rejected, the Poisson paths keep their law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxleap as jl
from jaxleap.methods.stored_paths import Point, StoredPaths
from tests.methods.running import run
from tests.support.models import network
from tests.support.statistics import LEVEL, assert_follows, assert_mean, fit_p_value

RATES = {"X": 600, "Y": 80}
TWO_PROCESSES = network({"0 -> X": RATES["X"], "0 -> Y": RATES["Y"]}, {})
TIMES = [0.3, 1.0]


def few_firings(before, after, eps):
    return after["X"] - before["X"] + 3 * (after["Y"] - before["Y"]) <= 100 * eps


def forget(step, condition):
    """Draw afresh after each rejected leap, as a naive post-leap check does."""
    path = jax.tree.map(lambda a: jnp.where(condition, jnp.zeros_like(a), a), step.state.paths)
    return step._replace(state=step.state._replace(paths=path))


class ForgetfulPostLeap(jl.PostLeap):
    def step(self, now, state):
        return forget(super().step(now, state), True)


def tight(kind=jl.PostLeap, exact_below=1e-9, **options):
    return kind(0.15, condition=few_firings, exact_below=exact_below, exact_steps=4, **options)


def simulate(method, model=TWO_PROCESSES):
    return run(model, TIMES, method, n=4096, saves=2)


def assert_independent_poisson_processes(solution, rates=RATES):
    gains = []
    for name, rate in rates.items():
        for gain, t in zip(np.diff(solution[name], prepend=0).T, [0.3, 0.7], strict=True):
            assert_follows(gain, stats.poisson(rate * t))
            gains.append(gain - rate * t)
    for i, gain in enumerate(gains):
        for other in gains[:i]:
            assert_mean(gain * other, 0)


def is_biased(solution, name="X", rate=RATES["X"]):
    return fit_p_value(solution[name][:, -1], stats.poisson(rate)) < LEVEL


def test_rejected_leaps_leave_the_counts_poisson():
    solution = simulate(tight())
    assert solution.stats.rejected.mean() > 15
    assert solution.stats.exact.mean() < 0.05 * RATES["X"]  # Only when the store fills.
    assert_independent_poisson_processes(solution)


def test_switching_to_exact_steps_and_back_leaves_the_counts_poisson():
    solution = simulate(tight(exact_below=9.0))
    assert solution.stats.exact.mean() > 20 and solution.stats.accepted.mean() > 10
    assert_independent_poisson_processes(solution)


@pytest.mark.parametrize("exact_below", [1e-9, 9.0])
def test_a_full_store_drops_nothing(exact_below):
    solution = simulate(tight(exact_below=exact_below, capacity=1))
    assert solution.stats.rejected.mean() > 3 and solution.stats.accepted.mean() > 3
    assert_independent_poisson_processes(solution)


def test_forgetting_rejected_leaps_is_biased():
    assert is_biased(simulate(tight(ForgetfulPostLeap)))


def test_discarding_the_future_is_biased_only_at_a_switch():
    assert_independent_poisson_processes(simulate(tight(discard_future=True, capacity=16)))
    assert is_biased(simulate(tight(exact_below=9.0, discard_future=True, capacity=16)))


@pytest.mark.slow
def test_thinning_in_exact_steps_drops_no_stored_firing():
    """The rate is constant, but its bounds over a window of time are loose."""
    loose = jl.Reaction("0 -> X", propensity="600 * (1 + 2*t - 2*t)")
    solution = simulate(tight(exact_below=9.0), jl.Model([loose, jl.Reaction("0 -> Y", 80)], {}))
    assert solution.stats.rejected.mean() > 10 and solution.stats.exact.mean() > 20
    assert_independent_poisson_processes(solution)


class TightAutoLeap(jl.AutoLeap):
    """Rejects most leaps of a usual length, and leaps however little that pays."""

    forgets: float = 0.0  # A float, so that both kinds share a compiled program.

    def step(self, now, state):
        return forget(super().step(now, state), self.forgets > 0)

    def _holds(self, sensitivity, change, slack):
        return change[0] <= 100 * self.eps

    def _gain(self, now, plan, tau, has_future):
        return 2.0 * (tau > 0)


# A reaction reads the scarce Y, so Y's own fires singly and ends leaps, some of them rejected.
WITH_SINGLES = network({"0 -> X": RATES["X"], "0 -> Y": 30, "Y -> Y + Z": 0}, {})


@pytest.mark.slow
def test_single_firings_keep_their_times_through_rejected_leaps():
    solution = simulate(TightAutoLeap(eps=0.1), WITH_SINGLES)
    assert solution.stats.rejected.mean() > 15 and solution.stats.accepted.mean() > 30
    assert_independent_poisson_processes(solution, {"X": RATES["X"], "Y": 30})


@pytest.mark.slow
def test_forgetting_rejected_second_order_leaps_is_biased():
    solution = simulate(TightAutoLeap(eps=0.1, forgets=1.0), WITH_SINGLES)
    assert is_biased(solution) and is_biased(solution, "Y", 30)


COPIES = 20_000


@pytest.fixture
def path():
    """Many copies of a process that fires 0 times by 1, 3 times by 2, and 10 times by 5."""
    with jax.enable_x64(True):
        rows = np.array([[5.0, 10], [0, 0], [1, 0], [2, 3]])[..., None] * np.ones(COPIES)
        yield StoredPaths(jnp.asarray(rows[:, 0]), jnp.asarray(rows[:, 1]), jnp.zeros(COPIES, bool))


def everywhere(value):
    return jnp.full(COPIES, value)


def uniforms():
    return np.random.default_rng(0).random(COPIES)


def test_path_is_binomial_between_rows_and_poisson_beyond(path):
    reveal = jax.jit(path.reveal)
    assert_follows(reveal(everywhere(3.0), uniforms()).firings - 3, stats.binom(7, 1 / 3))
    assert_follows(reveal(everywhere(9.0), uniforms()).firings - 10, stats.poisson(4))
    for ahead, firings in [(0.5, 0), (2.0, 3)]:
        point = reveal(everywhere(ahead), uniforms())
        assert (point.firings == firings).all() and not point.is_new.any()


def test_next_firing_is_the_first_of_those_that_remain(path):
    first = np.asarray(path.next_firing(uniforms()).internal_time)
    assert_follows(first, stats.beta(1, 3, loc=1))
    later = path.advance(everywhere(1.5), everywhere(1.0))
    assert (later.free_slots() == 2).all()
    second = np.asarray(later.next_firing(uniforms()).internal_time)
    assert_follows(second, stats.beta(1, 2, scale=0.5))


def test_a_pinned_firing_keeps_its_time(path):
    firing = Point(everywhere(1.25), everywhere(1.0), everywhere(True))
    pinned = path.record(firing)._replace(pinned=everywhere(True))
    assert (pinned.next_firing(uniforms()).internal_time == 1.25).all()
    assert not jax.jit(pinned.reveal)(everywhere(1.249), uniforms()).firings.any()
    assert not pinned.advance(*firing[:2]).pinned.any()
