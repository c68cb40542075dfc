"""The Discrete Stochastic Models Test Suite: its cases, and its own way of scoring a simulator."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxleap as jl
from tests.support.data import DATA

NUMBERS = range(1, 40)
Z_LIMIT, Y_LIMIT, RELATIVE_LIMIT = 3.0, 5.0, 0.02


class Score(NamedTuple):
    """One value for each variable and time at which the expected SD is not 0.

    Attributes:
        z: The error of the mean, in standard errors.
        y: The error of the variance, in the standard errors of a normal law.
        mean_error, sd_error: Relative errors, by which approximate methods are judged.
        certain_misses: The points whose SD is 0, but where some run differs from the mean.
    """

    z: np.ndarray
    y: np.ndarray
    mean_error: np.ndarray
    sd_error: np.ndarray
    certain_misses: int

    @property
    def exact_misses(self):
        """The means and the variances out of range. A correct method has a few by chance."""
        return _outside(self.z, Z_LIMIT) + self.certain_misses, _outside(self.y, Y_LIMIT)

    @property
    def approximate_misses(self):
        """The means and the SDs that are off by 2% or more."""
        means = _outside(self.mean_error, RELATIVE_LIMIT) + self.certain_misses
        return means, _outside(self.sd_error, RELATIVE_LIMIT)


@dataclass(frozen=True)
class Case:
    folder: Path
    ts: np.ndarray
    mean: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]

    def path(self, level="l3v1"):
        """The model, as "l3v1" or "l2v4"."""
        return self.folder / f"{self.folder.name}-sbml-{level}.xml"

    def score(self, runs):
        """Score `runs[name]`, by trajectory and time. A `Solution` will do."""
        counts = np.concatenate([np.asarray(runs[name], float) for name in self.mean], axis=1)
        mean, sd = (np.concatenate(list(by_name.values())) for by_name in (self.mean, self.sd))
        n, varies = len(counts), sd > 0
        certain_misses = int((counts != mean).any(axis=0)[~varies].sum())
        counts, mean, sd = counts[:, varies], mean[varies], sd[varies]
        return Score(
            z=np.sqrt(n) * (counts.mean(axis=0) - mean) / sd,
            y=np.sqrt(n / 2) * (((counts - mean) ** 2).mean(axis=0) / sd**2 - 1),
            mean_error=counts.mean(axis=0) / mean - 1,
            sd_error=counts.std(axis=0, ddof=1) / sd - 1,
            certain_misses=certain_misses,
        )


def read_case(number):
    folder = DATA / "dsmts" / f"{number:05}"
    settings, columns = read_settings(folder), read_results(folder)
    return Case(
        folder,
        columns["time"],
        {name: columns[f"{name}-mean"] for name in settings["variables"]},
        {name: columns[f"{name}-sd"] for name in settings["variables"]},
    )


def distribution_misses(folder, n=10_000):
    """Simulate a case that tests a random draw. Gives the statistics that are out of their ranges
    at more of its 50 times than chance explains.

    A case with no SD is Cauchy's, and states a median unless it is truncated. The suite's variance
    score assumes normal tails, so its standard error is taken from the sample where that is larger.
    """
    expected = read_results(folder)
    ts, model = expected.pop("time"), jl.load(next(folder.glob("*.xml")))
    values = jl.simulate(model, ts, key=0, n=n)["X"][:, 1:]
    values = np.log(values) if "ln(X)-mean" in expected else values
    mean, *sd = (column[1:] for column in expected.values())
    if sd:
        squares = ((values - mean) / sd[0]) ** 2
        scores = {
            "mean": np.sqrt(n) * (values.mean(axis=0) - mean) / sd[0],
            "SD": (squares.mean(axis=0) - 1) * np.sqrt(n / np.maximum(squares.var(axis=0), 2)),
        }
    elif "truncation" in next(folder.glob("*.m")).read_text():
        scores = {"mean": np.sqrt(n) * (values.mean(axis=0) - mean) / values.std(axis=0)}
    else:
        scores = {"median": 2 * np.sqrt(n) * ((values < mean).mean(axis=0) - 0.5)}
    return [name for name, score in scores.items() if _outside(score, Z_LIMIT) > 3]


def read_settings(folder):
    """The settings of any SBML Test Suite case, each as a list of words."""
    lines = (folder / f"{folder.name}-settings.txt").read_text().splitlines()
    pairs = (line.split(":", 1) for line in lines if ":" in line)
    return {key: value.replace(",", " ").split() for key, value in pairs}


def read_results(folder):
    """The expected columns of any SBML Test Suite case, by header. The first is "time"."""
    lines = (folder / f"{folder.name}-results.csv").read_text().splitlines()
    header, *rows = filter(None, csv.reader(lines))
    names = ["time", *(name.strip() for name in header[1:])]
    return dict(zip(names, np.array(rows, float).T, strict=True))


def _outside(values, limit):
    return int(np.sum(~(np.abs(values) < limit)))
