"""Run libSBML and Antimony in a process of their own, since some files crash or hang them.

The process is a fresh Python, not a fork, so it needs no main guard and works on every system. It
never imports JAX, which keeps its start short, and it is kept for the next file.
"""

import atexit
import contextlib
import faulthandler
import os
import pickle
import pkgutil
import signal
import subprocess
import sys
import time
from collections import defaultdict
from typing import Any

from jaxleap.errors import ModelError

MIN_SECONDS, MAX_SECONDS = 30, 600
SECONDS_PER_CHARACTER = 1e-3

_START = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__}; {__name__}.serve()"
_RECURSION_LIMIT = 3_000  # Pickle takes several levels for each level of a formula.

# By process id, so that a forked process never talks to its parent's worker.
_idle: defaultdict[int, list["_Worker"]] = defaultdict(list)


def in_worker(function: str, text: str) -> Any:
    """The result of `function(text)`. It is named as `module:name`, so as not to import it here."""
    worker = _take_worker()
    try:
        failed, result = worker.call(function, text)
    except BaseException:
        worker.stop()
        raise
    _stop_idle_workers()  # Threads that load at once have one each, but only one is kept.
    _idle[os.getpid()].append(worker)
    if failed:
        raise result
    return result


def _take_worker() -> "_Worker":
    with contextlib.suppress(IndexError):
        worker = _idle[os.getpid()].pop()
        if worker.process.poll() is None:
            return worker
        worker.stop()
    return _Worker()


@atexit.register
def _stop_idle_workers() -> None:
    with contextlib.suppress(IndexError):
        while True:
            _idle[os.getpid()].pop().stop()


class _Worker:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(os.path.abspath, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=os.path.dirname(__file__),  # Windows can't delete a folder that a process is in.
        )

    def call(self, function: str, text: str) -> tuple[bool, Any]:
        """Whether the function failed, and its exception or its result."""
        assert self.process.stdin and self.process.stdout
        seconds = min(MIN_SECONDS + SECONDS_PER_CHARACTER * len(text), MAX_SECONDS)
        started = time.monotonic()
        try:
            pickle.dump((function, text, seconds), self.process.stdin)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            is_late = time.monotonic() - started >= seconds
            outcome = f"was stopped after {seconds:.0f} seconds" if is_late else "crashed"
            raise ModelError(
                f"The library that reads this file (libSBML or Antimony) {outcome}. Simplify the "
                "model, or export it again as flat SBML."
            ) from None

    def stop(self) -> None:
        with contextlib.suppress(OSError), self.process:  # This closes the pipes, and waits.
            self.process.kill()


def serve() -> None:
    """The worker's loop, which ends when the caller does."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C then stops native code too.
    sys.setrecursionlimit(_RECURSION_LIMIT)
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # What a library prints is no reply.
    requests = os.fdopen(sys.stdin.fileno(), "rb")
    while requests.peek():
        function, text, seconds = pickle.load(requests)
        # This timer ends the process even inside native code, and even if the caller has died.
        faulthandler.dump_traceback_later(seconds, exit=True)
        try:
            reply = pickle.dumps((False, pkgutil.resolve_name(function)(text)))
        except Exception as error:
            reply = pickle.dumps((True, error))
        faulthandler.cancel_dump_traceback_later()
        replies.write(reply)
        replies.flush()
