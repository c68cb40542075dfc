import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm

from jaxleap.errors import ModelError
from jaxleap.model.expressions.draws import is_draw
from jaxleap.model.expressions.interval import bounds
from jaxleap.model.expressions.operations import OPERATIONS

pytestmark = pytest.mark.newest  # A new JAX brings new primitives.

KNOTS = np.array([-3.0, -1.0, 0.5, 0.501, 0.502, 4.0])
HEIGHTS = np.array([1.0, -2.0, 0.0, 50.0, 0.0, 3.0])
MATRIX = np.sin(np.arange(18.0)).reshape(6, 3)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def quick_jit(f):
    """Compiling takes far longer than running here, so don't optimise."""
    options = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(f, compiler_options=options)


def index(t):
    return jnp.floor(t).astype(int)


def operation(name):
    arity, apply = OPERATIONS[name]
    return lambda t: apply(jnp, *[t / 2, 1.3 - t, t * t][: arity or 2])


def network(t):
    shapes = eqx.filter_eval_shape(eqx.nn.MLP, "scalar", 2, 4, 2, key=jax.random.key(0))
    random = np.random.default_rng(0)
    return jax.tree.map(lambda a: a if callable(a) else random.normal(size=a.shape), shapes)(t)


def recurrence(t):
    def step(carry, height):
        count, a, b = carry
        return (count + 1, b, jnp.sin(a + t) * height), a + (count & 1)

    return lax.scan(step, (0, 0.0, 1.0), MATRIX[:, 0])[1]


@jax.custom_vjp
def cube(t):
    return t**3


cube.defvjp(lambda t: (t**3, t), lambda t, g: (3 * t**2 * g,))


@jax.jit
def trunc(t):
    """Not the increasing function of JAX's that has this name."""
    return jnp.cos(t)


def structural(t):
    x = jnp.concatenate([t * HEIGHTS, jnp.stack([t, -t])]).at[1].set(t * t).at[2].add(t)
    first, second = jnp.split(jnp.pad(x, 1)[::-1], 2)
    return [jnp.cumsum(first)[3], second.max(), x.reshape(2, 4).T.sum(1).min(), x[:3].prod()]


