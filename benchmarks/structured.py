"""Structured populations and fits, on one core.

groups   The first call on a seasonal SEIR with a dense contact matrix, written in scalars.
seir     A year of that model with 16 groups and a million people, beside exact simulators.
patches  The time of a step and the memory, for patches with sparse mobility.
filter   The particle filter on Lotka-Volterra, beside jsmfsb's.
weights  A gradient in a network's 1,000 weights beside its value, and beside stochastix.
"""

import resource
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxleap as jl
from benchmarks import peers, report
from benchmarks.isolation import Failure, measure
from benchmarks.peers.network import plain_network
from benchmarks.report import duration, figures, print_table, verdict
from benchmarks.timing import repeated, time_a_path, timed, timed_warm
from benchmarks.workloads import steps
from tests.support.models import seasonal_seir


def _ratio(a, b):
    return next((x for x in (a, b) if isinstance(x, Failure)), None) or a / b


def _shown(value, show=figures):
    return value if isinstance(value, Failure) else show(value)


def _row(name, a, b, holds, show=duration):
    ratio = _ratio(a, b)
    met = not isinstance(ratio, Failure) and holds(ratio)
    return [name, _shown(a, show), _shown(b, show), _shown(ratio), verdict(met)]


def first_call(groups):
    return timed(lambda: jl.simulate(seasonal_seir(groups), [30], key=0, n=16).xs)[0].wall


def groups_rows():
    many, few = (measure(first_call, groups, limit=400) for groups in (40, 2))
    return [_row("First call: 40 groups over 2, at most 3", many, few, lambda r: r <= 3)]


def our_year(n=1000):
    run = partial(jl.simulate, seasonal_seir(16), np.linspace(0, 365, 53), key=0, n=n)
    return timed_warm(run)[0].wall / n


def peer_year(peer):
    """The peers get mass action with no season, which is their fastest case."""
    ours, each = seasonal_seir(16), range(16)
    rates = {(i, j): 0.4 * ours.params[f"C{i}_{j}"] / ours.params["N"] for i in each for j in each}
    infections = [jl.Reaction(f"S{i} + I{j} -> E{i} + I{j}", k) for (i, j), k in rates.items()]
    model = ours.replace(reactions=infections + [r for r in ours.reactions if r.rate is not None])
    samplers = peers.adapter(peer).exact(plain_network(model), 365).values()
    return min(time_a_path(sample, 2)[0].wall for sample in samplers)


def seir_rows():
    times = {peer: measure(peer_year, peer, limit=120) for peer in ("rebop", "bngsim", "COPASI")}
    peer = min(times, key=lambda p: np.inf if isinstance(times[p], Failure) else times[p])
    ours = measure(our_year, limit=400)
    return [
        _row(
            f"A year: {peer} over the default, at least 100", times[peer], ours, lambda r: r >= 100
        )
    ]


def patch_costs(patches):
    """Seconds a step, and the process's peak memory in MB."""
    routes = sparse.diags_array([0.01] * 4, offsets=[-10, -1, 1, 10], shape=(patches, patches))
    model = jl.Model(
        [
            jl.Reaction("S[i] -> I[i]", propensity="0.5 * S[i] * I[i] / (1 + S[i] + I[i] + R[i])"),
            jl.Reaction("I[i] -> R[i]", 0.25),
            jl.Reaction("I[i] -> I[j]", "M[i, j]"),
        ],
        {"S[patch]": 10**6, "I[patch]": 10**4},
        {"M[patch, patch]": routes},
        indices={"patch": patches},
    )
    timing, solution = timed_warm(partial(jl.simulate, model, [10], key=0, n=16, save="I"))
    return timing.wall / steps(solution).sum(), resource.getrusage(
        resource.RUSAGE_SELF
    ).ru_maxrss / 1e3


def patches_rows():
    costs = [measure(patch_costs, patches, limit=600) for patches in (1000, 100)]
    times, memory = zip(*([c, c] if isinstance(c, Failure) else c for c in costs), strict=True)
    return [
        _row("A step: 1,000 patches over 100, at most 12", *times, lambda r: r <= 12),
        _row("Peak memory, the same", *memory, lambda r: r <= 12, lambda mb: f"{mb:,.0f} MB"),
    ]


def filter_cost(is_ours):
    """The time, and the estimate's mean and SD, on jsmfsb's own data."""
    import jsmfsb

    table, rates = np.asarray(jsmfsb.data.lv_noise_10), jnp.array([1, 0.005, 0.6])
    noise = lambda gaps: jax.scipy.stats.norm.logpdf(gaps, scale=10).sum()  # noqa: E731
    reactions = {"X -> 2 X": "a", "X + Y -> 2 Y": "b", "Y -> 0": "c"}
    model = jl.Model(
        [jl.Reaction(*pair) for pair in reactions.items()],
        {"X": "poisson(50)", "Y": "poisson(100)"},
        dict.fromkeys("abc", 1),
    )

    def ours(key, rates):
        density = lambda y, x, _: noise(y["both"] - jnp.stack([x["X"], x["Y"]]))  # noqa: E731
        run = {
            "key": key,
            "n": 1000,
            "params": dict(zip("abc", rates, strict=True)),
            "method": jl.Direct(),
        }
        return jl.log_likelihood(density, model, table[:, 0], {"both": table[:, 1:]}, **run).value

    theirs = jsmfsb.pf_marginal_ll(
        1000,
        lambda key, t0, th: jax.random.poisson(key, jnp.array([50, 100])).astype(jnp.float32),
        0,
        lambda key, x, t, dt, th: jsmfsb.models.lv(th).step_gillespie()(key, x, t, dt),
        lambda x, t, y, th: noise(y - x),
        jnp.asarray(table),
    )
    estimate = jax.jit(ours if is_ours else theirs)
    runs = [timed(estimate, jax.random.key(seed), rates) for seed in range(61)][1:]
    values = [float(value) for _, value in runs]
    return np.median([timing.wall for timing, _ in runs]), np.mean(values), np.std(values, ddof=1)


