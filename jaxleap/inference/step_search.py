"""Finding the step of a finite difference, for one parameter and each output of `f`.

The search goes in rounds. Each runs two coupled ensembles, with the parameter moved by two offsets.
Offsets and steps are shares of the parameter's size, or of 1 if it is zero.

1. The first round runs the centre, and a ladder: an ensemble whose trajectories take offsets of
   every size below the first step. The ladder shows features that all the steps pass over.
2. A first step that changes hardly any trajectory grows, as for a parameter that is nearly zero.
3. The step then shrinks. An output settles once its last two secants, the centre and the ladder
   all fit one smooth curve. Its slope is then extrapolated from those secants to a zero step.

A step that suits small counts moves large ones by many standard deviations, and then gives the
wrong slope for a variance. So an output also waits for a step that barely moves it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxleap.inference.sampling import standard_deviation
from jaxleap.numerics.arrays import select

Samples = Float[Array, "n outputs"]
ByOutput = Float[Array, " outputs"]
Offsets = Float[Array, "2 n"]

_FIRST_STEP = 0.1
_STEP_RATIO = 5**-0.5  # Irrational, so that no period divides two successive steps.
_SMALLEST_RATIO = 0.01
_LARGEST_MOVE = 1e9  # Times the parameter's size, or times 1 if that is more.
_TINY = 1e-30  # A smaller parameter counts as zero, which keeps steps within float32's range.
_MAX_ROUNDS = 100
_ENOUGH_CHANGED = 25  # Trajectories. With fewer, noise would hide that two slopes differ.
_AIMED_SHIFT = 0.3  # Standard deviations. It biases the slope of a probability by about 1.5%.
# Two results agree within these standard errors, plus a share of the change that the step makes.
# The ladder takes more, since it makes many comparisons and is never run again.
_STANDARD_ERRORS, _LADDER_STANDARD_ERRORS, _TOLERANCE = 3, 5, 0.01
# What extrapolation leaves: per gap between two slopes whose error is of first order in the step,
# and per misfit of the midpoints at a kink. Both follow from the step ratio.
_BIAS_PER_MISFIT = (0.56, 1.45)
# Shares of an output's size: what rounding and ODE solvers blur, and what is well above that.
_BLURRED, _DISTINCT = 1e-6, 1e-4


class Scale(NamedTuple):
    """How a parameter may move."""

    unit: Float[Array, " n"]  # What an offset of 1 adds to it.
    is_zero: Bool[Array, " n"]
    is_count: Bool[Array, ""]
    has_ladder: Bool[Array, ""]

    @classmethod
    def of(cls, value: Float[Array, " n"], is_count: bool, has_ladder: bool) -> "Scale":
        is_zero = (abs(value) < _TINY) | jnp.isinf(value)
        return cls(jnp.where(is_zero, 1, value), is_zero, *map(jnp.asarray, (is_count, has_ladder)))


class Run(NamedTuple):
    """An ensemble at one offset."""

    values: Samples  # Of `f`.
    paths: Float[Array, "n entries"]  # Equal for trajectories that the offset didn't change.
    status: Int[Array, " n"]


class Secant(NamedTuple):
    """Each trajectory's parabola through the centre and two offsets."""

    step: Float[Array, ""]
    offsets: Offsets  # In steps.
    rises: Samples  # Its slope at the centre, times the step.
    midpoints: Samples  # The straight line through both ends at the centre, less the centre.


class Slopes(NamedTuple):
    """Extrapolated to a zero step. They are NaN for an output that has not settled."""

    slopes: Samples
    midpoints: Samples  # Estimates of `f` whose noise goes with that of the slopes.
    bias: ByOutput  # The size of any error in the mean slope that the slopes' spread leaves out.


class Search(NamedTuple):
    rounds: Int[Array, ""]
    step: Float[Array, ""]  # Of the next round.
    side: Int[Array, ""]  # 0 for both sides, 1 for away from zero only, and -1 for towards it.
    may_grow: Bool[Array, ""]
    changed: Int[Array, ""]  # The trajectories that the last short step changed.
    centre: Run
    ladder: Samples
    wide: Secant  # The last one, with a step of 0 if there is none to compare with.
    jump: ByOutput  # The usual change in a trajectory that changes at all.
    has_disagreed: Bool[Array, "2 outputs"]  # In the last round, by each of the two misfits.
    found: Slopes
    is_settled: Bool[Array, " outputs"]
    status: Int[Array, ""]  # Not 0 if a trajectory failed in the last round.
    has_given_up: Bool[Array, ""]

    @property
    def is_running(self) -> Bool[Array, ""]:
        return ~self.is_settled.all() & ~self.has_given_up & (self.rounds < _MAX_ROUNDS)