# Functions share an entry, and so a compilation, to keep the tests quick.
GENERAL = {
    "operations": lambda t: [
        operation(name)(t)
        for name in OPERATIONS
        if name not in ("gamma", "factorial", "sum", "rateOf") and not is_draw(name)
    ],
    "powers": lambda t: [t**2, t**3, t**-1, t**-2, t**3.0, t**-2.0, t**0.5, 2**t, lax.rsqrt(t)],
    "angles": lambda t: [
        jnp.arctan(t),
        jnp.arctan2(t, -1),
        jnp.arctan2(1, t),
        jnp.arctan2(t, t - 1),
    ],
    "remainders": lambda t: [t % 2, t % -1.5, jnp.fmod(t, 2), 7 % t, jnp.fmod(7, t), 7 // t],
    "activations": lambda t: [
        f(t) for f in (jax.nn.sigmoid, jax.nn.relu, jax.nn.softplus, jax.nn.gelu, jax.nn.elu)
    ],
    "special": lambda t: [
        jnp.polyval(HEIGHTS, t),
        jnp.polyval(HEIGHTS * t, t),
        jnp.sinc(t),
        jnp.log2(t),
        norm.cdf(t),
        norm.logcdf(t),
        norm.ppf(0.5 + t / 13),
    ],
    "interp": lambda t: [
        jnp.interp(t, KNOTS, HEIGHTS),
        jnp.interp(t, KNOTS, HEIGHTS, left=9.0, right=-9.0),
        jnp.interp(t, KNOTS, HEIGHTS, left="extrapolate"),
        jnp.interp(t, KNOTS, HEIGHTS, period=2.7),
        jnp.interp(t, KNOTS, HEIGHTS * t),
    ],
    "control": lambda t: [
        lax.cond(t > 1, jnp.sqrt, jnp.cos, t),
        lax.switch(index(t), [jnp.sin, jnp.exp, jnp.negative], t),
        lax.fori_loop(0, 3, lambda i, x: x * t + i, 1.0),
        jax.checkpoint(jnp.sin)(t) + cube(t) + jnp.clip(t, -1, 2),
        trunc(t),
    ],
    "nan": lambda t: [
        jnp.where(jnp.sqrt(t) >= 0, 1.0, 7.0),
        jnp.where(jnp.isnan(jnp.log(t)), 7.0, 1.0),
        jnp.where(t > 0, jnp.log(t), 0.0),
    ],
    "overflow": lambda t: [(t * 20).astype(jnp.int8) * 3, index(t).astype(jnp.uint8)],
    "structural": structural,
    "dot": lambda t: jnp.einsum("ij,ik->jk", MATRIX * t, jnp.cos(MATRIX + t)),
    "scan": recurrence,
    "network": network,
}
STEPS = {
    "tables": lambda t: [
        jnp.asarray(HEIGHTS)[index(t)],
        jnp.asarray(HEIGHTS)[index(t) % 6],
        jnp.asarray(HEIGHTS)[jnp.searchsorted(np.arange(-2.0, 3.0), t)],
        jnp.take(HEIGHTS, index(t), fill_value=-7.0),
        jnp.asarray(MATRIX)[index(t), index(t) // 2],
    ],
    "rows": lambda t: jnp.asarray(MATRIX)[index(t) + np.arange(2)] @ MATRIX.T,
    "steps": lambda t: [t // 2, jnp.trunc(t), (-1.0) ** jnp.floor(t), jnp.where(t % 2 < 1, 3, 0.1)],
}


def compiled(function):
    def f(t):
        return jnp.asarray(function(t), t.dtype).ravel()

    both = quick_jit(jax.vmap(lambda a, b: bounds(f, a, b)))
    return quick_jit(jax.vmap(jax.vmap(f))), lambda a, b: map(np.asarray, both(a, b))


@pytest.mark.parametrize("name", GENERAL | STEPS)
def test_bounds_contain_the_function_and_tighten(name):
    sample, bound = compiled((GENERAL | STEPS)[name])
    random = np.random.default_rng(0)
    start, width = random.uniform(-6, 6, 300), 10 ** random.uniform(-3, 1, 300)
    # Whole numbers put jumps and poles on the very ends of windows.
    edges, ends = (np.concatenate([np.round(a[:60]), a[60:]]) for a in (start, start + width))
    values = np.asarray(sample(np.linspace(edges, ends, 201, axis=1)))
    lower, upper = bound(edges, ends)
    assert not np.isnan([lower, upper]).any()
    slack = 1e-9 * (1 + np.abs(np.nan_to_num(values, posinf=0, neginf=0)))
    assert not (values + slack < lower[:, None]).any()
    assert not (values - slack > upper[:, None]).any()

    values = np.asarray(sample(np.tile(start[:, None], 201)))[:, 0]
    defined = np.isfinite(values)
    if name != "overflow":
        for side in bound(start, start + 1e-11):
            # A comparison with a NaN stays undecided.
            kept = defined & (start[:, None] > 0) if name == "nan" else defined
            np.testing.assert_allclose(side[kept], values[kept], rtol=1e-4, atol=1e-5)
    if name in STEPS:
        lower, upper = bound(np.floor(start) + 0.01, np.floor(start) + 0.99)
        np.testing.assert_array_equal(lower, upper)


@pytest.mark.parametrize(
    ("f", "start", "end", "expected"),
    [
        (lambda t: 1 / t, -1, 1, (-np.inf, np.inf)),
        (jnp.tan, 1, 2, (-np.inf, np.inf)),
        (lambda t: 0 * (1 / t), -1, 1, (0, 0)),
        (lambda t: jnp.array([0.0, 1.0]) @ jnp.stack([1 / t, t]), -1, 1, (-1, 1)),
        (jnp.sqrt, -1, 4, (0, 2)),
        (jnp.log, -1, 1, (-np.inf, 0)),
        (jnp.sqrt, -4, -1, (-np.inf, np.inf)),
        (lambda t: jnp.where(t > 0, jnp.nan, 2.0), -2, -1, (2, 2)),
        (lambda t: jnp.interp(t, KNOTS, HEIGHTS), 0.5, 3, (0, 50)),
        (lambda t: jnp.asarray(HEIGHTS)[index(t)], 0.5, 2.5, (-2, 1)),
        (lambda t: jax.scipy.special.gammaln(1.0) + t, 0, 1, (0, 1)),
        (lambda t: 3.0, 0, 1, (3, 3)),
    ],
)
def test_known_bounds(f, start, end, expected):
    np.testing.assert_allclose(quick_jit(lambda: bounds(f, start, end))(), expected, atol=1e-12)


@pytest.mark.parametrize("x64", [False, True])
def test_closes_over_tracers_and_keeps_single_precision(x64):
    def bound(rate):
        def f(t):
            return rate * jnp.interp(t, jnp.arange(2, dtype=t.dtype), jnp.stack([rate, 2 * rate]))

        return bounds(lambda t: f(t) * jnp.cos(t % 2) ** 2, jnp.float32(0), jnp.float32(1))

    with jax.enable_x64(x64):
        lower, upper = quick_jit(jax.vmap(bound))(np.array([1, 2], np.float32))
    assert lower.dtype == upper.dtype == np.float32
    np.testing.assert_allclose(upper, [2, 8])


@pytest.mark.parametrize(
    ("f", "primitive"),
    [
        (lax.lgamma, "lgamma"),
        (lambda t: lax.while_loop(lambda x: x < 9, lambda x: x + 1, t), "while"),
        (lambda t: index(t) & 2, "and"),
        (lambda t: jnp.zeros(3).at[index(t)].set(1.0), "scatter"),
        (lambda t: jnp.abs(jnp.exp(1j * t)), "complex"),
    ],
)
def test_refuses_what_it_cannot_bound(f, primitive):
    with pytest.raises(ModelError, match=rf"{primitive}.*jnp\.interp"):
        bounds(f, 0.0, 1.0)
