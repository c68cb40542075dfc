import pytest

import jaxleap as jl
from jaxleap.model.expressions.tree import evaluate
from jaxleap.model.start import checked, with_definitions
from tests.formats.reading import drift, observed, propensities
from tests.formats.writing import (
    compartment,
    event,
    function,
    initially,
    parameter,
    reaction,
    rule,
    sbml,
    species,
    unit,
)

A = species("A", 10)
DECAY = reaction("A ->", "A")


def start_with(model, **overrides):
    values = with_definitions(model._network, model._given | overrides)
    return checked(model._network, values, model._rates)


def test_whole_amounts_in_moles_are_counts_with_one_warning(load):
    with pytest.warns(UserWarning, match="moles.*scale=1") as caught:
        model = load(sbml(A, species("B", 3), DECAY, substanceUnits="mole"))
    assert len(caught) == 1
    assert dict(model.initial) == {"A": 10, "B": 3}
    assert load(sbml(A, DECAY, substanceUnits="mole"), scale=1).initial["A"] == 10


def test_amounts_in_moles_are_converted(load):
    model = load(sbml(species("X", 1e-21), reaction("-> X", "1e-22"), substanceUnits="mole"))
    assert model.initial["X"] == 602
    assert drift(model)["X"] == pytest.approx(60.2214076)


def test_an_amount_that_only_an_event_states_decides_the_units(load):
    model = load(sbml(species("X", 0), event("time > 1", {"X": "1e-21"}), substanceUnits="mole"))
    assert evaluate(model._network.events[0].assignments[0][1], {}) == 602


def test_rounding_error_leaves_a_count_whole(load):
    assert load(sbml(species("X", 24.999999999999996))).initial["X"] == 25


@pytest.mark.parametrize(
    ("amount", "units"),
    [(2.5, "item"), (2.5, None), (1e-21, None), (0.5, "mole"), (1e-25, "mole"), (1e20, "item")],
)
def test_other_amounts_ask_for_scale(load, amount, units):
    with pytest.raises(jl.ModelError, match=r"'X'.*Pass `scale`"):
        load(sbml(species("X", amount), substanceUnits=units))


def test_mixed_units_ask_for_scale(load):
    mixed = species("X", 1e-21, substanceUnits="mole"), species("Y", 1e-18, substanceUnits="mmol")
    with pytest.raises(jl.ModelError, match="Pass `scale`"):
        load(sbml(unit("mmol", "mole", -3), *mixed))


def test_scale_that_does_not_fit_is_refused(load):
    with pytest.raises(jl.ModelError, match=r"'A'.*2\^53.*scale=100000 gives 100 to 1,000,000 "):
        load(sbml(A, species("X", 0.001)), scale=1e16)


@pytest.mark.parametrize("scale", [0, -1, float("nan"), float("inf"), "big", True, [1, 2]])
def test_bad_scale_is_refused(load, scale):
    with pytest.raises(jl.ModelError, match="`scale`"):
        load(sbml(A), scale=scale)


def test_initial_assignments_follow_overrides_and_never_round_to_zero(load):
    chain = parameter("p", 0.5), parameter("q"), initially("q", "2 * p"), initially("X", "q / 4")
    model = load(sbml(species("X"), *chain), scale=100)
    assert (model.initial["X"], model.params["q"]) == (25, 1)
    assert start_with(model, p=1.01)["X"] == 50
    with pytest.raises(jl.ModelError, match="count of 'X'"):
        start_with(model, p=0.001)


def test_rules_give_molecules_for_species_and_file_units_for_parameters(load):
    in_cell = {"hasOnlySubstanceUnits": False}
    model = load(
        sbml(
            compartment("cell", 2),
            *(species("X", 3, **in_cell), species("Y", **in_cell), parameter("p")),
            *(rule("Y", "4 * X"), rule("p", "Y + time")),
        ),
        scale=10,
    )
    assert (model.species, observed(model, "Y"), observed(model, "p", 1.0)) == (("X",), 120, 7)


def test_compartment_that_grows_dilutes_its_species(load):
    growing = compartment("cell", None, constant=False), rule("cell", "2 + time")
    x = species("X", initialConcentration=5, hasOnlySubstanceUnits=False)
    model = load(sbml(*growing, x, reaction("X ->", "X")))
    assert (model.initial["X"], drift(model, t=3.0)["X"]) == (10, -2)


def test_names_shadow_time_and_pi(load):
    law = "<apply><times/><ci>t</ci><ci>pi</ci><pi/></apply>"
    model = load(sbml(A, parameter("t", 2), parameter("pi", 3), reaction("-> A", law)))
    assert drift(model, t=100.0)["A"] == pytest.approx(6 * 3.141592653589793)


def test_whole_conversion_factor_multiplies_the_stoichiometry(load):
    doubled = species("X", 0, conversionFactor="f")
    model = load(sbml(A, doubled, parameter("f", 2), reaction("A -> X", "A")))
    assert propensities(model) == {"A -> 2 X": 10}
    assert "f" not in model.params  # An override could not reach the stoichiometry.


