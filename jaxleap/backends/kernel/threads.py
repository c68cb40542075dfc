"""The code of one thread of a GPU: scalars with real branches, and a vote among a warp's threads.

Each element is a register, unless a loop or a computed index moves along its array. Those arrays
lie in the warp's arena, in which the threads' copies of an element are side by side, so that the
warp reads them in one access. CUDA's local memory is laid out alike, but the driver would reserve
it for every thread that the card can hold, and outside the memory that JAX has taken.
"""

from typing import NamedTuple

import numpy as np

from jaxleap.backends.kernel.graph import F64, I32, U32, Node, Window
from jaxleap.backends.kernel.instructions import Code, Value, literal
from jaxleap.backends.kernel.loops import each_element
from jaxleap.backends.kernel.memory import Cursor, Memory, Place, Position, Storage, stored_as
from jaxleap.backends.kernel.schedule import loop_size

WARP = 32
_MAX_IN_REGISTERS = 16  # Elements of an array.
_MAX_OPERATIONS = (
    16_000  # With loops written out. The driver's time grows faster than their number.
)


class ThreadCode(Code):
    def __init__(self, needed: set[Node]) -> None:
        super().__init__(width=1)
        sizes = np.array([loop_size(node) for node in needed])
        self.longest_unrolled = next(
            length
            for length in range(_MAX_IN_REGISTERS, 0, -1)
            if np.where(sizes <= length, sizes, 1).sum() <= _MAX_OPERATIONS or length == 1
        )

    def is_unrolled(self, elements: int, work: int) -> bool:
        return elements <= self.longest_unrolled

    def outline(self, start: int) -> None:
        """A thread is one function, since another couldn't see its registers."""

    def count(self, flag: Value) -> Value:
        votes = self.effect(f"call i32 @llvm.nvvm.vote.ballot.sync(i32 -1, {self.typed(flag)})")
        return self.apply("ctpop", Value(votes, I32))

    def apply(self, op: str, *operands: Value) -> Value:
        dtype = operands[-1].dtype
        if op != "rem" or dtype.kind != "f":
            return super().apply(op, *operands)
        # LLVM's own remainder is not exact on a GPU.
        arguments = ", ".join(self.typed(self.convert(x, F64)) for x in operands)
        return self.convert(Value(self.pure(f"call double @remainder({arguments})"), F64), dtype)


class _Choice(NamedTuple):
    """A cursor that can be at so few places that it needs no pointer."""

    array: Place
    start: Value
    window: Window


class ThreadMemory(Memory):
    def __init__(self, needed: set[Node]) -> None:
        super().__init__(ThreadCode(needed))
        self._elements: dict[tuple[Storage, int], str] = {}  # The name of each one's pointer.
        self._indexed: set[Storage] = set()

    def declarations(self) -> list[str]:
        """Where each element lies, which is known once the whole program has been written."""
        lines = []
        for (storage, address), name in self._elements.items():
            dtype = stored_as(storage.kind[1], False)
            if storage in self._indexed:
                lines.append(f"{name} = getelementptr i8, ptr {_own_part(dtype)}, i64 {address}")
            else:
                lines.append(f"{name} = alloca {self.code.type(dtype, False)}")
        return lines

    def warp_bytes(self) -> int:
        """How much of the arena is used, in whole cache lines."""
        used = max([storage.end for storage in self._indexed], default=1)
        return used + -used % 128

    def fill(self, place: Place, source: str) -> None:
        given = Place(place.size, place.dtype, stride=place.dtype.itemsize)

        def element(position: Position) -> None:
            pointer = self._pointer(source, *self._locate(given, position))
            self.store(place, position, self.read(pointer, given))

        each_element(self.code, place.size, 2, element)

    def _copies(self, varies: bool) -> int:
        return WARP

    def _in_arena(self, place: Place, offset: Value | None, address: int) -> str:
        if offset is not None:
            return self._pointer(self._base(place), offset, address)
        storage = next(s for s in place.storages if s.start <= address < s.end)
        return self._elements.setdefault((storage, address), self.code.name())

    def _base(self, place: Place) -> str:
        self._indexed.update(place.storages)
        return _own_part(place.dtype)

    def seek(self, array: Place, index: Value, window: Window | None) -> Cursor:
        window = np.zeros(1, int) if window is None else window
        if array.values is None and self.code.is_unrolled(array.size, 1):
            return _Choice(array, index._replace(dtype=U32), window)  # type: ignore[return-value]
        return super().seek(array, index, window)

    def take(self, cursor: Cursor | _Choice, position: Position) -> Value:
        if not isinstance(cursor, _Choice):
            return super().take(cursor, position)
        *others, last = _options(cursor)
        value = self.load(last, position)
        for i, place in enumerate(others):
            is_here = self.code.apply("eq", cursor.start, literal(i, U32))
            value = self.code.apply("select", is_here, self.load(place, position), value)
        return value

    def put(
        self, cursor: Cursor | _Choice, position: Position, value: Value, combine: str | None
    ) -> None:
        if not isinstance(cursor, _Choice):
            return super().put(cursor, position, value, combine)
        code = self.code
        new = code.apply(combine, self.take(cursor, position), value) if combine else value
        for i, place in enumerate(_options(cursor)):
            is_here, old = (
                code.apply("eq", cursor.start, literal(i, U32)),
                self.load(place, position),
            )
            self.store(place, position, code.apply("select", is_here, new, old))


def _options(choice: _Choice) -> list[Place]:
    array, _, window = choice
    return [array.select(window + i) for i in range(array.size - window.max())]


def _own_part(dtype: np.dtype) -> str:
    """The arena, moved on to this thread's copy of an element of that type."""
    return f"%arena{dtype.itemsize}"
