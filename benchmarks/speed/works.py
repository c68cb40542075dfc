"""What is timed warm. Each work is a generator that times one call at every turn."""

from functools import partial
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxleap as jl
from benchmarks import peers
from benchmarks.timing import Timing, timed, timed_warm
from benchmarks.workloads import workload
from tests.support.models import network, seasonal_seir

_PEER_SECONDS = 0.3  # For each turn.
_PARTICLES, _FILTER_KEYS = 1000, 5


class Turn(NamedTuple):
    timing: Timing  # Of one path, or of one run of the filter.
    sample: np.ndarray | None = None  # Final counts by path and species, where a peer's must agree.


def _turns(call, count=1, sample=lambda _: None):
    while True:
        timing, result = timed_warm(call)
        yield Turn(timing.per(count), sample(result))


def _loaded(name, data):
    found = workload(name, data)
    if not isinstance(found, tuple):
        raise FileNotFoundError(found.reason)
    return found


def paths(name, n, method, data):
    """`method` is a name and options, since the older checkout has classes of its own."""
    model, t_end = _loaded(name, data)
    method = getattr(jl, method[0])(**method[1])
    run = partial(jl.simulate, model, [0, t_end], key=0, n=n, method=method)
    yield from _turns(run, n, lambda solution: solution.xs[:, -1])


def paths_under_jit(name, n, data):
    model, t_end = _loaded(name, data)
    run = jax.jit(lambda key: jl.simulate(model, [0, t_end], key=key, n=n).xs)
    yield from _turns(partial(run, jax.random.key(0)), n)


def seir_year(n):
    run = partial(jl.simulate, seasonal_seir(16), np.linspace(0, 365, 53), key=0, n=n)
    yield from _turns(run, n)


def _peer_turns(peer, model, t_end):
    """At the faster of the peer's settings, in batches that hide the overhead of a call."""
    from benchmarks.peers.network import plain_network  # It reads today's internals.

    samplers = peers.adapter(peer).exact(plain_network(model), t_end).values()
    trials = [
        (min(timed(sample, 1, seed)[0].cpu for seed in (0, 1)), sample) for sample in samplers
    ]
    seconds, sample = min(trials, key=lambda trial: trial[0])
    while True:
        n = ceil(_PEER_SECONDS / seconds)
        timing, final = timed(sample, n, 0)
        seconds = timing.cpu / n
        yield Turn(timing.per(n), final)


def peer_paths(peer, name, data):
    yield from _peer_turns(peer, *_loaded(name, data))


def peer_seir_year(peer):
    """A peer gets mass action with no season, which is its fastest case."""
    ours, each = seasonal_seir(16), range(16)
    rates = {(i, j): 0.4 * ours.params[f"C{i}_{j}"] / ours.params["N"] for i in each for j in each}
    infections = [jl.Reaction(f"S{i} + I{j} -> E{i} + I{j}", k) for (i, j), k in rates.items()]
    model = ours.replace(reactions=infections + [r for r in ours.reactions if r.rate is not None])
    yield from _peer_turns(peer, model, 365)


def _log_density(gaps):
    return jax.scipy.stats.norm.logpdf(gaps, scale=10).sum()


def _filter_turns(estimate):
    estimate, rates = jax.jit(estimate), jnp.array([1, 0.005, 0.6])
    keys = [jax.random.key(seed) for seed in range(_FILTER_KEYS)]
    yield from _turns(lambda: [estimate(key, rates).block_until_ready() for key in keys], len(keys))


def particle_filter():
    """On Lotka-Volterra, with jsmfsb's own data."""
    import jsmfsb

    table = np.asarray(jsmfsb.data.lv_noise_10)
    reactions = {"X -> 2 X": "a", "X + Y -> 2 Y": "b", "Y -> 0": "c"}
    model = network(reactions, {"X": "poisson(50)", "Y": "poisson(100)"}, dict.fromkeys("abc", 1))

    def density(observed, counts, _):
        return _log_density(observed["both"] - jnp.stack([counts["X"], counts["Y"]]))

    def estimate(key, rates):
        params = dict(zip("abc", rates, strict=True))
        run = {"key": key, "n": _PARTICLES, "params": params, "method": jl.Direct()}
        return jl.log_likelihood(density, model, table[:, 0], {"both": table[:, 1:]}, **run).value

    yield from _filter_turns(estimate)


def peer_particle_filter():
    import jsmfsb

    estimate = jsmfsb.pf_marginal_ll(
        _PARTICLES,
        lambda key, t0, rates: jax.random.poisson(key, jnp.array([50, 100])).astype(jnp.float32),
        0,
        lambda key, x, t, dt, rates: jsmfsb.models.lv(rates).step_gillespie()(key, x, t, dt),
        lambda x, t, y, rates: _log_density(y - x),
        jnp.asarray(jsmfsb.data.lv_noise_10),
    )
    yield from _filter_turns(estimate)
