"""The leap conditions and g_i against the paper's formulas, and the methods' own arguments."""

import jax
import numpy as np
import pytest

import jaxleap as jl
from jaxleap.methods import leap_conditions
from jaxleap.methods.sensitivity import Sensitivity
from jaxleap.model.dynamics.kinetics import Kinetics
from tests.support.models import dimer, network


def at(model, function, x, *arguments):
    """`function(sensitivity, *arguments)` at counts `x`."""

    def evaluate(values, x, *arguments):
        kinetics = Kinetics(model._network, values, values, ()).with_values(values)
        now = jl.Now(x, x[0] * 0, 1.0, 1.0, kinetics, None, 0, 1.0, 1.0)
        return function(Sensitivity(now), *arguments)

    values = [*model.params.values(), *model._rates]
    with jax.enable_x64(True):
        return np.asarray(jax.jit(evaluate)(*(np.array(a, float) for a in (values, x, *arguments))))


def with_law(law):
    return jl.Model([jl.Reaction("0 -> A", propensity=law)], {"A": 0, "B": 0})


def order(sensitivity):
    return sensitivity.order


ALL_ORDERS = network(
    dict.fromkeys(["A -> 0", "B + C -> 0", "2 C -> 0", "D + 2 E -> 0", "3 F -> 0", "4 G -> H"], 1),
    {},
)


def test_g_is_that_of_the_appendix_and_goes_beyond_third_order():
    x = 7
    expected = [1, 2, 2 + 1 / (x - 1), 3, 1.5 * (2 + 1 / (x - 1)), 3 + 1 / (x - 1) + 2 / (x - 2)]
    expected += [4 + 1 / (x - 1) + 2 / (x - 2) + 3 / (x - 3), 0]
    np.testing.assert_allclose(at(ALL_ORDERS, order, [x] * 8), expected)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_g_is_finite_where_the_appendix_divides_by_zero(count):
    found = at(ALL_ORDERS, order, [count] * 8)[:-1]
    assert (np.isfinite(found) & (found >= 1)).all()


def test_g_of_another_law_is_its_total_elasticity():
    np.testing.assert_allclose(at(with_law("A^3 / B"), order, [1e6, 1e6]), [4, 4], rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "least_eps"),
    [([-1, 1, 0], 0), ([-30, 0, 0], 0.03 * (2 + 1 / 999)), ([0, 5, 0], 0.5), ([0, 0, 10**6], 0)],
)
def test_condition_on_species(change, least_eps):
    found = at(dimer(), leap_conditions.change_in_species, [1000, 10, 0], change)
    np.testing.assert_allclose(found, least_eps)


@pytest.mark.parametrize(
    ("change", "least_eps"),
    [([0, 1, 0], 0), ([-30, 0, 0], 1 - 970 * 969 / (1000 * 999)), ([0, 5, 0], 0.5)],
)
def test_condition_on_propensities(change, least_eps):
    found = at(dimer(), leap_conditions.change_in_propensities, [1000, 10, 0], change)
    np.testing.assert_allclose(found, least_eps)


@pytest.mark.parametrize("law", ["5 * (A > 1000)", "max(A - 1000, 0) * (B - 1) * B"])
def test_a_law_that_leaves_zero_breaks_the_condition(law):
    assert at(with_law(law), leap_conditions.change_in_rate_laws, [995, 2], [10, 0]) == np.inf


def test_caos_tau():
    def tau(sensitivity):
        return leap_conditions.cao_tau(sensitivity, sensitivity.now.rates, 0.03)

    balanced = network({"0 -> X": 1e4, "X -> 0": 10}, {})
    np.testing.assert_allclose(at(balanced, tau, [1000]), 30**2 / 2e4)
    np.testing.assert_allclose(at(balanced, tau, [10_000]), 300 / 9e4)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (jl.AutoLeap, "eps", 0),
        (jl.AutoLeap, "eps", "0.1"),
        (jl.AutoLeap, "capacity", 1),
        (jl.PostLeap, "eps", np.nan),
        (jl.PostLeap, "p", 1),
        (jl.PostLeap, "condition", "specie"),
        (jl.PostLeap, "capacity", 0),
        (jl.PreLeap, "critical", 2.5),
        (jl.BinomialLeap, "exact_steps", 0),
        (jl.BinomialLeap, "exact_below", -1),
    ],
)
def test_a_bad_setting_is_named(kind, name, value):
    with pytest.raises(jl.ModelError, match=f"`{name}`"):
        kind(**{name: value})
