"""How a linear system responds over one step, by the (1, 2) Padé approximant of the exponential.

It is of third order and L-stable: a mode far faster than the step comes to rest within it. With
Z = tau J and Q = 1 - 2 Z / 3 + Z^2 / 6, every function here is a combination of 1 / Q and Z / Q,
which are the parts of one complex inverse. Inverting Q itself would square its condition number.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxleap.model.dynamics.kinetics import Scalar
from jaxleap.numerics.arrays import rows_of, with_rows
from jaxleap.numerics.functions import log

Matrix = Float[Array, "n n"]
Vector = Float[Array, " n"]

_ROOT = complex(1 / 3, 2**0.5 / 6)  # Q = (1 - root Z) (1 - conjugate(root) Z).
_FILTER_DEGREE = 12


class Response(NamedTuple):
    """What a push that is spread evenly over the step does to the state."""

    at_end: Matrix  # phi_1(Z)
    on_average: Matrix  # phi_2(Z)
    at_once: Matrix  # The part of `at_end` that fast modes reach as soon as the push begins.

    def closely_on_average(self, push: Vector) -> Vector:
        """`on_average @ push`, with the term Z^2 (1 - 2 Z / 3) / (72 Q^3) that it lacks. Without
        that, steps would damp a slow oscillation a little, which adds up over many periods."""
        lacking = times(self.at_once, times(self.at_once, push)) / 2
        return times(self.on_average, push) + times(self.at_end + 3 * self.at_once, lacking)

    @property
    def over_q(self) -> Matrix:
        return self.at_end - self.at_once

    @property
    def to_rise(self) -> Matrix:
        """`on_average` for a push whose rate rises steadily through 0: phi_3(Z) - phi_2(Z) / 2."""
        return self.over_q * (-1 / 12)


def respond(z: Matrix) -> Response:
    real, imaginary = _complex_inverse(
        np.eye(len(z), dtype=z.dtype) - _ROOT.real * z, -_ROOT.imag * z
    )
    z_over_q = imaginary * (1 / _ROOT.imag)
    over_q = real + _ROOT.real * z_over_q
    at_once = z_over_q * (-1 / 6)  # It is 2 phi_2 - phi_1.
    return Response(over_q + at_once, over_q * 0.5 + at_once, at_once)


def outgrows(response: Response) -> Bool[Array, " n"]:
    """The entries that belong mostly to a mode which grows more than about sixfold in the step.

    The approximant damps such a mode as if it decayed, but turns the other way in the complex
    plane: its inverse's diagonal then has an angle of over 45 degrees.
    """
    at_end, at_once = diagonal_of(response.at_end), diagonal_of(response.at_once)
    z_over_q = -6 * at_once
    return (z_over_q > 0) & (at_end - at_once < (_ROOT.real + _ROOT.imag) * z_over_q)


def times(matrix: Matrix, vector: Vector) -> Vector:
    """`matrix @ vector`, for which XLA might call a library that rounds by the batch's size."""
    return (matrix * vector).sum(axis=1)


def product(left: Matrix, right: Matrix) -> Matrix:
    """`left @ right`, a row at a time."""
    return lax.map(lambda row: times(right.T, row), left)


def diagonal_of(matrix: Matrix) -> Vector:
    return rows_of(matrix.ravel(), np.arange(len(matrix)) * (len(matrix) + 1))


def inverse(matrix: Matrix) -> tuple[Matrix, Bool[Array, ""]]:
    """With whether the determinant is negative. It is Gauss-Jordan elimination with no pivoting,
    which would differ between trajectories. A poor pivot fails the step, and a shorter step's
    matrix is nearer the identity."""

    def eliminate(k: Array, so_far: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        row, column, rest = _split_at_pivot(so_far[0], k, 1)
        pivot = rows_of(column, k)
        row /= pivot
        return with_rows(rest - column[:, None] * row, k, row), so_far[1] ^ (pivot < 0)

    return lax.fori_loop(np.int32(0), np.int32(len(matrix)), eliminate, (matrix, np.False_))


def _complex_inverse(real: Matrix, imaginary: Matrix) -> tuple[Matrix, Matrix]:
    """Gauss-Jordan elimination. Chemistry's matrices are dominated by their diagonals, so it has no
    pivoting, which would differ between trajectories."""

    def eliminate(k: Array, parts: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        real_row, u, real_rest = _split_at_pivot(parts[0], k, 1)
        imaginary_row, v, imaginary_rest = _split_at_pivot(parts[1], k, 0)
        a, b = rows_of(u, k), rows_of(v, k)
        scale = 1 / (a * a + b * b)
        x, y = (
            (real_row * a + imaginary_row * b) * scale,
            (imaginary_row * a - real_row * b) * scale,
        )
        u, v = u[:, None], v[:, None]
        new = real_rest - u * x + v * y, imaginary_rest - u * y - v * x
        return with_rows(new[0], k, x), with_rows(new[1], k, y)

    return lax.fori_loop(np.int32(0), np.int32(len(real)), eliminate, (real, imaginary))


def _split_at_pivot(matrix: Matrix, k: Array, pivot: float) -> tuple[Vector, Vector, Matrix]:
    """Row `k` with another `pivot`, column `k`, and the matrix with zeros in that column."""
    row = jnp.where(np.arange(len(matrix), dtype=np.int32) == k, pivot, rows_of(matrix, k))
    column = lax.dynamic_index_in_dim(matrix, k, 1, False, allow_negative_indices=False)
    zeros = jnp.zeros_like(column)
    rest = lax.dynamic_update_index_in_dim(matrix, zeros, k, 1, allow_negative_indices=False)
    return row, column, rest


def undamped_phase(response: Response, probe: Vector, scale: Vector) -> tuple[Scalar, Vector]:
    """About the largest angle by which a weakly damped mode turns in the step, or twice the
    largest growth of a mode. Also gives the `probe` for next time, in units of `scale`.

    The step would damp such modes, and they hide in feedback loops of any length. A Chebyshev
    polynomial of phi_1 is at most 1 on modes that only decay, and grows fast away from those, so
    power iteration with it finds the others.
    """
    doubled = 4 * response.at_end * (scale / scale[:, None]) - 2 * np.eye(
        len(probe), dtype=probe.dtype
    )

    def next_degree(
        pair: tuple[Vector, Vector], weight: Scalar
    ) -> tuple[tuple[Vector, Vector], None]:
        return (pair[1], weight * times(doubled, pair[1]) - pair[0]), None

    weights = jnp.array([0.5, *[1] * (_FILTER_DEGREE - 1)], probe.dtype)
    filtered = lax.scan(next_degree, (jnp.zeros_like(probe), probe), weights)[0][1]
    size = abs(filtered).max()
    growth = jnp.clip(size / abs(probe).max(), 0.5, 1e30)
    is_usable = (size > 0) & (size < jnp.inf)
    return (log(2 * growth) / _FILTER_DEGREE) ** 2, jnp.where(is_usable, filtered / size, probe)
