import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxleap as jl
from jaxleap.model.expressions.syntax import parse, render
from jaxleap.model.expressions.tree import evaluate

VALUES = {"a": 7.0, "b": 2.0, "c": 3.0, "lambda": 5.0, "E": 11.0, "gamma": 4.0, "κ": 0.5}
MEANINGS = {
    "a - b - c": 2,
    "a - (b - c)": 8,
    "a / b / c": 7 / 6,
    "a / b * c": 10.5,
    "a / -(b * c)": -7 / 6,
    "-(a % c)": -1,
    "-a % c": 2,
    "rem(-a, c)": -1,
    "-b^2": -4,
    "(-b)**2": 4,
    "b^c^b": 512,
    "(b^c)^b": 64,
    "b^-1*c": 1.5,
    "a^0.5": 7**0.5,
    "1e-3 + .5 + 2.E1": 20.501,
    "lambda*E + gamma(gamma) + κ": 61.5,
    "b < c < a": 1,
    "a > c > c": 0,
    "(a > b) + (a > c)": 2,
    "a > b or b > c and c > a": 1,
    "not a < b && !(b == c)": 1,
    "if(a != 7, 1/0, min(a, b, c))": 2,
    "ln(exp(b)) + log10(1000) + factorial(c)": 11,
    "atan(1) * floor(4.7)": math.pi,
}


@pytest.mark.parametrize(("text", "value"), MEANINGS.items())
def test_an_expression_means_what_it_says_and_so_does_its_display(text, value):
    assert evaluate(parse(text), VALUES) == pytest.approx(value)
    assert evaluate(parse(render(parse(text))), VALUES) == pytest.approx(value)


def test_jax_gives_the_same_values():
    def all_values(values):
        return [evaluate(parse(text), values, 0.0, jnp) for text in MEANINGS]

    np.testing.assert_allclose(jax.jit(all_values)(VALUES), list(MEANINGS.values()), rtol=1e-5)


def test_a_long_sum_is_not_too_deep():
    assert evaluate(parse(" + ".join(["a"] * 5000)), VALUES) == 35_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends too soon"),
        ("(a + b", "ends too soon"),
        ("a +", "ends too soon"),
        ("a + b)", r"unexpected '\)'"),
        ("2a", "one operator between two terms"),
        ("a = 1", "Write '=='"),
        ("a & b", "Write 'and'"),
        ("np.exp(a)", "functions bare"),
        ("epx(a)", "Did you mean 'exp'"),
        ("exp(a, b)", "takes 1 argument"),
        ("max()", "at least 1"),
        ("__import__('os')", "unexpected"),
        pytest.param("(" * 5000 + "a" + ")" * 5000, "nested", id="brackets"),
        pytest.param("-" * 5000 + "a", "nested", id="signs"),
        pytest.param("a" + "/a" * 5000, "nested", id="divisions"),
    ],
)
def test_a_bad_expression_is_explained(text, message):
    with pytest.raises(jl.ModelError, match=message):
        parse(text)
