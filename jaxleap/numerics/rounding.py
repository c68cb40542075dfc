"""Arithmetic that gives what NumPy does, in every kernel.

XLA turns `x / c` into `x * (1 / c)`, regroups constants, and fuses a multiplication with an
addition where it can. Each changes the last bit, which decides a threshold or a floor.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, Float

from jaxleap.numerics.jaxprs import dtype_of, equations, rewrite

Reals = Float[Array, "*shape"]


@jax.jit
def opaque(value: Reals, anchor: Reals) -> Reals:
    """`value`, or NaN where `anchor` is. The compiler can't see through it."""
    return jnp.where(anchor != anchor, jnp.nan, value)


def rounded(value: Reals) -> Reals:
    """`value`, rounded before anything reads it."""
    return opaque(value, value)


def divide(numerator: Reals, denominator: Reals) -> Reals:
    """A true division, even where trajectories share the denominator."""
    return numerator / opaque(denominator, numerator)


def whole_logarithm(logarithm: Reals, base: float, x: Reals) -> Reals:
    """`logarithm`, made exact where `x` is a power of `base`. XLA gives log10(1000) as 2.99..."""
    nearest = jnp.round(logarithm)
    return jnp.where(jnp.power(opaque(jnp.full_like(x, base), x), nearest) == x, nearest, logarithm)


def with_exact_rounding(program: ClosedJaxpr) -> ClosedJaxpr:
    """A user's function, with its arithmetic rounded step by step if it has any jump or
    difference for that to decide."""
    if not any(equation.primitive.name in _SHARP for equation in equations(program)):
        return program

    def replacement(equation: JaxprEqn) -> Callable[..., Array] | None:
        is_real = equation.primitive.name in _EXACT and dtype_of(equation.outvars[0]).kind == "f"
        return _EXACT[equation.primitive.name] if is_real else None

    return rewrite(program, replacement)


def with_sound_arctangents(program: ClosedJaxpr) -> ClosedJaxpr:
    """jaxlib 0.10.2 gets the CPU's arctangent wrong in wide vectors (jax-ml/jax issue 39352).
    `atan2` is right, unless XLA can see that its second argument is 1."""
    return rewrite(program, lambda e: arctangent if e.primitive.name in _ARCTANGENTS else None)


def arctangent(y: Reals, x: Reals | int = 1) -> Reals:
    return lax.atan2(*jnp.broadcast_arrays(y, opaque(jnp.asarray(x, y.dtype), y)))


_ARCTANGENTS = ("atan", "atan2")
_SHARP = {"lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil", "round", "rem", "sign", "sub"}
_EXACT: dict[str, Callable[..., Array]] = {
    "add": lambda a, b: rounded(a + b),
    "sub": lambda a, b: rounded(a - b),
    "mul": lambda a, b: rounded(a * b),
    "div": lambda a, b: rounded(divide(a, b)),
}
