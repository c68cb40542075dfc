"""Where arrays lie, and how their elements are loaded and stored.

All that changes lies in one arena, in which an element that varies is a vector of lanes. Every
address is fixed while compiling, or is clamped to one array's.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxleap.backends.kernel.graph import BOOL, I32, I64, U32, UnsupportedOperation
from jaxleap.backends.kernel.instructions import Code, Optional, Value, literal

ALIGNMENT = 64
_BYTE = np.dtype(np.uint8)


@dataclass(eq=False)
class Storage:
    """A stretch of the arena. Only the lanes of `mask` can have a value in it."""

    start: int
    kind: tuple[int, np.dtype, bool]  # Its size, its type, and whether it varies.
    mask: "Place | None"
    is_read: bool = False


@dataclass(eq=False)
class Place:
    """The addresses of an array's elements: evenly spaced, or else listed."""

    size: int
    dtype: np.dtype
    varies: bool = False
    storages: tuple[Storage, ...] = ()
    start: int = 0
    stride: int = 0
    listed: np.ndarray | None = None
    values: np.ndarray | None = None  # A constant has these instead, or one for all.
    is_whole: bool = False  # It is all of one storage, in order.

    @cached_property
    def addresses(self) -> np.ndarray:
        evenly = self.listed is None
        return self.start + self.stride * np.arange(self.size) if evenly else self.listed  # type: ignore[return-value]

    def at(self, addresses: np.ndarray, storages: tuple[Storage, ...]) -> "Place":
        stride, first = _stride(addresses), int(addresses[0])
        listed = addresses if stride is None else None
        return Place(len(addresses), self.dtype, self.varies, storages, first, stride or 0, listed)

    def select(self, index: np.ndarray) -> "Place":
        if self.values is not None:
            values = self.values[index] if len(self.values) > 1 else self.values
            return Place(len(index), self.dtype, values=values)
        return self.at(self.addresses[index], self.storages)


class Position(NamedTuple):
    """An element of an array that is cut into rows of `length`. A register counts a rolled loop."""

    row: int | Value = 0
    column: int | Value = 0
    length: int = 1


FIRST = Position()


def _stride(addresses: np.ndarray) -> int | None:
    if len(addresses) < 2:
        return 0
    steps = addresses[1:] - addresses[:-1]
    return int(steps[0]) if (steps == steps[0]).all() else None


def stored_as(dtype: np.dtype, varies: bool) -> np.dtype:
    """A vector of flags is kept as the masks that a processor selects by."""
    return dtype if dtype != BOOL else I32 if varies else _BYTE


