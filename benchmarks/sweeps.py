"""Each method's error and time on one model of the accuracy panel, as eps falls."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import jaxleap as jl
from benchmarks import peers
from benchmarks.errors import species_errors
from benchmarks.isolation import Failure
from benchmarks.peers.network import plain_network
from benchmarks.timing import time_a_path, timed
from benchmarks.workloads import compile_for, steps
from tests.support.models import PANEL

METHODS = {m.__name__: m for m in (jl.AutoLeap, jl.PostLeap, jl.PreLeap, jl.BinomialLeap)}
EPSILONS = (0.3, 0.1, 0.03, 0.01, 0.003)
# COPASI's default is 0.001, and GillesPy2's 0.03.
PEER_EPSILONS = {"GillesPy2": (0.1, 0.03, 0.01, 0.003), "COPASI": (0.1, 0.03, 0.01, 0.003, 0.001)}
MAX_STEPS = 100_000  # A path. A batch can't be cut short, so this bounds its time.
SCHLOGL_DIVIDE = 250


class Effort(NamedTuple):
    batch: int  # The fewest paths a call: enough to fill the lanes.
    point: float  # Seconds for each point of ours.
    peer_point: float
    default: float  # Seconds for the default method's table.


class Point(NamedTuple):
    eps: float
    seconds: float
    n: int
    errors: dict


class Default(NamedTuple):
    point: Point
    steps: float
    upper_mode: float  # The share of paths whose first species ends above SCHLOGL_DIVIDE.


def _point(name, eps, timing, final):
    model, _, truth = PANEL[name]
    return Point(eps, timing.wall, len(final), species_errors(model, truth, final))


def _sampler(name, method, batch):
    """It rounds `n` up to whole batches, since another ensemble size might compile again."""
    model, t_end, _ = PANEL[name]
    keys, options = itertools.count(), {"n": batch, "method": method, "max_steps": MAX_STEPS}

    def run():
        return jl.simulate(model, [t_end], key=next(keys), **options).xs[:, 0]

    return lambda n, seed: np.concatenate([run() for _ in range(0, n, batch)])


def _sweep(name, sampler_at, epsilons, budget, least):
    """Points and failures. It stops where one batch far outlasts the budget, since a smaller eps
    is usually slower still."""
    for eps in epsilons:
        try:
            timing, final = time_a_path(sampler_at(eps), budget, least)
        except jl.SimulationError as error:
            yield Failure(f"eps = {eps}: {error}")
            continue
        yield _point(name, eps, timing, final)
        if timing.wall * least > 2 * budget:
            return


def our_sweep(name, method, effort):
    model, t_end, _ = PANEL[name]
    compile_for(model, [t_end], n=effort.batch, method=METHODS[method](), max_steps=MAX_STEPS)

    def sampler_at(eps):
        return _sampler(name, METHODS[method](eps=eps), effort.batch)

    yield from _sweep(name, sampler_at, EPSILONS, effort.point, effort.batch)


def peer_sweep(name, peer, effort):
    model, t_end, _ = PANEL[name]
    sample = peers.adapter(peer).leaping(plain_network(model), t_end)
    epsilons, least = PEER_EPSILONS[peer], 10  # Fewer paths say nothing of an SD.
    sample(1, 0, eps=epsilons[0])
    yield from _sweep(
        name, lambda eps: partial(sample, eps=eps), epsilons, effort.peer_point, least
    )


def default_run(name, effort):
    model, t_end, _ = PANEL[name]
    work = steps(jl.simulate(model, [t_end], key=0, n=effort.batch, max_steps=MAX_STEPS)).mean()
    sample = _sampler(name, jl.AutoLeap(), effort.batch)
    timing, final = time_a_path(sample, effort.default, effort.batch)
    point = _point(name, jl.AutoLeap().eps, timing, final)
    return Default(point, work, np.mean(final[:, 0] > SCHLOGL_DIVIDE))


def direct_seconds(name, effort):
    """Direct's time a path, and whether it is extrapolated from the first part of the run."""
    model, t_end, _ = PANEL[name]
    options = {"n": effort.batch, "method": jl.Direct()}
    compile_for(model, [t_end], **options)
    for share in 4.0 ** np.arange(-8, 1):
        timing, solution = timed(partial(jl.simulate, model, [share * t_end], key=0, **options))
        if share < 1 and timing.wall > 2 * effort.point:
            return timing.wall / steps(solution).sum() * _mean_field_firings(model, t_end), True
    return timing.wall / effort.batch, False


def _mean_field_firings(model, t_end):
    network = plain_network(model)
    course = solve_ivp(
        model.drift,
        (0, t_end),
        list(model.initial.values()),
        "LSODA",
        rtol=1e-6,
        max_step=t_end / 500,
    )
    counts = dict(zip(network.initial, course.y, strict=True))
    ones = np.ones_like(course.t)
    rates = [
        r.ordered_rate * np.prod([ones, *(counts[name] for name in r.reactants)], axis=0)
        for r in network.reactions
    ]
    return np.trapezoid(np.sum(rates, axis=0), course.t)


def our_measurements(name, effort):
    """Labelled results, all from one process so that the default method compiles once."""
    yield "default", default_run(name, effort)
    yield "Direct", direct_seconds(name, effort)
    for method in METHODS:
        for found in our_sweep(name, method, effort):
            yield ("failure", (method, found)) if isinstance(found, Failure) else (method, found)
