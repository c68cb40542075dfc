"""Ordinary files load, with one short warning for whatever had to be assumed."""

import math
import re

import pytest

import jaxleap as jl
from jaxleap.formats.sbml.library import libsbml
from jaxleap.model.expressions.tree import evaluate
from tests.formats.reading import drift, observed, propensities
from tests.formats.writing import (
    compartment,
    event,
    initially,
    parameter,
    reaction,
    rule,
    sbml,
    species,
    unit,
)

A = species("A", 10)
DECAY = reaction("A ->", "2 * A")
PLAIN = sbml(A, DECAY, parameter("k", 1))
LAYOUT = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"'


def at_level(text, level, version):
    document = libsbml.readSBMLFromString(text)
    assert document.setLevelAndVersion(level, version, False)
    return libsbml.writeSBMLToString(document)


def in_model(text, part):
    return text.replace("</model>", f"{part}</model>")


def parameters_last(text):
    parameters = re.search(r"(?s)<listOfParameters>.*</listOfParameters>", text)[0]
    return in_model(text.replace(parameters, ""), parameters)


HARMLESS = {
    "layout": lambda text: in_model(
        text.replace("<sbml", f'<sbml {LAYOUT} layout:required="false"'),
        '<layout:listOfLayouts><layout:layout x="?"><render:oops></layout:listOfLayouts>',
    ),
    "notes": lambda text: in_model(text, "<notes><p>a&nbsp;b<br><!-- </notes> --></notes>"),
    "annotations": lambda text: in_model(
        text, "<annotation><x:a><annotation/><annotation></annotation></annotation><notes/>"
    ),
    "constraint": lambda text: in_model(
        text, "<listOfConstraints><constraint><message>!</message></constraint></listOfConstraints>"
    ),
    "order": parameters_last,
    "empty lists": lambda text: in_model(text, "<listOfRules/>").replace(
        "</reaction>", "<listOfProducts/></reaction>"
    ),
    "labels": lambda text: text.replace("<model", '<model id="a b" metaid="1" sboTerm="x"'),
    "unit": lambda text: text.replace("<parameter ", '<parameter units="1/s" '),
    "a tool's attribute": lambda text: text.replace("<species ", '<species xmlns:z="z:" z:x="1" '),
    "no MathML namespace": lambda text: re.sub(r'<math xmlns="[^"]*"', "<math", text),
}


@pytest.mark.parametrize("level", [(3, 1), (2, 4)])
@pytest.mark.parametrize("fault", HARMLESS)
def test_fault_that_leaves_the_mathematics_alone_is_passed_over(load, fault, level):
    model = load(HARMLESS[fault](at_level(PLAIN, *level)), scale=1, strict=True)
    assert (drift(model), model.params["k"]) == ({"A": -20}, 1)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("listOfReactants", "listOfReactant"),
        ('initialAmount="10"', 'initialAmount="1,5"'),
        ('boundaryCondition="false"', 'boundaryCondition="yes"'),
        ("<times/>", "<multiply/>"),
    ],
)
def test_fault_that_may_change_the_mathematics_is_refused(load, old, new):
    with pytest.raises(jl.ModelError, match="invalid at line"):
        load(PLAIN.replace(old, new))


def test_lines_keep_their_numbers_when_markup_is_left_out(load):
    text = PLAIN.replace("<model>", "<model><notes>\n\n</notes>").replace('="10"', '="x"')
    line = text[: text.index('="x"')].count("\n") + 1
    with pytest.raises(jl.ModelError, match=f"invalid at line {line}"):
        load(text)


def test_fast_flag_in_version_2_matters_only_if_it_is_true(load):
    text = PLAIN.replace("version1/", "version2/").replace('version="1"', 'version="2"')
    assert drift(load(text, strict=True)) == {"A": -20}
    with pytest.raises(jl.ModelError, match="'fast'"):
        load(text.replace('fast="false"', 'fast="true"'))


def test_unknown_attribute_is_ignored(load_assuming):
    model = load_assuming(PLAIN.replace("<species ", '<species fixed="true" '), "'fixed'.*ignored")
    assert drift(model) == {"A": -20}


