"""The propensities near a state whose counts may be fractional: their slopes and curvature."""

from functools import lru_cache, reduce
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxleap.methods.now import Now
from jaxleap.methods.sensitivity import colour_species
from jaxleap.model.dynamics.kinetics import Counts, Rates, Scalar
from jaxleap.model.dynamics.sparse import Sparse, placed
from jaxleap.model.dynamics.stoichiometry import stoichiometry
from jaxleap.model.network import Network
from jaxleap.numerics.arrays import rows_of

PerPair = Float[Array, " pairs"]

SCARCE = 30.0  # Molecules, or firings in a step.
_LEAST_VARIANCE = 0.1


@lru_cache(maxsize=32)
def feedback_of(network: Network) -> list[list[int]]:
    """For each reaction, the species that it depends on and that some reaction changes."""
    reads = [{network.species_index[name] for name, _ in c.reactants} for c in network.channels]
    for k in network.general:
        reads[k].update(network.species_in(network.channels[k].propensity))
    changed = set(stoichiometry(network).net.rows.tolist())
    return [sorted(read & changed) for read in reads]


def count_active(network: Network) -> int:
    """The size of the linear system."""
    return len(set().union(*feedback_of(network)))


class Structure:
    """A network's feedback. A species is active if reactions change it and also depend on it, and
    a pair is a reaction with an active species that it depends on. A couple is two pairs of one
    reaction, and its mix is the two colours of their species."""

    def __init__(self, network: Network) -> None:
        table, species, reads = stoichiometry(network), len(network.species), feedback_of(network)
        pairs = [(k, i) for k, read in enumerate(reads) for i in read] or [(0, 0)]
        self.reaction, self.species = np.array(pairs, np.int32).T
        self.active, place = np.unique(self.species, return_inverse=True)
        self.is_active = np.isin(np.arange(species), self.active)
        self.colours = colour_species([*reads, [pairs[0][1]]], species)
        each, n = np.arange(len(pairs)), len(self.active)
        self.by_reaction = Sparse(
            (len(reads), len(pairs)), self.reaction, each, np.ones(len(pairs))
        )
        self.net = table.net.of_rows(self.active)

        rows, amounts = self.net.transposed.padded_rows()
        entries = rows[self.reaction] * n + place[:, None], each.repeat(rows.shape[1])
        self.jacobian = Sparse(
            (n * n, len(pairs)), entries[0].ravel(), entries[1], amounts[self.reaction].ravel()
        )
        first, second = (i.ravel() for i in np.indices((rows.shape[1],) * 2))
        self.noise = Sparse(
            (n * n, len(reads)),
            (rows[:, first] * n + rows[:, second]).ravel(),
            np.arange(len(reads)).repeat(len(first)),
            (amounts[:, first] * amounts[:, second]).ravel(),
        )
        self.by_active = Sparse((n, len(pairs)), place, each, np.ones(len(pairs)))
        self.place = place
        ends = np.cumsum([len(read) for read in reads])
        spans = (range(end - len(read), end) for end, read in zip(ends, reads, strict=True))
        self.couples = np.array(
            [couple for span in spans for couple in combinations(span, 2)], np.int32
        ).reshape(-1, 2)
        self.by_couple = placed(self.reaction[self.couples[:, 0]], len(reads))
        mixes = np.sort(self.colours[self.species[self.couples]], axis=1)
        self.mixes, self.mix = np.unique(mixes, axis=0, return_inverse=True)
        orders = np.array([sum(n for _, n in channel.reactants) for channel in network.channels])
        has_law = np.isin(np.arange(len(reads)), network.general) & [bool(read) for read in reads]
        curves = (orders > 1) | has_law
        self.is_linear = not curves.any()
        # The species that a law which isn't linear reads, or an event's condition.
        watched = [i for event in network.events for i in network.species_in(event.when)]
        self.is_read_closely = np.isin(
            np.arange(species), [*self.species[curves[self.reaction]], *watched]
        )
        own = (amounts[self.reaction] * (rows[self.reaction] == place[:, None])).sum(axis=1)
        self.own, self.decay = own, Sparse((species, len(pairs)), self.species, each, -own)

        columns = [
            tuple(zip(*c, strict=True))
            for c in zip(*table.net.transposed.padded_rows(), strict=True)
        ]
        known = set(columns)
        self.is_one_way = np.array([tuple((i, -v) for i, v in c) not in known for c in columns])
        timed = np.isin(self.reaction, network.timed)
        self.moves_timed = (
            table.changes.transposed @ np.isin(np.arange(species), self.species[timed]) > 0
        )

    def rate_change(self, slopes: PerPair, change: Counts) -> Rates:
        return self.by_reaction @ (slopes * rows_of(change, self.species))

    def effects_of_firings(
        self, response: Float[Array, "active active"]
    ) -> Float[Array, "active reactions"]:
        """The `response` to one firing of each reaction."""
        rows, amounts = self.net.transposed.padded_rows()
        starts = np.arange(len(response), dtype=np.int32)[:, None] * len(response)
        terms = (
            rows_of(response.ravel(), starts + i) * a.astype(response.dtype)
            for i, a in zip(rows.T, amounts.T, strict=True)
        )
        return reduce(jnp.add, terms)

    def by_species(self, values: Float[Array, " active"]) -> Counts:
        """With zeros for the species that are not active."""
        if self.is_active.all():
            return values
        return jnp.where(self.is_active, rows_of(values, np.cumsum(self.is_active).clip(1) - 1), 0)


