"""A law keeps its value at every count, whichever form it is given."""

import math

import pytest

from tests.formats.reading import drift, is_mass_action, propensities
from tests.formats.writing import compartment, function, parameter, reaction, rule, sbml, species

AMOUNTS = (species("A", 5), species("B", 3), species("E", 2))
BOUNDARY = species("S", 4, boundaryCondition=True)
CONSTANTS = (parameter("k", 7), parameter("kr", 11), parameter("off", 0))


def with_law(equation, law, *more):
    return sbml(*AMOUNTS, *CONSTANTS, reaction(equation, law), *more)


@pytest.mark.parametrize(
    ("equation", "law", "expected"),
    [
        ("-> A", "k", {"0 -> A": 7}),
        ("A + B -> E", "cell * A * k * B", {"A + B -> E": 105}),
        ("A -> B", "(k + kr) * A / 2", {"A -> B": 45}),
        ("A -> B", "k * A * E", {"A + E -> B + E": 70}),
        ("A + E -> B + E", "k * A", {"A -> B": 35}),
        ("2 A -> B", "k * A * (A - 1) / 2", {"2 A -> B": 70}),
        ("2 A <-> B", "(A - 1) * k * A", {"2 A -> B": 140}),
        ("3 A -> B", "A * (A - 2) * (A - 1)", {"3 A -> B": 60}),
        ("A <-> B", "k * A * (1 - 2 * off)", {"A -> B": 35}),
        ("A <-> B", "k * A - kr * B", {"A -> B": 35, "B -> A": 33}),
        ("A <-> B", "-(cell * (kr * B + -1 * k * A))", {"A -> B": 35, "B -> A": 33}),
        ("A <-> B", "k * A - off * B", {"A -> B": 35, "B -> A": 0}),
        ("A <-> B", "k * A + (-kr) * B", {"A -> B": 35, "B -> A": 33}),
        ("A <-> B", "k * A * (1 - B / (A * 2))", {"A -> B": 35, "B -> A": 10.5}),
        ("A <-> B", "-kr * B", {"B -> A": 33}),
        ("2 A <-> B", "k * A * (A - 1) / 2 - kr * B", {"2 A -> B": 70, "B -> 2 A": 33}),
    ],
)
def test_mass_action_is_recognised(load, equation, law, expected):
    model = load(with_law(equation, law))
    assert propensities(model) == pytest.approx(expected)
    assert is_mass_action(model)


@pytest.mark.parametrize(
    ("equation", "law", "expected"),
    [
        ("2 A -> B", "k * A * A", {"2 A -> B": 175}),
        ("2 A -> B", "k * A^2 / 2", {"2 A -> B": 87.5}),
        ("2 A -> B", "k * A", {"2 A -> B": 35}),
        ("A -> B", "k", {"A -> B": 7}),
        ("A -> B", "k * A / E", {"A -> B": 17.5}),
        ("A -> B", "k * A * (time + 1)", {"A -> B": 35}),
        ("A -> 2 A", "kr + k * A", {"0 -> A": 46}),
        ("<-> A", "k * (1 + sin(time))", {"0 -> A": 7}),
        ("<-> A", "k * (1 - A / (5 + A))", {"0 -> A": 3.5}),
        ("A <-> B", "piecewise(A - B, A > B, 0)", {"A -> B": 2}),
        ("A <-> B", "(k * A - kr * B) / (2 + A + B)", {"A -> B": 3.5, "B -> A": 3.3}),
        ("A <-> B", "k * (A - B) + E * (A - 2 * B)", {"A -> B": 45, "B -> A": 33}),
        ("A <-> B", "piecewise(A - B, time < 9, 0)", {"A -> B": 5, "B -> A": 3}),
        ("A <-> B", "piecewise(A - B, off > 1, 0)", {"A -> B": 0, "B -> A": 0}),
    ],
)
def test_other_laws_are_used_as_written(load, equation, law, expected):
    model = load(with_law(equation, law))
    assert propensities(model) == pytest.approx(expected)
    assert not is_mass_action(model)


