"""Sharing an ensemble's chunks between threads, and handing them back in order."""

import threading
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor

from jaxleap.ensemble import resources, sizing
from jaxleap.ensemble.chunks import Shape, run_chunk
from jaxleap.ensemble.harvest import Harvest
from jaxleap.ensemble.progress import Progress
from jaxleap.ensemble.request import Request

_CHUNKS_AHEAD = 2  # For each thread. It bounds the memory that finished chunks hold.
_SHORT_CHUNK = 8  # Trajectories a lane, at most.
_CHECKPOINTS = 16  # Short chunks in a run, if there are enough trajectories to fill the lanes.


def run_chunks(
    request: Request, rows: range, progress: bool | None, short: bool = False
) -> Generator[tuple[range, Harvest], None, None]:
    """Each chunk of `rows`, in order. `short` chunks come sooner, at some cost in idle lanes."""
    if not rows:
        return
    devices = sizing.chosen_devices()[: len(rows)]
    threads = max(resources.cpu_cores() // len(devices), 1) if devices[0].platform == "cpu" else 1
    share = -(-len(rows) // (threads * len(devices)))
    shape = Shape(*sizing.block_shape(request, share, devices[0]), devices)
    brief = min(max(share // _CHECKPOINTS, shape.lanes), _SHORT_CHUNK * shape.lanes)
    longest = min(shape.capacity, brief) if short else shape.capacity
    turns = -(-share // longest)
    length = max(-(-share // turns), min(shape.lanes, longest)) * len(devices)
    chunks = (rows[first : first + length] for first in range(0, len(rows), length))
    with Progress(len(rows), progress) as bar:
        if threads == 1 or length >= len(rows):
            yield from (
                (chunk, run_chunk(request, shape, chunk, bar.tracker())) for chunk in chunks
            )
        else:
            yield from _on_threads(request, shape, chunks, bar, threads)


def _on_threads(
    request: Request, shape: Shape, chunks: Iterator[range], bar: Progress, threads: int
) -> Iterator[tuple[range, Harvest]]:
    abandoned = threading.Event()

    def work(chunk: range) -> tuple[range, Harvest]:
        track = bar.tracker()

        def report(done: float) -> None:
            if abandoned.is_set():
                raise CancelledError
            track(done)

        return chunk, run_chunk(request, shape, chunk, report)

    pool, pending = ThreadPoolExecutor(threads, "jaxleap"), deque[Future]()
    try:
        for chunk in chunks:
            pending.append(pool.submit(work, chunk))
            if len(pending) >= _CHUNKS_AHEAD * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)
