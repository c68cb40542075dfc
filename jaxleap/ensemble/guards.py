"""Errors that stay loud under JAX's transformations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxleap.ensemble.request import Request
from jaxleap.errors import SimulationError
from jaxleap.model.values import is_traced
from jaxleap.results import failure
from jaxleap.trajectory.status import Status

Tree = TypeVar("Tree")


def raise_on_code(result: Tree, codes: Array | np.ndarray, messages: Sequence[str]) -> Tree:
    """`result` if all `codes` are 0. Otherwise an error, with the first message for code 1 and so
    on. Under a trace, it comes when any part of `result` is computed."""
    worst = codes.max().astype("int32")
    if is_traced(worst):
        return eqx.branched_error_if(result, worst > 0, jnp.maximum(worst - 1, 0), messages)
    if worst:
        raise SimulationError(messages[int(worst) - 1])
    return result


def raise_on_failure(result: Tree, status: Array | np.ndarray, subject: str, hint: str) -> Tree:
    messages = [f"{subject} failed, because {failure.cause(s)} {hint}" for s in list(Status)[1:]]
    return raise_on_code(result, status, messages)


def refusing_derivatives(request: Request, message: str) -> Request:
    """The same request, but differentiating in any of its values raises.

    It must come before any arithmetic on them: rounding a count turns its derivative into a zero
    that JAX would report without a word.
    """
    inputs = {name: getattr(request, name) for name in ("model", "ts", "t0", "method", "values")}
    return replace(request, **without_derivatives(inputs, message))


def without_derivatives(tree: Tree, message: str) -> Tree:
    """The same pytree, but differentiating in any of its arrays raises."""

    def refuse(*_: object) -> NoReturn:
        raise SimulationError(message)

    identity = jax.custom_jvp(lambda values: values)
    identity.defjvp(refuse)
    real, rest = eqx.partition(tree, lambda a: is_traced(a) and eqx.is_inexact_array(a))
    # Copied, since under `jit` a `custom_jvp` fails on a NumPy array that is mapped by `vmap`.
    return eqx.combine(identity(jax.tree.map(jnp.copy, real)), rest)
