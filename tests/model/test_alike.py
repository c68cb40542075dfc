"""A draw that every group makes is traced once, and each group still gets its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxleap as jl
from jaxleap.model.expressions.alike import Inputs, evaluate_each
from jaxleap.model.expressions.syntax import parse
from jaxleap.model.expressions.together import Place
from jaxleap.model.expressions.tree import call, evaluate
from jaxleap.random.stream import Stream
from tests.support.programs import program_size
from tests.support.statistics import assert_follows, assert_promise

FORMS = ["{a} * {b} - {n}", "{a}^{n} + {b}", "floor({a} / 0.1) * time()", "{a}", "{n}", "time()"]


def evaluated(expressions, values):
    def run(vectors):
        stream = Stream(jnp.zeros(2, np.uint32), jnp.int32(0), np.float64)
        places = {f"x{i}": Place(i % 2, i // 2) for i in range(len(values))}
        return evaluate_each(expressions, Inputs(places, vectors, jnp.float64(0.7), stream.uniform))

    with jax.enable_x64(True):
        return np.asarray(jax.jit(run)([values[::2], values[1::2]]))


def test_the_values_are_those_of_each_alone():
    random = np.random.default_rng(0)
    values = random.integers(1, 30, 12) / 10
    scope = {f"x{i}": value for i, value in enumerate(values)}
    texts = [
        form.format(a=random.choice(list(scope)), b=random.choice(list(scope)), n=n)
        for n in (1, 2, 2, 2.5, 3, 3, 4.5, 2)
        for form in FORMS
    ]
    expected = [evaluate(parse(text), scope, 0.7) for text in texts]
    np.testing.assert_allclose(evaluated(list(map(parse, texts)), values), expected, rtol=1e-15)


def test_a_draw_is_shared_within_an_expression_and_never_between_two():
    draw = parse("uniform(0, 1)")
    shared, apart = call("div", draw, draw), call("div", draw, parse("uniform(0, 1)"))
    found = evaluated([draw, shared, apart] * 3, np.zeros(2)).reshape(3, 3)
    assert (found[:, 1] == 1).all()
    assert len({1, *found[:, 0], *found[:, 2]}) == 7


def drawing(groups):
    """Each species has one kind of draw, with other arguments in each group."""
    halving = {"Halved[a]": "binomial(Halved[a], 1 / k[a])"}
    return jl.Model(
        [
            jl.Reaction("0 -> Late[a]", 3, delay="gamma(k[a], 0.5)"),
            jl.Reaction("Seed[a] -> poisson(k[a]) Burst[a]", 100),
        ],
        {"Start[g]": "poisson(k[g])", "Rest[g]": "99 - Start[g]", "Halved[g]": 400, "Seed[g]": 1},
        {"k[g]": 2 + np.arange(groups) / 2},
        events=[jl.Event("t >= 1", halving), jl.Event("t >= 2", halving)],
        indices={"g": groups},
    )


@pytest.mark.parametrize("method", [jl.Direct(), jl.PostLeap()], ids=["exact", "leaping"])
def test_the_program_does_not_grow_with_the_groups(method):
    assert program_size(drawing(40), method) < 1.25 * program_size(drawing(16), method)


def expected_arrivals(supply, k, t):
    return supply * stats.gamma(k, scale=0.5).expect(lambda delay: t - delay, ub=t)


@pytest.mark.slow
def test_each_group_draws_from_its_own_law():
    model = drawing(10)
    solution = jl.simulate(model, [3], key=0, n=2000, method=jl.Direct())
    assert (solution["Start"] + solution["Rest"] == 99).all()
    for g, k in enumerate(2 + np.arange(10) / 2):
        assert_follows(solution["Start"][..., g], stats.poisson(k))
        assert_follows(solution["Burst"][..., g], stats.poisson(k))
        assert_follows(solution["Halved"][..., g], stats.binom(400, k**-2))
        assert_follows(solution["Late"][..., g], stats.poisson(expected_arrivals(3, k, 3)))
    counts = np.hstack([solution[name][:, 0] for name in ("Start", "Burst", "Halved", "Late")])
    assert abs(np.corrcoef(counts.T) - np.eye(40)).max() < 6 / np.sqrt(2000)


@pytest.mark.slow
def test_each_group_s_leaped_firings_have_their_own_delay():
    """A fixed delay and another distribution stand between those that are alike."""
    delays = ["gamma(2, 0.5)", 1.5, "gamma(3, 0.5)", "uniform(1, 2)", "gamma(5, 0.5)"]
    reactions = [jl.Reaction(f"0 -> X{i}", 3000, delay=delay) for i, delay in enumerate(delays)]
    solution = jl.simulate(jl.Model(reactions, {}), [3], key=0, n=500)
    means = np.full((1, 5), 3000 * 1.5)
    means[0, ::2] = [expected_arrivals(3000, k, 3) for k in (2, 3, 5)]
    assert solution.stats.exact.max() < 1000
    assert_promise(solution.xs, means, np.sqrt(means))
    assert abs(np.corrcoef(solution.xs[:, 0].T) - np.eye(5)).max() < 5 / np.sqrt(500)
