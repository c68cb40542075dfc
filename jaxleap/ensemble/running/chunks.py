"""Running a plain call: chunks of the ensemble on threads, in turns short enough to interrupt."""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import joblib
import numpy as np
from jax.stages import Compiled

from jaxleap.ensemble.inputs import make_ensemble
from jaxleap.ensemble.outputs import Results, by_row, joined, read_results
from jaxleap.ensemble.request import Request
from jaxleap.ensemble.running import sizing
from jaxleap.ensemble.running.pace import Pace
from jaxleap.ensemble.running.programs import Paused, Programs, Report, programs_for
from jaxleap.ensemble.running.progress import Progress
from jaxleap.ensemble.running.sizing import Sizes
from jaxleap.trajectory.problem import Ensemble
from jaxleap.trajectory.recording import Table
from jaxleap.trajectory.saves import Columns, Outcome
from jaxleap.trajectory.scheduler import NO_LIMIT
from jaxleap.trajectory.status import Status
from jaxleap.xla.arrays import padded_like

Kept = TypeVar("Kept")

_CHUNKS_AHEAD = 2  # For each thread. It bounds the memory that finished chunks hold.
_SHORT_CHUNK = 32  # Trajectories a lane, at most.
_CHECKPOINTS = 16  # Short chunks in a run, if there are enough trajectories to fill the lanes.
_TURN_SECONDS = 0.1
_FIRST_TURN = 2**20  # Lanes times reactions times steps, before anything has been timed.
# Once few lanes are busy, a batch this many times narrower takes over. It has to be compiled, so
# only after they have straggled for about as long as that takes, by tier.
_NARROWING, _STRAGGLING_SECONDS = 16, (3.0, 10.0, 25.0)
_LESS_NARROWING = 4  # For a chunk that fits so narrow a batch from its start, but no narrower.
# A start with so many molecules is likely to need leaps, unless the network has more reactions.
_LEAPING_COUNT, _LEAPING_REACTIONS = 10_000, 128
_GROWTH, _MOST_GROWN = 8, 2**16  # Of the room for delayed firings.

# A CPU's tables are reused, since the first touch of fresh memory costs more than a short run.
_spare_tables: dict[tuple, deque[jax.Array]] = defaultdict(lambda: deque(maxlen=joblib.cpu_count()))


class Chunk(NamedTuple):
    rows: range
    longest: int  # Of the chunks of its run.
    sizes: Sizes
    device: jax.Device


class Finished(NamedTuple):
    """A chunk that has run. Its arrays are on the device, in the program's shapes."""

    request: Request
    rows: range
    longest: int
    columns: Columns
    unpadded: Ensemble  # On the host.
    ensemble: Ensemble
    saves: Table
    outcomes: Outcome

    @property
    def ts(self) -> np.ndarray:
        return np.asarray(self.request.ts, self.request.dtype).astype(float)

    def results(self) -> Results:
        """On the host. The counts may be a view of a table that the next chunk reuses."""
        results = self._read()
        if not (roomier := self.roomier()):
            return results
        # More slots give another leaped path, and a trajectory must not depend on its neighbours.
        again = joined(list(run_chunks(roomier, self.rows, copied, False)))
        return by_row(results.status == int(Status.QUEUE_FULL), again, results)

    def _read(self) -> Results:
        n, shape = len(self.rows), (len(self.ts), len(self.columns))
        saves: Any = np.asarray(self.saves)[: n * shape[0] * shape[1]].reshape(n, *shape)
        outcome = jax.tree.map(lambda table: np.asarray(table)[:n], self.outcomes)
        selection = self.request.selection
        return read_results(
            self.unpadded, self.ts, saves, outcome, self.columns, selection, np.float64, np
        )

    def roomier(self) -> Request | None:
        """If a queue was full, and may grow."""
        request, limits, network = self.request, self.request.limits, self.request.model._network
        has_delays = network.delayed or any(event.delay for event in network.events)
        may_grow = (
            request.may_grow and limits.max_pending < _MOST_GROWN and jax.process_count() == 1
        )
        if not (has_delays and may_grow and (self.outcomes.status == int(Status.QUEUE_FULL)).any()):
            return None
        room = min(_GROWTH * limits.max_pending, _MOST_GROWN)
        return replace(request, limits=replace(limits, max_pending=room))


