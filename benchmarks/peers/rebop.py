"""rebop's direct method. It has no call for ensembles, and builds an xarray Dataset for each path,
which is most of its time on a short one."""

from functools import partial

import numpy as np
import rebop

_MAX_DENSE = 32  # Species. With more, the dense setting loses by far and is slow to try.


def exact(network, t_end):
    system = rebop.Gillespie()
    for reaction in network.reactions:
        system.add_reaction(reaction.ordered_rate, reaction.reactants, reaction.products)
    # rebop warns of an initial count for a species in no reaction.
    used = {name for r in network.reactions for name in r.reactants + r.products}
    initial = {name: count for name, count in network.initial.items() if name in used}

    def final_counts(rng, sparse):
        path = system.run(initial, t_end, 1, rng=rng, sparse=sparse).variables
        return [path[s].values[-1] if s in used else x for s, x in network.initial.items()]

    def sample(n, seed, sparse):
        rng = np.random.default_rng(seed)
        return np.array([final_counts(rng, sparse) for _ in range(n)])

    samplers = {"sparse": partial(sample, sparse=True)}
    if len(network.initial) <= _MAX_DENSE:
        samplers["dense"] = partial(sample, sparse=False)
    return samplers
