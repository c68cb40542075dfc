"""What limits an implicit leap. Each error is the step's length over the longest that would do."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxleap.methods.implicit.linearisation import structure_of
from jaxleap.methods.implicit.response import Response, times
from jaxleap.methods.now import Now
from jaxleap.methods.stored_paths import Mask
from jaxleap.model.dynamics import triggers
from jaxleap.model.dynamics.kinetics import Counts, Rates, Scalar
from jaxleap.model.dynamics.stoichiometry import stoichiometry
from jaxleap.model.network import Network
from jaxleap.xla.arrays import rows_of
from jaxleap.xla.functions import log

SCARCE = 30.0  # Molecules, or firings in a step.

_CHANGE_PER_EPS = 2.5  # Of a count, once faster modes have relaxed.
_NOISE_PER_EPS = 2.0  # The same for its standard deviation.
_FORGOTTEN = 30  # Times the tolerance, for an error that fast modes will forget.
_MAX_PHASE = 0.3
_MAX_BIAS = 0.004  # Of a flux, from averaging the fluctuations of what its rate law reads.
_NEGLIGIBLE_FIRINGS = 0.002  # Over the whole run.
_JUMP = 0.05  # A rare reaction is critical if one firing moves a count by this share.
_DEBT = 0.2  # Of a count's level.
_SLOW_MARGIN, _FAST_MARGIN = 4, 6  # Standard deviations from an event's threshold.


class Judged(NamedTuple):
    """A planned step."""

    now: Now
    eps: Scalar | float
    tau: Scalar
    x: Counts
    change: Counts
    level: Counts
    whole: Bool[Array, " species"]
    firings: Rates  # Those expected of the reactions that are leaped.
    effects: Float[Array, "active reactions"]


def level(mean_x: Counts, decay: Counts, tau: Scalar) -> Counts:
    """What a change in each count is measured against. A fast species may hold far less than one
    molecule, and then still sets a flux."""
    return jnp.maximum(mean_x, 0) + SCARCE / (1 + tau * jnp.maximum(decay, 0))


def effects_of_firings(
    network: Network, response: Response, level: Counts
) -> Float[Array, "active reactions"]:
    """What is left of one firing by the end of the step, as a share of each level."""
    table = structure_of(network)
    rows, amounts = table.net.transposed.padded_rows()
    n, flat = len(table.active), response.at_end.ravel()
    starts = np.arange(n, dtype=np.int32)[:, None] * n
    terms = (
        rows_of(flat, starts + i) * a.astype(flat.dtype)
        for i, a in zip(rows.T, amounts.T, strict=True)
    )
    return sum(terms) * rows_of(1 / level, table.active)[:, None]


def of_change(step: Judged, response: Response) -> Float[Array, " active"]:
    """From the change in each count that remains once faster modes have relaxed."""
    active = structure_of(step.now._kinetics.network).active
    slow = abs(times(response.at_end, rows_of(step.change, active)))
    share = jnp.minimum(_CHANGE_PER_EPS * step.eps, jnp.sqrt(jnp.sqrt(24 * _tolerance(step))))
    return slow / rows_of(share * step.level, active)


def of_linearising(step: Judged, response: Response, missed: Counts) -> Scalar:
    """From the change that linearising has `missed`, which grows with the cube of the step. What
    fast modes will forget doesn't add up over the steps, and may be far larger."""
    table = structure_of(step.now._kinetics.network)
    lasting = table.by_species(times(response.at_end, rows_of(missed, table.active)))
    error = jnp.maximum(
        abs(jnp.where(table.is_active, lasting, missed)), abs(missed) * (1 / _FORGOTTEN)
    )
    cubed = jnp.where(step.whole, 0, error / (_tolerance(step) * step.level)).max()
    return jnp.where(cubed < jnp.inf, jnp.exp(log(cubed + 1e-30) * (1 / 3)), jnp.inf)


def _tolerance(step: Judged) -> Counts:
    """A share of each count that is also one of its SD, or paths that stepped differently would
    drift apart."""
    return step.eps**3 * jnp.minimum(1, 30 / jnp.sqrt(step.level))


