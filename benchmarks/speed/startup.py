"""The wait for a first result, as CPU time on one core with an empty cache."""

import os
import subprocess
import sys
import tempfile
from statistics import median

from benchmarks.isolation import ROOT, Failure
from benchmarks.speed.table import compared

BASELINE = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
BASELINE_NAME = "Starting JAX"
_LIMIT = 300  # Seconds.

_EPIDEMIC = """
import time, jax, numpy as np, jaxleap as jl
def epidemic(people, **options):
    reactions = {"S + I -> E + I": f"b / {people}", "E -> I": 0.5, "I -> R": 0.1}
    reactions = [jl.Reaction(*pair) for pair in reactions.items()]
    return jl.Model(reactions, {"S": people - 5, "I": 5}, {"b": 0.3}, **options)
def run(model, key=0, n=1000):
    return jl.simulate(model, np.linspace(0, 200, 101), key=key, n=n)
def report(call):
    began = time.process_time()
    result = jax.block_until_ready(call())
    print(time.process_time() - began)
    return result
"""
_UNDER_JIT = """
model, key = epidemic(10**6), jax.random.key(0)
report(lambda: jax.jit(lambda key: run(model, key).xs)(key))
"""
_STIFF_EDIT = """
reactions = [jl.Reaction("0 -> A", 1000), jl.Reaction("A -> B", 0.1), jl.Reaction("B -> 0", 0.1)]
run(jl.Model(reactions, {"A": 10**4, "B": 10**4}), n=100)
reactions += [jl.Reaction("B -> C", 1000), jl.Reaction("C -> B", 1000)]
report(lambda: run(jl.Model(reactions, {"A": 10**4, "B": 10**4}), n=100))
"""
_THRESHOLDS = """
events = [jl.Event(f"R >= {20_000 * k}", {"b": "0.99 * b"}) for k in range(1, 37)]
model = epidemic(10**6, events=events)
report(lambda: run(model))
"""
# Name: the work and its script. A script that reports no time of its own counts as a whole.
CASES = {
    "small": ("A new process and an epidemic of 800", "run(epidemic(800))"),
    "million": ("A new process and an epidemic of a million", "run(epidemic(10**6))"),
    "first-jit": ("The first call on the million, under `jit`", _UNDER_JIT),
    "events": ("The first call on the million, with 36 threshold events", _THRESHOLDS),
    "edit": ("An edit that makes a small model stiff, 100 paths", _STIFF_EDIT),
}


def _on_one_core():
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


def cpu_seconds(script):
    """The time that the script reports, or else that of its whole process."""
    before = os.times()
    with tempfile.TemporaryDirectory() as cache:
        done = subprocess.run(
            [sys.executable, "-c", script],
            cwd=ROOT,
            env=os.environ | {"JAXLEAP_CACHE": cache, "JAX_COMPILATION_CACHE_DIR": cache},
            preexec_fn=_on_one_core if hasattr(os, "sched_setaffinity") else None,
            stdout=subprocess.PIPE,
            text=True,
            check=True,
            timeout=_LIMIT,
        )
    after = os.times()
    whole = after.children_user + after.children_system
    return float(done.stdout or whole - before.children_user - before.children_system)


def rows(options):
    baselines = []
    for work, script in (CASES[name] for name in CASES if options.is_chosen(name)):
        baselines.append(cpu_seconds(BASELINE))
        try:
            seconds = median(cpu_seconds(_EPIDEMIC + script) for _ in range(options.repeats))
        except subprocess.SubprocessError as error:
            seconds = Failure(type(error).__name__)
        yield compared(work, seconds, BASELINE_NAME, median(baselines))
