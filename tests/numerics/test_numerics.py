import jax
import jax.numpy as jnp
import numpy as np

from jaxleap.numerics.functions import log, one_minus_exp
from jaxleap.numerics.jaxprs import flatten

TABLE = np.arange(140.0, dtype=np.float32).reshape(70, 2)


def test_equal_operations_are_made_once():
    def twice(v):
        return jnp.sin(v * TABLE.copy()[:, 0]) + jax.jit(jnp.sin)(v * TABLE.copy()[:, 0])

    graph = flatten(jax.make_jaxpr(twice)(TABLE[:, 1]))
    assert [operation.name for operation in graph.operations] == ["mul", "sin", "add"]


def test_the_fast_logarithm_and_exponential_are_accurate():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 5000), 1 + np.linspace(-0.5, 0.5, 1000) ** 9])
    with jax.enable_x64(True):
        np.testing.assert_allclose(log(jnp.asarray(x)), np.log(x), rtol=2e-15)
        np.testing.assert_allclose(one_minus_exp(jnp.asarray(x)), -np.expm1(-x), rtol=1e-14)
