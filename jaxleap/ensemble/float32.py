"""Refusing float32 for a model whose propensities leave its range, as molar units often do."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxleap.ensemble.jobs import make_job
from jaxleap.ensemble.request import Request
from jaxleap.errors import ModelError
from jaxleap.model.kinetics import Kinetics
from jaxleap.model.values import is_traced

_LEAST_COUNTS = (0, 1, 100)
_SHARE, _FIRINGS = 0.01, 1e-3  # An error matters if it exceeds both, the latter over the run.

_propensities = jax.jit(jax.vmap(Kinetics.propensities, (None, 0, None)))


def check_float32(request: Request) -> None:
    """It sees only the first trajectory's start, and that with scarce species made up a little."""
    inputs = (request.model, request.ts, request.t0, request.values, request.method)
    if request.dtype != np.float32 or is_traced(inputs):
        return
    narrow, wide = (_first_rates(request, np.dtype(name)) for name in ("float32", "float64"))
    with np.errstate(invalid="ignore"):
        error = abs(narrow - wide)
        wrong = (error > _SHARE * wide) & (error * (request.ts[-1] - request.t0) > _FIRINGS)
    if wrong.any():
        state, k = np.argwhere(wrong)[0]
        raise ModelError(
            f"The propensity of {request.model._network.channels[k].equation!r} is "
            f"{wide[state, k]:.3g}, but float32 makes it {narrow[state, k]:.3g}: part of it is "
            "too large or too small. Use dtype='float64', or rescale its terms."
        )


def _first_rates(request: Request, dtype: np.dtype) -> Float[np.ndarray, "states reactions"]:
    concrete = replace(request, dtype=dtype, key=np.zeros(2, np.uint32))
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        job = make_job(concrete, np.arange(1), 1, np)
        first = eqx.combine(job.shared, jax.tree.map(lambda a: a[0], job.each))
        states = np.stack([np.maximum(first.initial, least) for least in _LEAST_COUNTS])
        return np.asarray(_propensities(first.setting.kinetics, states, first.setting.t0), float)
