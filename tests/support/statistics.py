"""Statistical assertions, each of which a correct sampler fails about once in a million."""

import numpy as np
from scipy import stats

LEVEL = 1e-6
STANDARD_ERRORS = stats.norm.isf(LEVEL / 2)

# Finer in the tails, where a wrong spread shows.
_BIN_EDGES = np.array([0.005, 0.025, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.975, 0.995])
_MIN_EXPECTED = 20


def fit_p_value(samples, law):
    """The chi-squared test of whether `samples` come from a SciPy distribution."""
    samples = np.sort(np.ravel(samples))
    edges = np.unique(law.ppf(_BIN_EDGES))
    below = law.cdf(edges) * len(samples)
    edges = edges[np.minimum(below, len(samples) - below) >= _MIN_EXPECTED]
    assert len(edges), "Too few samples to compare with this law."
    observed = np.diff([0, *np.searchsorted(samples, edges, side="right"), len(samples)])
    return stats.chisquare(observed, np.diff([0, *law.cdf(edges), 1]) * len(samples)).pvalue


def assert_follows(samples, law):
    """The samples have the law's shape and its mean."""
    p_value = fit_p_value(samples, law)
    found = f"mean {np.mean(samples):.6g} and SD {np.std(samples):.6g}"
    assert p_value > LEVEL, f"{found}, not {law.mean():.6g} and {law.std():.6g}: p = {p_value:.1e}"
    assert_mean(samples, law.mean(), sd=law.std())


def assert_mean(samples, expected, *, sd=None, bias=0.0):
    """The mean is within `bias` of `expected`, beyond sampling error."""
    sd = np.std(samples) if sd is None else sd
    allowed = bias + STANDARD_ERRORS * sd / np.sqrt(np.size(samples))
    found = np.mean(samples)
    assert abs(found - expected) <= allowed, f"mean {found:.8g}, not {expected:.8g} ± {allowed:.3g}"


def assert_sd(samples, expected, *, bias=0.0):
    """The SD is within `bias` of `expected`, beyond a sampling error that allows for the tails."""
    squares, found = (samples - np.mean(samples)) ** 2, np.std(samples, ddof=1)
    allowed = bias + STANDARD_ERRORS * squares.std() / np.sqrt(squares.size) / (2 * expected)
    assert abs(found - expected) <= allowed, f"SD {found:.6g}, not {expected:.6g} ± {allowed:.3g}"


def assert_promise(counts, means, sds, reference_paths=np.inf):
    """The default method's promise, for `counts` by path, time and species. A reference that was
    sampled has its own error."""
    assert counts.min() >= 0
    unsure = 3.5 / np.sqrt(reference_paths)
    for place in np.ndindex(means.shape):
        sample, mean, sd = counts[:, *place].astype(float), means[place], sds[place]
        assert_mean(sample, mean, sd=sd, bias=max(0.005 * mean, 0.05 * sd, 1e-9) + unsure * sd)
        if np.ptp(sample) == 0:
            # A count that is so seldom off its usual value may well be off it on no path.
            assert len(sample) * sd**2 < -np.log(LEVEL), f"SD 0, not {sd:.6g}"
        elif sd > 1e-3:
            tails = np.std((sample - mean) ** 2) / (2 * sd)
            assert_sd(sample, sd, bias=0.02 * sd + unsure * tails)


def assert_share(happened, chance, *, bias=0.0):
    """Something happened as often as `chance` says, by the exact binomial test."""
    hits, n = int(np.sum(happened)), np.size(happened)
    nearest = np.clip(hits / n, chance - bias, chance + bias)
    assert stats.binomtest(hits, n, nearest).pvalue > LEVEL, f"{hits / n:.5g}, not {chance:.5g}"


def assert_same_law(first, second):
    p_value = stats.ks_2samp(np.ravel(first), np.ravel(second), method="asymp").pvalue
    assert p_value > LEVEL, f"means {np.mean(first):.6g}, {np.mean(second):.6g}: p = {p_value:.1e}"
