"""The loop, compiled for the host's devices, in a form that can be paused."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from jaxleap.trajectory.block import Block, advance, empty_block
from jaxleap.trajectory.job import Job, Layout
from jaxleap.trajectory.saves import Ledger
from jaxleap.xla.workarounds import compiler_options

_SPLIT, _WHOLE = PartitionSpec("devices"), PartitionSpec()


class Pause(NamedTuple):
    """Where a block stands, on each device."""

    busy: Any  # Lanes.
    waiting: Any  # Trajectories not yet started.
    done: Any  # Trajectories, counting parts of them by time.


class Program:
    """Each device runs a block of its own. Jobs and blocks have a leading axis of devices, but
    `Ledger.saves` is joined end to end, because adding an axis would copy it at every call."""

    def __init__(self, layout: Layout, devices: tuple[Any, ...]) -> None:
        self.layout, self.devices = layout, devices
        self._mesh = Mesh(np.array(devices), ("devices",))
        job: Any = Job._make((_WHOLE, _SPLIT, _SPLIT))
        sharded = partial(jax.shard_map, mesh=self._mesh, out_specs=_SPLIT, check_vma=False)
        self.begin = jax.jit(sharded(self._begin, in_specs=(job,)))
        self._resume_all = jax.jit(
            sharded(self._resume, in_specs=(job, _SPLIT, _WHOLE)),
            donate_argnums=1,
            compiler_options=compiler_options(),
        )

    def resume(self, job: Job, block: Block, budget: int) -> tuple[Block, Pause]:
        block, pause = self._resume_all(job, block, np.int32(budget))
        return block, Pause(*np.asarray(pause).T)

    def narrowed(self, block: Block, lanes: int) -> Block:
        """`block` with only so many lanes, among them all the busy ones."""
        order = np.argsort(~np.asarray(block.busy), axis=1, kind="stable")[:, :lanes]

        def keep(leaf: Array) -> Array:
            kept = np.stack(
                [own[..., rows] for own, rows in zip(np.asarray(leaf), order, strict=True)]
            )
            return jax.device_put(kept, NamedSharding(self._mesh, _SPLIT))

        trajectory, cursor, saves = block.ledger
        return block._replace(
            lanes=jax.tree.map(keep, block.lanes),
            busy=keep(block.busy),
            ledger=Ledger(keep(trajectory), keep(cursor), saves),
        )

    def _begin(self, job: Job) -> Block:
        return _with_device_axis(empty_block(_own_job(job), self.layout))

    def _resume(self, job: Job, block: Block, budget: Any) -> tuple[Block, Float[Array, "1 3"]]:
        job, own = _own_job(job), _with_saves_of(block, _first(block))
        block = advance(job, own, budget, self.layout)
        span = job.shared.setting.span
        ahead = jnp.where(
            block.busy, 1 - block.lanes.clock.elapsed / jnp.where(span > 0, span, 1), 0
        )
        pause = Pause(block.busy.sum(), job.size - block.started, block.started - ahead.sum())
        return _with_device_axis(block), jnp.stack(pause)[None]


program_for = lru_cache(maxsize=64)(Program)


def _own_job(job: Job) -> Job:
    return Job(job.shared, *_first(job[1:]))


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda a: a[0], tree)


def _with_device_axis(block: Block) -> Block:
    return _with_saves_of(block, jax.tree.map(lambda a: a[None], block))


def _with_saves_of(source: Block, block: Block) -> Block:
    return block._replace(ledger=block.ledger._replace(saves=source.ledger.saves))
