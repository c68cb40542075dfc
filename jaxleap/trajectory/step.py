"""Starting one trajectory, and taking one step of it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxleap.methods.now import Flag, Now, Step
from jaxleap.methods.protocol import Stage
from jaxleap.model.kinetics import Counts, Scalar
from jaxleap.model.sparse import rows_of
from jaxleap.model.stoichiometry import Jump, only_if
from jaxleap.trajectory.events import first_events, notice
from jaxleap.trajectory.job import Inputs, largest_count, saves_in_sight
from jaxleap.trajectory.lane import Clock, Lane, View, reads_time
from jaxleap.trajectory.status import Status
from jaxleap.trajectory.window import open_window
from jaxleap.xla.masking import select
from jaxleap.xla.workarounds import fence

# A step too short to move the clock adds 16 to `stalls` and any other takes 1 off, so the limit is
# reached once over 1 in 17 are.
_STALL_WEIGHT = 16
_STALL_LIMIT = _STALL_WEIGHT * 20_000

# What a lane may need in place of a stage.
PAUSED = -2


def start_lane(shared: Inputs, own: Inputs) -> Lane:
    inputs = eqx.combine(shared, own)
    setting, zero = inputs.setting, jnp.int32(0)
    sight = saves_in_sight(len(inputs.ts))
    clock = Clock(jnp.zeros_like(setting.t0), tuple(inputs.elapsed[:sight]))
    if clock.elapsed.dtype == np.float32:
        clock = clock._replace(remainder=clock.elapsed)
    if reads_time(setting.kinetics):
        clock = clock._replace(
            time=setting.t0, save_time=tuple(inputs.ts[:sight]), window=setting.span
        )
    events = first_events(setting.kinetics, inputs.initial, setting.t0, setting.span)
    lane = Lane(own.setting, inputs.initial, clock, events, (), inputs.status, *[zero] * 5)
    view = View(shared.setting, jax.tree.map(jnp.asarray, lane))
    return lane._replace(state=view.method.init(view.now()), steps=jnp.int32(1))


def take_step(view: View, stage: Stage, active: Bool[Array, ""], passing: bool = False) -> Lane:
    """The lane after one step, or as it is if not `active`. A `passing` step need not stop at the
    next save time."""
    lane = view.lane
    window = open_window(view, stage.exact, passing)
    now = view.now(lane.clock.time_until(window.end), window.ceiling)
    now._floor = window.floor
    if window.inside is not None:
        now.t, now._latest = window.inside
    step = stage.step(now, lane.state)
    valid = jnp.isfinite(_total_rate(now, step))
    if window.usable is not True:
        skipped = Step(step.change, jnp.zeros_like(now.t), lane.state, total_rate=step.total_rate)
        step = select(window.usable, step, skipped)
    x, in_range = _add(lane.x, only_if(active & valid & window.usable, step.change))
    if not stage.exact and not isinstance(step.change, Jump):
        in_range &= (x == jnp.floor(x)).all()
    clock = window.clock_after(lane.clock, view.setting.t0, jnp.where(valid, step.duration, 0))
    stuck = (clock.elapsed == lane.clock.elapsed) & (step.accepted | step.fired)
    moved = lane._replace(
        clock=clock,
        state=step.state,
        status=_status(valid, _is_in_time(step, now, stage.exact), in_range),
        steps=lane.steps + 1,
        accepted=_count(lane.accepted, step.accepted),
        rejected=_count(lane.rejected, step.rejected),
        exact=_count(lane.exact, step.fired),
        stalls=jnp.where(stuck, lane.stalls + _STALL_WEIGHT, jnp.maximum(lane.stalls - 1, 0)),
    )
    if lane.events is not None:
        after = View(view.setting, moved)
        events = notice(lane.events, view.kinetics, x, after.time, after.resolution)
        moved = moved._replace(events=events._replace(due=events.triggered.any()))
    # The counts are masked above, so that a `Jump` can update them in place.
    return select(active, moved, lane)._replace(x=x)


def _total_rate(now: Now, step: Step) -> Scalar:
    if now._ceiling is not None:
        return now.propensities(now.x).sum()
    return now.rates.sum() if step.total_rate is None else step.total_rate


def _add(x: Counts, change: Counts | Jump) -> tuple[Counts, Bool[Array, ""]]:
    """The new counts, and whether they are in range."""
    if not isinstance(change, Jump):
        # Marking the counts themselves lets one kernel work out the change, add it and check it.
        after = jnp.where(_fits(x, change), x + change, jnp.inf)
        return after, after.sum() < jnp.inf
    before = fence(rows_of(x, change.species))
    # XLA copies every count unless the update can be seen to wait for this reading of them.
    amounts = jnp.where(before >= 0, change.amounts, 0)
    after = x.at[change.species].add(amounts, mode="promise_in_bounds", wrap_negative_indices=False)
    return after, _fits(before, amounts).all()


def _fits(counts: Array, amounts: Array) -> Bool[Array, " counts"]:
    """Adding first could round a count just past the limit back onto it."""
    return (amounts <= largest_count(counts.dtype) - counts) & (amounts >= -counts)


def _count(tally: Int[Array, ""], happened: Bool[Array, ""] | bool) -> Int[Array, ""]:
    return tally if happened is False else tally + jnp.asarray(happened, np.int32)


def _is_in_time(step: Step, now: Now, exact: bool) -> Bool[Array, ""]:
    if exact:  # `Now.fire` stops at the horizon.
        return step.duration >= 0
    rounding = 4 * float(np.finfo(now.x.dtype).eps)
    return (step.duration >= 0) & (step.duration <= now.horizon * (1 + rounding))


def _status(valid: Flag, in_time: Flag, in_range: Flag) -> Int[Array, ""]:
    status = jnp.where(in_range, np.int32(Status.OK), np.int32(Status.COUNT_OUT_OF_RANGE))
    status = jnp.where(in_time, status, np.int32(Status.INVALID_STEP))
    return jnp.where(valid, status, np.int32(Status.INVALID_PROPENSITY))


def review(view: View) -> Lane:
    return view.lane._replace(state=view.method._review(view.now(), view.lane.state))


def has_due_events(lane: Lane) -> Bool[Array, ""]:
    return jnp.asarray(False) if lane.events is None else lane.events.due


def is_stopped(lane: Lane) -> Bool[Array, ""]:
    return jnp.asarray(False) if lane.events is None else lane.events.stop_time < jnp.inf


def is_at_save(lane: Lane) -> Bool[Array, ""]:
    clock = lane.clock
    reached = clock.elapsed >= clock.save_elapsed[0]
    if clock.time is not None:  # Rounding may part the two, and events go by this one.
        reached &= clock.time >= clock.save_time[0]
    return is_stopped(lane) | (reached & ~has_due_events(lane))


def final_status(view: View) -> Int[Array, ""]:
    """The lane's status, once the limits on steps and stalls are counted in."""
    lane = view.lane
    spent = jnp.where(lane.steps > view.setting.max_steps, np.int32(Status.STEP_LIMIT), 0)
    spent = jnp.where(lane.stalls > _STALL_LIMIT, np.int32(Status.STALLED_CLOCK), spent)
    return jnp.where((lane.status != 0) | is_at_save(lane), lane.status, spent)


def wanted_stage(view: View) -> Int[Array, ""]:
    """The stage that the lane needs next, `REVIEW`, or `PAUSED` for the block's housekeeping."""
    lane = view.lane
    paused = (final_status(view) != 0) | is_at_save(lane) | has_due_events(lane)
    return jnp.where(paused, PAUSED, view.method._stage(lane.state)).astype(np.int32)


def culprit(view: View) -> Int[Array, ""]:
    """The reaction or the species to blame for a failure."""
    x = view.lane.x
    rates = view.kinetics.propensities(x, view.time)
    suspects = jnp.where(jnp.isfinite(rates), rates, jnp.inf), jnp.where(x >= 0, x, jnp.inf)
    reaction, species = (
        jnp.where(s == s.max(), np.arange(len(s), dtype=np.int32), len(s)).min() for s in suspects
    )
    return jnp.where(view.lane.status == int(Status.INVALID_PROPENSITY), reaction, species)
