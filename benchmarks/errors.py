"""An ensemble's errors at the end time, against a model's known means and SDs."""

from typing import NamedTuple

import numpy as np

MEAN_SHARE, MEAN_SDS, SD_SHARE = 0.005, 0.05, 0.02  # The default method's tolerances.
STANDARD_ERRORS = 3  # What counts as sampling error.
_FEW_PATHS = 1000


class Error(NamedTuple):
    """All three are shares of the true value."""

    value: float
    noise: float
    tolerance: float

    @property
    def is_tolerated(self):
        return abs(self.value) <= self.tolerance + self.noise


def moment_errors(counts, mean, sd):
    """The errors of one species' mean and SD."""
    n, found = len(counts), np.std(counts, ddof=1)
    kurtosis = np.mean((counts - np.mean(counts)) ** 4) / np.var(counts) ** 2 if found else 3
    if n < _FEW_PATHS:  # They tend to understate the tails, and so their own noise.
        kurtosis = max(kurtosis, 3)
    spread = max(found, sd)
    sd_noise = STANDARD_ERRORS * spread / sd * np.sqrt((kurtosis - 1) / (4 * n))
    mean_noise = STANDARD_ERRORS * spread / mean / np.sqrt(n)
    return (
        Error(np.mean(counts) / mean - 1, mean_noise, max(MEAN_SHARE, MEAN_SDS * sd / mean)),
        Error(found / sd - 1, sd_noise, SD_SHARE),
    )


def species_errors(model, truth, final):
    """By name, from counts by path and species."""
    return {
        name: moment_errors(final[:, model.species.index(name)].astype(float), *moments)
        for name, moments in truth.items()
    }


def worst(errors):
    """The largest error that stands out of its noise (0 if none does), and the largest noise, both
    in tolerances. A small error doesn't count while the noise may hide a larger one."""
    flat = [error for pair in errors.values() for error in pair]
    seen = [abs(e.value) / e.tolerance for e in flat if abs(e.value) > e.noise]
    error, noise = max(seen, default=0.0), max(e.noise / e.tolerance for e in flat)
    return error if error >= min(noise, 1) else 0.0, noise
