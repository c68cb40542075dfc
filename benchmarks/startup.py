"""Time to a first result, as CPU time on one core over that of importing JAX and one tiny jit.

    python -m benchmarks.startup

The model is an epidemic of three reactions, with 1,000 paths and the default method. In a small
population it takes only exact steps. In a large one it leaps, and so has more to compile.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks import report
from benchmarks.report import duration, figures, print_table, verdict

BASELINE = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
FIRST = """
import numpy as np, jaxleap as jl
reactions = {{"S + I -> E + I": "b / {people}", "E -> I": 0.5, "I -> R": 0.1}}
reactions = [jl.Reaction(*pair) for pair in reactions.items()]
model = jl.Model(reactions, {{"S": {people} - 5, "I": 5}}, {{"b": 0.3}})
run = {{"ts": np.linspace(0, 200, 101), "key": 0, "n": 1000}}
jl.simulate(model, **run)
"""
SIX_MORE = """
import time
began = time.process_time()
sweep = {"params": {"b": np.linspace(0.2, 0.4, 1000)}}
for change in {"n": None}, {"n": 20}, {"n": 5000}, {"ts": [9, 200]}, {"save": ["I"]}, sweep:
    jl.simulate(model, **run | change)
print(time.process_time() - began)
"""
ANTIMONY = """
S + I => E + I; b * S * I / {people}
E => I; 0.5 * E
I => R; 0.1 * I
S = {people} - 5; I = 5; E = 0; R = 0; b = 0.3
"""
TARGETS = {
    "A new process and a new model": 4,
    "Then six calls with other n, times, `save` and a sweep": 4,
    "The same model in a later process": 2,
    "The same from the command line": 2,
}


def on_one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


def python(cache, *arguments):
    """A process's CPU seconds, and what it printed."""
    before = os.times()
    done = subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | {"JAXLEAP_CACHE": str(cache)},
        preexec_fn=on_one_core if os.name == "posix" else None,
        capture_output=True,
        text=True,
        check=True,
        timeout=300,
    )
    return sum(os.times()[2:4]) - sum(before[2:4]), done.stdout


def one_round(people):
    """The baseline's seconds, and those for each of `TARGETS`."""
    with tempfile.TemporaryDirectory() as name:
        cache, first = Path(name), FIRST.format(people=people)
        (cache / "seir.ant").write_text(ANTIMONY.format(people=people))
        command = "-m", "jaxleap", "run", cache / "seir.ant", "--t-end", "200"
        baselines = [python(cache, "-c", BASELINE)[0]]
        both, printed = python(cache, "-c", first + SIX_MORE)
        baselines.append(python(cache, "-c", BASELINE)[0])
        later = python(cache, "-c", first)[0]
        python(cache, *command)
        command_line = python(cache, *command)[0]
        baselines.append(python(cache, "-c", BASELINE)[0])
    return median(baselines), [both - float(printed), float(printed), later, command_line]


def main():
    options = report.parser(__doc__).parse_args()
    report.print_machine(options)
    rows = []
    for people in (1000, 1_000_000):
        rounds = [one_round(people) for _ in range(1 if options.quick else 3)]
        for i, (work, target) in enumerate(TARGETS.items()):
            seconds = median(times[i] for _, times in rounds)
            ratio = median(times[i] / baseline for baseline, times in rounds)
            cells = duration(seconds), figures(ratio), target, verdict(ratio <= target)
            rows.append([work, f"{people:,}", *cells])
    print_table("Start-up", ["Work", "People", "CPU time", "Ratio", "At most", "Met"], rows)


if __name__ == "__main__":
    main()