def run_chunks(
    request: Request,
    rows: range,
    keep: Callable[[Finished], Kept],
    progress: bool | None,
    short: bool = False,
    tile: int = 1,
) -> Generator[Kept, None, None]:
    """What `keep` makes of each chunk of `rows`, in order. It runs on the chunk's thread. `short`
    chunks come sooner, at some cost in idle lanes. All but the last are whole `tile`s."""
    if not rows:
        return
    devices = sizing.chosen_devices()
    on_cpu = devices[0].platform == "cpu"
    workers = devices * (max(joblib.cpu_count() // len(devices), 1) if on_cpu else 1)
    share = -(-len(rows) // len(workers))
    sizes = sizing.sizes_for(request, max(share, tile), devices[0])
    length = _chunk_length(
        share, sizing.longest_chunk(request, sizes), sizes.layout.lanes, short, tile
    )
    parts = zip(range(0, len(rows), length), cycle(workers))
    chunks = (Chunk(rows[first : first + length], length, sizes, device) for first, device in parts)
    warned = threading.Lock()
    with Progress(len(rows), progress) as bar:

        def work(chunk: Chunk, abandoned: threading.Event | None = None) -> Kept:
            return _run_chunk(request, chunk, keep, bar, warned, abandoned)

        # While a GPU runs one chunk, a second thread prepares the next and reads the last.
        threads = len(workers) * (1 if on_cpu else 2)
        is_serial = threads == 1 or length >= len(rows)
        yield from map(work, chunks) if is_serial else _on_threads(work, chunks, threads)


def _chunk_length(share: int, longest: int, lanes: int, short: bool, tile: int) -> int:
    """It cuts a worker's `share` of the trajectories into equal parts."""
    if short:
        longest = min(longest, max(share // _CHECKPOINTS, lanes), _SHORT_CHUNK * lanes)
    longest = max(longest // tile, 1) * tile
    turns = -(-share // longest)
    return -(-max(-(-share // turns), min(lanes, longest)) // tile) * tile


def _on_threads(
    work: Callable[[Chunk, threading.Event], Kept], chunks: Iterator[Chunk], threads: int
) -> Iterator[Kept]:
    pool, pending, abandoned = (
        ThreadPoolExecutor(threads, "jaxleap"),
        deque[Future](),
        threading.Event(),
    )
    try:
        for chunk in chunks:
            pending.append(pool.submit(work, chunk, abandoned))
            if len(pending) >= _CHUNKS_AHEAD * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _run_chunk(
    request: Request,
    chunk: Chunk,
    keep: Callable[[Finished], Kept],
    bar: Progress,
    warned: "threading.Lock",
    abandoned: threading.Event | None,
) -> Kept:
    ensemble, sizes, n = make_ensemble(request, chunk.rows, np), chunk.sizes, len(chunk.rows)
    inputs, structure = jax.tree.flatten(_padded(ensemble, sizes))
    shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in inputs)
    programs = programs_for(structure, shapes, sizes, chunk.device)
    spare = _spare_tables[sizes.table, request.dtype, chunk.device]
    with jax.enable_x64(True):
        pace = Pace(request, ensemble, warned)
        inputs = jax.device_put(inputs, chunk.device)
        run = _Run(programs, inputs, n, bar, pace)
        paused = run.to_the_end(_first_tier(ensemble), _pop(spare), abandoned)
    found = jax.tree.unflatten(structure, inputs), paused.saves, paused.outcomes
    kept = keep(
        Finished(request, chunk.rows, chunk.longest, sizes.layout.columns, ensemble, *found)
    )
    if sizes.layout.on_cpu and sizes.table == sizing.CPU_TABLE:
        spare.append(paused.saves)
    return kept


def copied(chunk: Finished) -> Results:
    results = chunk.results()
    return results._replace(xs=results.xs.copy())


def _first_tier(ensemble: Ensemble) -> int:
    problem = eqx.combine(ensemble.shared, ensemble.each)
    is_small = len(problem.network.channels) <= _LEAPING_REACTIONS
    return int(is_small and np.max(problem.initial) >= _LEAPING_COUNT)


def _pop(spare: deque[jax.Array]) -> jax.Array | None:
    try:
        return spare.pop()
    except IndexError:
        return None


def _padded(ensemble: Ensemble, sizes: Sizes) -> Ensemble:
    """The ensemble in the program's shapes."""
    shared, each, n = ensemble.shared, ensemble.each, int(ensemble.size)
    times: Any = np.full(sizes.times, np.inf, shared.t0.dtype)
    times[: len(shared.save_times)] = shared.save_times
    shared = shared._replace(save_times=times)
    if sizes.as_sweep:
        none = jax.tree.map(lambda _: False, shared)
        kinetics = replace(none.kinetics, values=True, constants=True)
        moved, shared = eqx.partition(
            shared, none._replace(kinetics=kinetics, initial=True, status=True)
        )
        each = eqx.combine(each, jax.tree.map(lambda array: array[None], moved))

    def padded(rows: np.ndarray) -> np.ndarray:
        table = np.zeros((sizes.capacity, *rows.shape[1:]), rows.dtype)
        table[:n] = rows
        return table

    return ensemble._replace(shared=shared, each=jax.tree.map(padded, each))


class _Run:
    """One chunk's turns. Between them it may move to a program with more actions or fewer lanes."""

    def __init__(
        self,
        programs: Programs,
        inputs: list[jax.Array],
        n: int,
        bar: Progress,
        pace: Pace,
    ) -> None:
        self._programs, self._inputs, self._bar, self._pace = programs, inputs, bar, pace
        self._n, self._wide = n, programs.sizes.layout.lanes
        least, more = max(self._wide // _NARROWING, 1), self._wide // _LESS_NARROWING
        self._narrow = more if least < n <= more else least

    def to_the_end(
        self, tier: int, table: jax.Array | None, abandoned: threading.Event | None
    ) -> Paused:
        programs, track, n = self._programs, self._bar.tracker(), self._n
        lanes = self._lanes_for(n, tier)
        tier, program = programs.get(lanes, tier, self._bar.compiling)
        paused, report = (
            _empty(program, table, programs),
            Report(min(n, lanes), max(n - lanes, 0), 0, tier),
        )
        budget = programs.budget or int(
            np.clip(_FIRST_TURN // (lanes * programs.reactions), 1, 4096)
        )
        while report.busy or report.waiting:
            if abandoned is not None and abandoned.is_set():
                raise CancelledError
            width = min(self._lanes_for(report.busy + report.waiting, tier), lanes)
            if width < lanes or report.tier > tier:
                paused = _narrowed(paused, width) if width < lanes else paused
                lanes = width
                tier, program = programs.get(
                    lanes, max(int(report.tier), tier), self._bar.compiling
                )
                paused = _with_slots_of(program, paused)
            began, is_straggling = time.perf_counter(), report.busy + report.waiting <= self._narrow
            paused, numbers, slowest = program(self._inputs, paused, np.int32(budget))
            report = Report(*np.asarray(numbers).tolist())
            seconds = max(time.perf_counter() - began, 1e-6)
            programs.straggling_seconds += seconds * is_straggling
            if report.busy and report.tier <= tier:  # The whole budget was used.
                budget = int(
                    np.clip(budget * _TURN_SECONDS / seconds, 1, min(8 * budget, NO_LIMIT))
                )
                programs.budget = budget if lanes == self._wide else programs.budget
            track(report.done)
            self._pace.watch(report, slowest)
        return paused

    def _lanes_for(self, left: float, tier: int) -> int:
        is_worth_it = self._programs.straggling_seconds > _STRAGGLING_SECONDS[tier]
        return self._narrow if left <= self._narrow and is_worth_it else self._wide


def _empty(program: Compiled, table: jax.Array | None, programs: Programs) -> Paused:
    """A GPU makes its own zeros. A CPU is spared compiling for them."""
    like: Paused = program.args_info[0][1]
    make = np.zeros if programs.sizes.layout.on_cpu else partial(jnp.zeros, device=programs.device)
    zeros = jax.tree.map(lambda array: make(array.shape, array.dtype), like)
    return zeros if table is None else zeros._replace(saves=table)


def _with_slots_of(program: Compiled, paused: Paused) -> Paused:
    """A higher tier has more kinds of step to park trajectories by. A narrow program has too
    few lanes to park any, but a batch narrows only once lanes are idle, and so none is parked."""
    like = program.args_info[0][1].parked
    if like is None or paused.parked is None:
        return paused._replace(parked=jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like))
    return paused._replace(parked=padded_like(jax.device_get(paused.parked), like))


def _narrowed(paused: Paused, lanes: int) -> Paused:
    """The batch with only so many lanes, among them all the busy ones."""
    order = np.argsort(~np.asarray(paused.lanes[0]), kind="stable")[:lanes]
    return paused._replace(lanes=[np.asarray(leaf)[..., order] for leaf in paused.lanes])