structure_of = lru_cache(maxsize=32)(Structure)


class Linearisation(NamedTuple):
    """Propensities here ignore whether a reaction has its reactants."""

    rates: Rates
    slopes: PerPair
    variance: Counts  # What each count is taken to have, if it is fast.
    curvature: PerPair  # How that would move a rate's mean.
    curvature_error: PerPair  # The same from points nearer the mean, less `curvature`.
    cubic: PerPair  # A sixth of the third derivative.
    mixed: Float[Array, " couples"]  # The second derivative in two species.
    is_valid: Bool[Array, ""]


def linearise(now: Now, x: Counts, variance: Counts, after: Scalar) -> Linearisation:
    """By differences, at counts `x` that aren't negative. No reaction reads two species of one
    colour, so those are moved together.

    A count is taken to vary as a Poisson count does, unless it is large and its `variance` is less,
    as it is just below a ceiling.
    """
    variance = jnp.where(x < SCARCE, x, jnp.clip(variance, _LEAST_VARIANCE, x))
    table = structure_of(now.network)
    nudge = float(np.finfo(x.dtype).eps) ** 0.5 * (x + 0.1)
    pairs_of_points = [_poisson_points(variance, spread) for spread in (3, 1)]
    moves = [nudge, *(move for points in pairs_of_points for move in points)]
    coloured = table.colours[:, None] == np.arange(table.colours.max() + 1)
    columns = [jnp.where(coloured, move[:, None], 0) for move in moves]
    is_mixed = (table.colours[:, None, None] == table.mixes).any(axis=2)
    columns += [jnp.where(is_mixed, move[:, None], 0) for move in pairs_of_points[1]]
    columns.append(jnp.zeros_like(x)[:, None])
    probes = rates_at(now, x[:, None] + jnp.concatenate(columns, axis=1), after)

    is_defined = probes[:, -1] >= 0
    rates = jnp.where(is_defined, probes[:, -1], 0)
    first = table.reaction * probes.shape[1] + table.colours[table.species]

    def slope_over(i: int) -> PerPair:
        moved = jnp.maximum(rows_of(probes.ravel(), first + i * coloured.shape[1]), 0)
        slope = (moved - rows_of(rates, table.reaction)) / rows_of(moves[i], table.species)
        return jnp.where(jnp.isfinite(slope), slope, 0)

    def curvature_over(i: int) -> PerPair:
        weight = rows_of(variance / (moves[i] - moves[i + 1]), table.species)
        return (slope_over(i) - slope_over(i + 1)) * weight

    is_valid = (is_defined | ~has_reactants(now, x)).all() & (rates.sum() < jnp.inf)
    wide, narrow = curvature_over(1), curvature_over(3)
    up, down = ((slope_over(i) - slope_over(0)) / rows_of(moves[i], table.species) for i in (1, 2))
    cubic = (up - down) / rows_of(moves[1] - moves[2], table.species)

    def mixed_over(side: int) -> tuple[Array, Array]:
        """What moving both species of each couple adds to moving each, and the moves' product."""
        reaction = table.reaction[table.couples[:, 0]]
        move = rows_of(moves[3 + side], table.species)
        column = len(moves) * coloured.shape[1] + side * len(table.mixes) + table.mix.ravel()
        both = jnp.maximum(rows_of(probes.ravel(), reaction * probes.shape[1] + column), 0)
        alone = rows_of(slope_over(3 + side) * move, table.couples).sum(axis=1)
        return both - alone - rows_of(rates, reaction), rows_of(move, table.couples).prod(axis=1)

    (above, area_above), (below, area_below) = mixed_over(0), mixed_over(1)
    mixed = (above + below) / (area_above + area_below)
    cubic, mixed = (jnp.where(jnp.isfinite(found), found, 0) for found in (cubic, mixed))
    return Linearisation(
        rates=rates,
        slopes=slope_over(0),
        variance=variance,
        curvature=wide,
        curvature_error=narrow - wide,
        cubic=cubic,
        mixed=mixed,
        is_valid=is_valid,
    )


def _poisson_points(x: Counts, spread: int) -> tuple[Counts, Counts]:
    """Moves up and down that, with x itself, can be weighted to have the variance and the skew of a
    Poisson count of mean x. At a `spread` of 3 they have its kurtosis too."""
    down = jnp.minimum(jnp.sqrt(0.25 + spread * x) - 0.5, x)
    return down + 1, -down


def rates_at(
    now: Now, states: Float[Array, "species m"], after: Scalar
) -> Float[Array, "reactions m"]:
    """The rate laws as written, at several states."""
    return jax.vmap(lambda x: now.kinetics.ungated(x, now.time_after(after)), -1, -1)(states)


def has_reactants(now: Now, x: Counts) -> Bool[Array, " reactions"]:
    needed = stoichiometry(now.network).reactants.transposed
    return needed.largest_product(1 / jnp.maximum(x, 0.5)) <= 1 + 1e-6