@jax.jit
def begin(like: Run) -> Search:
    """Starting from blanks leaves one call of the simulator, and so one compilation."""
    blank = jax.tree.map(jnp.zeros_like, like)
    zeros, zero = blank.values, jnp.zeros((), blank.values.dtype)
    none = jnp.zeros(zeros.shape[1], bool)
    return Search(
        rounds=jnp.int32(0),
        step=zero + _FIRST_STEP,
        side=jnp.int32(0),
        may_grow=jnp.asarray(True),
        changed=jnp.int32(len(zeros)),
        centre=blank,
        ladder=zeros,
        wide=Secant(zero, jnp.zeros((2, len(zeros)), zeros.dtype), zeros, zeros),
        jump=zeros[0],
        has_disagreed=jnp.stack([none, none]),
        found=Slopes(zeros + jnp.nan, zeros + jnp.nan, zeros[0] + jnp.nan),
        is_settled=none,
        status=jnp.int32(0),
        has_given_up=jnp.asarray(False),
    )


@jax.jit(static_argnames="resolution")
def next_moves(search: Search, scale: Scale, resolution: float) -> Offsets:
    """What to add to the parameter. `resolution` is the smallest share that it can move by."""
    ladder = _ladder(scale, resolution)
    first = jnp.stack([jnp.zeros_like(ladder), ladder])
    return jnp.where(search.rounds == 0, first, _offsets(search, scale) * search.step) * scale.unit


def _rungs(n: int, resolution: float) -> int:
    return min(int(2 * np.log10(_FIRST_STEP / resolution)), n)


def _ladder(scale: Scale, resolution: float) -> Float[Array, " n"]:
    """Trajectories take the rungs in turn. Each side of the centre has one for each power of 10."""
    n = len(scale.unit)
    rung = 1 + jnp.arange(n) % _rungs(n, resolution)
    sign = jnp.where(scale.is_zero | (rung % 2 == 0), 1, -1)
    return jnp.where(scale.has_ladder, sign * _FIRST_STEP * 10 ** (-rung / 2), 0)


def _offsets(search: Search, scale: Scale) -> Offsets:
    """In steps. No parameter changes its sign, and a count moves by whole molecules."""
    side = jnp.where(scale.is_zero | (search.step >= 0.5), 1, search.side)
    offsets = jnp.where(side == 0, jnp.array([[1.0], [-1.0]]), side * jnp.array([[1.0], [2.0]]))
    molecules = _molecules(search, scale)
    down = jnp.where(scale.is_zero, 0, jnp.minimum(molecules, scale.unit))
    whole = jnp.stack([molecules, -down]) / (search.step * scale.unit)
    return jnp.where(scale.is_count, whole, offsets)


def _molecules(search: Search, scale: Scale) -> Float[Array, " n"]:
    return jnp.maximum(jnp.round(search.step * scale.unit), 1)


@jax.jit(static_argnames="resolution")
def advance(search: Search, scale: Scale, ends: Run, resolution: float) -> Search:
    """The search after a round. Each array of `ends` has the two ensembles on its first axis."""
    has_failed = ends.status.max(axis=1) > 0
    smallest = jnp.where(scale.is_zero.all(), _TINY, resolution)
    later = _after_secant(search, scale, ends, resolution, smallest)
    changed = _changed(search.centre, ends)
    grown = _after_short_step(search._replace(jump=later.jump), scale, changed)
    later = select(_is_short(search, scale, changed), grown, later)
    later = select(has_failed.any(), _after_failure(search, scale, ends, smallest), later)
    later = select(search.rounds == 0, _after_centre(search, ends), later)
    return later._replace(rounds=search.rounds + 1)


def _after_centre(search: Search, ends: Run) -> Search:
    centre = jax.tree.map(lambda a: a[0], ends)
    status = centre.status.max()
    return search._replace(
        centre=centre,
        ladder=ends.values[1],
        jump=_jump(ends.values[1] - centre.values, search.jump),
        is_settled=~jnp.isfinite(centre.values).all(axis=0) & (status == 0),  # It has no slope.
        status=status,
        has_given_up=status > 0,
    )