def test_missing_flags_take_the_defaults_of_level_2(load_assuming):
    text = sbml(
        *(compartment("cell", 2), A, species("B", 4), unit("one", "item", 0)),
        *(reaction("A -> B", "A - B"), event("A > 1", {"A": "1"})),
        substanceUnits="one",
    )
    flags = "constant|boundaryCondition|hasOnly|reversible|fast|initialValue|persistent|useValues"
    text = re.sub(rf' ({flags}|exponent|multiplier|scale)\w*="\w+"', "", text)
    model = load_assuming(text, "species 'A' .hasOnlySubstanceUnits, .*default of SBML Level 2")
    assert propensities(model) == {"A -> B": 5, "B -> A": 2}
    (reset,) = model._network.events
    assert (reset.fires_at_start, reset.persistent, reset.values_from_trigger) == (0, 1, 1)


@pytest.mark.parametrize("equation", ["A ->", "A:n ->"])
def test_missing_stoichiometry_is_one(load_assuming, equation):
    text = sbml(A, reaction(equation, "2 * A")).replace(' stoichiometry="1"', "")
    assert drift(load_assuming(text, "'R'.*taken as 1")) == {"A": -20}


def test_level_1(load):
    model = load(
        """<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model name="m">
        <listOfCompartments><compartment name="c" volume="2"/></listOfCompartments>
        <listOfSpecies><species name="A" compartment="c" initialAmount="10"/></listOfSpecies>
        <listOfParameters><parameter name="p"/></listOfParameters>
        <listOfRules><parameterRule name="p" formula="pow(log(exp(2)), 2)"/></listOfRules>
        <listOfReactions><reaction name="R" reversible="false">
        <listOfReactants><speciesReference species="A" stoichiometry="2"/></listOfReactants>
        <kineticLaw formula="k * p * A">
        <listOfParameters><parameter name="k" value="3"/></listOfParameters></kineticLaw>
        </reaction></listOfReactions></model></sbml>""",
        scale=1,
    )
    assert propensities(model) == pytest.approx({"2 A -> 0": 60})


def test_species_with_no_value_and_compartment_with_no_size(load_assuming):
    x = species("X", initialConcentration=3, hasOnlySubstanceUnits=False)
    text = sbml(compartment("cell", None), x, species("Y"))
    model = load_assuming(text, "'Y'.*starts at 0.*'cell'.*taken as 1")
    assert (dict(model.initial), dict(model.params)) == ({"X": 3, "Y": 0}, {"cell": 1})


@pytest.mark.parametrize(("size", "count"), [(2, 10), (None, 5)])
def test_compartment_of_no_dimensions_has_a_size_if_level_3_gives_it_one(load, size, count):
    point = compartment("cell", size, spatialDimensions=0)
    x = species("X", initialConcentration=5, hasOnlySubstanceUnits=False)
    model = load(sbml(point, x, reaction("X ->", "X")))
    assert (model.initial["X"], drift(model)["X"]) == (count, -5)


def test_parameter_with_no_value_matters_only_if_it_is_read(load, load_assuming):
    assert "u" not in load(sbml(A, DECAY, parameter("u")), strict=True).params
    output = parameter("u"), parameter("y"), rule("y", "u * A")
    assert math.isnan(observed(load_assuming(sbml(A, DECAY, *output), "'u'.*NaN"), "y"))
    flag = parameter("u"), event("A < 2", {"u": "1"})
    assert load_assuming(sbml(A, DECAY, *flag), "'u'.*starts at 0").params["u"] == 0
    with pytest.raises(jl.ModelError, match="'u' has no initial value"):
        load(sbml(A, *output, event("y > 1", {"A": "0"})))


def test_reaction_without_a_law_never_fires(load_assuming):
    model = load_assuming(sbml(A, DECAY, reaction("-> A", None, "drawn")), "'drawn'.*never fires")
    assert drift(model) == {"A": -20}


def test_undeclared_time_is_time(load_assuming):
    model = load_assuming(sbml(A, reaction("-> A", "<ci>t</ci>")), "'t'.*not declared")
    assert drift(model, t=3.0) == {"A": 3}


