"""The kernel's own elementary and special functions, against NumPy and SciPy."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from tests.support.kernels import by_kernel

RANDOM = np.random.default_rng(0)
EDGES = np.array([0, 5e-324, 1e-310, 0.5, 1, 2, 3, 709.7, 710.4, 745, 1e300, np.inf, np.nan])
EDGES = np.concatenate([EDGES, -EDGES])
SIGNS = RANDOM.choice([-1, 1], 4000)
NUMBERS = np.concatenate(
    [
        EDGES,
        RANDOM.uniform(-1, 1, 4000),
        RANDOM.uniform(-30, 30, 4000),
        SIGNS * 10 ** RANDOM.uniform(-20, 3, 4000),
        SIGNS * 10 ** RANDOM.uniform(-300, 300, 4000),
        1 + SIGNS * 10 ** RANDOM.uniform(-16, -1, 4000),
    ]
)


def results(function, *columns):
    with jax.enable_x64(True):
        scalar, vector = (
            by_kernel(lambda _, row: function(*row), (), columns, lanes=lanes)
            for lanes in (1, None)
        )
    np.testing.assert_array_equal(scalar, vector)
    return vector


def assert_within_ulps(found, reference, ulps, *columns, absolute=0):
    with np.errstate(all="ignore"):
        wanted = reference(*columns)
        is_finite = np.isfinite(wanted)
        np.testing.assert_array_equal(found[~is_finite], wanted[~is_finite])
        errors = (abs(found - wanted) / np.spacing(abs(wanted) + absolute))[is_finite]
    assert errors.max() <= ulps, [column[is_finite][errors.argmax()] for column in columns]


# The ulps allow for the reference's own error.
@pytest.mark.parametrize(
    ("function", "reference", "ulps"),
    [
        (lax.exp, np.exp, 1),
        (lax.exp2, np.exp2, 1),
        (lax.expm1, np.expm1, 2),
        (lax.log, np.log, 1),
        (lax.log1p, np.log1p, 1),
        (jnp.log2, np.log2, 2),
        (lax.cbrt, np.cbrt, 3),
        (lax.asin, np.arcsin, 3),
        (lax.acos, np.arccos, 3),
        (lax.atan, np.arctan, 2),
        (lax.sinh, np.sinh, 3),
        (lax.cosh, np.cosh, 2),
        (lax.tanh, np.tanh, 3),
        (lax.asinh, np.arcsinh, 3),
        (lax.acosh, np.arccosh, 3),
        (lax.atanh, np.arctanh, 3),
        (lax.logistic, special.expit, 3),
        (lax.rsqrt, lambda x: 1 / np.sqrt(x), 0),
        (lax.erf, special.erf, 12),
        (lax.erfc, np.vectorize(math.erfc), 30),
        (lax.erf_inv, special.erfinv, 16),
    ],
    ids=lambda value: getattr(value, "__name__", None),
)
def test_functions_of_one_number(function, reference, ulps):
    assert_within_ulps(results(function, NUMBERS), reference, ulps, NUMBERS)


@pytest.mark.parametrize(("name", "ulps"), [("sin", 2), ("cos", 2), ("tan", 4)])
def test_angles(name, ulps):
    x = np.concatenate([NUMBERS[~(abs(NUMBERS) > 1e15)], np.arange(1000) * np.pi / 2, [np.inf]])
    assert_within_ulps(results(getattr(lax, name), x), getattr(np, name), ulps, x)


@pytest.mark.parametrize(
    ("function", "reference"), [(lax.lgamma, special.gammaln), (lax.digamma, special.digamma)]
)
def test_the_gamma_function(function, reference):
    x = np.concatenate(
        [NUMBERS[NUMBERS > 1e-300], RANDOM.uniform(0.1, 0.9, 50) - np.arange(50), [np.nan]]
    )
    assert_within_ulps(results(function, x), reference, 16, x, absolute=10)


@pytest.mark.parametrize(
    ("function", "reference", "ulps"), [(lax.pow, np.power, 1), (lax.atan2, np.arctan2, 2)]
)
def test_functions_of_two_numbers(function, reference, ulps):
    edges = np.array(list(itertools.product(EDGES, repeat=2))).T
    x = RANDOM.uniform(0, 3, 4000)
    near_overflow = x, RANDOM.uniform(-700, 700, 4000) / np.log(x)
    x, y = np.concatenate([edges, near_overflow, [NUMBERS, RANDOM.permutation(NUMBERS)]], axis=1)
    assert_within_ulps(results(function, x, y), reference, ulps, x, y)


def test_a_power_that_is_a_whole_number_is_exact():
    cases = [(x, y) for x in range(-40, 200) for y in range(54) if abs(x**y) <= 2**53]
    cases = [(x, y, x**y) for x, y in cases] + [(x * x, 0.5, x) for x in range(2000)]
    x, y, wanted = np.array(cases, float).T
    np.testing.assert_array_equal(results(lax.pow, x, y), wanted)


def test_incomplete_gamma_and_beta_functions():
    a, b = 10 ** RANDOM.uniform(-2, 4, (2, 2000))
    x = abs(a + 4 * np.sqrt(a) * RANDOM.normal(size=2000))
    x[:3] = 0, np.inf, np.nan
    for function, reference in (lax.igamma, special.gammainc), (lax.igammac, special.gammaincc):
        np.testing.assert_allclose(results(function, a, x), reference(a, x), 1e-11, 1e-300)
    share = RANDOM.beta(a + 1, b + 1)
    share[:4] = 0, 1, 2, np.nan
    wanted = special.betainc(a, b, share)
    np.testing.assert_allclose(results(lax.betainc, a, b, share), wanted, 1e-9, 1e-300)


def test_float32_is_rounded_from_float64():
    x = RANDOM.uniform(0, 50, 1000).astype(np.float32)
    found = results(lambda x: jnp.stack([lax.exp(x), lax.log(x), x**0.3]), x)
    wanted = [np.exp(x.astype(float)), np.log(x.astype(float)), x ** np.float64(np.float32(0.3))]
    np.testing.assert_array_equal(found.T, np.array(wanted, np.float32), strict=True)
