"""The code of a block: which storage each value gets, and how branches and loops run.

A cond or a loop has one storage for each output, and lends it to its blocks. Where it can, it takes
over the storage of a value that is not needed afterwards, so what is left unchanged is not copied.
Stores to a lent storage change the active lanes alone. So each lane sees what it would by itself.
"""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence

import numpy as np

from jaxleap.backends.kernel import loops
from jaxleap.backends.kernel.graph import BOOL, Block, Node
from jaxleap.backends.kernel.instructions import Value
from jaxleap.backends.kernel.memory import FIRST, Memory, Place, Storage
from jaxleap.backends.kernel.schedule import Group, Plan

_MAX_LINES = 600  # Of a function. LLVM's time grows faster than its length.
_WITH_RESULT = {
    "input": loops.copy_input,
    "lane_count": loops.lane_count,
    "table_length": loops.table_length,
    "table_read": loops.table_read,
    "table_add": loops.table_add,
}


class BlockWriter:
    """Writes a block that finds values in `places`, and leaves its results in `targets`."""

    def __init__(
        self,
        memory: Memory,
        plans: dict[Block, Plan],
        block: Block,
        places: dict[Node, Place],
        targets: Sequence[Place],
    ) -> None:
        self.memory, self.code, self.plans, self.plan = memory, memory.code, plans, plans[block]
        self.targets, self.now = targets, -1
        self.places: dict[Node, Place] = {}
        self.holders: dict[Storage, dict[Node, None]] = defaultdict(dict)
        self.lent = {target.storages[0] for target in targets}
        self.own: set[Storage] = set()
        self.claimed: set[Storage] = set()  # By the present step.
        self.ending: dict[int, list[Node]] = defaultdict(list)
        for node, step in self.plan.last_use.items():
            self.ending[step].append(node)
        for node, place in places.items():
            self.bind(node, place)
        self.wishes: dict[Node, Place] = {}  # Where a value would need no copying at the end.
        for node, target in zip(self.plan.results, targets, strict=True):
            for earlier in _versions(node, block):
                self.wishes.setdefault(earlier, target)

    def write(self) -> None:
        start = len(self.code.lines)
        for self.now, step in enumerate(self.plan.steps):
            if len(self.code.lines) - start > _MAX_LINES:
                self.code.outline(start)
                start = len(self.code.lines)
            self.step(step)
            for node in self.ending[self.now]:
                self.release(node)
            for storage in list(self.claimed):
                self.free_if_unused(storage)
            self.claimed.clear()
        self.finish()
        for storage in sorted(self.own, key=lambda storage: storage.start):
            self.memory.free(storage)

    def step(self, step: Group | Node) -> None:
        if isinstance(step, Group):
            self.group(step)
        elif step.op == "constant":
            self.bind(step, Place(step.size, step.dtype, values=step.detail))
        elif step.op == "table_write":
            loops.table_write(self.memory, step, *(self.places[arg] for arg in step.args))
        elif step.op in _WITH_RESULT:
            result = self.allocate(step)
            _WITH_RESULT[step.op](self.memory, step, result, *(self.places[a] for a in step.args))  # type: ignore[operator]
            self.bind(step, result)
        else:
            {"view": self.view, "put": self.put, "cond": self.cond, "loop": self.loop}[step.op](
                step
            )

    # Who holds which storage.

    def bind(self, node: Node, place: Place) -> None:
        if node in self.plan.last_use:
            self.places[node] = place
            for storage in place.storages:
                self.holders[storage][node] = None

    def release(self, node: Node) -> None:
        if place := self.places.pop(node, None):
            for storage in place.storages:
                del self.holders[storage][node]
                if storage not in self.claimed:
                    self.free_if_unused(storage)

    def free_if_unused(self, storage: Storage) -> None:
        if storage in self.own and not self.holders[storage]:
            self.own.remove(storage)
            self.memory.free(storage)

    def allocate(self, like: Node | Place, size: int | None = None) -> Place:
        place = self.memory.allocate(size or like.size, like.dtype, like.varies)
        self.own.add(place.storages[0])
        self.claimed.add(place.storages[0])
        return place

    def copied(self, source: Place, like: Node | Place) -> Place:
        target = self.allocate(like, source.size)
        loops.copy(self.memory, [(source, target)])
        return target

    def claim(self, place: Place | None, node: Node, still_read: Container[Node] = ()) -> bool:
        """Whether this step may overwrite `place` with `node`. Small parts of it that are still
        needed are moved out of the way."""
        if not place or not place.is_whole:
            return False
        (storage,) = place.storages
        is_writable = (storage in self.own or storage in self.lent) and storage not in self.claimed
        if not is_writable or storage.kind != (node.size, node.dtype, node.varies):
            return False
        last_use = self.plan.last_use
        needed = [n for n in self.holders[storage] if last_use[n] > self.now or n in still_read]
        if sum(n.size for n in needed) >= node.size:
            return False
        self.claimed.add(storage)
        for part in needed:
            moved = self.copied(self.places[part], part)
            self.claimed.update(self.places[part].storages)
            self.release(part)
            self.bind(part, moved)
        return True

    def writable(self, first: Node, node: Node, still_read: Container[Node]) -> Place:
        """A place for `node` that holds the value of `first`."""
        place = self.places[first]
        return place if self.claim(place, node, still_read) else self.copied(place, node)

    # Steps.

    def view(self, node: Node) -> None:
        sources, index = [self.places[arg] for arg in node.args], node.detail
        if len(sources) == 1:
            return self.bind(node, sources[0].select(index))
        addresses, first = [], 0
        for i, source in enumerate(sources):
            if source.values is None and source.varies == node.varies:
                addresses.append(source.addresses)
            else:  # All the elements of a view must be stored in one form.
                used = np.unique(index[(index >= first) & (index < first + source.size)]) - first
                sources[i] = self.copied(source.select(used), node)
                addresses.append(np.zeros(source.size, int))
                addresses[-1][used] = sources[i].addresses
            first += source.size
        storages = tuple(dict.fromkeys(s for source in sources for s in source.storages))
        self.bind(node, sources[0].at(np.concatenate(addresses)[index], storages))

    def group(self, group: Group) -> None:
        sources = {a: self.places[a] for node in group.nodes for a in node.args if a in self.places}
        gathered = {node.args[0] for node in group.nodes if node.op == "take"}

        def is_in_the_way(holder: Node, node: Node) -> bool:
            """A loop can overwrite only the element that it is at."""
            is_in_step = self.places[holder].is_whole and holder not in gathered
            return group.size > 1 and (node.op == "reduce" or not is_in_step)

        kept = {}
        for node in group.nodes:
            if self.plan.last_use[node] > self.now:
                wish = self.wishes.get(node)
                holders = self.holders[wish.storages[0]] if wish else ()
                is_free = not any(is_in_the_way(holder, node) for holder in holders)
                kept[node] = (
                    wish if wish and is_free and self.claim(wish, node) else self.allocate(node)
                )
        loops.run_group(self.memory, group, sources, kept)
        for node, place in kept.items():
            self.bind(node, place)

    def put(self, node: Node) -> None:
        array, indices, values = node.args
        target = self.writable(array, node, (indices, values))
        loops.put(self.memory, node, target, self.places[indices], self.places[values])
        self.bind(node, target)

    def cond(self, node: Node) -> None:
        memory, outer, outputs = self.memory, self.memory.mask, node.detail.outputs
        # A branch may overwrite the flags, so all are read first.
        masks = [self.flag(self.places[flag], node.varies) for flag in node.args]
        targets = []
        for output in outputs:
            options = [*map(self.places.get, _versions(output, None)), self.wishes.get(output)]
            targets.append(
                next((p for p in options if self.claim(p, output)), None) or self.allocate(output)
            )
        for block, mask in zip(node.detail.blocks, masks, strict=True):
            plan = self.plans[block]
            if plan.steps or list(map(self.places.get, plan.results)) != targets:
                with self.code.when(self.code.any(memory.load(mask))):
                    memory.mask = mask if node.varies else outer
                    self.enter(block, {}, targets)
                    memory.mask = outer
        for output, target in zip(outputs, targets, strict=True):
            self.bind(output, target)

    def loop(self, node: Node) -> None:
        memory, outer, outputs = self.memory, self.memory.mask, node.detail.outputs
        (body,), mask = node.detail.blocks, self.flag(self.places[node.args[0]], node.varies)
        captured, carries = set(self.plans[body].captured), [output.args[1] for output in outputs]
        places = {carry: self.writable(carry.args[0], carry, captured) for carry in carries}
        goes_on = self.allocate(mask)
        if node.varies:
            # Lanes that have left the loop need to keep only the values that are read after it.
            unread = [places[out.args[1]] for out in outputs if out not in self.plan.last_use]
            for place in (mask, goes_on, *unread):
                if place.storages[0].mask is outer:
                    place.storages[0].mask = mask

        def turn() -> list[Value]:
            self.enter(body, places, [*places.values(), goes_on])
            flags = memory.load(goes_on)
            if node.varies:
                memory.store(mask, FIRST, flags := memory.active(flags))
            return [self.code.any(flags)]

        with self.code.when(self.code.any(memory.load(mask))):
            memory.mask = mask if node.varies else outer
            self.code.repeat([], turn)
            memory.mask = outer
        for output, place in zip(outputs, places.values(), strict=True):
            self.bind(output, place)

    def flag(self, source: Place, varies: bool) -> Place:
        """A copy of a flag. If it `varies`, it is true in active lanes only."""
        flag, value = self.allocate(Place(1, BOOL, varies)), self.memory.load(source)
        self.memory.store(flag, FIRST, self.memory.active(value) if varies else value)
        return flag

    def enter(self, block: Block, carries: dict[Node, Place], targets: Sequence[Place]) -> None:
        captured = {node: self.places[node] for node in self.plans[block].captured}
        BlockWriter(self.memory, self.plans, block, captured | carries, targets).write()

    def finish(self) -> None:
        """Moves each element of the results that is not yet in its target."""
        pairs = []
        for node, target in zip(self.plan.results, self.targets, strict=True):
            source = self.places[node]
            if source is target:
                continue
            if target.storages[0] not in source.storages:
                pairs.append((source, target))
            elif len(moved := np.flatnonzero(source.addresses != target.addresses)):
                pairs.append((source.select(moved), target.select(moved)))
        written = {target.storages[0]: target for _, target in pairs}

        def is_overwritten(source: Place) -> bool:
            shared = [written[storage] for storage in source.storages if storage in written]
            return any(np.isin(source.addresses, target.addresses).any() for target in shared)

        loops.copy(
            self.memory, [(self.copied(s, s) if is_overwritten(s) else s, t) for s, t in pairs]
        )


def _versions(node: Node, block: Block | None) -> Iterator[Node]:
    """A value, and the earlier ones that it is an update of. The search goes no further back than
    the start of `block`, or with None, than the cond whose output it is."""
    stack, seen = [node], {node}
    depth = block.depth if block else node.block.depth + 1
    while stack:
        yield (later := stack.pop())
        if later.block.depth < depth and (block or later is not node):
            continue
        earlier: Sequence[Node] = ()
        if later.op == "put":
            earlier = later.args[:1]
        elif later.op == "view":
            earlier = later.args
        elif later.op == "output":
            earlier = later.args[1:] if later.args[0].op == "cond" else later.args[1].args[:1]
        for option in earlier:
            if option.size == node.size and option not in seen:
                seen.add(option)
                stack.append(option)
