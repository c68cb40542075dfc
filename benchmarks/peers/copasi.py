"""COPASI through basico. A scan repeats the time course, so the loop over paths is in C++."""

from functools import partial

import antimony
import basico
import numpy as np

_MAX_STEPS = 2**31 - 1


def leaping(network, t_end):
    sample = partial(_sample, _model(network), network.initial, t_end)
    return lambda n, seed, eps: sample({"name": "Stochastic (τ-Leap)", "Epsilon": eps}, n, seed)


def _sample(model, species, t_end, method, n, seed):
    """COPASI seeds itself, as a given seed would make every repeat the same path."""
    course = {
        "problem": {"Duration": t_end, "StepNumber": 1, "StepSize": t_end},
        "method": method | {"Max Internal Steps": _MAX_STEPS},
    }
    basico.set_task_settings(basico.T.TIME_COURSE, course, model=model)
    scan = {"subtask": basico.T.TIME_COURSE, "scan_items": [{"type": "repeat", "num_steps": n}]}
    columns = ["Time", *(f"{name}.ParticleNumber" for name in species)]
    table = basico.run_scan(settings=scan, output=columns, model=model).to_numpy()
    final = table[np.isclose(table[:, 0], t_end), 1:]
    if len(final) != n:
        raise RuntimeError("COPASI stopped before the end time.")
    return final


def _model(network):
    """By way of SBML, which is far quicker than adding thousands of reactions one by one."""
    lines = ["unit substance = item", "compartment cell = 1"]
    lines += [f"species {name} in cell = {count}" for name, count in network.initial.items()]
    for k, reaction in enumerate(network.reactions):
        # COPASI itself turns A * A into A (A - 1) in a stochastic run.
        law = " * ".join(["cell", f"k{k}", *reaction.reactants])
        equation = f"{' + '.join(reaction.reactants)} => {' + '.join(reaction.products)}"
        lines += [f"r{k}: {equation}; {law}", f"k{k} = {reaction.ordered_rate!r}"]
    if antimony.loadAntimonyString("\n".join(lines)) < 0:
        raise RuntimeError(antimony.getLastError())
    return basico.load_model_from_string(antimony.getSBMLString())