@pytest.mark.parametrize(
    ("equation", "law", "assumption", "expected"),
    [
        ("A -> B", "k * A - kr * B", "marked irreversible", {"A -> B": 35, "B -> A": 33}),
        ("A -> S", "k * A - kr * S", "marked irreversible", {"A -> 0": 35, "S -> A + S": 44}),
        ("S -> A", "k * (S - A)", "marked irreversible", {"S -> A + S": 28, "A -> 0": 35}),
        ("A <->", "k * A - kr", "backward reaction was inferred", {"A -> 0": 35, "0 -> A": 11}),
        ("<-> A", "E * (5 - A)", "was inferred", {"E -> A + E": 10, "E + A -> E": 10}),
    ],
)
def test_doubtful_net_law_is_split_with_a_warning(
    load_assuming, equation, law, assumption, expected
):
    model = load_assuming(with_law(equation, law, BOUNDARY), assumption)
    assert propensities(model) == pytest.approx(expected)


def test_reversible_law_with_a_boundary_species_is_split_without_a_warning(load):
    model = load(with_law("A <-> S", "k * A - kr * S", BOUNDARY))
    assert propensities(model) == {"A -> 0": 35, "S -> A + S": 44}


def test_law_is_seen_through_functions_and_rules(load):
    net = function("net", "lambda(a, x, b, y, a * x - b * y)")
    flux = parameter("flux"), rule("flux", "net(k, A, kr, B)")
    model = load(with_law("A <-> B", "cell * flux", net, *flux))
    assert propensities(model) == pytest.approx({"A -> B": 35, "B -> A": 33})
    assert is_mass_action(model)


def test_volume_and_scale_enter_a_second_order_rate(load):
    placed = [species(s, initialConcentration=0.5, hasOnlySubstanceUnits=False) for s in "AB"]
    binding = reaction("A + B ->", "cell * 3 * A * B")
    model = load(sbml(compartment("cell", 4), *placed, binding), scale=100)
    assert propensities(model) == pytest.approx({"A + B -> 0": 100 * 4 * 3 * 0.5 * 0.5})
    assert is_mass_action(model)


def test_one_unit_less_is_not_one_molecule_less(load_assuming):
    model = load_assuming(with_law("2 A -> B", "A * (A - 1)"), "runs backwards", scale=10)
    assert propensities(model) == pytest.approx({"2 A -> B": 10 * 5 * 4, "B -> 2 A": 0})


@pytest.mark.parametrize(("law", "expected"), [("k * S", 0), ("k", 7), ("k * exp(S)", 7)])
def test_boundary_species_is_neither_used_up_nor_needed(load, law, expected):
    model = load(with_law("S -> A", law, species("S", 0, boundaryCondition=True)))
    assert drift(model) == {"A": expected, "B": 0, "E": 0, "S": 0}
    assert drift(model, S=4)["S"] == 0
    assert all("S" not in c.equation or law == "k * S" for c in model._network.channels)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("root(3, 27) + sqrt(16)", 7),
        ("log(3, 81) + log10(1000) + log(2, 8) + ln(exponentiale)", 11),
        ("sec(1) + csc(1) + cot(1)", 1 / math.cos(1) + 1 / math.sin(1) + 1 / math.tan(1)),
        ("sech(1) + csch(1) + coth(1)", 1 / math.cosh(1) + 1 / math.sinh(1) + 1 / math.tanh(1)),
        ("arcsec(2) + 2 * arccsc(2) + 4 * arccot(1)", math.pi * (1 / 3 + 1 / 3 + 1)),
        (
            "arcsech(0.5) + arccsch(2) + arccoth(2)",
            math.acosh(2) + math.asinh(0.5) + math.atanh(0.5),
        ),
        ("factorial(4) + ceil(0.2) + floor(-0.2) + abs(-2)", 26),
        ("piecewise(1, false, 2, true, 3, true, 4)", 2),
        ("lt(1, 2, 3) + 2 * lt(1, 3, 2) + 4 * xor(true, true, true) + 8 * not(true)", 5),
        ("plus() + times() + and() + or()", 2),
        ("avogadro / 1e23", 6.02214179),
        ("delay(A, 0)", 5),
        ("A - (E - 1) - -1 + (A - 1) * 2", 13),
        ("1000" + " - E" * 400, 200),
        ('<cn type="rational">1<sep/>4</cn>', 0.25),
        (f"<apply><plus/>{'<ci>A</ci>' * 5000}</apply>", 25000),
    ],
    ids=lambda value: str(value)[:30],
)
def test_mathml(load, formula, expected):
    assert drift(load(with_law("-> B", formula)))["B"] == pytest.approx(expected, rel=1e-14)
