"""Rate laws whose slope at one state says little of the states nearby.

A law such as `max(X - 130, 0)`, or a steep Hill function, can look flat and yet fire during a brief
excursion that neither end of a leap shows. So such laws are looked at over the whole box of counts
that a leap may visit.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxleap.errors import ModelError
from jaxleap.methods.now import Now
from jaxleap.methods.sensitivity import NEGLIGIBLE_FIRINGS, colour_species
from jaxleap.model.dynamics.kinetics import Counts, Kinetics, Scalar, law_value
from jaxleap.model.dynamics.sparse import Sparse
from jaxleap.model.expressions.interval import bounds
from jaxleap.model.expressions.operations import MARKERS
from jaxleap.model.expressions.tree import Call, Expr, is_difference, nodes
from jaxleap.model.network import Network
from jaxleap.numerics.arrays import rows_of, with_entries

_ARITHMETIC = ("add", "mul", "neg", "div", *MARKERS)
# With no difference inside them, these can only make a peak that is broad beside the count.
_MONOTONE = (*_ARITHMETIC, "pow", "exp", "log", "ln", "log2", "log10", "sqrt", "max", "limit")
_LOOSENESS = 8  # Interval bounds are seldom tight. Only one so far above what was seen is a peak.


class SharpLaws:
    """The reactions whose laws are more than arithmetic on the counts, and those of them that may
    rise and fall again within a leap."""

    def __init__(self, network: Network) -> None:
        laws = {k: network.channels[k].propensity for k in network.general}
        reads = {k: network.species_in(law) for k, law in laws.items()}
        self.reactions = tuple(k for k in laws if reads[k] and _is_sharp(network, laws[k]))
        self.peaked = tuple(k for k in self.reactions if _may_peak(network, laws[k]))
        entries = {(i, law): 1 for law, k in enumerate(self.reactions) for i in reads[k]}
        self.reads = Sparse.of((len(network.species), len(self.reactions)), entries)
        colours = colour_species([reads[k] for k in self.reactions], len(network.species))
        # Two colours differ in some bit, so their species go up and down in all four ways.
        bits = [0, *(1 << np.arange(int(colours.max()).bit_length()))]
        self.is_up = signs_by_colour(colours, np.array(bits))


sharp_laws = lru_cache(maxsize=32)(SharpLaws)


def signs_by_colour(
    colours: Int[np.ndarray, " species"], columns: Int[np.ndarray, " m"]
) -> Bool[np.ndarray, "species 2*m"]:
    """These columns of a Hadamard matrix, with a row for each colour, and then their opposites."""
    is_even = np.bitwise_count(np.maximum(colours, 0)[:, None] & columns) % 2 == 0
    return np.hstack([is_even, ~is_even])


def _calls_on_counts(network: Network, law: Expr) -> list[Call]:
    return [node for node in nodes(law) if isinstance(node, Call) and network.species_in(node)]


def _is_sharp(network: Network, law: object) -> bool:
    if not isinstance(law, Expr):
        return True
    return any(call.op not in _ARITHMETIC for call in _calls_on_counts(network, law))


def _may_peak(network: Network, law: object) -> bool:
    if not isinstance(law, Expr):
        return True
    calls = _calls_on_counts(network, law)
    return any(is_difference(call) or call.op not in _MONOTONE for call in calls)


def are_unsteady(
    now: Now, x: Counts, lower: Counts, upper: Counts, share: Scalar | float
) -> Bool[Array, " laws"]:
    """Which sharp laws differ from their value at `x` by more than this share at a corner of the
    box. One that is invalid there is taken never to get there."""
    here = now.kinetics.laws_of(sharp_laws(now.network).reactions, x, now.t)[:, None]
    change = abs(_at_corners(now, lower, upper) - here)
    return (change > share * abs(here) + NEGLIGIBLE_FIRINGS / now.span).any(axis=1)


def stay_steady(now: Now, lower: Counts, upper: Counts, share: Scalar | float) -> Bool[Array, ""]:
    """Whether no sharp law changes by more than this share anywhere in a box about the present."""
    has_reactants = now.kinetics.have_reactants(sharp_laws(now.network).reactions, now.x)
    jumps = are_unsteady(now, now.x, lower, upper, share) & has_reactants
    return ~jumps.any() & ~hide_a_peak(now, lower, upper)


def hide_a_peak(now: Now, lower: Counts, upper: Counts) -> Bool[Array, ""]:
    """Whether a law may be far higher inside the box than at its corners and at the present."""
    laws = sharp_laws(now.network)
    if not laws.peaked:
        return jnp.asarray(False)
    here = now.kinetics.laws_of(laws.reactions, now.x, now.t)
    seen = jnp.maximum(_at_corners(now, lower, upper).max(axis=1), here)
    seen = rows_of(seen, np.searchsorted(laws.reactions, laws.peaked))
    highest = _highest(now.kinetics, now.t, lower, upper)
    is_peak = highest > _LOOSENESS * jnp.maximum(seen, 0) + NEGLIGIBLE_FIRINGS / now.span
    return (is_peak & (highest < jnp.inf)).any()


@jax.jit  # So that it is traced once, however often a step asks.
def _highest(kinetics: Kinetics, t: Scalar, lower: Counts, upper: Counts) -> Float[Array, " laws"]:
    """An upper bound within the box for each law that may peak, or infinity if none is known."""
    network = kinetics.network

    def of_reaction(k: int) -> Scalar:
        law = network.channels[k].propensity
        read = network.species_in(law)

        def inside(counts: list[Scalar]) -> Scalar:
            x: Any = dict(zip(read, counts, strict=True))
            if not isinstance(law, Expr):
                x = with_entries(lower, read, jnp.stack(counts))
            return law_value(network, kinetics.functions, k, x, kinetics.values, t, jnp)

        try:
            return bounds(inside, [lower[i] for i in read], [upper[i] for i in read])[1]
        except ModelError:  # It uses a function such as gamma.
            return jnp.full_like(t, jnp.inf)

    return jnp.stack([of_reaction(k) for k in sharp_laws(network).peaked])


def _at_corners(now: Now, lower: Counts, upper: Counts) -> Float[Array, "laws corners"]:
    laws = sharp_laws(now.network)
    corners = jnp.where(laws.is_up, upper[:, None], lower[:, None])
    return jax.vmap(lambda x: now.kinetics.laws_of(laws.reactions, x, now.t), -1, -1)(corners)