def filter_rows():
    found = [measure(filter_cost, is_ours, limit=300) for is_ours in (False, True)]
    report.note(f"Time, mean and SD of the estimate, for jsmfsb and then jaxleap: {found}")
    times = (one if isinstance(one, Failure) else one[0] for one in found)
    return [_row("The filter: jsmfsb over ours, at least 3", *times, lambda r: r >= 3)]


class _Law(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, x, params, t):
        return 30 * jax.nn.softplus(self.network(x["X"] / 10))


def _network():
    return eqx.nn.MLP("scalar", "scalar", 30, 2, jnp.tanh, key=jax.random.key(0))  # 1,021 weights.


def _our_mean(network, key, n):
    reactions = [jl.Reaction("0 -> X", propensity=_Law(network)), jl.Reaction("X -> 0", 1)]
    run = {"key": key, "n": n, "method": jl.Direct()}
    return jl.expectation(lambda sol: sol["X"][-1], jl.Model(reactions, {"X": 0}), [2.0], **run)


def _true_mean(network):
    """From the master equation."""
    x = jnp.arange(100.0)
    births = jax.vmap(lambda count: _Law(network)({"X": count}, {}, 0))(x)
    flows = jnp.diag(births[:-1], 1) + jnp.diag(x[1:], -1)
    return jax.scipy.linalg.expm(2 * (flows - jnp.diag(flows.sum(axis=1))))[0] @ x


def _stochastix_mean(network, key, n):
    """Its straight-through estimator, which is biased."""
    import stochastix

    weights, functions = eqx.partition(_Law(network), eqx.is_array)  # It takes only arrays.

    class Law(stochastix.kinetics.AbstractKinetics):
        weights: _Law

        def propensity_fn(self, x, reactants, t=None, volume=1.0):
            return eqx.combine(self.weights, functions)({"X": x[0]}, {}, t)

        def ode_rate_fn(self, x, reactants, t=None, volume=1.0):
            return self.propensity_fn(x, reactants, t)

    made = stochastix.Reaction("0 -> X", Law(_requires_species=(), weights=weights))
    system = stochastix.ReactionNetwork(
        [made, stochastix.Reaction("X -> 0", stochastix.kinetics.MassAction(1.0))]
    )
    options = {"T": 2.0, "solver": stochastix.DifferentiableDirect(), "max_steps": 160}
    final = lambda key: stochastix.stochsimsolve(key, system, jnp.zeros(1), **options).x[-1, 0]  # noqa: E731
    return jax.vmap(final)(jax.random.split(key, n)).mean()


def gradient_cost(mean, n):
    """The time of a value and of a gradient, and the latter's relative error."""
    network, flat = (
        _network(),
        lambda tree: np.concatenate(list(map(np.ravel, jax.tree.leaves(tree)))),
    )
    truth, found = flat(eqx.filter_grad(_true_mean)(network)), []
    for function in (globals()[mean], eqx.filter_grad(globals()[mean])):
        call = lambda seed, f=eqx.filter_jit(function): f(network, jax.random.key(seed), n)  # noqa: B008, E731
        call(0)
        found.append(repeated(call, 4))
    error = np.sqrt(
        np.mean([((flat(g) - truth) ** 2).sum() for g in found[1][1]]) / (truth**2).sum()
    )
    return found[0][0].wall, found[1][0].wall, error


def weights_rows():
    names = {"jaxleap": "_our_mean", "stochastix": "_stochastix_mean"}
    found = {
        (k, n): measure(gradient_cost, f, n, limit=200)
        for k, f in names.items()
        for n in (256, 4096)
    }
    rows = [
        [*key, *([c] if isinstance(c, Failure) else [duration(c[1]), f"{c[2]:.1%}"])]
        for key, c in found.items()
    ]
    print_table("A gradient in 1,021 weights", ["Simulator", "Paths", "Time", "Error"], rows)
    ours = found["jaxleap", 4096]
    times = (ours, ours) if isinstance(ours, Failure) else ours[1::-1]
    return [_row("A gradient over the value alone, at most 5", *times, lambda r: r <= 5)]


PARTS = {
    "groups": groups_rows,
    "seir": seir_rows,
    "patches": patches_rows,
    "filter": filter_rows,
    "weights": weights_rows,
}


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    report.print_machine(options, ["rebop", "bngsim", "jsmfsb", "stochastix"])
    rows = [row for part in options.parts for row in PARTS[part]()]
    print_table("Structured models and fits", ["Work", "First", "Second", "Ratio", "Met"], rows)


if __name__ == "__main__":
    main()
