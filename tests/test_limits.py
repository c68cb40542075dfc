"""Input past a stated limit is refused before anything of that size is built."""

import itertools
import tracemalloc

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxleap as jl

HUGE = 10**10
DECAY = jl.Model([jl.Reaction("X -> 0", "k")], {"X": 3}, {"k": 1})
TRIPLE = "sum(i, sum(j, sum(k, X[i] * X[j] * X[k])))"
DOUBLE = "sum(j, sum(k, X[j] * X[k]))"


def indexed(size, reaction=None, initial=None, params=None, **parts):
    reactions = [reaction or jl.Reaction("X[i] -> 0", 1)]
    return jl.Model(reactions, initial or {"X[c]": 1}, params, indices={"c": size}, **parts)


def simulate(ts=(1,), **options):
    return jl.simulate(DECAY, ts, key=0, **options)


def summarize(ts=(1,), **options):
    return jl.summarize(DECAY, ts, key=0, n=1000, **options)


CASES = {
    "index": (lambda: indexed(HUGE), "labels"),
    "index range": (lambda: indexed(range(HUGE)), "labels"),
    "endless index": (lambda: indexed(itertools.count()), "labels"),
    "parameter array": (lambda: indexed(3000, params={"C[c, c, c]": 1}), "elements"),
    "species array": (lambda: indexed(3000, initial={"X[c]": 1, "Y[c, c, c]": 1}), "elements"),
    "implied array": (lambda: indexed(3000, jl.Reaction("X[i] -> Y[i, i, i]", 1)), "elements"),
    "formula array": (lambda: indexed(3000, params={"C[c, c, c]": "1"}), "combinations"),
    "copies": (lambda: indexed(3000, jl.Reaction("X[i] + X[j] -> X[k]", 1)), "combinations"),
    "nested sums": (lambda: indexed(3000, jl.Reaction("X[0] -> 0", propensity=TRIPLE)), "terms"),
    "observable": (lambda: indexed(3000, observables={"all": TRIPLE}), "terms"),
    "sum in each copy": (
        lambda: indexed(500, jl.Reaction("X[i] -> 0", propensity=DOUBLE)),
        "terms",
    ),
    "sum in each value": (lambda: indexed(500, params={"p[c]": DOUBLE}), "terms"),
    "sum in each ODE": (lambda: indexed(500, params={"v[c]": 0}, odes={"v[c]": DOUBLE}), "terms"),
    "condition": (lambda: indexed(3000, events=[jl.Event(f"{TRIPLE} > 1", stop=True)]), "terms"),
    "assignments": (lambda: indexed(5000, events=[jl.Event("X[i] > 1", {"X[j]": 0})]), "terms"),
    "order": (lambda: jl.Reaction(f"{HUGE} X -> 0", 1), "order"),
    "stoichiometry": (lambda: jl.Reaction(f"0 -> {10**400} X", 1), "largest count"),
    "table": (lambda: jl.Table(range(HUGE), range(HUGE)), "range"),
    "capacity": (lambda: jl.PostLeap(capacity=HUGE), "at most 4,096"),
    "default's capacity": (lambda: jl.AutoLeap(capacity=10**6), "at most 4,096"),
    "exact_steps": (lambda: jl.PreLeap(exact_steps=HUGE), "at most"),
    "range of times": (lambda: simulate(range(HUGE)), "range"),
    "times": (lambda: simulate(np.broadcast_to(1.0, HUGE)), "Save at fewer"),
    "sweep": (lambda: simulate(n=5, params={"k": range(HUGE)}), "range"),
    "n": (lambda: simulate(n=HUGE), "2\\^32"),
    "results": (lambda: simulate(np.arange(10**4), n=2 * 10**9), "GB is free"),
    "traced n": (lambda: jax.jit(lambda t: simulate(t, n=2**31))(np.ones(1)), "2\\^31"),
    "max_pending": (lambda: simulate(max_pending=HUGE), "at most"),
    "max_firings": (lambda: simulate(max_firings=HUGE, method=jl.Direct()), "at most"),
    "bins": (lambda: summarize(bins=HUGE), "bins"),
    "range of edges": (lambda: summarize(bins={"X": range(HUGE)}), "bins"),
    "histograms": (lambda: summarize(np.arange(10**6), bins=10**6), "GB is free"),
}


@pytest.mark.parametrize(("call", "message"), CASES.values(), ids=CASES)
def test_it_is_refused_in_little_memory(call, message):
    tracemalloc.start()
    try:
        with pytest.raises(jl.ModelError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()


def test_a_sparse_array_counts_only_by_its_entries():
    law = "sum(j, M[i, j] * sum(k, M[j, k] * X[k]))"
    ring = {"M[c, c]": sparse.eye_array(1200, k=1)}
    assert (
        len(indexed(1200, jl.Reaction("X[i] -> 0", propensity=law), params=ring).reactions) == 1200
    )
