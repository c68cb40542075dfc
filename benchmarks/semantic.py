"""Compare one semantic case of the SBML Test Suite with its stated time course.

A case without events is integrated from `Model.drift`, and one with events but no reactions is
simulated. Both are held to the suite's tolerances. A case with both is simulated by exact steps
at up to a million molecules, and is allowed that noise. Noise can also carry a count back and
forth over a threshold, so if that path differs, the drift is integrated from event to event.
"""

import math
import tempfile
from pathlib import Path

import equinox as eqx
import numpy as np
from scipy.integrate import solve_ivp

import jaxleap as jl
from jaxleap.formats.sbml.library import libsbml
from jaxleap.model.expressions.tree import evaluate
from tests.formats.reading import observed, time_course
from tests.support.dsmts import read_results, read_settings

NOISY_COUNT, NOISELESS_COUNT = 1e6, 1e12  # The largest stated amount, in molecules.
NOISE = 0.01  # As a share of a column's largest value.
JITTER = 0.005  # How far noise may move an event, as a share of the run.
MAX_STEPS = 200_000_000


def compare(folder):
    case = _Case(folder)
    sbml = case.document.getModel()
    if not sbml.getNumEvents():
        found = case.check(_integrated, NOISELESS_COUNT)
    elif not sbml.getNumReactions():
        found = case.check(_simulated, NOISELESS_COUNT)
    elif case.check(_simulated_around, NOISY_COUNT, NOISE):
        return "matches within the noise"
    elif case.check(_integrated_with_events, NOISELESS_COUNT):
        return "matches without noise, but not with it"
    else:
        found = False
    if found:
        return "matches" if case.species else "matches, with its parameters as outputs"
    return "DIFFERS"


class _Case:
    def __init__(self, folder):
        self.settings, self.expected = read_settings(folder), read_results(folder)
        start, duration, steps = (self.number(key) for key in ("start", "duration", "steps"))
        self.ts = start + duration * np.arange(steps + 1) / steps
        self.document = libsbml.readSBMLFromFile(str(next(folder.glob("*.xml"))))
        sbml = self.document.getModel()
        self.species = {one.getId(): one.getCompartment() for one in sbml.getListOfSpecies()}
        names = self.settings["variables"]
        amounts = np.ravel([self.expected[name] for name in names if name in self.species])
        self.largest = abs(amounts[np.isfinite(amounts)]).max(initial=0) or 1
        _watch(sbml, {self.species.get(name, name) for name in self._not_amounts()})

    def number(self, key):
        return float(self.settings[key][0])

    def _not_amounts(self):
        amounts = set(self.species).difference(self.settings["concentration"])
        return [name for name in self.settings["variables"] if name not in amounts]

    def check(self, solve, count, noise=0.0):
        """`solve` gives each name's values, with a row for each shift in time that it allows."""
        scale = 10.0 ** math.floor(math.log10(count / self.largest))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "case.xml"
            path.write_text(libsbml.writeSBMLToString(self.document), "utf-8")
            found = solve(jl.load(path, scale=scale), self.ts)
        for name in self.settings["variables"]:
            values = found[name] / scale if name in self.species else found[f"watched_{name}"]
            if name in self.species and name in self.settings["concentration"]:
                values = values / found[f"watched_{self.species[name]}"]
            if not self._agrees(np.atleast_2d(values), self.expected[name], noise):
                return False
        return True

    def _agrees(self, values, expected, noise):
        finite = np.isfinite(expected)
        slack = self.number("absolute") + self.number("relative") * abs(expected)
        slack += noise * abs(expected[finite]).max(initial=0)
        near = (values.min(axis=0) - slack <= expected) & (expected <= values.max(axis=0) + slack)
        same = (values[0] == expected) | (np.isnan(values[0]) & np.isnan(expected))
        return np.where(finite, near, same).all()


def _watch(sbml, names):
    """Results hold no parameters, so each of these gets an assignment rule that reports it."""
    for name in sorted(names):
        parameter, rule = sbml.createParameter(), sbml.createAssignmentRule()
        parameter.setId(f"watched_{name}")
        rule.setVariable(parameter.getId())
        symbol = libsbml.ASTNode(libsbml.AST_NAME)
        symbol.setName(name)
        rule.setMath(symbol)
    # A simulation needs a species, and some cases have only parameters.
    compartment, species = sbml.createCompartment(), sbml.createSpecies()
    compartment.setId("spare_compartment")
    species.setId("spare_species")
    species.setCompartment(compartment.getId())
    species.setInitialAmount(0)


def _integrated(model, ts):
    grid = np.union1d([0], ts)
    found = time_course(model, grid, NOISELESS_COUNT)
    return {name: np.broadcast_to(v, grid.shape)[-len(ts) :] for name, v in found.items()}


def _simulated(model, ts):
    grid, places = np.unique(ts, return_inverse=True)
    sol = jl.simulate(model, grid, key=0, method=jl.Direct(), max_steps=MAX_STEPS)
    names = model.species + model.observables
    return {name: np.asarray(sol[name])[places.reshape(ts.shape)] for name in names}


def _simulated_around(model, ts):
    shifts = np.linspace(-1, 1, 9) * JITTER * ts[-1]
    return _simulated(model, np.maximum(ts + shifts[:, None], 0))


def _integrated_with_events(model, ts):
    """Only for events that fire one at a time, and not at the start."""
    events, t, rows = model._network.events, 0.0, []
    state = {**model.params, **model.initial}

    def at(x):
        return state | dict(zip(model.species, x, strict=True))

    triggers = [lambda t, x, event=event: evaluate(event.when, at(x), t) - 0.5 for event in events]
    for trigger in triggers:
        trigger.terminal, trigger.direction = True, 1
    while len(rows) < len(ts):
        given = {name: np.float64(state[name]) for name in model._given}
        drift = eqx.tree_at(lambda m: m._given, model, given).drift
        options = {"events": triggers, "dense_output": True, "rtol": 1e-10, "atol": 1.0}
        start = [state[name] for name in model.species]
        solved = solve_ivp(drift, (t, ts[-1]), start, max_step=ts[-1] / 500, **options)
        rows += [at(solved.sol(saved)) for saved in ts[len(rows) :] if saved <= solved.t[-1]]
        t = solved.t[-1] + 1e-9 * ts[-1]  # Safely past the crossing.
        state = at(solved.sol(t))
        for event, times in zip(events, solved.t_events, strict=True):
            if len(times):
                state |= {name: evaluate(value, state, t) for name, value in event.assignments}
    found = {name: np.array([row[name] for row in rows]) for name in state}
    return found | {name: observed(model, name, ts, **found) for name in model.observables}
