"""Exact means and SDs, by time and species, with no simulation."""

import numpy as np
from scipy import linalg, sparse

from benchmarks.peers.network import plain_network


def _net_changes(network):
    names = list(network.initial)
    return [
        np.array([r.products.count(s) - r.reactants.count(s) for s in names], float)
        for r in network.reactions
    ]


def linear_moments(model, ts):
    """For mass action of at most first order, whose equations for the mean and covariance close."""
    network = plain_network(model)
    names, n = list(network.initial), len(network.initial)
    # The unknowns are 1, the means and the covariances. Each rate is one of the first n + 1.
    system = np.zeros((1 + n + n * n,) * 2)
    for reaction, change in zip(network.reactions, _net_changes(network), strict=True):
        (column,) = [1 + names.index(s) for s in reaction.reactants] or [0]
        system[1:, column] += reaction.rate * np.r_[change, np.outer(change, change).ravel()]
    jacobian, identity = system[1 : n + 1, 1 : n + 1], np.eye(n)
    system[n + 1 :, n + 1 :] = np.kron(jacobian, identity) + np.kron(identity, jacobian)
    start = np.r_[1, list(network.initial.values()), np.zeros(n * n)]
    found = np.array([linalg.expm(system * t) @ start for t in ts])
    return found[:, 1 : n + 1], np.sqrt(np.maximum(found[:, n + 1 :: n + 1], 0))


def master_equation(model, ts, most):
    """For one species that stays below `most`: its probabilities, by time and count."""
    network, counts = plain_network(model), np.arange(most)
    generator = np.zeros((most, most))
    for reaction, (change,) in zip(network.reactions, _net_changes(network), strict=True):
        factors = [np.maximum(counts - i, 0) for i in range(len(reaction.reactants))]
        rates = reaction.ordered_rate * np.prod([np.ones(most), *factors], axis=0)
        generator[np.clip(counts + int(change), 0, most - 1), counts] += rates
        generator[counts, counts] -= rates
    (start,) = network.initial.values()
    return np.array([linalg.expm(generator * t)[:, start] for t in ts])


def law_of_one_count(rates, start, end, steps=2000):
    """The probabilities at the time `end`, where `rates[jump][count]` is the rate of each jump. A
    jump past the last count ends there. Implicit Euler steps suffice once only slow modes are left.
    """
    counts = np.arange(len(next(iter(rates.values()))))
    generator = sum(
        sparse.csc_array(
            (rate, (np.clip(counts + jump, 0, counts[-1]), counts)), (len(counts),) * 2
        )
        - sparse.diags_array(rate, dtype=float)
        for jump, rate in rates.items()
    )
    solve = sparse.linalg.factorized(
        (sparse.eye_array(len(counts)) - end / steps * generator).tocsc()
    )
    chances = (counts == start).astype(float)
    for _ in range(steps):
        chances = solve(chances)
    return chances