@pytest.mark.parametrize(
    ("trace", "scale", "count"),
    [
        ([species("B", 1e-9)], 1000, 10_000),
        ([species("B", -1e-26)], 1000, 10_000),
        ([species("B", -1e-26)], None, 10),
        ([species("B"), parameter("p", 1e-9), initially("B", "2 * p")], 1000, 10_000),
    ],
)
def test_trace_starts_at_zero(load_assuming, trace, scale, count):
    model = load_assuming(sbml(A, *trace), "'B'.*rounds to 0", scale=scale)
    assert dict(model.initial) == {"A": count, "B": 0}


def test_initial_value_that_follows_from_a_trace_sees_its_amount(load_assuming):
    follow = species("C"), initially("C", "3e9 * B"), parameter("p"), initially("p", "1 / B")
    model = load_assuming(sbml(species("B", 1e-9), *follow), "'B'.*rounds to 0", scale=10)
    assert (model.initial["C"], model.params["p"]) == (30, pytest.approx(1e9))


def test_trace_does_not_stop_a_conversion_from_moles(load_assuming):
    amounts = species("A", 1e-21), species("B", 1e-20), species("C", 1e-30)
    model = load_assuming(sbml(*amounts, substanceUnits="mole"), "'C'.*rounds to 0")
    assert dict(model.initial) == {"A": 602, "B": 6022, "C": 0}


@pytest.mark.parametrize(
    ("value", "scale", "assumption", "count"),
    [
        ("1e-9", 10, "sets 'A' to 1e-09.*rounds to 0", 0),
        ("-1e-20", 10, "rounds to 0", 0),
        ("-0.25", None, "rounds to 0", 0),
        ("A / 3", None, "'A'.*fraction of a molecule", 3),
    ],
)
def test_amount_that_an_event_assigns_is_rounded(load_assuming, value, scale, assumption, count):
    model = load_assuming(sbml(A, event("time > 1", {"A": value})), assumption, scale=scale)
    assert evaluate(model._network.events[0].assignments[0][1], model.initial) == count


@pytest.mark.filterwarnings("ignore:.*rounds to 0")
@pytest.mark.parametrize(
    ("amounts", "offer", "counts"),
    [
        ((2.5, 0.05), "scale=10000 gives 500 to 25,000 molecules.", [25_000, 500]),
        ((2.5, 1e-20), "250,000,000,000 molecules, and rounds 1 trace to 0.", [25e10, 0]),
        ((123_456.7, 2e5), "scale=1 gives 123,457 to 200,000 molecules.", [123_457, 200_000]),
        ((1e20, 3e18), "scale=1e-16 gives 300 to 10,000 molecules.", [10_000, 300]),
    ],
)
def test_scale_on_offer_loads_and_gives_the_stated_counts(load, amounts, offer, counts):
    text = sbml(*map(species, "AB", amounts))
    with pytest.raises(jl.ModelError, match=re.escape(offer)) as caught:
        load(text)
    scale = float(re.search(r"scale=(\S+)", str(caught.value))[1])
    assert list(load(text, scale=scale).initial.values()) == counts


def test_no_scale_is_offered_for_a_file_that_would_not_load_with_it(load):
    with pytest.raises(jl.ModelError, match=r"rate of .* is inf"):
        load(sbml(species("A", 0.5), reaction("A ->", "A / 0")))


def test_long_lists_are_cut_to_a_few_and_a_count(load):
    many = [species(f"S{i}") for i in range(200)]
    with pytest.warns(UserWarning, match="'S2' and 197 more.*jaxleap info") as caught:
        load(sbml(*many))
    faulty = [reaction(f"{i + 2}000000000 S{i} ->", "1", f"R{i}") for i in range(200)]
    late = event("time > 1", {"S1": "delay(S0, 1)"})
    with pytest.raises(jl.ModelError, match=r"'R0'.*'R3' and 196 more.*'E'.*delay") as refusal:
        load(sbml(*many, *faulty, late))
    assert len(str(caught[0].message)) < 300 and len(str(refusal.value)) < 600