class Memory:
    def __init__(self, code: Code) -> None:
        self.code, self.constants = code, bytearray()
        self.size = 8 * code.width  # Stores that are dropped go to the arena's first bytes.
        self.mask: Place | None = None  # The active lanes, or None for all.
        self._free: dict[tuple[int, np.dtype, bool], list[int]] = defaultdict(list)
        self._tables: dict[bytes, int] = {}

    def allocate(self, size: int, dtype: np.dtype, varies: bool) -> Place:
        """A stretch is only reused for its own type: an idle lane that read integers as floats
        would find subnormal numbers, which are slow."""
        stride = stored_as(dtype, varies).itemsize * (self.code.width if varies else 1)
        kind = size, dtype, varies
        if free := self._free[kind]:
            start = free.pop()
        else:
            start = self.size + -self.size % min(stride, ALIGNMENT)
            self.size = start + size * stride
        if self.size >= 2**31:
            raise UnsupportedOperation("arrays that take over 2 GiB in all")
        storage = Storage(start, kind, self.mask)
        return Place(size, dtype, varies, (storage,), start, stride, is_whole=True)

    def free(self, storage: Storage) -> None:
        self._free[storage.kind].append(storage.start)

    def _table(self, values: np.ndarray) -> Place:
        """Its place among the constants."""
        data = values.tobytes()
        if data not in self._tables:
            self.constants += bytes(-len(self.constants) % 8)
            self._tables[data] = len(self.constants)
            self.constants += data
        return Place(len(values), values.dtype, start=self._tables[data], stride=values.itemsize)

    def active(self, flags: Value) -> Value:
        return self.code.apply("and", flags, self.load(self.mask)) if self.mask else flags

    # Elements at places that are known while compiling.

    def load(self, place: Place, position: Position = FIRST) -> Value:
        if place.values is not None:
            return self._load_constant(place.values, position)
        offset, address = self._locate(place, position)
        if offset is None and (known := self.code.stored.get(address)):
            return known
        value = self.read(self._pointer("%arena", offset, address), place)
        if offset is None:
            self.code.stored[address] = value
        return value

    def store(self, place: Place, position: Position, value: Value) -> None:
        code, (storage, *_), how = self.code, place.storages, "store"
        if self.mask and self.is_masked(place):
            value = code.apply("select", self.load(self.mask), value, self.load(place, position))
            how = "store volatile"  # Or LLVM would make it a masked store, which can be far slower.
        offset, address = self._locate(place, position)
        line = self._storing(self._pointer("%arena", offset, address), value, place.varies, how)
        code.lines.append(Optional(storage, line))
        if offset is None:
            code.stored[address] = code.spread(value) if place.varies else value

    def is_masked(self, place: Place) -> bool:
        """Whether lanes that are not active may have a value there."""
        return place.varies and place.storages[0].mask is not self.mask

    def pointer(self, place: Place, position: Position) -> str:
        return self._pointer("%arena", *self._locate(place, position))

    def _load_constant(self, values: np.ndarray, position: Position) -> Value:
        row, column, length = position
        if len(values) == 1:
            return literal(values[0], values.dtype)
        if isinstance(row, int) and isinstance(column, int):
            return literal(values[row * length + column], values.dtype)
        table = self._table(values)
        return self.read(self._pointer("%constants", *self._locate(table, position)), table)

    def _locate(self, place: Place, position: Position) -> tuple[Value | None, int]:
        """An element's address, as the sum of a register and a number."""
        row, column, length = position
        if place.size == 1:
            return None, place.start
        if place.listed is None:
            terms = [self._times(row, place.stride * length), self._times(column, place.stride)]
            return self._total([*terms, place.start])
        grid = place.listed.reshape(-1, length)
        if isinstance(row, int):
            return self._total(self._entry(grid[row], column))
        if isinstance(column, int):
            return self._total(self._entry(grid[:, column], row))
        down, across = grid[:, 0], grid[0] - grid[0, 0]
        if (grid == down[:, None] + across).all():
            return self._total([*self._entry(down, row), *self._entry(across, column)])
        flat = self.code.apply("add", self.code.apply("mul", row, literal(length)), column)
        return self._total(self._entry(place.listed, flat))

    def _times(self, index: int | Value, stride: int) -> int | Value:
        if isinstance(index, int):
            return index * stride
        return self.code.apply("mul", index, literal(stride)) if stride else 0

    def _entry(self, addresses: np.ndarray, index: int | Value) -> list[int | Value]:
        """Terms that add up to `addresses[index]`."""
        if isinstance(index, int):
            return [int(addresses[index])]
        if (stride := _stride(addresses)) is not None:
            return [self._times(index, stride), int(addresses[0])]
        entry = self._load_constant(addresses.astype(I32), Position(0, index))
        return [self.code.convert(entry, I64)]

    def _total(self, terms: list[int | Value]) -> tuple[Value | None, int]:
        register, number = None, 0
        for term in terms:
            if isinstance(term, int):
                number += term
            else:
                register = self.code.apply("add", register, term) if register else term
        return register, number

    def _pointer(self, base: str, offset: Value | None, address: int = 0) -> str:
        if offset:
            base = self.code.pure(f"getelementptr i8, ptr {base}, {self.code.typed(offset)}")
        return self.code.pure(f"getelementptr i8, ptr {base}, i64 {address}") if address else base

    # Elements at indices that are only known while running.

    def take(self, source: Place, index: Value) -> Value:
        base = "%arena"
        if source.values is not None:
            base, source = "%constants", self._table(source.values)
        index = self.code.apply("min", index._replace(dtype=U32), literal(source.size - 1, U32))
        if source.listed is None:
            offset = self._offset(source, index)
        else:
            offset = self.take(Place(source.size, I32, values=source.listed.astype(I32)), index)
        return self._gather(base, offset, source)

    def put(self, target: Place, index: Value, value: Value, combine: str | None) -> None:
        code, mask = self.code, self.mask if self.is_masked(target) else None
        index = index._replace(dtype=U32)
        fits = code.apply("lt", index, literal(target.size, U32))
        if index.varies and mask:
            fits, mask = self.active(fits), None
        offset = code.apply("select", fits, self._offset(target, index), literal(0, U32))
        if combine or mask:
            old = self._gather("%arena", offset, target)
            value = code.apply(combine, old, value) if combine else value
            value = code.apply("select", self.load(mask), value, old) if mask else value
        code.stored = {}
        if not index.varies:
            code.lines.append(self._storing(self._pointer("%arena", offset), value, target.varies))
            return
        raw = self._encoded(value, True)
        rest = f"{self._pointers('%arena', offset, target)}, i32 1, {self._all_lanes()}"
        code.lines.append(f"call void @llvm.masked.scatter({code.typed(raw)}, {rest})")

    def _offset(self, place: Place, index: Value) -> Value:
        scaled = self.code.apply("mul", index, literal(place.stride, U32))
        return self.code.apply("add", scaled, literal(place.start, U32))

    def _gather(self, base: str, offset: Value, source: Place) -> Value:
        if not offset.varies:
            return self.read(self._pointer(base, offset), source)
        code, dtype = self.code, stored_as(source.dtype, source.varies)
        t, pointers = code.type(dtype, True), self._pointers(base, offset, source)
        text = f"call {t} @llvm.masked.gather({pointers}, i32 1, {self._all_lanes()}, {t} poison)"
        return self._decoded(Value(code.effect(text), dtype, True), source)

    def _pointers(self, base: str, offset: Value, place: Place) -> str:
        """For each lane, the address of its own part of the element at its `offset`."""
        code = self.code
        if place.varies:
            step = stored_as(place.dtype, True).itemsize
            own = ", ".join(f"i32 {lane * step}" for lane in range(code.width))
            offset = code.apply("add", offset, Value(f"<{own}>", offset.dtype, True))
        return f"<{code.width} x ptr> {self._pointer(base, offset)}"

    def _all_lanes(self) -> str:
        return self.code.typed(self.code.spread(literal(1, BOOL)))

    # Loads and stores through pointers.

    def read(self, pointer: str, place: Place, how: str = "load", one_lane: bool = False) -> Value:
        dtype, varies = stored_as(place.dtype, place.varies), place.varies and not one_lane
        text = f"{how} {self.code.type(dtype, varies)}, ptr {pointer}, align {dtype.itemsize}"
        return self._decoded(Value(self.code.effect(text), dtype, varies), place)

    def write_lane(self, pointer: str, value: Value, varies: bool) -> None:
        """One number, in the form that it has in a vector if it `varies`."""
        if value.dtype == BOOL:
            value = self.code.cast("sext" if varies else "zext", value, stored_as(BOOL, varies))
        self.code.lines.append(self._storing(pointer, value, False))

    def _storing(self, pointer: str, value: Value, varies: bool, how: str = "store") -> str:
        raw = self._encoded(value, varies)
        return f"{how} {self.code.typed(raw)}, ptr {pointer}, align {raw.dtype.itemsize}"

    def _encoded(self, value: Value, varies: bool) -> Value:
        value = self.code.spread(value) if varies else value
        return self.code.cast("sext" if varies else "zext", value, stored_as(value.dtype, varies))

    def _decoded(self, raw: Value, place: Place) -> Value:
        for storage in place.storages:
            storage.is_read = True
        if place.dtype != BOOL:
            return raw
        return self.code.apply("lt" if place.varies else "ne", raw, literal(0, raw.dtype))
