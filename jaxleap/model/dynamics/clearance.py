"""How far the counts can move before a comparison flips.

A linear comparison flips where its gap is 0. For any other, bisection finds a box around its linear
parts over which interval bounds show that it can't flip. Either way, the answer is a range for some
linear combinations of the counts, which is all that a leap has to respect.
"""

from collections.abc import Sequence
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
    least_move: Scalar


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


def stays_clear(
    network: Network, x: Counts, values: Values, start: Scalar, end: Scalar
) -> Bool[Array, ""]:
    """Whether the boxes that are clear at `start` stay so until `end`."""
    is_clear = jnp.asarray(True)
    for threshold, own in zip(
        thresholds_of(network), clearances(network, x, values, start), strict=True
    ):
        if threshold.shifted and threshold.has_bounds and uses_time(threshold.gap):
            box = [part.above for part in own]
            (is_decided,) = _are_decided(network, [threshold], [box], x, values, start, end)
            is_clear &= is_decided | (jnp.stack(box) == 0).all()
    return is_clear


def through_variables(
    network: Network, weights: Variables, x: Counts, values: Values, t: Scalar, duration: Scalar
) -> Counts:
    """How far one more molecule of each species moves a weighted sum of the continuous variables
    within `duration`, to leading order."""
    rates = list(network.odes.values())

    def slopes(x: Counts, y: Variables) -> Variables:
        scope = network.named(symbols(*rates), x, values) | dict(zip(network.odes, y, strict=True))
        return jnp.stack(evaluate_all(rates, scope, t, jnp))

    _, pull_back = jax.vjp(slopes, x, rows_of(values, _places(network, list(network.odes))))
    moved = jnp.zeros_like(x)
    for _ in range(max(driven_variables(network).values())):
        by_count, by_variable = map(_finite, pull_back(duration * weights))
        moved, weights = moved + by_count, by_variable / 2
    return moved


def _measured(network: Network, part: Expr, x: Counts, values: Values, t: Scalar) -> _Part:
    read, driven = set(symbols(part)), driven_variables(network)
    value, slopes = jax.value_and_grad(network.value_of, (1, 2))(part, x, values, t, jnp)
    by_count = by_variable = None
    size = least_move = jnp.zeros_like(t)
    if counts := sorted(read.intersection(changing_species(network))):
        by_count = jnp.where(np.isin(network.species, counts), _finite(slopes[0]), 0)
        size += (abs(by_count) * (x + 1)).sum()
        least_move = jnp.where(by_count != 0, abs(by_count), jnp.inf).min()
    if not read.isdisjoint(map(start_name, driven)):
        starts = _places(network, [start_name(name) for name in network.odes])
        by_variable = _finite(rows_of(slopes[1], starts))
        size += abs(by_variable * rows_of(values, starts)).sum()
        least_move = jnp.zeros_like(t)
    return _Part(value, by_count, by_variable, size, least_move)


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
        are_clear = _are_decided(network, thresholds, boxes, x, values, t)
        pairs = zip(are_clear, shares, strict=True)
        return [jnp.where(is_clear, share * factor, share) for is_clear, share in pairs], None

    least = [jnp.full_like(t, _LEAST_SHARE)] * len(parts)
    shares, _ = lax.scan(widen, least, jnp.asarray(_FACTORS, t.dtype))
    boxes = boxes_at([jnp.where(share > _LEAST_SHARE, share, 0) for share in shares])
    return dict(zip(parts, boxes, strict=True))


def _are_decided(
    network: Network,
    thresholds: Sequence[Threshold],
    boxes: list[Box],
    x: Counts,
    values: Values,
    start: Scalar,
    end: Scalar | None = None,
) -> list[Bool[Array, ""]]:
    """Whether each comparison has one value throughout its box, at `start` or from it to `end`."""

    def is_decided(threshold: Threshold, box: Box) -> Bool[Array, ""]:
        def holds(inputs: list[Scalar]) -> Bool[Array, ""]:
            assert threshold.shifted is not None
            scope = network.named(symbols(threshold.gap), x, values)
            scope |= {shift_name(i): inputs[i] for i in range(len(box))}
            return (
                evaluate(threshold.shifted, scope, start if end is None else inputs[-1], jnp) != 0
            )

        first, last = ([], []) if end is None else ([start], [end])
        surely, possibly = bounds(holds, [-width for width in box] + first, box + last)
        return surely == possibly

    return list(map(is_decided, thresholds, boxes))


def _places(network: Network, names: list[str]) -> np.ndarray:
    return np.array([network.parameter_index[name] for name in names], np.int32)


def _finite(slopes: Array) -> Array:
    return jnp.where(jnp.isfinite(slopes), slopes, 0)
