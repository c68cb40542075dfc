"""Laws that turn negative run backwards, and laws that are 0/0 at a count of 0 take their limit."""

import itertools
import math

import numpy as np
import pytest

from jaxleap.formats.signs import Sign, Signs
from jaxleap.model.expressions.syntax import render
from jaxleap.model.expressions.tree import Number, Symbol, call, evaluate
from tests.formats.reading import drift, is_mass_action, propensities

VALUES = "A = 5; B = 3; k = 2; K = 5; half = 0.5; n = 2.5\n"


@pytest.mark.parametrize(
    "law",
    [
        "k * (1 + half * sin(time))",
        "k * (1 - half) * A^n",
        "1 - exp(-k * A)",
        "1 - A^n / (K^n + A^n)",
        "A - A * B / (K + B)",
        "(A - B)^2 + (A - K) * (A - K)",
        "(100 - 2 * A) * (99 - 2 * A)",
        "A * (A - 1) * B * (B - 1) / (1 + A)",
        "piecewise(k * (A - B), A > B, 0)",
        "piecewise(0, time < K || A < 1, time - K)",
        "(A - B) * piecewise(1, A >= B, 0)",
        "max(A - B, 0) + abs(B - A)",
        "A + B + K - sqrt((A + B + K)^2 - 4 * A * B)",
        "k * ln(1 + A)",
    ],
)
def test_law_that_is_never_negative_has_no_warning_and_no_backward_reaction(load, law):
    model = load(f"{VALUES}A => B; {law}", strict=True)
    assert list(propensities(model)) == ["A -> B"]


@pytest.mark.parametrize("arrow", ["=>", "->"])
@pytest.mark.parametrize(
    ("law", "state", "value"),
    [
        ("A * (K - B)", {"B": 7}, -10),
        ("k * ln((1 + A) / (1 + B))", {"B": 11}, -2 * math.log(2)),
        ("(A - B)^3", {"B": 7}, -8),
        ("A * (A - 2)", {"A": 1}, -1),
        ("A * ((B - 123456)^2 - 1)", {"B": 123456}, -5),  # Negative at one count only.
        ("A * piecewise(-1, time > 1e9 && time < 1e9 + 1, 1)", {"t": 1e9 + 0.5}, -5),
    ],
)
def test_law_that_turns_negative_runs_backwards(load_assuming, arrow, law, state, value):
    model = load_assuming(f"{VALUES}J: A {arrow} B; {law}", "'J'.*backwards.*understates the noise")
    assert propensities(model, **state) == pytest.approx({"A -> B": 0, "B -> A": -value})
    assert drift(model, **state)["B"] == pytest.approx(value)
    assert propensities(model)["B -> A"] == 0


def test_half_of_a_split_law_may_turn_negative_too(load_assuming):
    model = load_assuming(f"{VALUES}A -> B; A * (10 - B) - k * B", "backwards")
    assert propensities(model) == {"A -> B": 35, "B -> A": 6}
    assert propensities(model, B=12) == {"A -> B": 0, "B -> A": 34}


@pytest.mark.parametrize("rate", ["k", "-2"])
def test_negative_mass_action_constant_runs_backwards(load_assuming, rate):
    model = load_assuming(f"A => B; {rate} * A; A = 5; k = -2", "backwards")
    assert propensities(model) == {"A -> B": 0, "B -> A": 10}


def test_what_events_and_rules_set_may_turn_a_law_negative(load, load_assuming):
    decay = "A => B; k * A; A = 5; k = 2\n"
    assert is_mass_action(load(f"{decay}at time > 1: k = 2 * k + A", strict=True))
    model = load_assuming(f"{decay}at time > 1: k = k - 1", "backwards")
    assert propensities(model) == {"A -> B": 10, "B -> A": 0}
    model = load_assuming("=> A; F; species F := 3 - A; A = 5", "backwards")
    assert propensities(model) == {"0 -> A": 0, "A -> 0": 2}


def random_expression(random, depth):
    if depth == 0 or random.random() < 0.15:
        leaves = [*map(Symbol, "AABk"), *map(Number, (-1.0, 0.5, 1.0, 2.0, 3.0))]
        return leaves[random.integers(len(leaves))]
    a, b, c = (random_expression(random, depth - 1) for _ in range(3))
    forms = [
        *(call(op, a, b) for op in ("add", "mul", "mul", "div", "pow", "min", "max", "mod", "rem")),
        *(call(op, a) for op in ("neg", "abs", "sqrt", "exp", "ln", "sin", "tanh", "floor")),
        *[call("add", a, call("neg", b))] * 3,
        call("if", call("gt", a, b), call("add", a, call("neg", c)), c),
        call("mul", call("le", a, b), call("add", b, call("neg", c))),
        call("mul", call("add", Symbol("A"), a), call("add", Symbol("A"), b)),
        call("add", 1, call("neg", call("div", a, call("add", a, b)))),
    ]
    return forms[random.integers(len(forms))]


def test_no_random_expression_is_wrongly_proved_never_negative():
    random, signs = np.random.default_rng(0), Signs({"k": 1.5}, [])
    a, b = np.array(list(itertools.product([*range(8), 30], repeat=2)), float).T
    verdicts = []
    for _ in range(1500):
        expression = random_expression(random, 3)
        verdicts.append(signs.of(expression))
        values = np.atleast_1d(evaluate(expression, {"A": a, "B": b, "k": 1.5}))
        # Dividing by 0 gives either infinity, and a propensity fails with both.
        if verdicts[-1] is not Sign.UNKNOWN and np.isfinite(values).all():
            assert (values >= -1e-9).all(), render(expression)
    assert min(map(verdicts.count, Sign)) > 20


@pytest.mark.parametrize(
    ("law", "state", "expected"),
    [
        ("A * B / (A + B)", {"A": 0, "B": 0}, 0),
        ("A / (A + B)", {"A": 0, "B": 0}, 0),
        ("A * ln(1 + K / A)", {"A": 0}, 0),
        ("k * (B / A)^n / (1 + (B / A)^n)", {"A": 0}, 2),
        ("piecewise(A / (A + B), time < 1, 7)", {"A": 0, "B": 0}, 0),
        ("piecewise(A / (A + B), time < 1, 7)", {"A": 0, "B": 0, "t": 2.0}, 7),
        ("k * A * B^2 / A", {"A": 0}, 18),
    ],
)
def test_law_takes_its_limit_where_a_count_is_zero(load_assuming, law, state, expected):
    model = load_assuming(f"{VALUES}J: => C; {law}\nA + B => ; 1", "'J'.*0/0.*limit")
    assert drift(model, **state)["C"] == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("law", ["k / A", "sqrt(B - 9) / (A + 1)", "sqrt(B - 1e30) * A / A"])
def test_law_that_is_truly_undefined_stays_so(load, law):
    model = load(f"{VALUES}=> C; {law}\nA + B => ; 1")
    assert not math.isfinite(propensities(model, A=0)["0 -> C"])


def test_reactant_in_a_denominator_needs_no_limit(load):
    load("S + I => 2 I; S * I / (S + I + R)\nI => R; I\nS = 9; I = 1", strict=True)
