"""Evaluating many expressions together, so that the program doesn't grow with their number.

A structured model repeats a few formulas over its groups, however it was written. Parts that
have the same operations in the same order have one shape, and each shape is one operation on
vectors. Equal parts are worked out once.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxleap.model.expressions.lookup import Lookup, columns_at
from jaxleap.model.expressions.tree import (
    TIME,
    Call,
    Expr,
    Number,
    Symbol,
    apply,
    apply_exactly,
    delicate_nodes,
    fold_all,
    small_power,
)
from jaxleap.numerics.arrays import rows_of

Vector = Float[Array, "entries *n"]

# It pays for so many operations, if each shape stands for so many of them on average.
_MIN_OPERATIONS, _MIN_PER_SHAPE = 64, 3
_MAX_ORDERED = 8  # Terms in a sum that must round as in NumPy, and so is added up in order.
# A shape with so many members may be worked out where it is read, to so many operations deep.
_MANY, _MAX_INLINED = 64, 3
# That is done for terms that are read fewer than so many times each, or for this share of members.
_REPEATS, _FEW = 4, 0.25
_SLABS = 8  # A long sum's terms are added in so many parts, none of which is stored.


class Place(NamedTuple):
    """Where a value is: in which vector, and which entry. The caller's sources come first."""

    vector: int
    entry: int


@dataclass
class _Shape:
    example: Call
    is_delicate: bool
    is_sum: bool  # Of any number of terms, in any order.
    members: dict[tuple[Place, ...], int] = field(default_factory=dict)  # By their arguments.
    tables: dict[Lookup, int] = field(default_factory=dict)  # Or else columns with the same times.

    @cached_property
    def entries(self) -> np.ndarray:
        """Of each member's arguments."""
        return np.array([[place.entry for place in args] for args in self.members])


