"""Other simulators behind one interface.

A module has either `exact(network, t_end)` or `leaping(network, t_end)`. Setting up
happens in those calls. They give samplers: `sample(n, seed)` returns every species' count at
`t_end`, by path and species. `exact` gives one for each setting that may be the fastest, and
`leaping` gives one that takes `eps` too.
"""

import importlib

# Name: its module here, and its distribution on PyPI.
PEERS = {
    "rebop": ("rebop", "rebop"),
    "bngsim": ("bngsim", "bngsim"),
    "GillesPy2": ("gillespy2", "gillespy2"),
    "COPASI": ("copasi", "python-copasi"),
}


def adapter(name):
    return importlib.import_module(f"{__name__}.{PEERS[name][0]}")


def distributions(names):
    return [PEERS[name][1] for name in names]
