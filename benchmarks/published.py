"""The default method on published models: what a path costs, and whether it is right.

--data must hold biomodels-curated.tar.xz and published.tsv. The parts:

  cost     Each row's time a path, warm, on one core, with 11 save times, in firings of Direct on
           the dimer. For a long row, also an estimate of the time without implicit leaps.
           For a row that passes --run-limit, the cost of as much of its start as can be timed.
  promise  Means and SDs against exact samples, at the scale that gives so many --firings.

Compiling takes most of the time: about an hour for the first part.
"""

import contextlib
import os
import re
import signal
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import jaxleap as jl
from benchmarks import report
from benchmarks.corpus import published_table, unpacked
from benchmarks.errors import MEAN_SDS, MEAN_SHARE, SD_SHARE
from benchmarks.isolation import Failure, measure
from benchmarks.report import duration, figures, print_table, verdict
from benchmarks.timing import timed, timed_warm
from benchmarks.workloads import steps
from jaxleap.ensemble.running import chunks
from jaxleap.numerics.arrays import select
from tests.support.models import dimer

TARGET = 1e7  # Firings.
PATHS = 64  # One batch of lanes.
MAX_BATCHES = 1024
STANDARD_ERRORS = 4  # A model has hundreds of means and SDs.


class Row(NamedTuple):
    path: Path
    end: float
    scale: float
    firings: float

    @property
    def ts(self):
        return np.linspace(0, self.end, 11)

    @property
    def is_long(self):
        """With fewer firings, even exact steps meet the target."""
        return self.firings > TARGET / 5

    def load(self):
        warnings.simplefilter("ignore")
        return jl.load(self.path, scale=self.scale)


class Switchable(jl.AutoLeap):
    """The default method. With `implicit=0.0` the same program never starts an implicit leap."""

    implicit: float = 1.0

    def init(self, now):
        state = super().init(now)
        if state.trial is None:
            return state
        never = state.trial._replace(retry_step=np.int32(2**31 - 1), retry_rate=np.inf)
        return state._replace(trial=select(self.implicit > 0, state.trial, never))


class Cost(NamedTuple):
    seconds: float
    firings: float
    leaps: float
    exact: float
    failures: list[str]
    explicit_firings: float | None


def _sample(model, ts, seconds, least=PATHS, **options):
    """Solutions that take about so long in all, and the time a path of the last and largest."""
    run = partial(jl.simulate, model, ts, throw=False, **options)
    timing, first = timed(partial(run, key=0, n=least))
    n = min(int(seconds / timing.wall), MAX_BATCHES) * least
    if n < 2 * least:
        return [first], timing.wall / least
    timing, second = timed_warm(partial(run, key=1, n=n))
    return [first, second], timing.wall / n


def _compile(model, ts, **options):
    """With every action at once, so that none is compiled while a run is timed."""
    with mock.patch.object(chunks, "_left_out_at_first", return_value=frozenset()):
        jl.simulate(model, ts * 1e-12, key=0, n=PATHS, throw=False, **options)


def _firing_seconds(cache):
    options = {"key": 0, "n": 2 * PATHS, "method": jl.Direct()}
    with mock.patch.dict(os.environ, JAXLEAP_CACHE=str(cache)):
        jl.simulate(dimer(), [1e-9], **options)
    timing, solution = timed(partial(jl.simulate, dimer(), [1e-3], **options))
    return timing.wall / steps(solution).sum()


class _OutOfTime(BaseException):
    """Not an `Exception`, which the code that it interrupts may catch and go on from."""


@contextlib.contextmanager
def _time_limit(seconds):
    """Leaves the block once so long has passed."""

    def give_up(*_):
        raise _OutOfTime

    signal.signal(signal.SIGALRM, give_up)
    # It repeats, since Python drops an exception that is raised in a garbage collector's callback.
    signal.setitimer(signal.ITIMER_REAL, seconds, 1)
    try:
        with contextlib.suppress(_OutOfTime):
            yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _work(solution):
    """The mean leaps and exact steps of a path."""
    stats = solution.stats
    return (stats.accepted + stats.rejected).mean(), stats.exact.mean()


