"""bngsim's exact method, through its call for replicates."""

import tempfile
from functools import partial
from pathlib import Path

import bngsim
import numpy as np


def exact(network, t_end):
    settings = {"default": {"codegen": None}, "codegen=False": {"codegen": False}}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.net")
        path.write_text(_net_file(network))
        simulators = {
            setting: bngsim.Simulator(bngsim.Model.from_net(path), method="ssa", **options)
            for setting, options in settings.items()
        }
    return {setting: partial(_sample, found, t_end) for setting, found in simulators.items()}


def _sample(simulator, t_end, n, seed):
    paths = simulator.run_replicates(n, t_span=(0, t_end), n_points=2, seed=seed)
    return np.array([path.species[-1] for path in paths])


def _net_file(network):
    numbers = {name: str(i) for i, name in enumerate(network.initial, 1)}

    def side(names):
        return ",".join(numbers[name] for name in names) or "0"

    reactions = list(enumerate(network.reactions))
    blocks = {
        "parameters": [f"k{k} {r.ordered_rate!r}" for k, r in reactions],
        "species": [f"{name}() {count}" for name, count in network.initial.items()],
        "reactions": [f"{side(r.reactants)} {side(r.products)} k{k}" for k, r in reactions],
    }
    return "".join(_block(*block) for block in blocks.items())


def _block(name, lines):
    numbered = "".join(f"{i} {line}\n" for i, line in enumerate(lines, 1))
    return f"begin {name}\n{numbered}end {name}\n"
