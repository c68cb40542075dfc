"""Constant sparse matrices, applied in the way that suits their size."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxleap.numerics.arrays import rows_of

Vector = TypeVar("Vector", Array, np.ndarray)
Numbers = ArrayLike | Sequence[float]

_FEW_COLUMNS = 8
_MAX_TERMS = 8


class Sparse:
    """The matrix with `values` at (`rows`, `columns`)."""

    def __init__(
        self, shape: tuple[int, int], rows: Numbers, columns: Numbers, values: Numbers
    ) -> None:
        values = np.asarray(values, float)
        order = np.argsort(rows, kind="stable")
        order = order[values[order] != 0]
        self.shape, self.values = shape, values[order]
        self.rows, self.columns = (np.asarray(i, np.int32)[order] for i in (rows, columns))

    @classmethod
    def of(cls, shape: tuple[int, int], entries: Mapping[tuple[int, int], float]) -> "Sparse":
        rows, columns = np.array(list(entries), np.int32).reshape(-1, 2).T
        return cls(shape, rows, columns, list(entries.values()))

    def with_values(self, values: Numbers) -> "Sparse":
        return Sparse(self.shape, self.rows, self.columns, values)

    def of_rows(self, kept: Int[np.ndarray, " kept"]) -> "Sparse":
        """The matrix of these rows alone, which are in increasing order."""
        here, shape = np.isin(self.rows, kept), (len(kept), self.shape[1])
        return Sparse(
            shape, np.searchsorted(kept, self.rows[here]), self.columns[here], self.values[here]
        )

    @cached_property
    def transposed(self) -> "Sparse":
        return Sparse((self.shape[1], self.shape[0]), self.columns, self.rows, self.values)

    @cached_property
    def dense(self) -> Float[np.ndarray, "rows columns"]:
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = self.values
        return matrix

    def __matmul__(self, vector: Vector) -> Vector:
        """The product with a NumPy or JAX vector."""
        if isinstance(vector, np.ndarray):
            return np.bincount(self.rows, self.values * vector[self.columns], self.shape[0])
        return self._traced_once(vector, jnp.add)

    def largest_product(self, vector: Float[Array, " columns"]) -> Float[Array, " rows"]:
        """As `@`, with the maximum of 0 and the products in place of their sum."""
        return self._traced_once(vector, jnp.maximum)

    @cached_property
    def _traced_once(self) -> Callable[..., Array]:
        return jax.jit(self._combine, static_argnums=1)

    def _combine(self, vector: Array, pairwise: Callable[[Array, Array], Array]) -> Array:
        """It only gathers. A GPU adds what is scattered into one row in no fixed order."""
        zeros, used = jnp.zeros(self.shape[0], vector.dtype), np.unique(self.columns)
        if len(used) <= _FEW_COLUMNS:
            terms = (self.dense[:, j].astype(vector.dtype) * vector[int(j)] for j in used)
            return reduce(pairwise, terms, zeros)
        for places, weights in self._levels:
            terms = (
                _weighted(w, rows_of(vector, p)) for p, w in zip(places.T, weights.T, strict=True)
            )
            vector = reduce(pairwise, terms)
        return pairwise(vector, zeros)

    @cached_property
    def _levels(
        self,
    ) -> list[tuple[Int[np.ndarray, "sums terms"], Float[np.ndarray, "sums terms"]]]:
        """The product as a tree of short sums. The last level has one for each row."""
        matrix = self
        levels: list[tuple[np.ndarray, np.ndarray]] = []
        while True:
            lengths = np.bincount(matrix.rows, minlength=self.shape[0])
            if lengths.max() <= _MAX_TERMS:
                return [*levels, matrix.padded_rows()]
            width = int(np.clip(np.ceil(np.sqrt(lengths.max())), 2, _MAX_TERMS))
            rank = np.arange(len(matrix.rows)) - np.searchsorted(matrix.rows, matrix.rows)
            starts = rank % width == 0
            count = int(starts.sum())
            parts = (count, matrix.shape[1]), np.cumsum(starts) - 1, matrix.columns, matrix.values
            levels.append(Sparse(*parts).padded_rows())
            matrix = Sparse(
                (self.shape[0], count), matrix.rows[starts], np.arange(count), np.ones(count)
            )

    def padded_rows(self) -> tuple[Int[np.ndarray, "rows m"], Float[np.ndarray, "rows m"]]:
        """Each row's columns and values, padded with zeros to one length."""
        rank = np.arange(len(self.rows)) - np.searchsorted(self.rows, self.rows)
        shape = (self.shape[0], rank.max(initial=0) + 1)
        columns, values = np.zeros(shape, np.int32), np.zeros(shape)
        columns[self.rows, rank], values[self.rows, rank] = self.columns, self.values
        return columns, values


def _weighted(weights: Float[np.ndarray, " n"], values: Float[Array, " n"]) -> Float[Array, " n"]:
    """The products, with 0 for a weight of 0 even if its value isn't finite."""
    is_used = weights != 0
    if (weights[is_used] != 1).any():
        values = weights.astype(values.dtype) * values
    return values if is_used.all() else jnp.where(is_used, values, 0)


def placed(positions: Sequence[int] | np.ndarray, length: int) -> Sparse:
    """The matrix that puts a vector's entries at `positions` among zeros."""
    count = len(positions)
    return Sparse((length, count), positions, np.arange(count), np.ones(count))


def added_at(positions: Sequence[int], entries: Float[Array, " n"], length: int) -> Array:
    """Zeros with `entries` added at `positions`. Unlike in `@`, a NaN spoils no other position."""
    if len(positions) > _FEW_COLUMNS:
        return placed(positions, length) @ entries
    terms = (jnp.where(np.arange(length) == at, entries[i], 0) for i, at in enumerate(positions))
    return reduce(jnp.add, terms)