def test_conversion_factor_between_units_multiplies_the_rate(load):
    units = {"extentUnits": "thousands", "substanceUnits": "item", "conversionFactor": "f"}
    parts = unit("thousands", "item", 3), A, parameter("f", 1000), reaction("-> A", "2")
    assert propensities(load(sbml(*parts, **units))) == {"0 -> A": 2000}


def test_stoichiometries_add_up_and_may_be_negative(load):
    model = load(sbml(A, species("B", 4), reaction("A + A -> -1 B", "3")))
    assert propensities(model) == {"2 A + B -> 0": 3}


def test_events_keep_their_options_and_priorities(load):
    low = event("A < 3", {"A": "9"}, "low", priority="1", initialValue=False, from_trigger=False)
    high = event("time > 1", {"A": "7"}, "high", "0", priority="1 + 1", persistent=False)
    second, first = load(sbml(A, low, high))._network.events
    options = [(r.fires_at_start, r.persistent, r.values_from_trigger) for r in (first, second)]
    assert (str(first), str(second)) == ("when t > 1: A = 7", "when A < 3: A = 9")
    assert options == [(False, False, True), (True, True, False)]
    assert (first.priority.value, second.priority.value) == (2, 1)


def test_event_reads_and_sets_concentrations(load):
    x = species("X", 1, hasOnlySubstanceUnits=False)
    model = load(sbml(compartment("cell", 4), x, event("X > 2", {"X": "X / 3"})), scale=10)
    (dilution,) = model._network.events
    at = [{"X": count, "cell": 4} for count in (80, 81, 100)]
    assert [evaluate(dilution.when, state) for state in at] == [0, 1, 1]
    assert evaluate(dilution.assignments[0][1], at[2]) == 33


LOOP = parameter("p"), parameter("q"), rule("p", "q"), rule("q", "p")


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        ([DECAY, rule("A", "1", "rateRule")], "A rule sets 'A'"),
        ([rule(None, "A - 1", "algebraicRule")], "algebraic rule '0 = A - 1'"),
        ([reaction("A ->", "delay(A, 2)")], "reaction 'R'.*delay"),
        ([reaction("A ->", None)], "reaction 'R'.*law is missing"),
        ([reaction("A ->", "A", fast=True)], "reaction 'R'.*fast"),
        ([reaction("2000000000 A ->", "A")], "reaction 'R'.*'A' is 2000000000"),
        ([reaction("A:n ->", "A"), rule("n", "time")], "stoichiometry of 'A' can change"),
        ([reaction("A:n ->", "A"), event("A < 2", {"n": "2"})], "stoichiometry of 'A' can change"),
        ([reaction("A ->", "kk * A"), parameter("k", 1)], "'kk'.*Did you mean 'k'"),
        ([reaction("A ->", "k * A"), parameter("k")], "'k' has no initial value"),
        ([reaction("Z ->", "1")], "Unknown species 'Z'"),
        ([reaction("A ->", "f(A)")], "'f' is not defined"),
        ([reaction("A ->", "f(A)"), function("f", "lambda(x, f(x))")], "calls itself"),
        ([reaction("A ->", "f(A, 1)"), function("f", "lambda(x, x)")], "'f' can't take 2"),
        ([DECAY, rule("A", "3")], "A rule sets 'A'"),
        ([event("time > 1", {"A": "1"}, delay="delay(A, 1)")], "event 'E'.*reads the past"),
        ([event("time > 1", {"Z": "1"})], "event 'E'.*'Z' is no species"),
        (LOOP, "circle"),
        ([species("B", -1)], "'B'.* is -1"),
        ([parameter("A", 1)], "parameter 'A'.*same id"),
        ([parameter("k", "1,5")], "invalid at line [0-9]+"),
    ],
)
def test_what_cannot_be_simulated_is_named(load, elements, message):
    with pytest.raises(jl.ModelError, match=message):
        load(sbml(A, *elements))


def test_every_fault_is_named_at_once(load):
    faulty = (
        reaction("A ->", None, "R1"),
        reaction("A ->", None, "R2"),
        rule(None, "A", "algebraicRule"),
    )
    with pytest.raises(jl.ModelError, match=r"algebraic rule.*reaction 'R1', reaction 'R2'"):
        load(sbml(A, *faulty))


def test_a_required_package_is_refused_only_if_it_is_used(load):
    qual = "http://www.sbml.org/sbml/level3/version1/qual/version1"
    declared = sbml(A, DECAY).replace("<sbml", f'<sbml xmlns:q="{qual}" q:required="true"')
    used = '<q:listOfTransitions><q:transition q:id="s"/></q:listOfTransitions>'
    assert load(declared).species == ("A",)
    with pytest.raises(jl.ModelError, match=r"package .*/qual/.*line"):
        load(declared.replace("</model>", f"{used}</model>"))


def test_a_package_that_changes_the_mathematics_is_refused_even_if_called_optional(load):
    arrays = 'xmlns:a="http://www.sbml.org/sbml/level3/version1/arrays/version1" a:required="false"'
    sizes = "<a:listOfDimensions><a:dimension a:size='n'/></a:listOfDimensions></species>"
    with pytest.raises(jl.ModelError, match=r"package .*/arrays/"):
        load(sbml(A, DECAY).replace("<sbml", f"<sbml {arrays}").replace("</species>", sizes))