def _after_failure(search: Search, scale: Scale, ends: Run, smallest: Array) -> Search:
    """The step left the parameter's range. It goes on with the valid side, or else shrinks."""
    has_failed = ends.status.max(axis=1) > 0
    is_central = (_offsets(search, scale)[1] < 0).all() & (search.side == 0) & ~scale.is_count
    turns = is_central & ~has_failed.all()
    step = jnp.where(turns, search.step, search.step * _SMALLEST_RATIO)
    is_last = scale.is_count & (_molecules(search, scale) == 1).all()
    return search._replace(
        step=step,
        side=jnp.where(turns, jnp.where(has_failed[0], -1, 1), search.side).astype(np.int32),
        may_grow=jnp.asarray(False),
        wide=search.wide._replace(step=jnp.zeros_like(step)),
        status=ends.status.max(),
        has_given_up=(step < smallest) | is_last,
    )


def _changed(centre: Run, ends: Run) -> Int[Array, ""]:
    """How many trajectories the step changed."""
    is_distinct = abs(ends.values - centre.values) > _DISTINCT * abs(centre.values)
    has_changed = is_distinct.any(axis=(0, 2)) | (ends.paths != centre.paths).any(axis=(0, 2))
    return has_changed.sum().astype(np.int32)


def _is_short(search: Search, scale: Scale, changed: Int[Array, ""]) -> Bool[Array, ""]:
    """A step that has begun to grow goes on until it changes most trajectories, or no more."""
    n = len(scale.unit)
    is_few = changed < min(_ENOUGH_CHANGED, n / 4)
    is_rising = (changed > 2 * search.changed) & (changed < 0.9 * n)
    return search.may_grow & ~scale.is_count & (is_few | is_rising)


def _after_short_step(search: Search, scale: Scale, changed: Int[Array, ""]) -> Search:
    """The step grows. If no step changes enough, the first one is as good as any."""
    largest = _LARGEST_MOVE * jnp.maximum(1 / abs(scale.unit).max(), 1)
    may_grow = search.step < jnp.minimum(largest, 1 / _TINY)
    # It aims at four changes in each trajectory.
    ratio = jnp.minimum(4 * len(scale.unit) / jnp.maximum(changed, 1), 1 / _SMALLEST_RATIO)
    step = jnp.where(may_grow, search.step * ratio, _FIRST_STEP)
    return search._replace(step=step, may_grow=may_grow, changed=changed)


def _jump(changes: Samples, earlier: ByOutput) -> ByOutput:
    sizes = jnp.where(jnp.isfinite(changes), abs(changes), 0)
    changed = (sizes > 0).sum(axis=0)
    return jnp.where(changed > 0, sizes.sum(axis=0) / changed, earlier)


def _after_secant(
    search: Search, scale: Scale, ends: Run, resolution: float, smallest: Array
) -> Search:
    """Settles the outputs that it can, and shrinks the step as far as any of the others needs."""
    changes, step = ends.values - search.centre.values, search.step
    narrow = _secant(step, _offsets(search, scale), changes, scale.is_count)
    jump = _jump(jnp.concatenate(changes), search.jump)
    # Where few trajectories changed, their spread understates the noise by about one more jump.
    unseen = jump * (changes == 0).all(axis=0).mean(axis=0)
    size = abs(search.centre.values).mean(axis=0)
    slack = _TOLERANCE * abs(changes.mean(axis=1)).mean(axis=0) + _BLURRED * size

    rises, midpoints, misfits = _extrapolated(search.wide, narrow)
    misfit, noise = abs(misfits.mean(axis=0)), _standard_error(misfits, unseen)
    agrees = misfit <= _STANDARD_ERRORS * noise + slack
    agrees &= _ladder_fits(search, scale, narrow, changes, unseen, slack, resolution)
    # After a disagreement, a misfit is more likely to be what remains of it than to be noise.
    excess = misfit - jnp.where(search.has_disagreed, 0.5, 1.5) * noise
    bias = (jnp.maximum(excess, 0) * jnp.array(_BIAS_PER_MISFIT)[:, None]).max(axis=0)

    shift, is_last = _shift(search.centre.values, ends.values, size), step * _STEP_RATIO < smallest
    is_compared = search.wide.step > 0
    settles = is_compared & agrees.all(axis=0) & ((shift <= 2 * _AIMED_SHIFT) | is_last)
    # A count can't move by less than one molecule, so that difference is its slope.
    is_exact = scale.is_count & (_molecules(search, scale) == 1).all()
    rises, midpoints = jnp.where(is_exact, narrow.rises, rises), jnp.where(is_exact, 0, midpoints)
    rounding = jnp.where(jump > 0, jnp.finfo(size.dtype).eps * (size + jump), 0)
    bias = jnp.hypot(jnp.where(is_exact, 0, bias), unseen / len(rises) + rounding)
    settles = (settles | is_exact) & ~search.is_settled

    width = step * scale.unit
    found = Slopes(
        slopes=rises / width[:, None],
        midpoints=search.centre.values + midpoints,
        bias=bias * (1 / abs(width)).mean(),
    )
    is_settled = search.is_settled | settles
    ratios = jnp.where(jnp.isnan(shift), 0, _AIMED_SHIFT / shift)
    ratio = jnp.where(is_settled, 0, ratios).max(initial=0)
    return search._replace(
        step=jnp.maximum(step * jnp.clip(ratio, _SMALLEST_RATIO, _STEP_RATIO), smallest),
        may_grow=jnp.asarray(False),
        wide=narrow,
        jump=jump,
        has_disagreed=is_compared & ~agrees,
        found=jax.tree.map(lambda new, old: jnp.where(settles, new, old), found, search.found),
        is_settled=is_settled,
        status=jnp.int32(0),
        has_given_up=is_last,
    )


