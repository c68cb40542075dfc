"""The code of a step that holds no block: a loop over the elements of some arrays."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from jaxleap.backends.kernel.graph import BOOL, I32, I64, U64, Node
from jaxleap.backends.kernel.instructions import Code, Value, literal
from jaxleap.backends.kernel.memory import FIRST, Memory, Place, Position, stored_as
from jaxleap.backends.kernel.schedule import Group

_SELDOM = 2**30  # As a loop's work, this keeps it rolled. Tables are not used at every step.


def _each(
    code: Code,
    times: int,
    work: int,
    turn: Callable[..., Sequence[Value] | None],
    first: Sequence[Value] = (),
) -> Sequence[Value]:
    """`turn(i, *values)`, which takes `work` operations, for each `i` below `times`."""
    if times == 1 or times * work <= code.max_unrolled:
        for i in range(times):
            first = turn(i, *first) or ()
        return first

    def counted(i: Value, *values: Value) -> list[Value]:
        following, after = turn(i, *values) or (), code.apply("add", i, literal(1))
        # This hides the counter from LLVM's loop passes, which take a sixth of its time.
        after = code.apply("xor", after, literal(0))
        return [code.apply("ne", after, literal(times)), after, *following]

    return code.repeat([literal(0), *first], counted)[1:]


def _elements(code: Code, size: int, work: int, turn: Callable[[Position], None]) -> None:
    _each(code, size, work, lambda i: turn(Position(0, i, size)))


def run_group(
    memory: Memory, group: Group, sources: dict[Node, Place], kept: dict[Node, Place]
) -> None:
    """A result may overwrite a source, so each is stored once its element's loads are done."""
    code, length, work = memory.code, group.row_length or group.size, len(group.nodes)
    work += sum(code.width for node in group.nodes if node.op == "take" and node.args[1].varies)
    totalled = [node for node in group.nodes if node.op in ("reduce", "accumulate")]
    overwritten = {storage for place in sources.values() for storage in place.storages}
    cursors = {
        node: memory.seek(sources[node.args[0]], memory.load(sources[node.args[1]]), node.detail)
        for node in group.nodes
        if node.op == "take" and node.detail is not None
    }

    def element(position: Position, totals: dict[Node, Value]) -> list[Value]:
        values: dict[Node, Value] = {}
        waiting = []

        def value_of(node: Node) -> Value:
            if node not in values:
                values[node] = memory.load(sources[node], position)
            return values[node]

        for node in group.nodes:
            if node.op == "take":
                source, index = node.args
                cursor = cursors.get(node) or memory.seek(sources[source], value_of(index), None)
                value = memory.take(cursor, position)
            elif node in totals:
                value = totals[node] = code.apply(
                    node.detail[0], value_of(node.args[0]), totals[node]
                )
            else:
                value = code.compute(node, [value_of(arg) for arg in node.args])
            values[node] = value
            if node in kept and node.op != "reduce":
                if kept[node].storages[0] in overwritten:
                    waiting.append(node)
                else:
                    memory.store(kept[node], position, value)
        for node in waiting:
            memory.store(kept[node], position, values[node])
        return list(totals.values())

    def row(i: int | Value) -> None:
        def column(j: int | Value, *totals: Value) -> list[Value]:
            return element(Position(i, j, length), dict(zip(totalled, totals, strict=True)))

        first = [literal(node.detail[1], node.dtype) for node in totalled]
        first = [code.spread(x) if n.varies else x for n, x in zip(totalled, first, strict=True)]
        for node, total in zip(totalled, _each(code, length, work, column, first), strict=True):
            if node.op == "reduce":
                memory.store(kept[node], Position(i), total)

    _each(code, group.size // length, length * work, row)


def copy(memory: Memory, pairs: Sequence[tuple[Place, Place]]) -> None:
    """From the first of each pair to the second. No source may overlap a target."""
    by_size = defaultdict(list)
    for pair in pairs:
        by_size[pair[1].size].append(pair)
    for size, alike in by_size.items():

        def element(position: Position, alike: list[tuple[Place, Place]] = alike) -> None:
            for source, target in alike:
                memory.store(target, position, memory.load(source, position))

        _elements(memory.code, size, 2 * len(alike), element)


def put(memory: Memory, node: Node, target: Place, indices: Place, values: Place) -> None:
    window, combine = node.detail
    whole = None if window is None else memory.seek(target, memory.load(indices), window)

    def element(position: Position) -> None:
        cursor = whole or memory.seek(target, memory.load(indices, position), None)
        memory.put(cursor, position, memory.load(values, position), combine)

    size = indices.size if window is None else len(window)
    _elements(memory.code, size, 8 * memory.code.width if indices.varies else 8, element)


def lane_count(memory: Memory, node: Node, result: Place, flags: Place) -> None:
    def element(position: Position) -> None:
        code, found = memory.code, memory.active(memory.load(flags, position))
        count = code.apply("ctpop", code.bits(found)) if code.width > 1 else found
        memory.store(result, position, code.convert(count, I32))

    _elements(memory.code, flags.size, 3, element)


# The caller's arrays. `%buffers` holds the address and the number of rows of each.


def _buffer(code: Code, number: int) -> tuple[str, Value]:
    address, rows = (
        code.pure(f"getelementptr i64, ptr %buffers, i64 {2 * number + i}") for i in (0, 1)
    )
    return code.pure(f"load ptr, ptr {address}"), Value(code.pure(f"load i64, ptr {rows}"), I64)


def _in_table(code: Code, table: Node, index: Value, position: Position) -> str:
    size, column = math.prod(table.detail.row_shape), position.column
    column = literal(column) if isinstance(column, int) else column
    flat = code.apply("add", code.apply("mul", index, literal(size)), column)
    base, t = _buffer(code, table.detail.number)[0], code.type(stored_as(table.dtype, False), False)
    return code.pure(f"getelementptr {t}, ptr {base}, i64 {flat.text}")


def _in_lane(memory: Memory, place: Place, position: Position, lane: Value) -> str:
    code, pointer = memory.code, memory.pointer(place, position)
    t = code.type(stored_as(place.dtype, place.varies), False)
    return (
        code.pure(f"getelementptr {t}, ptr {pointer}, i64 {lane.text}") if place.varies else pointer
    )


def _of_lane(memory: Memory, place: Place, position: Position, lane: Value) -> Value:
    if not place.varies:
        return memory.load(place, position)
    return memory.read(_in_lane(memory, place, position, lane), place, one_lane=True)


def _each_lane(memory: Memory, flags: Value, turn: Callable[[Value], None]) -> None:
    """`turn(lane)` for each active lane whose flag is true, in order."""
    code = memory.code
    if code.width == 1:
        with code.when(flags):
            return turn(literal(0))

    def lowest(left: Value) -> list[Value]:
        turn(code.apply("cttz", left))
        left = code.apply("and", left, code.apply("sub", left, literal(1)))
        return [code.apply("ne", left, literal(0)), left]

    bits = code.bits(memory.active(flags))
    with code.when(code.apply("ne", bits, literal(0))):
        code.repeat([bits], lowest)


def _is_in_table(memory: Memory, node: Node, index: Place) -> Value:
    rows = _buffer(memory.code, node.detail.number)[1]
    return memory.code.apply("lt", memory.load(index), rows._replace(dtype=U64))


def copy_input(memory: Memory, node: Node, result: Place) -> None:
    code, size = memory.code, result.size * result.stride
    target, source = memory.pointer(result, FIRST), _buffer(code, node.detail)[0]
    code.lines.append(f"call void @llvm.memcpy(ptr {target}, ptr {source}, i64 {size}, i1 false)")
    code.stored = {}


def table_length(memory: Memory, node: Node, result: Place) -> None:
    memory.store(result, FIRST, _buffer(memory.code, node.detail.number)[1])


def table_read(memory: Memory, node: Node, result: Place, index: Place) -> None:
    code = memory.code

    def row(lane: Value) -> None:
        def element(position: Position) -> None:
            last = code.apply("sub", _buffer(code, node.detail.number)[1], literal(1))
            wanted = code.apply("max", _of_lane(memory, index, FIRST, lane), literal(0))
            pointer = _in_table(code, node, code.apply("min", wanted, last), position)
            is_empty = code.apply("lt", last, literal(0))
            pointer = code.pure(f"select i1 {is_empty.text}, ptr %arena, ptr {pointer}")
            value = memory.read(pointer, Place(1, node.dtype), "load volatile")
            value = code.apply("select", is_empty, literal(0, node.dtype), value)
            if result.varies:
                memory.write_lane(_in_lane(memory, result, position, lane), value, True)
            else:
                memory.store(result, position, value)

        _elements(code, result.size, _SELDOM, element)

    if result.varies:
        _each_lane(memory, literal(1, BOOL), row)
    else:
        row(literal(0))


def table_write(memory: Memory, node: Node, index: Place, values: Place) -> None:
    def row(lane: Value) -> None:
        def element(position: Position) -> None:
            pointer = _in_table(memory.code, node, wanted, position)
            memory.write_lane(pointer, _of_lane(memory, values, position, lane), False)

        wanted = _of_lane(memory, index, FIRST, lane)
        _elements(memory.code, math.prod(node.detail.row_shape), _SELDOM, element)

    _each_lane(memory, _is_in_table(memory, node, index), row)


def table_add(memory: Memory, node: Node, result: Place, index: Place, amounts: Place) -> None:
    code = memory.code

    def add(lane: Value) -> None:
        pointer = _in_table(code, node, _of_lane(memory, index, FIRST, lane), FIRST)
        amount = code.typed(_of_lane(memory, amounts, FIRST, lane))
        before = Value(code.effect(f"atomicrmw add ptr {pointer}, {amount} seq_cst"), node.dtype)
        memory.write_lane(_in_lane(memory, result, FIRST, lane), before, result.varies)

    memory.store(result, FIRST, literal(0, node.dtype))
    _each_lane(memory, _is_in_table(memory, node, index), add)
