"""Running many cases through few compiled programs."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxleap as jl

EXACT = [jl.Direct(), jl.NextReaction(), jl.FirstReaction()]
LEAPING = [jl.AutoLeap(), jl.PostLeap(), jl.PreLeap(), jl.BinomialLeap()]
BATCH = 1024


def over(methods, slow=(jl.PreLeap, jl.BinomialLeap)):
    """Each method compiles for seconds, so those of the `slow` types run with the slow tests."""
    cases = [pytest.param(m, marks=pytest.mark.slow) if type(m) in slow else m for m in methods]
    return pytest.mark.parametrize("method", cases, ids=lambda method: type(method).__name__)


every_method = over(EXACT + LEAPING)


def run(model, ts, method, *, n=BATCH, key=0, saves=4, **options):
    """`simulate` in batches, with the last time repeated to make `saves`, so that the shapes and
    the compiled program stay the same."""
    ts = [*ts, *[ts[-1]] * (saves - len(ts))]
    batches = [
        jl.simulate(model, ts, key=1000 * key + i, n=min(n, BATCH), method=method, **options)
        for i in range(-(-n // BATCH))
    ]
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    return eqx.tree_at(lambda solution: solution.ts, joined, batches[0].ts)


def steps(solution):
    return solution.stats.accepted + solution.stats.rejected + solution.stats.exact
