"""Other simulators behind one interface.

Each module has `exact(network, t_end)`, and some have `leaping(network, t_end)`. Setting up
happens in those calls. They give samplers: `sample(n, seed)` returns every species' count at
`t_end`, by path and species. `exact` gives one for each setting that may be the fastest, and
`leaping` gives one that takes `eps` too. `for_stiff_models` gives one for each approximate method.
"""

import importlib

# Name: its module here, and its distribution on PyPI.
PEERS = {
    "rebop": ("rebop", "rebop"),
    "bngsim": ("bngsim", "bngsim"),
    "GillesPy2": ("gillespy2", "gillespy2"),
    "COPASI": ("copasi", "python-copasi"),
    "stochastix": ("stochastix", "stochastix"),
}


def adapter(name):
    return importlib.import_module(f"{__name__}.{PEERS[name][0]}")


def distributions(names):
    return [PEERS[name][1] for name in names]
