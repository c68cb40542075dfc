"""GillesPy2's C++ tau-leaping solver, which it compiles for each model."""

import os
import sysconfig
from collections import Counter

import gillespy2
import numpy as np

# Unless SCons is on the path, GillesPy2 looks for it outside the virtual environment.
os.environ["PATH"] += os.pathsep + sysconfig.get_path("scripts")


def leaping(network, t_end):
    solver = gillespy2.TauLeapingCSolver(model=_model(network, t_end))
    return lambda n, seed, eps: _sample(solver, network, n, seed, tau_tol=eps)


def _sample(solver, network, n, seed, **options):
    paths = solver.run(number_of_trajectories=n, seed=seed + 1, **options)  # It refuses seed 0.
    return np.array([[path[name][-1] for name in network.initial] for path in paths])


def _model(network, t_end):
    model = gillespy2.Model()
    for name, count in network.initial.items():
        model.add_species(gillespy2.Species(name, count, mode="discrete"))
    for k, reaction in enumerate(network.reactions):
        model.add_parameter(gillespy2.Parameter(f"k{k}", repr(reaction.ordered_rate)))
        model.add_reaction(_reaction(k, reaction))
    model.timespan(np.array([0.0, t_end]))
    return model


def _reaction(k, reaction):
    reactants, products = dict(Counter(reaction.reactants)), dict(Counter(reaction.products))
    if len(reaction.reactants) <= 2:  # Its mass action stops at second order.
        return gillespy2.Reaction(f"r{k}", reactants, products, rate=f"k{k}")
    factors = [f"({name} - {i})" for name, count in reactants.items() for i in range(count)]
    law = " * ".join([f"k{k}", *factors])
    return gillespy2.Reaction(f"r{k}", reactants, products, propensity_function=law)
