"""Means and SDs of the default method against exact samples, on published models.

--data must hold biomodels-curated.tar.xz and published.tsv. Each model is scaled down, if need be,
to so many --firings.
"""

import re
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxleap as jl
from benchmarks import report
from benchmarks.corpus import published_table, unpacked
from benchmarks.errors import MEAN_SDS, MEAN_SHARE, SD_SHARE
from benchmarks.isolation import Failure, measure
from benchmarks.report import figures, print_table
from benchmarks.timing import timed_warm
from benchmarks.workloads import steps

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

    def load(self):
        warnings.simplefilter("ignore")
        return jl.load(self.path, scale=self.scale)


def _sample(model, ts, seconds, **options):
    """Solutions that take about so long in all."""
    run = partial(jl.simulate, model, ts, throw=False, **options)
    timing, first = timed_warm(partial(run, key=0, n=PATHS))
    batches = min(int(seconds / timing.wall), MAX_BATCHES)
    return [first] if batches < 2 else [first, run(key=1, n=batches * PATHS)]


def _moments(solutions):
    """Means and SDs by time and species, and their squared standard errors."""
    counts = np.concatenate([s.xs[s.ok, 1:] for s in solutions]).astype(float)
    mean, sd, n = counts.mean(axis=0), counts.std(axis=0), len(counts)
    of_sd = np.maximum(((counts - mean) ** 2).var(axis=0) / (4 * sd**2 + 1e-30), sd**2 / 2)
    return np.stack([mean, sd]), np.stack([sd**2, of_sd]), n


def _agreement(row, seconds):
    model = row.load()
    samples = [_sample(model, row.ts, seconds, method=jl.Direct())]
    samples.append(_sample(model, row.ts, seconds / 4))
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

    found = {}
    for name, row in rows.items():
        found[name] = measure(_agreement, affordable(row), options.seconds, limit=options.limit)
        report.note(f"{name}: {report.shown(found[name])}")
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
    parser.add_argument("--only", default="", help="a pattern that a model's name must contain")
    parser.add_argument("--limit", type=float, default=300, help="seconds for each model")
    parser.add_argument("--firings", type=float, default=1e6, help="of an exact path, at most")
    parser.add_argument("--seconds", type=float, default=20, help="for each exact sample")
    options = parser.parse_args()
    if options.data is None:
        parser.error("--data must name the folder that holds the archive")
    report.print_machine(options)
    with tempfile.TemporaryDirectory() as folder:
        measure_promise(read_rows(options, Path(folder)), options)


if __name__ == "__main__":
    from benchmarks import promise  # So that child processes know its classes by this name.

    promise.main()
