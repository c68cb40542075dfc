"""Laws of one shape are worked out together, with the same values."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxleap as jl
from jaxleap.ensemble.inputs import first_problem
from jaxleap.ensemble.request import read_request
from jaxleap.model.expressions.interval import bounds
from jaxleap.model.expressions.syntax import parse
from jaxleap.model.expressions.together import Place, Together
from jaxleap.model.expressions.tree import evaluate
from tests.support.models import seasonal_seir
from tests.support.programs import program_size

FORMS = [
    "{a} * {b} / ({c} + {a})",
    "{a}^2 + {b}^3 + {c}^1.5 + 2.5",
    "if({a} - {b} > 0.1, sin(time()), max({a}, {b}, {c}))",
    "floor(10 * {a} / 0.1) * time()",
    "{a} + {b} + {c} + {a} * {b} + {b} * {c} + exp(-{c})",
    "{a} + {b} + {c}",
    "{a}",
    "7",
    "time()",
]


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_the_values_are_those_of_each_alone(xp, shape):
    random, names = np.random.default_rng(0), [f"x{i}" for i in range(12)]
    roots = [
        parse(form.format(**dict(zip("abc", random.choice(names, 3), strict=True))))
        for form in FORMS * 9
    ]
    roots += [
        parse(" + ".join(f"{i + 1} * {n}" for i, n in enumerate(names[:k]))) for k in range(1, 13)
    ]
    together = Together(roots, {name: Place(i % 2, i // 2) for i, name in enumerate(names)}, 2)
    values, t = random.random((12, *shape)), random.random(shape)
    with jax.enable_x64(True):
        run = (jax.jit if xp is jnp else lambda f: f)(
            lambda v, t: together([v[::2], v[1::2]], t, xp)
        )
        found = run(values, np.asarray(t))
    expected = [evaluate(root, dict(zip(names, values, strict=True)), t) + 0 * t for root in roots]
    np.testing.assert_allclose(found, expected, rtol=1e-13)
    assert together.pays


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("density", [1, 0.9, 0.3])
@pytest.mark.parametrize("term", ["{c} * x{j}", "{c} * x{j} / (x{i} + x{j} + time())", "x{j}"])
def test_long_sums_are_those_of_each_alone(xp, density, term):
    random, each = np.random.default_rng(0), range(27)
    kept = random.random((27, 27)) < density
    sums = [
        " + ".join(term.format(c=random.random(), i=i, j=j) for j in each if kept[i, j])
        for i in each
    ]
    roots = [parse(f"0.5 * x{i} * ({total})") for i, total in enumerate(sums)]
    together = Together(roots, {f"x{i}": Place(0, i) for i in each}, 1)
    values, t = random.random((27, 2)), random.random(2)
    values[0, 1] = np.inf  # Padding must not bring it into the sums that lack it.
    with jax.enable_x64(True):
        found = together([xp.asarray(values)], xp.asarray(t), xp)
    expected = [evaluate(root, {f"x{i}": values[i] for i in each}, t) for root in roots]
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def tabulated(groups):
    times, random = np.arange(6.0), np.random.default_rng(0)
    steps = jl.Table(times, random.integers(0, 2, (6, groups)))
    lines = jl.Table(times, random.random((6, groups)), "linear")
    law = "step[i] * line[i] * max(1000 - sum(j, w[j] * X[j]), 0)"
    params = {"step[i]": steps, "line[i]": lines, "w[i]": 1}
    made = jl.Reaction("0 -> X[i]", propensity=law)
    return jl.Model([made], {"X[i]": 0}, params, indices={"i": groups})


def test_columns_of_a_table_are_read_and_bounded_together():
    model, x = tabulated(30), np.ones(30)
    problem = first_problem(read_request(model, [1.0], key=0, n=None, method=jl.Direct()))
    rates = np.array([model.drift(t, x) for t in np.linspace(1.5, 3.5, 41)])
    with jax.enable_x64(True):
        laws = partial(problem.kinetics.laws_of, tuple(range(30)), jnp.asarray(x))
        wide, narrow = jax.jit(lambda: (bounds(laws, 1.5, 3.5), bounds(laws, 1.5, 1.501)))()
        assert (wide[0] <= rates + 1e-9).all() and (rates <= wide[1] + 1e-9).all()
    np.testing.assert_allclose(narrow, [rates[0], rates[0]], atol=1)


@pytest.mark.parametrize(
    ("model_of", "method"),
    [(seasonal_seir, jl.Direct()), (seasonal_seir, jl.PostLeap()), (tabulated, jl.Direct())],
    ids=["exact", "leaping", "tables"],
)
def test_the_program_does_not_grow_with_the_groups(model_of, method):
    assert program_size(model_of(40), method) < 1.25 * program_size(model_of(16), method)


def test_the_propensities_are_those_of_the_drift():
    model = seasonal_seir(10)
    problem = first_problem(read_request(model, [1.0], key=0, n=None, method=jl.Direct()))
    x = np.random.default_rng(0).integers(0, 3, 40) * 1000.0
    with jax.enable_x64(True):
        rates = np.asarray(
            jax.jit(lambda p: p.kinetics.propensities(x, jnp.asarray(40.0)))(problem)
        )
    index = [model.species.index(f"S{i}") for i in range(10)]
    np.testing.assert_allclose(rates[::3], -model.drift(40, x)[index], rtol=1e-12)
