"""The scheduler, compiled for plain calls in a form that can be paused."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float

from jaxleap.ensemble.running import disk_cache
from jaxleap.ensemble.running.sizing import Sizes
from jaxleap.methods.implicit.trial import IMPLICIT_TIER
from jaxleap.methods.protocol import Method
from jaxleap.trajectory.gpu_scheduler import scheduler_for
from jaxleap.trajectory.parking import Parked
from jaxleap.trajectory.problem import Ensemble, precision_for
from jaxleap.trajectory.recording import Table
from jaxleap.trajectory.saves import Outcome, outcome_of
from jaxleap.trajectory.scheduler import Batch, Layout
from jaxleap.trajectory.state import Trajectory
from jaxleap.xla.cpu import compiler_options

Shapes = tuple[jax.ShapeDtypeStruct, ...]

_TIERS = IMPLICIT_TIER + 1


class Paused(NamedTuple):
    """A `Batch` in plain containers, so that a stored program can take it without being traced."""

    lanes: list[Array | np.ndarray]  # The first says which are busy.
    started: Array
    waited: Array
    saves: Table
    outcomes: Outcome
    parked: Parked | None


class Report(NamedTuple):
    """Where a batch stands."""

    busy: float  # Lanes.
    waiting: float  # Trajectories that are parked, or not yet started.
    done: float  # Trajectories, counting parts of them by time.
    tier: float  # The highest that a lane wants.
    # Of the trajectory that has taken the most steps: its number, those steps, and the share of its
    # time that they have covered.
    slowest: float = -1
    steps: float = 0
    share: float = 0


class Programs:
    """The programs for one structure of ensemble on one device, by their lanes and their tier."""

    def __init__(
        self, structure: PyTreeDef, shapes: Shapes, sizes: Sizes, device: jax.Device
    ) -> None:
        self._like: Ensemble = jax.tree.unflatten(structure, shapes)
        self._structure, self._shapes, self.device = structure, shapes, device
        self.sizes, self.reactions = sizes, len(self._like.shared.network.channels)
        self._compiled: dict[int, tuple[int, Compiled]] = {}
        self._lock = threading.Lock()  # Or each thread would compile its own copy.
        # What the runs so far have shown.
        self.budget: int | None = None
        self.straggling_seconds = 0.0

    def get(
        self, lanes: int, tier: int, compiling: Callable[[], AbstractContextManager]
    ) -> tuple[int, Compiled]:
        """A program of `tier` or above, and its tier. A compilation runs inside `compiling()`."""
        with self._lock:
            if self._compiled.get(lanes, (-1,))[0] < tier:
                self._compiled[lanes] = self._load(lanes, tier) or self._build(
                    lanes, tier, compiling
                )
            return self._compiled[lanes]

    def _load(self, lanes: int, least: int) -> tuple[int, Compiled] | None:
        for tier in reversed(range(least, _TIERS)):
            if program := disk_cache.load(self._description(lanes, tier), self.device):
                return tier, program
        return None

    def _build(
        self, lanes: int, tier: int, compiling: Callable[[], AbstractContextManager]
    ) -> tuple[int, Compiled]:
        layout = replace(self.sizes.layout, lanes=lanes, tier=tier)
        problem = self._like.shared
        with compiling(), precision_for(problem.t0.dtype, problem.kinetics, self.sizes.table):
            program, is_whole = self._compile(layout)
        tier = _TIERS - 1 if is_whole else tier
        disk_cache.store(self._description(lanes, tier), program)
        return tier, program

    def _compile(self, layout: Layout) -> tuple[Compiled, bool]:
        """The program, and whether it has every action."""
        table = jax.ShapeDtypeStruct((self.sizes.table,), self._like.shared.t0.dtype)
        empty = jax.eval_shape(
            lambda e, saves: scheduler_for(e, layout).empty(saves), self._like, table
        )
        lanes, tiers = jax.tree.structure(empty.lanes), list[int]()

        def resume(
            inputs: list[Array], paused: Paused, budget: Array
        ) -> tuple[Paused, Array, Outcome]:
            ensemble = jax.tree.unflatten(self._structure, inputs)
            scheduler = scheduler_for(ensemble, layout)
            tiers.extend(action.tier for action in scheduler.actions)
            batch = scheduler.advance(
                Batch(jax.tree.unflatten(lanes, paused.lanes), *paused[1:]), budget
            )
            report, slowest = _report(ensemble, batch, scheduler.tier_wanted(batch))
            return _paused(batch), report, outcome_of(slowest, layout.columns)

        sharding = jax.device_put(np.int32(0), self.device).sharding

        def placed(like: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=sharding)

        arguments = list(self._shapes), _paused(empty), jax.ShapeDtypeStruct((), np.int32)
        lowered = jax.jit(resume, donate_argnums=1, keep_unused=True).lower(
            *jax.tree.map(placed, arguments)
        )
        return lowered.compile(compiler_options(hurry=layout.tier > 0)), max(tiers) <= layout.tier

    def _description(self, lanes: int, tier: int) -> str | None:
        """All that shapes the program, or None if that includes code of the user's own."""
        problem = self._like.shared
        if not _is_built_in(problem.method):
            return None
        method, functions = problem.packed_method, problem.kinetics.functions
        return repr(
            (
                problem.network.digest,
                problem.limits,
                [function.behaviour for function in functions],
                (type(problem.method), method.structure, method.rest),
                [(jax.tree_util.keystr(p), s) for p, s in jax.tree.leaves_with_path(self._like)],
                (
                    self.sizes,
                    lanes,
                    tier,
                    self.device.platform,
                    self.device.device_kind,
                    self.device.client.platform_version,  # That of CUDA, on a GPU.
                    self.device.id,
                ),
            )
        )


programs_for = lru_cache(maxsize=64)(Programs)


def _is_built_in(method: Method) -> bool:
    inner = [value for value in vars(method).values() if isinstance(value, Method)]
    is_ours = type(method).__module__.startswith("jaxleap.")
    return (
        is_ours
        and all(map(_is_built_in, inner))
        and not any(map(callable, jax.tree.leaves(method)))
    )


def _paused(batch: Batch) -> Paused:
    return Paused(jax.tree.leaves(batch.lanes), *batch[1:])


def _report(ensemble: Ensemble, batch: Batch, tier: Array) -> tuple[Float[Array, "7"], Trajectory]:
    """The fields of a `Report`, and the state of its slowest trajectory."""
    span, lanes = ensemble.shared.span, batch.lanes

    def ahead(is_running: Array, state: Trajectory) -> Array:
        return jnp.where(
            is_running, 1 - state.clock.elapsed / jnp.where(span > 0, span, 1), 0
        ).sum()

    waiting, done = ensemble.size - batch.started, batch.started - ahead(lanes.busy, lanes.state)
    if (parked := batch.parked) is not None:
        waiting += parked.heights.sum()
        done -= ahead(parked.is_taken, parked.contents(lanes[1:])[-1])
    lane = jnp.where(lanes.busy, lanes.state.steps, 0).argmax()
    number, state = jax.tree.map(lambda a: a[..., lane], (lanes.trajectory, lanes.state))
    share = state.clock.elapsed / span
    return jnp.stack([lanes.busy.sum(), waiting, done, tier, number, state.steps, share]), state
