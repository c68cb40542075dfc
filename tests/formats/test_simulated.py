"""Loaded models, simulated against known answers."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import stats

import jaxleap as jl
from tests.formats.reading import propensities
from tests.formats.writing import compartment, initially, parameter, reaction, sbml, species
from tests.support.data import needs_data
from tests.support.dsmts import NUMBERS, read_case

N = 4000
LEVEL = 1e-6


def final_counts(model, t, **overrides):
    sol = jl.simulate(model, [t], key=0, n=N, method=jl.Direct(), **overrides)
    return {name: sol[name][:, 0] for name in model.species}


def follows(counts, law):
    """By the Dvoretzky-Kiefer-Wolfowitz bound, which holds for discrete laws too."""
    values = np.arange(counts.min() - 1, counts.max() + 1)
    seen = (counts[:, None] <= values).mean(axis=0)
    return abs(seen - law.cdf(values)).max() < math.sqrt(math.log(2 / LEVEL) / (2 * len(counts)))


def test_net_reversible_law_keeps_its_noise(load):
    model = load(sbml(species("A", 100), species("B", 0), reaction("A <-> B", "A - B")))
    a = final_counts(model, 8.0)["A"]
    assert follows(a, stats.binom(100, 0.5))
    assert not follows(np.full(N, 50), stats.binom(100, 0.5))  # Where the whole law would end.


def test_laws_that_turn_negative_or_undefined_run_on(load_assuming):
    model = load_assuming(
        """=> X; X * (1 - X / 5000); X = 9000
        A => $B; 8 * (A - B); A = 50; B = 30
        => Full; 20 * (5 - Full)
        => Made; (1 + time) * G / (G + H); G => ; 1000 * G; H => ; 1000 * H; G = 0; H = 1
        => Paced; 6 * time * (5 / G) / (1 + 5 / G)""",
        "backwards",
    )
    counts = final_counts(model, 1.0)
    logistic = 5000 / (1 - 4 / 9 * math.exp(-1))
    assert abs(counts["X"].mean() - logistic) < 5 * counts["X"].std() / math.sqrt(N)
    assert follows(counts["A"], stats.poisson(30))
    assert follows(counts["Paced"], stats.poisson(3))
    assert (counts["Full"] == 5).all() and (counts["Made"] == 0).all()


def test_transport_between_volumes(load):
    a = species("A", initialConcentration=50, hasOnlySubstanceUnits=False)
    b = species("B", initialConcentration=0, hasOnlySubstanceUnits=False, compartment="outside")
    volumes = compartment("cell", 2), compartment("outside", 5)
    model = load(sbml(*volumes, a, b, reaction("A -> B", "2 * A")))
    assert model.initial["A"] == 100
    assert follows(final_counts(model, 1.0)["B"], stats.binom(100, 0.6321))


def test_amounts_and_concentrations_in_a_volume(load):
    parts, survival = [compartment("cell", 4)], {}
    for given, value in {"initialAmount": 100, "initialConcentration": 25}.items():
        for is_amount in (True, False):
            name = f"{given}_{is_amount}"
            parts.append(species(name, hasOnlySubstanceUnits=is_amount, **{given: value}))
            parts.append(reaction(f"{name} ->", name, f"decay_{name}"))
            survival[name] = 0.3679 if is_amount else 0.7788
    model = load(sbml(*parts))
    assert set(model.initial.values()) == {100}
    for name, counts in final_counts(model, 1.0).items():
        assert follows(counts, stats.binom(100, survival[name])), name


def test_local_parameters_and_initial_assignments_follow_overrides(load):
    model = load(
        sbml(
            *(species(name, 0) for name in "ABCD"),
            parameter("k", 7),
            initially("D", "3 * k"),
            reaction("-> A", "k", "RA", local={"k": 1}),
            reaction("-> B", "k", "RB", local={"k": 100}),
            reaction("-> C", "k", "RC"),
        )
    )
    overrides = {"RA.k": 30.0, "RB.k": 2.0, "k": 12.0}
    for params, means in [({}, (1, 100, 7)), (overrides, (30, 2, 12))]:
        counts = final_counts(model, 1.0, params=params)
        for name, mean in zip("ABC", means, strict=True):
            assert follows(counts[name], stats.poisson(mean)), name
        assert (counts["D"] == 3 * means[2]).all()


@needs_data
@pytest.mark.parametrize(
    ("number", "level"),
    [(11, "l2v4"), (19, "l3v1"), (28, "l2v4"), (33, "l3v1"), (35, "l3v1")],
    ids=["concentration", "rule", "timed event", "event on a count", "general law"],
)
def test_dsmts_case_passes(number, level):
    case = read_case(number)
    sol = jl.simulate(jl.load(case.path(level)), case.ts, key=0, n=N, method=jl.Direct())
    score = case.score(sol)
    # The suite's own limits let a correct method miss by chance. These are for one in a million.
    limit = stats.norm.isf(LEVEL / (2 * score.z.size))
    assert abs(score.z).max() < limit
    assert abs(score.y).max() < limit * 5 / 3
    assert score.certain_misses == 0


@needs_data
def test_dsmts_scoring_rejects_a_wrong_mean_and_a_wrong_spread():
    case = read_case(20)  # Immigration and death from 0, whose count is Poisson.
    runs = np.random.default_rng(0).poisson(case.mean["X"], (100_000, len(case.ts)))
    assert sum(case.score({"X": runs}).exact_misses) <= 2
    assert case.score({"X": runs}).approximate_misses == (0, 0)
    shifted = dataclasses.replace(case, mean={"X": case.mean["X"] * 1.05}).score({"X": runs})
    widened = dataclasses.replace(case, sd={"X": case.sd["X"] * 1.05}).score({"X": runs})
    assert shifted.exact_misses[0] == shifted.approximate_misses[0] == 50
    assert widened.exact_misses[1] == widened.approximate_misses[1] == 50
    assert case.score({"X": runs + 1}).certain_misses == 1


@needs_data
@pytest.mark.parametrize("number", NUMBERS)
def test_dsmts_case_reads_the_same_at_both_levels(number):
    case = read_case(number)
    old, new = jl.load(case.path("l2v4")), jl.load(case.path("l3v1"))
    state = dict.fromkeys(new.species, 7)
    assert dict(old.initial) == dict(new.initial)
    assert propensities(old, **state) == propensities(new, **state)
    assert list(map(str, old._network.events)) == list(map(str, new._network.events))