def of_range(step: Judged) -> Scalar:
    """No count may be planned far below 0, nor so many firings that their sums lose molecules."""
    debt = jnp.minimum(step.x, 0) - (step.x + step.change)
    overdrawn = jnp.where(step.whole, 0, debt / (_DEBT * step.level)).max()
    return jnp.maximum(overdrawn, step.firings.max() * (100 * float(np.finfo(step.x.dtype).eps)))


def of_noise(step: Judged) -> Scalar:
    return (step.effects**2 * step.firings).sum(axis=1).max() / (_NOISE_PER_EPS * step.eps) ** 2


def of_averaging(step: Judged, bias: Rates, firings: Rates) -> Scalar:
    """From the `bias` that averaging the fast species may leave in each rate."""
    table, x = structure_of(step.now._kinetics.network), jnp.maximum(step.x, 0)
    # What matters is the bias beside the other flows through the species that a reaction changes.
    rates = firings / step.tau
    magnitude = stoichiometry(step.now._kinetics.network).magnitude
    flows = magnitude @ jnp.where(table.is_one_way, rates / 2, 0) + (x + 1e-9) / step.now.span
    least_flow = 1 / magnitude.transposed.largest_product(1 / flows)
    allowed = _MAX_BIAS * jnp.maximum(rates, least_flow) + _NEGLIGIBLE_FIRINGS / step.now.span
    return jnp.sqrt((bias / allowed).max() * 0.1 / step.eps)


def of_oscillation(phase: Scalar) -> Scalar:
    """Well within the limit, the estimate no longer falls with the step, so it sets none."""
    return jnp.where(phase > _MAX_PHASE / 2, phase / _MAX_PHASE, 0)


def of_thresholds(step: Judged, decay: Counts) -> Scalar:
    """No condition may flip within the step, where no check afterwards could see it. However fast
    a species is, its fluctuations stay about as small as a Poisson count's."""
    now, error = step.now, jnp.zeros_like(step.tau)
    table, net = structure_of(now._kinetics.network), stoichiometry(now._kinetics.network).net
    for gap, slope, jumps in triggers.margins(now._kinetics, now.x, now.t):
        slope = jnp.where(step.whole, 0, slope)
        moves = (rows_of(slope * step.level, table.active)[:, None] * step.effects).sum(axis=0)
        moves += net.transposed @ jnp.where(table.is_active, 0, slope)
        slow, plain = (jnp.sqrt((m**2 * step.firings).sum()) for m in (moves, jumps))
        fast = jnp.sqrt(jnp.where(step.tau * decay > 0.5, slope**2 * (step.level + 1), 0).sum())
        spread = jnp.minimum(_SLOW_MARGIN * plain, _SLOW_MARGIN * slow + _FAST_MARGIN * fast)
        reach = abs(slope * step.change).sum() + spread
        error = jnp.where(reach > error * gap, reach / gap, error)
    return error


def jumpy_reactions(step: Judged, critical: Mask) -> tuple[Mask, Bool[Array, ""]]:
    """The reactions that one firing would make critical if they are rare, and whether one that was
    leaped is clearly so. Such a firing changes a slow pool of a few molecules."""
    jumps, firings = abs(step.effects).max(axis=0), step.firings
    is_unforeseen = (~critical & (jumps > 2 * _JUMP) & (firings > 0) & (firings < SCARCE / 2)).any()
    return jumps > _JUMP, is_unforeseen


def outcome_holds(step: Judged, scatter: Counts, change: Counts) -> Bool[Array, ""]:
    """The post-leap check: noise has moved no count far from the plan, and no condition flipped."""
    is_active = structure_of(step.now._kinetics.network).is_active
    near = ~is_active | (abs(scatter) <= 4 * _NOISE_PER_EPS * step.eps * step.level)
    x = jnp.where(step.whole, step.now.x, jnp.maximum(step.x + change, 0))
    return near.all() & jnp.isfinite(change).all() & step.now.allows(x - step.now.x)