class Together:
    """A plan for `roots`, whose symbols are at `places` in so many `sources`."""

    def __init__(self, roots: Sequence[Expr], places: Mapping[str, Place], sources: int) -> None:
        self._places, self._sources, self._delicate = places, sources, delicate_nodes(roots)
        self._numbers: dict[str, int] = {}
        self._shapes: dict[Hashable, tuple[int, _Shape]] = {}
        self._roots = fold_all(roots, self._leaf, self._branch)

    @property
    def pays(self) -> bool:
        operations = sum(len(shape.members or shape.tables) for _, shape in self._shapes.values())
        return operations + len(self._roots) >= max(
            _MIN_OPERATIONS, _MIN_PER_SHAPE * len(self._shapes)
        )

    def __call__(self, sources: Sequence[Vector], t: Array, xp: ModuleType) -> Vector:
        """The roots' values. Any axes of `t` follow the first axis of each source."""
        numbers = np.array(list(map(float, self._numbers)), t.dtype).reshape(-1, *[1] * t.ndim)
        vectors = [*sources, xp.asarray(numbers), t[None]]
        reader = _Reader(dict(self._shapes.values()), vectors, xp)
        with np.errstate(all="ignore"):
            for _, shape in self._shapes.values():
                if shape.tables:
                    vectors.append(columns_at(list(shape.tables), t, xp))
                else:
                    every = np.arange(len(shape.members))
                    vectors.append(
                        reader.summed(shape) if shape.is_sum else reader.applied(shape, every)
                    )
        used = list(dict.fromkeys(root.vector for root in self._roots))
        parts = [xp.broadcast_to(vectors[i], (len(vectors[i]), *t.shape)) for i in used]
        starts = dict(zip(used, np.cumsum([0, *map(len, parts)]), strict=False))
        entries = np.array([starts[root.vector] + root.entry for root in self._roots])
        return taken(xp.concatenate(parts), entries, xp)

    def _leaf(self, node: Number | Symbol) -> Place:
        if isinstance(node, Symbol):
            return self._places[node.name]
        return Place(
            self._sources, self._numbers.setdefault(repr(float(node.value)), len(self._numbers))
        )

    def _branch(self, node: Call, args: list[Place]) -> Place:
        if node.op == "time":
            return Place(self._sources + 1, 0)
        is_delicate, vectors = id(node) in self._delicate, tuple(arg.vector for arg in args)
        shortest = max(len(set(vectors)), _MAX_ORDERED if is_delicate else 2)
        is_sum = node.op == "add" and len(args) > shortest
        # Sums are padded to one length, so those of very different lengths are kept apart.
        kind = (frozenset(vectors), len(args).bit_length() // 2) if is_sum else vectors
        table = node.op if isinstance(node.op, Lookup) and node.args == (TIME,) else None
        op = (table.kind, table.times.tobytes()) if table else node.op
        vector, shape = self._shapes.setdefault(
            (op, is_delicate, small_power(node), kind),
            (self._sources + 2 + len(self._shapes), _Shape(node, is_delicate, is_sum)),
        )
        if table:
            return Place(vector, shape.tables.setdefault(table, len(shape.tables)))
        return Place(vector, shape.members.setdefault(tuple(args), len(shape.members)))


class _Reader(NamedTuple):
    """Works shapes out from the `vectors` so far.

    The terms of long sums, such as a contact matrix's products, are the bulk of the work. They are
    worked out where they are added, as storing and gathering them takes many times as long.
    """

    shapes: dict[int, _Shape]
    vectors: list[Vector]
    xp: ModuleType

    def applied(self, shape: _Shape, entries: np.ndarray, depth: int = _MAX_INLINED) -> Array:
        """These members of `shape`."""
        places = zip(next(iter(shape.members)), shape.entries.T, strict=True)
        args = [self._read(place.vector, column[entries], depth) for place, column in places]
        is_exact = shape.is_delicate and self.xp is not np
        return (apply_exactly if is_exact else apply)(shape.example, args, self.xp)

    def summed(self, shape: _Shape) -> Vector:
        vectors = sorted({place.vector for place in next(iter(shape.members))})
        return reduce(self.xp.add, (self._sums_from(vector, shape) for vector in vectors))

    def _sums_from(self, vector: int, shape: _Shape) -> Vector:
        """Of those terms that are in `vector`."""
        rows = [[p.entry for p in terms if p.vector == vector] for terms in shape.members]
        slabs = (self._terms(vector, *slab) for slab in _slabs(rows))
        return reduce(self.xp.add, slabs).sum(axis=0)

    def _terms(self, vector: int, entries: np.ndarray, is_real: np.ndarray) -> Array:
        terms = self._read(vector, entries, _MAX_INLINED)
        terms = self.xp.broadcast_to(terms, entries.shape + terms.shape[2:])
        is_real = is_real.reshape(entries.shape + (1,) * (terms.ndim - 2))
        return terms if is_real.all() else self.xp.where(is_real, terms, 0)

    def _read(self, vector: int, entries: np.ndarray, depth: int) -> Array:
        """Entries of a vector, with one in place of any axis along which they are all the same."""
        for axis in range(entries.ndim):
            first = entries.take([0], axis)
            entries = first if (entries == first).all() else entries
        shape = self.shapes.get(vector)
        if depth and shape is not None and not shape.is_sum and len(shape.members) >= _MANY:
            are_terms = entries.ndim > 1 and entries.size < _REPEATS * len(np.unique(entries))
            are_few = entries.size < _FEW * len(shape.members)
            if are_terms or are_few:
                return self.applied(shape, entries, depth - 1)
        return taken(self.vectors[vector], entries, self.xp)


def _slabs(rows: list[list[int]]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each sum's entries as a padded column, and which are real, in parts of a few rows."""
    width = max(map(len, rows))
    slabs = min(width, _SLABS) if width * len(rows) >= 2 * _MANY else 1
    width += -width % slabs
    entries = np.array([row + row[:1] * (width - len(row)) for row in rows]).T
    is_real = np.arange(width)[:, None] < list(map(len, rows))
    parts = zip(np.split(entries, slabs), np.split(is_real, slabs), strict=True)
    return [part for part in parts if part[1].any()]


def taken(vector: Vector, entries: np.ndarray, xp: ModuleType) -> Array:
    """`vector[entries]`, as a slice where they are in a row."""
    first = int(entries.flat[0])
    if (entries.ravel() == first + np.arange(entries.size)).all():
        return vector[first : first + entries.size].reshape(entries.shape + vector.shape[1:])
    return vector[entries] if xp is np else rows_of(vector, entries.astype(np.int32))
