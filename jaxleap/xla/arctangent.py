"""Keeping clear of XLA's CPU arctangent, which jaxlib 0.10.2 gets wrong in wide vectors
(jax-ml/jax issue 39352). `atan2` is right, unless XLA can see that its second argument is 1."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array


def without_atan(traced: Any) -> Any:
    """An open or a closed jaxpr, with every arctangent in it replaced by a sound one."""
    inner = getattr(traced, "jaxpr", traced)
    equations = [_mended(equation) for equation in inner.eqns]
    if all(new is old for new, old in zip(equations, inner.eqns, strict=True)):
        return traced
    mended = inner.replace(eqns=equations)
    return mended if inner is traced else traced.replace(jaxpr=mended)


def _mended(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name in ("atan", "atan2"):
        types: list[Any] = [operand.aval for operand in equation.invars]
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in types]
        with equation.ctx.manager:
            (call,) = jax.make_jaxpr(_arctangent)(*shapes).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    params = {name: _within(value) for name, value in equation.params.items()}
    unchanged = all(params[name] is value for name, value in equation.params.items())
    return equation if unchanged else equation.replace(params=params)


def _within(param: Any) -> Any:
    """A loop's body, or a conditional's branches."""
    if hasattr(param, "eqns"):
        return without_atan(param)
    if type(param) is tuple and any(hasattr(each, "eqns") for each in param):
        mended = tuple(map(_within, param))
        return param if all(a is b for a, b in zip(mended, param, strict=True)) else mended
    return param


@jax.jit
def _arctangent(y: Array, x: Any = 1) -> Array:
    return lax.atan2(*jnp.broadcast_arrays(y, jnp.where(y != y, y, x)))
