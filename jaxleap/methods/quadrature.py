"""Integrating rates that vary in time over a leap.

Implicit leaps use Gauss's two-point rule. Explicit ones use Simpson's, whose error is similar.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleap.methods.now import Now
from jaxleap.model.dynamics.kinetics import Scalar

Values = Float[Array, " laws"]

# Distances from the middle of a leap, in units of its length.
_TWO_POINTS, _THREE_POINTS = 12**-0.5, 0.15**0.5


def course_in_time(
    now: Now, laws: Callable[[Scalar], Values], tau: Scalar
) -> tuple[Values, Values]:
    """How far the mean of `laws` over the next `tau` exceeds their value midway, and how much they
    rise from its start to its end."""
    early, middle, late = _samples(now, laws, tau, [-_TWO_POINTS, 0, _TWO_POINTS])
    return (early + late) / 2 - middle, (late - early) * (0.5 / _TWO_POINTS)


def error_and_range(
    now: Now, laws: Callable[[Scalar], Values], tau: Scalar
) -> tuple[Values, Values]:
    """How far that mean may be off, by a comparison with the three-point rule, and the range of the
    values that the two rules saw."""
    offsets = [-_THREE_POINTS, -_TWO_POINTS, 0, _TWO_POINTS, _THREE_POINTS]
    first, early, middle, late, last = samples = _samples(now, laws, tau, offsets)
    error = abs((early + late) / 2 - (5 * (first + last) + 8 * middle) / 18)
    return error, jnp.ptp(jnp.stack(samples), axis=0)


def _samples(
    now: Now, laws: Callable[[Scalar], Values], tau: Scalar, offsets: list[float]
) -> list[Values]:
    times = now.time_after(tau * (0.5 + np.array(offsets, tau.dtype)))
    values = jax.vmap(laws, -1, -1)(times)
    return [values[:, i] for i in range(len(offsets))]