def _secant(
    step: Array, offsets: Offsets, changes: Float[Array, "2 n outputs"], is_count: Array
) -> Secant:
    (a, b), (at_a, at_b) = offsets[..., None], changes
    # For a count, the second end may be the centre itself.
    rises = jnp.where(is_count, at_a - at_b, at_b * a / b - at_a * b / a) / (a - b)
    return Secant(step, offsets, rises, (a * at_b - b * at_a) / (a - b))


def _extrapolated(
    wide: Secant, narrow: Secant
) -> tuple[Samples, Samples, Float[Array, "n 2 outputs"]]:
    """The rises and midpoints by Richardson's extrapolation, and two misfits whose means are near
    zero on a smooth curve: that between the two slopes, and that of the midpoints to the centre."""
    ratio = narrow.step / wide.step
    # A parabola's errors are proportional to the product of its offsets.
    errors = ratio**2 * (narrow.offsets / wide.offsets).prod(axis=0)
    weight = jnp.where(abs(errors) < 0.9, errors / (1 - errors), 0)[:, None]
    gap = jnp.where(wide.step > 0, narrow.rises - ratio * wide.rises, 0)
    midpoints = narrow.midpoints + weight * (narrow.midpoints - wide.midpoints)
    return narrow.rises + weight * gap, midpoints, jnp.stack([gap, midpoints], axis=1)


def _standard_error(samples: Float[Array, "n ... outputs"], unseen: ByOutput) -> Array:
    return jnp.hypot(standard_deviation(samples) / len(samples) ** 0.5, unseen / len(samples))


def _ladder_fits(
    search: Search,
    scale: Scale,
    narrow: Secant,
    changes: Float[Array, "2 n outputs"],
    unseen: ByOutput,
    slack: ByOutput,
    resolution: float,
) -> Bool[Array, " outputs"]:
    """Whether each rung within the step lies on the secant's parabola."""
    place, end = _ladder(scale, resolution)[:, None] / narrow.step, narrow.offsets[0, :, None]
    curvature = (changes[0] / end - narrow.rises) / end
    misfits = search.ladder - search.centre.values - (narrow.rises + curvature * place) * place
    # A rung beyond the parameter's range has failed, and is NaN.
    misfits = jnp.where((abs(place) < 1) & jnp.isfinite(misfits), misfits, 0)
    rungs = _rungs(len(misfits), resolution)
    each = len(misfits) // rungs
    by_rung = misfits[: each * rungs].reshape(each, rungs, -1)
    # A rung has too few trajectories to know its own noise, but that of the whole step bounds it.
    bound = standard_deviation(changes[0]) / each**0.5
    noise = jnp.maximum(_standard_error(by_rung, unseen), bound)
    return (abs(by_rung.mean(axis=0)) <= _LADDER_STANDARD_ERRORS * noise + slack).all(axis=0)


def _shift(centre: Samples, ends: Float[Array, "2 n outputs"], size: ByOutput) -> ByOutput:
    """The most that the mean moves, in standard deviations. It is 0 for an output without noise."""
    spread = jnp.stack([standard_deviation(values) for values in (centre, *ends)]).max(axis=0)
    moved = abs((ends - centre).mean(axis=1)).max(axis=0)
    is_constant = spread <= 4 * jnp.finfo(spread.dtype).eps * size
    return jnp.where(is_constant, 0, moved / jnp.maximum(spread, _DISTINCT * size))
