"""Running a measurement in a fresh process, on a set number of cores and with a time limit.

This file must not import JAX, which sizes its thread pools from the cores that it finds.
"""

import contextlib
import importlib
import inspect
import os
import pickle
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parent.parent


@dataclass(frozen=True)
class Failure:
    """Why a measurement gave no result."""

    reason: str


def measure(function, *args, limit, cores=1):
    """What `function(*args)` returns, or a `Failure`. `cores=None` leaves it all of them."""
    with Process(function, *args, cores=cores) as process:
        return process.next(limit)


def collect(function, *args, limit, cores=1):
    """All that `function(*args)` yields within `limit` seconds, and a `Failure` or None."""
    results, deadline = [], time.monotonic() + limit
    with Process(function, *args, cores=cores) as process:
        while not isinstance(found := process.next(deadline - time.monotonic()), Failure):
            results.append(found)
    if found == OUT_OF_TIME:
        return results, Failure(f"not done in {limit:g} s")
    return results, None if found == FINISHED else found


FINISHED, OUT_OF_TIME = Failure("has no more results"), Failure("not done within its time limit")


class Process(contextlib.AbstractContextManager):
    """A generator in a process of its own. It works only while `next` waits, so several can take
    turns on one core.

    It imports jaxleap from `checkout`, and stores compiled programs only if given a `cache` folder.
    """

    def __init__(self, function, *args, cores=1, checkout=ROOT, cache=None):
        # The script that is running calls itself __main__, a name that the child can't import.
        module = sys.modules[function.__module__].__spec__.name
        self._request = module, function.__name__, args
        # Temporary files go in a folder of ours, so that a child that is killed leaves none behind.
        self._folder = tempfile.TemporaryDirectory()
        environment = os.environ | {
            "TMPDIR": self._folder.name,
            "JAXLEAP_CACHE": str(cache or "off"),
        }
        if cache:
            environment["JAX_COMPILATION_CACHE_DIR"] = str(cache)
        self._command = [sys.executable, "-m", __name__, str(cores or 0), str(checkout)]
        self._environment, self._child, self._failure = environment, None, None

    def next(self, limit):
        """The next result, if it comes within `limit` seconds. A `Failure` is final."""
        if self._failure:
            return self._failure
        self._child = self._child or subprocess.Popen(
            self._command,
            cwd=ROOT,
            env=self._environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        with ThreadPoolExecutor(1) as waiter:
            try:
                found = waiter.submit(self._ask).result(limit)
            except TimeoutError:
                self._kill()
                found = OUT_OF_TIME
        self._failure = found if isinstance(found, Failure) else None
        return found

    def _ask(self):
        try:
            pickle.dump(self._request, self._child.stdin)
            self._child.stdin.flush()
            self._request = None
            reason, result = pickle.load(self._child.stdout)
        except (EOFError, BrokenPipeError):
            return Failure(f"died with exit code {self._child.wait()}")
        return Failure(reason) if reason else result

    def _kill(self):
        """Some peers start compilers and solvers, which would slow the next measurement."""
        if self._child.poll() is None:
            for process in psutil.Process(self._child.pid).children(recursive=True):
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            self._child.kill()

    def __exit__(self, *_):
        if self._child:
            self._kill()
            self._child.communicate()
        self._folder.cleanup()


def _results(cores, checkout):
    if cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    # Only jaxleap comes from the checkout. The benchmarks and their models are always ours.
    sys.path.insert(0, checkout)
    importlib.import_module("jaxleap")
    sys.path.remove(checkout)
    module, name, args = pickle.load(sys.stdin.buffer)
    found = getattr(importlib.import_module(module), name)(*args)
    for result in found if inspect.isgenerator(found) else [found]:
        yield result
        pickle.load(sys.stdin.buffer)  # This waits for the next turn.


def _serve(cores, checkout):
    # Results alone use the pipe. Whatever the measurement prints goes to standard error.
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(2, 1)

        def send(reason, result=None):
            pipe.write(pickle.dumps((reason, result)))
            pipe.flush()

        try:
            for result in _results(cores, checkout):
                send(None, result)
        except Exception as error:
            send(_describe(error))
        else:
            send(FINISHED.reason)


def _describe(error):
    if isinstance(error, ModuleNotFoundError):
        return f"{error.name} is not installed"
    return " ".join(f"{type(error).__name__}: {error}".split())[:200]


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2])