def _cost(row, paths, limit):
    model, solutions = row.load(), None
    if not row.is_long:
        jl.simulate(model, row.ts, key=0, n=PATHS, method=Switchable(), throw=False)
    else:
        _compile(model, row.ts, method=Switchable())
    firing = _firing_seconds(row.path.parent / "cache")  # Now, as a machine's speed drifts.
    with _time_limit(limit):
        solutions, seconds = _sample(model, row.ts, 0.4, paths, method=Switchable())
    if solutions is None:
        start = _cost_of_start(model, row, limit // 2, firing)
        return Failure(f"over {limit / paths / firing:.1e} firings{start}")
    last = solutions[-1]
    failures = sorted({jl.Status(int(s)).name.lower() for s in last.status if s})
    explicit = _explicit_seconds(model, row, last.xs[0]) / firing if row.is_long else None
    return Cost(seconds, seconds / firing, *_work(last), failures, explicit)


def _cost_of_start(model, row, limit, firing):
    """In words, for a run that is too long to time: the longest start of it that ends in time."""
    found = ""
    run = partial(jl.simulate, model, key=0, n=PATHS, method=Switchable(), throw=False)
    with _time_limit(limit):
        for share in 2.0 ** np.arange(-20, 1):
            timing, solution = timed(partial(run, [share * row.end]))
            leaps, exact = map(figures, _work(solution))
            cost = timing.wall / PATHS / firing
            found = f"; its first {100 * share:.2g}% costs {cost:.1e}"
            found += f", in {leaps} leaps and {exact} exact steps"
    return found


def _explicit_seconds(model, row, path):
    """From short runs that start at a path's saved counts, as whole ones may take years."""
    seconds, interval, method = 0.0, row.end / 10, Switchable(implicit=0.0)
    for t0, counts in zip(row.ts[1::2], path[1::2], strict=True):
        start = dict(zip(model.species, np.maximum(counts, 0), strict=True))
        options = {"initial": start, "method": method, "throw": False}
        run = partial(jl.simulate, model.replace(t0=t0), key=0, n=PATHS, **options)

        def spent(length, t0=t0, run=run):
            return timed(partial(run, [t0 + length]))[0].cpu

        overhead = min(spent(0), spent(0))
        for length in interval * 4.0 ** np.arange(-20, 1):
            if (net := spent(length) - overhead) > 0.08 and (
                net := spent(length) - overhead
            ) > 0.08:
                break
        seconds += max(net, 0) / PATHS * 2 * interval / length
    return seconds


def _each(function, arguments, limit):
    found = {}
    for name, given in arguments.items():
        found[name] = measure(function, *given, limit=limit)
        report.note(f"{name}: {report.shown(found[name])}")
    return found


def measure_costs(rows, options):
    def line(name, cost):
        if isinstance(cost, Failure):
            return [name, f"{rows[name].firings:.1e}", cost]
        work = figures(cost.leaps), figures(cost.exact), duration(cost.seconds)
        explicit = f"{cost.explicit_firings:.1e}" if cost.explicit_firings else ""
        outcome = ", ".join(cost.failures) or verdict(cost.firings <= TARGET)
        return [name, f"{rows[name].firings:.1e}", *work, f"{cost.firings:.1e}", explicit, outcome]

    arguments = {name: [row, options.paths, options.run_limit] for name, row in rows.items()}
    costs = _each(_cost, arguments, options.limit)
    header = ["Model", "Firings", "Leaps", "Exact steps", "Time a path", "In dimer firings"]
    lines = [line(*item) for item in costs.items()]
    caption = _summary(list(costs.values()))
    print_table("Cost of a path", [*header, "Without implicit leaps", "Met"], lines, caption)


def _summary(costs):
    ended = [cost for cost in costs if isinstance(cost, Cost) and not cost.failures]
    met = sum(cost.firings <= TARGET for cost in ended)
    gains = [c.explicit_firings / c.firings for c in ended if (c.explicit_firings or 0) > TARGET]
    gains += [1] * (len(costs) - len(ended))
    summary = f"{met} of {len(costs)} cost at most {TARGET:.0e} firings."
    if gains:
        summary += f" The {len(gains)} that would cost more without implicit leaps are a median of "
        summary += f"{figures(np.median(gains))} times faster, if one that didn't end counts as 1."
    return summary


def _moments(solutions):
    """Means and SDs by time and species, and their squared standard errors."""
    counts = np.concatenate([s.xs[s.ok, 1:] for s in solutions]).astype(float)
    mean, sd, n = counts.mean(axis=0), counts.std(axis=0), len(counts)
    of_sd = np.maximum(((counts - mean) ** 2).var(axis=0) / (4 * sd**2 + 1e-30), sd**2 / 2)
    return np.stack([mean, sd]), np.stack([sd**2, of_sd]), n


def _agreement(row, seconds):
    model = row.load()
    _compile(model, row.ts, method=jl.Direct())
    _compile(model, row.ts)
    samples = [_sample(model, row.ts, seconds, method=jl.Direct())[0]]
    samples.append(_sample(model, row.ts, seconds / 4)[0])
    (exact, exact_noise, n), (found, found_noise, m) = map(_moments, samples)
    # A rare count may be missing from either sample, so the larger spread stands for both.
    noise = STANDARD_ERRORS * np.sqrt(np.maximum(exact_noise, found_noise) * (1 / n + 1 / m))
    mean, sd = np.maximum(exact, found)
    tolerance = np.stack([np.maximum(MEAN_SHARE * mean, MEAN_SDS * sd), SD_SHARE * sd])
    excess = (abs(found - exact) - noise - tolerance) / (tolerance + 1e-30)
    kind, time, species = place = np.unravel_index(excess.argmax(), excess.shape)
    worst = f"{('mean', 'SD')[kind]} of {model.species[species]} at save {time + 1}"
    miss = f"{worst}: {found[place]:.5g}, not {exact[place]:.5g}" if excess.max() > 0 else ""
    seen = f"{np.median((noise[1] / (sd + 1e-30))[sd > 0]):.0%}"
    work = [figures(steps(solutions[-1]).mean()) for solutions in samples]
    return [*work, f"{n:,}", f"{m:,}", seen, miss or "yes"]


def measure_promise(rows, options):
    def affordable(row):
        return row._replace(scale=row.scale * min(options.firings / row.firings, 1))

    arguments = {name: [affordable(row), options.seconds] for name, row in rows.items()}
    found = _each(_agreement, arguments, options.limit)
    print_table(
        "Against exact samples",
        ["Model", "Firings", "Steps", "Exact paths", "Paths", "Sampling error of an SD", "Holds"],
        [[name, *([line] if isinstance(line, Failure) else line)] for name, line in found.items()],
        f"The promise for every species and save time, beyond {STANDARD_ERRORS} standard errors.",
    )


def read_rows(options, folder):
    models = unpacked(options.data / "biomodels-curated.tar.xz", folder)
    table = published_table(options.data)
    names = [name for name in table if re.search(options.only, name)]
    return {
        name: Row(models / f"{name}.xml", *table[name])
        for name in names[: 2 if options.quick else None]
    }


def main():
    parser = report.parser(__doc__, data=True)
    parts = {"cost": measure_costs, "promise": measure_promise}
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--only", default="", help="a pattern that a model's name must contain")
    parser.add_argument("--limit", type=float, default=300, help="seconds for each measurement")
    parser.add_argument("--paths", type=int, default=256, help="that are timed, at least")
    parser.add_argument("--run-limit", type=int, default=100, help="seconds for those paths")
    parser.add_argument("--firings", type=float, default=1e6, help="of an exact path, at most")
    parser.add_argument("--seconds", type=float, default=20, help="for each exact sample")
    options = parser.parse_args()
    if options.data is None:
        parser.error("--data must name the folder that holds the archive")
    report.print_machine(options)
    with tempfile.TemporaryDirectory() as folder:
        rows = read_rows(options, Path(folder))
        for part in options.parts:
            parts[part](rows, options)


if __name__ == "__main__":
    from benchmarks import published  # So that child processes know its classes by this name.

    published.main()
