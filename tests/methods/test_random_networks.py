"""What must hold on any network. Rates of zero pick a random part of one random structure."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxleap as jl
from tests.methods.running import over, run


def random_sides(rng, masses, count, highest_order):
    """Distinct pairs of reactants and products, of equal mass."""
    found = {}
    while len(found) < count:
        left, right = (
            np.bincount(rng.integers(len(masses), size=size), minlength=len(masses))
            for size in rng.integers(1, highest_order + 1, 2)
        )
        if masses @ left == masses @ right and (left != right).any():
            found[(*left, *right)] = (left, right)
    return np.array(list(found.values())).transpose(1, 0, 2)


def model_of(reactants, products, rates, initial):
    def side(counts):
        return " + ".join(f"{n} X{i}" for i, n in enumerate(counts) if n)

    equations = [f"{side(a)} -> {side(b)}" for a, b in zip(reactants, products, strict=True)]
    reactions = [jl.Reaction(*pair) for pair in zip(equations, rates, strict=True)]
    return jl.Model(reactions, {f"X{i}": count for i, count in enumerate(initial)})


MASSES = np.array([1, 1, 2, 3])
REACTANTS, PRODUCTS = random_sides(np.random.default_rng(0), MASSES, 8, 3)


def ways(x):
    """Each reaction's propensity over its rate constant."""
    return jnp.stack(
        [
            math.prod(jnp.maximum(x[i] - m, 0) / (m + 1) for i, n in enumerate(k) for m in range(n))
            for k in REACTANTS
        ]
    )


class Audited:
    """Spoils the duration of an accepted leap that breaks `allowed`, which fails the trajectory."""

    def step(self, now, state):
        step = super().step(now, state)
        broken = step.accepted & ~self.allowed(now.x, step.change).all()
        return step._replace(duration=jnp.where(broken, -1, step.duration))

    def allowed(self, x, change):
        return abs(change) <= self.bound(x)

    def bound(self, x):
        """max(eps x / g, 1), with g as in the paper's appendix."""
        g = jnp.zeros_like(x)
        for needed in REACTANTS:
            extra = sum(jnp.where(needed > m, m / jnp.maximum(x - m, 1), 0) for m in (1, 2))
            g = jnp.maximum(g, needed.sum() * (needed + extra) / np.maximum(needed, 1))
        return jnp.maximum(self.eps * x / g * (1 + 1e-12), 1)


class AuditedPostLeap(Audited, jl.PostLeap):
    pass


class AuditedAutoLeap(Audited, jl.AutoLeap):
    def bound(self, x):
        """A single firing may end the leap."""
        return super().bound(x) + abs(PRODUCTS - REACTANTS).max(axis=0)


class AuditedPropensities(Audited, jl.PostLeap):
    def allowed(self, x, change):
        return abs(ways(x + change) - ways(x)) <= jnp.maximum(self.eps * ways(x), 1) * (1 + 1e-9)


@over(
    [
        AuditedAutoLeap(),
        AuditedPostLeap(),
        AuditedPropensities(condition="propensities"),
        jl.BinomialLeap(eps=0.9),  # So loose that leaps often run out of molecules.
    ]
)
@pytest.mark.slow
def test_counts_stay_possible_and_leaps_within_their_condition(method):
    leaps = []

    @settings(max_examples=20, derandomize=True, deadline=None, database=None)
    @given(
        st.lists(st.sampled_from([1, 0, 0.1, 5]), min_size=8, max_size=8),
        st.lists(st.sampled_from([10**5, 0, 1, 2, 40, 3000]), min_size=4, max_size=4),
    )
    def check(speeds, initial):
        rates = speeds / max(*initial, 1) ** (REACTANTS.sum(axis=1) - 1.0)
        model = model_of(REACTANTS, PRODUCTS, rates, initial)
        solution = run(model, [0.01, 0.1, 0.3, 1], method, n=8)
        assert solution.xs.dtype == np.int64 and (solution.xs >= 0).all()
        assert (solution.xs @ MASSES == MASSES @ initial).all()
        leaps.append(solution.stats.accepted.mean())

    check()
    assert np.mean(leaps) > 3
