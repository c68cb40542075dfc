"""Annotations that bear on the dynamics are followed or refused, and never passed over."""

import pytest

import jaxleap as jl
from tests.formats.writing import event, function, parameter, reaction, sbml, species

WIKI, UNCERTML = "http://en.wikipedia.org/wiki/", "http://www.uncertml.org/distributions/"


def annotated(element, annotation):
    return element.replace(">", f"><annotation>{annotation}</annotation>", 1)


def drawing(address, definition, arguments, name="draw"):
    stated = f' definition="{address}"' if address else ""
    mark = f'<distribution xmlns="http://sbml.org/annotations/distribution"{stated}/>'
    draw = annotated(function(name, f"lambda({definition})"), mark)
    sets = event("time > 1", {"x": f"{name}({arguments})"})
    return sbml(species("A", 1), parameter("x", 0), draw, sets)


@pytest.mark.parametrize(
    ("address", "definition", "arguments", "expected"),
    [
        (WIKI + "Binomial_distribution", "p, n, p * n", "0.3, 10", "binomial(10, 0.3)"),
        (WIKI + "Binomial_distribution", "nTrials, prob, NaN", "10, 0.3", "binomial(10, 0.3)"),
        (WIKI + "Normal_distribution", "m, s, m", "4, 1", "normal(4, 1)"),
        (WIKI + "Normal_distribution", "a, b, b", "1, 4", "normal(4, 1)"),
        (UNCERTML + "normal", "mean, variance, mean", "4, 9", "normal(4, sqrt(9))"),
        (
            WIKI + "Truncated_normal_distribution",
            "m, s, a, b, m",
            "4, 1, 3, 6",
            "normal(4, 1, 3, 6)",
        ),
        (WIKI + "Uniform_distribution_(continuous)", "a, b, (a + b) / 2", "1, 2", "uniform(1, 2)"),
        (WIKI + "Log-normal_distribution", "z, s, exp(z + s^2 / 2)", "1, 2", "lognormal(1, 2)"),
        (WIKI + "Chi-squared_distribution", "nu, nu", "3", "chisquare(3)"),
        (WIKI + "Exponential_distribution", "l, 1 / l", "5", "exponential(5)"),
        (WIKI + "Exponential_distribution", "mu, mu", "5", "exponential(1 / 5)"),
        (WIKI + "Gamma_distribution", "a, b, a * b", "2, 5", "gamma(2, 5)"),
        (WIKI + "Gamma_distribution", "a, b, a / b", "2, 5", "gamma(2, 1 / 5)"),
        (WIKI + "Gamma_distribution", "scale, shape, shape * scale", "5, 2", "gamma(2, 5)"),
        (WIKI + "Laplace_distribution", "a, 0", "2", "laplace(2)"),
    ],
)
def test_annotated_function_is_a_draw(load, address, definition, arguments, expected):
    assert load(drawing(address, definition, arguments)).events[0].set == {"x": expected}


@pytest.mark.parametrize(("address", "expected"), [("", "normal"), (UNCERTML + "gamma", "gamma")])
def test_function_s_name_counts_only_without_a_definition(load, address, expected):
    model = load(drawing(address, "a, b, NaN", "5, 1", name="RNORMAL"))
    assert model.events[0].set == {"x": f"{expected}(5, 1)"}


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("", "'draw' stands for a random draw"),
        (WIKI + "Negative_binomial_distribution", "'Negative_binomial_distribution', is unknown"),
        (WIKI + "Discrete_uniform_distribution", "is unknown"),
        (WIKI + "Binomial_distribution", "Name them n and p"),
        (WIKI + "Poisson_distribution", "can't take 2"),
    ],
)
def test_draw_that_is_unknown_or_ambiguous_is_refused(load, address, message):
    with pytest.raises(jl.ModelError, match=message):
        load(drawing(address, "a, b, a * b", "5, 1"))


def with_annotation(annotation):
    return sbml(species("A", 1), annotated(reaction("A ->", "A"), annotation))


@pytest.mark.parametrize(
    ("annotation", "name"),
    [
        ("<DelayType> type=fixed reactants= products=M delay=lag</DelayType>", "DelayType"),
        ("<BioscrapeRule>rule_frequency=start</BioscrapeRule>", "BioscrapeRule"),
        ('<tool:reaction xmlns:tool="urn:tool" tool:delay="3"/>', "tool:delay"),
        ('<array:array xmlns:array="urn:tool" array:size="3"/>', "array:array"),
        ('<ibiosim:ibiosim ibiosim:type="Symmetric Division"/>', "ibiosim:type"),
    ],
)
def test_dynamics_in_another_tool_s_annotation_are_refused(load, annotation, name):
    with pytest.raises(jl.ModelError, match=rf"annotation '{name}' at line \d"):
        load(with_annotation(annotation))


@pytest.mark.parametrize(
    "annotation",
    [
        "<PropensityType> type=massaction k=k</PropensityType><DelayType> type=none</DelayType>",
        "<BioscrapeRule>rule_frequency=repeated</BioscrapeRule>",
        '<tool delay="0">This step stands for a delay.</tool>',
    ],
)
def test_annotation_that_changes_nothing_is_passed_over(load, annotation):
    assert len(load(with_annotation(annotation), strict=True).reactions) == 1
