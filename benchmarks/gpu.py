"""Checks and times both back ends on a GPU, in under 8 minutes, and writes the figures to a file.

The marked tests and all first calls run at once, each in a process of its own. The warm calls are
then timed one at a time. Whatever is late is stopped, and is reported as such. It needs no model
file and none of the file readers. `--quick` tries the command itself, on any device.
"""

import argparse
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import jax
import joblib
import numpy as np

import jaxleap as jl
from jaxleap.backends.gpu import is_nvidia
from tests.support.models import dimer

FIRST_SECONDS, ALL_SECONDS, WARM_SECONDS = 270, 450, 40
TESTS = ["tests/backends/gpu", "tests/ensemble/test_on_a_gpu.py"]
MAX_WORKERS = 6  # Of pytest. Each has a CUDA context, which takes some of the card's memory.
BACK_ENDS = "kernel", "xla"


def biomodel_460():
    """As `jl.load` reads it with `scale=16.4067`."""
    reactions = [
        jl.Reaction("0 -> sigb", propensity="100 * IPTG"),
        jl.Reaction("sigb -> 0", propensity="sigb * (5.8e-9 + 8.4e-5 * x / 16.4067)"),
        jl.Reaction("sigb -> lacz", 1.7e-6),
        jl.Reaction("lacz -> sigb", 0.052),
        jl.Reaction("sigb -> x", 2e-6),
        jl.Reaction("x -> sigb", 1.2e-13),
    ]
    return jl.Model(reactions, {}, {"IPTG": 1640.67}, odes={"IPTG": "0"})


# The model, its end time, the method and the number of paths. The exact paths are cut short.
WORK = {
    "Direct on the dimer, a million paths": (dimer, 5e-5, jl.Direct, 10**6),
    "The default on the dimer, a million paths": (dimer, 1, jl.AutoLeap, 10**6),
    "The default on the dimer, 1,000 paths": (dimer, 1, jl.AutoLeap, 1000),
    "The default on BioModel 460, a million paths": (biomodel_460, 800, jl.AutoLeap, 10**6),
    "The default on BioModel 460, 1,000 paths": (biomodel_460, 800, jl.AutoLeap, 1000),
}


def measure(parent, work, backend, is_quick):
    """Sends the figures of a first call, and then, once it is told to, those of a warm one."""
    make_model, end, method, n = WORK[work]
    model, n = make_model(), 8 if is_quick else n

    def timed():
        began = time.perf_counter()
        sol = jl.simulate(
            model, [end], key=0, n=n, method=method(), backend=backend, progress=False
        )
        return sol, time.perf_counter() - began

    try:
        sol, first = timed()
        parent.send({"device": jax.devices()[0].device_kind, "first call (s)": first})
        parent.recv()
        warm = timed()[1]
        warm = min(warm, *(timed()[1] for _ in range(4))) if warm < 1 else warm
        rate = (
            {"firings a second": np.sum(sol.stats.exact, dtype=float) / warm}
            if method.exact
            else {}
        )
        parent.send({"warm call (s)": warm, "means": sol.xs[:, 0].mean(axis=0).tolist(), **rate})
    except Exception as error:
        parent.send({"failure": repr(error)})


class Job:
    def __init__(self, *arguments):
        context = multiprocessing.get_context("spawn")
        self._pipe, other_end = context.Pipe()
        self._process = context.Process(target=measure, args=(other_end, *arguments), daemon=True)
        self._process.start()
        other_end.close()
        self.figures = {}

    def wait(self, deadline):
        try:
            is_ready = self._pipe.poll(max(deadline - time.monotonic(), 0))
            self.figures |= (
                self._pipe.recv() if is_ready else {"failure": "stopped, as it was late"}
            )
        except EOFError:
            self.figures["failure"] = "its process died"
        if "failure" in self.figures:
            self._process.kill()

    def time_warm(self, deadline):
        if "failure" not in self.figures:
            self._pipe.send(None)
            self.wait(min(deadline, time.monotonic() + WARM_SECONDS))
        self._process.kill()


def targets(found):
    """Whether each is met, or None if a figure is missing."""

    def seconds(work, backend="kernel"):
        return found[work][backend].get("warm call (s)", np.nan)

    exact, default, *_ = WORK
    margins = {
        f"{exact}: 2e10 firings a second": found[exact]["kernel"].get("firings a second", np.nan)
        / 2e10,
        f"{default}: under 1 s": 1 / seconds(default),
    }
    for work, (*_, n) in list(WORK.items())[1:]:
        factor = 10 if n == 1000 else 1
        margins[f"{work}: {factor} times XLA"] = seconds(work, "xla") / seconds(work) / factor
    return {name: None if np.isnan(x) else bool(x >= 1) for name, x in margins.items()}


def start_tests(log):
    workers = str(min(max(joblib.cpu_count() // 3, 1), MAX_WORKERS))
    options = ["-q", "-m", "gpu", "-n", workers, "--dist", "worksteal", "--tb=short"]
    command = [sys.executable, "-m", "pytest", *options, *TESTS]
    return subprocess.Popen(command, stdout=log, stderr=log, cwd=Path(__file__).parents[1])


def finish_tests(tests, deadline):
    try:
        return "passed" if tests.wait(max(deadline - time.monotonic(), 0)) == 0 else "failed"
    except subprocess.TimeoutExpired:
        tests.send_signal(signal.SIGINT)  # Then pytest prints the failures that it has found.
        with suppress(subprocess.TimeoutExpired):
            tests.wait(15)
        tests.kill()
        return "stopped, as they were late"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("gpu.json"), help="the file to write")
    parser.add_argument("--quick", action="store_true", help="one work, with 8 paths")
    options, began = parser.parse_args(), time.monotonic()
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as log:
        os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAXLEAP_CACHE": cache}
        if not (options.quick or is_nvidia(jax.devices()[0])):
            parser.error("JAX has no NVIDIA GPU here. Install jax[cuda], or pass --quick.")
        tests = start_tests(log)
        works = list(WORK)[: 1 if options.quick else None]
        jobs = {(w, b): Job(w, b, options.quick) for b in BACK_ENDS for w in works}
        for job in jobs.values():
            job.wait(began + FIRST_SECONDS)
        outcome = finish_tests(tests, began + FIRST_SECONDS)
        log.seek(0)
        figures = {"jax": jax.__version__, "tests": outcome, "their output": log.readlines()[-100:]}
        for job in jobs.values():
            job.time_warm(began + ALL_SECONDS)
    found = {w: {b: jobs[w, b].figures if w in works else {} for b in BACK_ENDS} for w in WORK}
    figures |= {"timings": found, "targets met": targets(found)}
    options.out.write_text(text := json.dumps(figures, indent=2))
    print(text)
    return int(outcome != "passed")


if __name__ == "__main__":
    sys.exit(main())
