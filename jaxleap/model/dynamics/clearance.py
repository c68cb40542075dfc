"""How far the counts can move before a comparison flips.

A linear comparison flips where its gap is 0. For any other, bisection finds a box around its linear
parts over which interval bounds show that it can't flip. Either way, the answer is a range for some
linear combinations of the counts, which is all that a leap has to respect.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxleap.model.dynamics.kinetics import Counts, Scalar
from jaxleap.model.dynamics.thresholds import (
    Threshold,
    changing_species,
    driven_variables,
    shift_name,
    thresholds_of,
)
from jaxleap.model.expressions.interval import bounds
from jaxleap.model.expressions.tree import Expr, evaluate, evaluate_all, symbols, uses_time
from jaxleap.model.lowering import start_name
from jaxleap.model.network import Network
from jaxleap.numerics.arrays import rows_of

Values = Float[Array, " values"]
Variables = Float[Array, " variables"]
Box = list[Scalar]  # The half-width for each part of one threshold.

# A box's half-widths are one share of its parts' sizes. That share starts at the least value, and
# is multiplied by each of these factors in turn if the larger box is still clear.
_LEAST_SHARE = 2.0**-56
_FACTORS = 2.0 ** np.array([32, 16, 8, 4, 2, 1, 0.5])


class Clearance(NamedTuple):
    """How far one linear part may fall and rise, and its slopes."""

    below: Scalar
    above: Scalar
    by_count: Counts | None  # None if it reads no count that changes,
    by_variable: Variables | None  # or no continuous variable that such counts drive.


class _Part(NamedTuple):
    value: Scalar
    by_count: Counts | None
    by_variable: Variables | None
    size: Scalar
    least_move: Scalar  # By one molecule.
    # How far it can fall and rise at all, given that no count is negative.
    most_fall: Scalar
    most_rise: Scalar


@partial(jax.jit, static_argnums=0)  # So that it is traced once, however often a step asks.
def clearances(network: Network, x: Counts, values: Values, t: Scalar) -> list[list[Clearance]]:
    """For each part of each threshold. Where time moves a gap too, half the way is left to time."""
    thresholds = thresholds_of(network)
    parts = [[_measured(network, part, x, values, t) for part in one.parts] for one in thresholds]
    curved = [i for i, one in enumerate(thresholds) if one.shifted and one.has_bounds]
    boxes = _clear_boxes(network, {i: parts[i] for i in curved}, x, values, t)
    found = []
    for i, (threshold, own) in enumerate(zip(thresholds, parts, strict=True)):
        if threshold.shifted is None:
            gap = own[0].value
            ranges = [(jnp.where(gap >= 0, gap, jnp.inf), jnp.where(gap <= 0, abs(gap), jnp.inf))]
        else:
            ranges = [(width, width) for width in boxes.get(i, [jnp.zeros_like(t)] * len(own))]
        share = 0.5 if uses_time(threshold.gap) else 1
        found.append(
            [
                Clearance(share * below, share * above, part.by_count, part.by_variable)
                for (below, above), part in zip(ranges, own, strict=True)
            ]
        )
    return found


def closing_by_time(
    network: Network, x: Counts, values: Values, start: Scalar, end: Scalar
) -> list[tuple[Scalar, Bool[Array, ""]]]:
    """For each threshold that time moves, how much of its half of the gap time may use up from
    `start` to `end`, and whether the box that is clear at `start` stays so."""
    found = []
    for threshold, own in zip(
        thresholds_of(network), clearances(network, x, values, start), strict=True
    ):
        if not uses_time(threshold.gap) or not threshold.has_bounds:
            continue
        gap_at = partial(network.value_of, threshold.gap, x, values, xp=jnp)
        lower, upper = bounds(gap_at, start, end)
        closing = (upper - lower) / jnp.minimum(abs(lower), abs(upper))
        box, stays_clear = [jnp.minimum(part.below, part.above) for part in own], jnp.asarray(True)
        if threshold.shifted is not None:
            parts = [_measured(network, part, x, values, start) for part in threshold.parts]
            stays_clear = _is_decided(network, x, values, start, end, threshold, parts, box)
        is_held = (jnp.stack(box) == 0).all()  # Then no leap moves the counts that it reads.
        found.append((jnp.where(is_held | jnp.isnan(closing), 0, closing), stays_clear | is_held))
    return found


def through_variables(
    network: Network, weights: Variables, x: Counts, values: Values, t: Scalar, duration: Scalar
) -> Counts:
    """How far one more molecule of each species moves a weighted sum of the continuous variables
    within `duration`, to leading order."""
    rates = list(network.odes.values())

    def slopes(x: Counts, y: Variables) -> Variables:
        scope = network.named(symbols(*rates), x, values) | dict(zip(network.odes, y, strict=True))
        return jnp.stack(evaluate_all(rates, scope, t, jnp))

    y = rows_of(values, _places(network, list(network.odes)))
    _, pull_back = jax.vjp(partial(slopes, y=y), x)
    jacobian = _finite(jax.jacfwd(slopes, 1)(x, y))
    is_own = np.eye(len(y), dtype=bool)
    # A variable adds up a push only for as long as it takes to relax.
    memory = duration / (1 + duration * jnp.maximum(-jnp.where(is_own, jacobian, 0).sum(axis=0), 0))
    moved = jnp.zeros_like(x)
    for _ in range(max(driven_variables(network).values())):
        weights *= memory
        moved += _finite(pull_back(weights)[0])
        weights = (weights[:, None] * jnp.where(is_own, 0, jacobian)).sum(axis=0)
    return moved


def _measured(network: Network, part: Expr, x: Counts, values: Values, t: Scalar) -> _Part:
    read, driven = set(symbols(part)), driven_variables(network)
    value, slopes = jax.value_and_grad(network.value_of, (1, 2))(part, x, values, t, jnp)
    by_count = by_variable = None
    size = least_move = jnp.zeros_like(t)
    most_fall = most_rise = jnp.full_like(t, jnp.inf)
    if counts := sorted(read.intersection(changing_species(network))):
        by_count = jnp.where(np.isin(network.species, counts), _finite(slopes[0]), 0)
        size += (abs(by_count) * (x + 1)).sum()
        least_move = jnp.where(by_count != 0, abs(by_count), jnp.inf).min()
        most_fall = jnp.where(by_count < 0, jnp.inf, by_count * x).sum()
        most_rise = jnp.where(by_count > 0, jnp.inf, -by_count * x).sum()
    if not read.isdisjoint(map(start_name, driven)):
        starts = _places(network, [start_name(name) for name in network.odes])
        by_variable = _finite(rows_of(slopes[1], starts))
        size += abs(by_variable * rows_of(values, starts)).sum()
        least_move = jnp.zeros_like(t)
        most_fall = most_rise = jnp.full_like(t, jnp.inf)
    return _Part(value, by_count, by_variable, size, least_move, most_fall, most_rise)


def _clear_boxes(
    network: Network, parts: dict[int, list[_Part]], x: Counts, values: Values, t: Scalar
) -> dict[int, Box]:
    """By the threshold's index. A part whose width would be under one molecule's effect is held
    still, so that a gene's state doesn't narrow the box for an abundant count."""
    if not parts:
        return {}
    thresholds = [thresholds_of(network)[i] for i in parts]

    def boxes_at(shares: list[Scalar]) -> list[Box]:
        return [
            [jnp.where(share * p.size >= p.least_move, share * p.size, 0) for p in own]
            for share, own in zip(shares, parts.values(), strict=True)
        ]

    def widen(shares: list[Scalar], factor: Scalar) -> tuple[list[Scalar], None]:
        boxes = boxes_at([share * factor for share in shares])
        is_decided = partial(_is_decided, network, x, values, t, None)
        are_clear = map(is_decided, thresholds, parts.values(), boxes)
        pairs = zip(are_clear, shares, strict=True)
        return [jnp.where(is_clear, share * factor, share) for is_clear, share in pairs], None

    least = [jnp.full_like(t, _LEAST_SHARE)] * len(parts)
    shares, _ = lax.scan(widen, least, jnp.asarray(_FACTORS, t.dtype))
    boxes = boxes_at([jnp.where(share > _LEAST_SHARE, share, 0) for share in shares])
    return dict(zip(parts, boxes, strict=True))


def _is_decided(
    network: Network,
    x: Counts,
    values: Values,
    start: Scalar,
    end: Scalar | None,
    threshold: Threshold,
    parts: list[_Part],
    box: Box,
) -> Bool[Array, ""]:
    """Whether the comparison has one value throughout the box, at `start` or from it to `end`."""

    def holds(inputs: list[Scalar]) -> Bool[Array, ""]:
        assert threshold.shifted is not None
        scope = network.named(symbols(threshold.gap), x, values)
        scope |= {shift_name(i): inputs[i] for i in range(len(box))}
        return evaluate(threshold.shifted, scope, start if end is None else inputs[-1], jnp) != 0

    lower = [-jnp.minimum(width, part.most_fall) for width, part in zip(box, parts, strict=True)]
    upper = [jnp.minimum(width, part.most_rise) for width, part in zip(box, parts, strict=True)]
    if end is not None:
        lower, upper = [*lower, start], [*upper, end]
    return jnp.equal(*bounds(holds, lower, upper))


def _places(network: Network, names: list[str]) -> np.ndarray:
    return np.array([network.parameter_index[name] for name in names], np.int32)


def _finite(slopes: Array) -> Array:
    return jnp.where(jnp.isfinite(slopes), slopes, 0)
