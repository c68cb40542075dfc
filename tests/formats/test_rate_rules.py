"""Rate rules, delayed events, draws, fractions and submodels, from files."""

import numpy as np
import pytest
from scipy import stats

import jaxleap as jl
from tests.formats.reading import observed
from tests.formats.writing import (
    compartment,
    event,
    initially,
    parameter,
    reaction,
    rule,
    sbml,
    species,
)
from tests.support.statistics import assert_follows

RUN = {"key": 0, "method": jl.Direct()}


def rate(name, formula):
    return rule(name, formula, "rateRule")


def test_a_file_of_rate_rules_alone_says_that_it_has_no_noise(load_assuming):
    model = load_assuming("species S = 0.25, Fixed = 0.5; S' = -k * S * Fixed; k = 2", "no noise")
    sol = jl.simulate(model, [1], **RUN)
    assert model.species == () and sol["Fixed"] == 0.5
    assert sol["S"] == pytest.approx(0.25 / np.e, rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*no noise")
@pytest.mark.parametrize("growth", [rate("cell", "cell"), rule("cell", "2 * exp(time)")])
def test_a_concentration_in_a_growing_compartment(load, growth):
    drug = species("D", 6, hasOnlySubstanceUnits=False)
    model = load(
        sbml(compartment("cell", 2, constant=False), drug, growth, rate("D", "-3 * D")), scale=10
    )
    assert jl.simulate(model, [0.5], **RUN)["D"] == pytest.approx(60 / np.e, rel=1e-6)


IN_VOLUME = "compartment V; species S in V = 10; S' = -0.1 * S; "


@pytest.mark.filterwarnings("ignore:.*no noise")
def test_an_amount_is_kept_when_its_volume_jumps(load):
    model = load(IN_VOLUME + "V := g * exp(time / 2); g = 1; at time > 1: g = 2")
    assert jl.simulate(model, [2], **RUN)["S"] == pytest.approx(10 * np.exp(0.8), rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*no noise")
@pytest.mark.parametrize(
    ("volume", "growth"),
    [
        ("V := g; g = 1; at time > 1: g = 2", 0),
        ("V := h; h := 2 * g; g = 1; at 1 after time > 1: g = 2", 0),
        ("V := G; species G = 1; at time > 1: G = 2", 0),
        ("V := piecewise(1, time < 1, 2)", 0),
        ("V := 1 + floor(g); g' = 1; g = 0", 0),
        ("V := 1 + rem(time, 3)", 1 / 3),
        ("V := piecewise(1, time < 1, sqrt(time) / (1 + time))", 1 / 4 - 1 / 3),
        ("V := g * max(1, 2^time, time^2 / 9); g = 1; at time > 1: g = 2", np.log(2)),
        ("V := g^3; g' = 1; g = 2; at time > 1: g = 1", 3 / 2),
    ],
)
def test_a_volume_that_can_jump_leaves_the_amount_as_the_variable(load, volume, growth):
    model = load(IN_VOLUME + volume)
    state = {**model.initial, **{name: model.params[name] for name in model.odes}, "S": 7}
    rates = dict(zip(state, model.drift(2.0, list(state.values())), strict=True))
    assert rates["S"] == pytest.approx(7 * (growth - 0.1))
    assert all("S" not in event.set for event in model.events)


def test_a_concentration_rule_in_a_volume_that_jumps_at_each_firing_is_refused(load):
    with pytest.raises(jl.ModelError, match=r"'S'.*follows 'X'.*rule for its amount"):
        load(IN_VOLUME + "V := 1 + X; => X; 1")


def test_rate_of_and_a_law_that_is_proved_positive(load):
    text = """
        compartment cell = 2; species A in cell = 50; cell' = cell / 4
        decay: A => ; cell * k * A * drug
        drug' = -drug; drug = 1; k = 3; slope := rateOf(A); growth := rateOf(cell)
    """
    model = load(text, scale=1, strict=True)
    assert len(model.reactions) == 1
    np.testing.assert_allclose(model.drift(0, [100, 2, 1]), [-300, 0.5, -1])
    assert observed(model, "slope") == -150 - 12.5


def test_a_variable_that_can_turn_negative_runs_its_reaction_backwards(load_assuming):
    model = load_assuming("=> X; v; X = 5; v' = -1; v = 1", "runs backwards", scale=1)
    np.testing.assert_allclose(model.drift(0, [5, -2]), [-2, -1])


def test_delays_and_draws(load):
    text = """
        species X = 40, Height = 0; k = uniform(1, 2); birth: => Y; k; Y = poisson(3); seen := k
        at 0.5 after time >= 1: X = binomial(X, 0.25), Height = normal(-1, 2)
        decay: X => ; 0 * X
    """
    sol = jl.simulate(load(text, scale=1), [0, 1.49, 1.5], n=2000, **RUN)
    assert (sol["X"][:, 1] == 40).all()
    assert_follows(sol["X"][:, 2], stats.binom(40, 0.25))
    assert_follows(sol["Height"][:, 2], stats.norm(-1, 2))
    assert_follows(sol["seen"][:, 0], stats.uniform(1, 1))
    assert_follows(sol["Y"][:, 0], stats.poisson(3))


def test_a_random_stoichiometry_is_a_burst(load):
    url = "http://www.sbml.org/sbml/symbols/distrib/poisson"
    draw = f'<apply><csymbol definitionURL="{url}">poisson</csymbol><cn>4</cn></apply>'
    text = sbml(species("P", 0), reaction("-> P:size", "2"), rule("size", draw))
    package = 'xmlns:distrib="http://www.sbml.org/sbml/level3/version1/distrib/version1"'
    model = load(text.replace("<sbml ", f'<sbml {package} distrib:required="true" '))
    assert [r.equation for r in model.reactions] == ["0 -> poisson(4) P"]


def test_a_fractional_stoichiometry_loads_with_a_warning(load_assuming):
    model = load_assuming("0.5 A => 1.25 B; 2 * A; A = 10", "fractional", scale=1)
    np.testing.assert_allclose(model.drift(0, [10, 0]), [-10, 25])


def test_parameters_that_only_events_change_are_shown(load):
    model = load(
        sbml(parameter("p"), initially("p", "1"), event("time > 1", {"p": "p + 1"}, delay="p"))
    )
    assert list(jl.simulate(model, [1.9, 2.1], **RUN)["p"]) == [1, 2]


def with_submodels(definitions, reference="part"):
    package = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1"'
    copies = "".join(f'<comp:submodel comp:id="{n}" comp:modelRef="{reference}"/>' for n in "AB")
    text = sbml(id="main").replace("<sbml ", f'<sbml {package} comp:required="true" ')
    return text.replace(
        "</model>", f"<comp:listOfSubmodels>{copies}</comp:listOfSubmodels></model>{definitions}"
    )


def test_submodels_are_flattened(load):
    part = sbml(species("X", 7), reaction("X -> ", "2 * X"))
    body = part[part.index("<model>") + 7 : part.index("</model>")]
    definition = f'<comp:modelDefinition id="part">{body}</comp:modelDefinition>'
    model = load(
        with_submodels(f"<comp:listOfModelDefinitions>{definition}</comp:listOfModelDefinitions>")
    )
    assert model.initial == {"A__X": 7, "B__X": 7}
    np.testing.assert_allclose(model.drift(0, [1, 3]), [-2, -6])


def test_submodels_that_cannot_be_flattened_are_named(load):
    tag = "comp:listOfExternalModelDefinitions"
    external = (
        f'<{tag}><comp:externalModelDefinition comp:id="part" comp:source="other.xml"/></{tag}>'
    )
    for text, message in [
        (with_submodels(external), "in another file, 'other.xml'"),
        (with_submodels(""), "'part' is not defined"),
        (with_submodels("", "main"), "holds itself"),
    ]:
        with pytest.raises(jl.ModelError, match=message):
            load(text)


def test_a_drawn_amount_is_not_rounded_in_silence(load, load_assuming):
    faint = "J: S => ; k * S; k = 1; S = lognormal(-14, 0.1)"
    with pytest.raises(jl.ModelError, match=r"draw for species 'S'.*scale="):
        load(faint)
    assert load(faint, scale=1e9).initial["S"] == 836
    load_assuming("J: S => ; k * S; k = 1; S = normal(s, 1); s = uniform(9, 11)", "real number")
