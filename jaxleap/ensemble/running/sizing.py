"""How many lanes a batch has, and how many trajectories one run of it takes on."""

import os
from dataclasses import replace
from typing import NamedTuple

import jax

from jaxleap.ensemble.request import Request, Selection
from jaxleap.errors import ModelError
from jaxleap.methods.auto_leap import AutoLeap
from jaxleap.methods.grouped import groups_of
from jaxleap.methods.implicit.linearisation import count_active
from jaxleap.methods.implicit.trial import may_leap_implicitly
from jaxleap.methods.implicit_leap import ImplicitLeap
from jaxleap.methods.protocol import Method
from jaxleap.model.dynamics.stoichiometry import MAX_DENSE
from jaxleap.model.network import Network
from jaxleap.trajectory.problem import Limits
from jaxleap.trajectory.saves import Columns
from jaxleap.trajectory.scheduler import Layout
from jaxleap.xla.batching import Batching

_CPU_CACHE = 2**20  # Bytes that a batch's hot arrays should fit in.
_CPU_LANES = (16, 64)
# On a CPU these are the same for nearly every run of a model, so that one program serves them all.
CPU_TABLE = 2**22  # Saved values.
_CPU_TIMES = 2**12
_CPU_INPUTS = 2**17  # Values that belong to the trajectories of a chunk.
_CPU_PENDING = 2**21  # The same, for what they have on its way.
_CPU_CHUNK = (256, 2**14)
_MAX_SMALL = 64  # Parameters and reactions.
_SHORTCUT_PATHS = 2**14  # For each worker. Fewer don't repay compiling a second form of the leap.

_GPU_LANES = (32, 2**20)
_GPU_MEMORY_SHARE = 0.2  # For the lanes, and as much again for a chunk's results.
_ASSUMED_MEMORY = 2**33  # Of a GPU that isn't here, or doesn't say.


class Sizes(NamedTuple):
    """The shapes of a program for plain calls."""

    layout: Layout
    capacity: int  # Trajectories.
    times: int
    table: int
    as_sweep: bool  # Give each trajectory its own inputs, so that a sweep needs no other program.


def chosen_devices() -> tuple[jax.Device, ...]:
    """Every local device, unless `jax.default_device` names a device or a platform."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def cpu_layout(network: Network, columns: Columns, itemsize: int, n: int) -> Layout:
    groups = groups_of(network)
    rates = len(network.channels) if groups is None else 4 * len(groups.hubs)
    lanes = _power_of_two_below(
        _CPU_CACHE / (itemsize * (rates + 3 * len(network.species) + 2 * len(network.odes) ** 2)),
        *_CPU_LANES,
    )
    how = _batching(Batching.FENCED)
    return Layout(min(lanes, n), columns, True, how, has_shortcuts=n >= _SHORTCUT_PATHS)


def gpu_layout(
    network: Network, method: Method, columns: Columns, itemsize: int, n: int, memory: float
) -> Layout:
    lanes = _power_of_two_below(
        _GPU_MEMORY_SHARE * memory / lane_bytes(network, method, itemsize), *_GPU_LANES
    )
    how = _batching(Batching.LANES_LAST)
    return Layout(min(lanes, n), columns, False, how, has_shortcuts=n >= _SHORTCUT_PATHS)


def lane_bytes(network: Network, method: Method, itemsize: int) -> int:
    """A generous estimate of one lane's state and temporaries in a leap."""
    species = len(network.species)
    is_implicit = isinstance(method, ImplicitLeap)
    is_implicit |= isinstance(method, AutoLeap) and may_leap_implicitly(network)
    matrices = 8 * count_active(network) ** 2 * is_implicit
    matrices += 8 * len(network.odes) ** 2 + 4 * pending_values(network, method, Limits())
    return itemsize * (64 * len(network.channels) + 8 * species + matrices + 32)


def pending_values(network: Network, method: Method, limits: Limits) -> int:
    """About how many numbers hold one trajectory's delayed firings and events, and its log."""
    events = sum(1 + len(event.assignments) for event in network.events if event.delay)
    firings = limits.max_pending + (
        0 if method.exact else 16 * limits.slots * len(network.deferred)
    )
    return events * limits.max_delayed + firings * bool(network.delayed) + 2 * limits.max_firings


def sizes_for(request: Request, n: int, device: jax.Device) -> Sizes:
    """For `n` trajectories on one worker."""
    network, itemsize, times = request.model._network, request.dtype.itemsize, len(request.ts)
    inputs = 2 * len(network.species) + len(network.parameters) + 2 * len(network.channels) + 8
    pending = pending_values(network, request.method, request.limits)
    if device.platform != "cpu":
        columns, memory = columns_of(request.selection), device_memory(device)
        most = (
            _GPU_MEMORY_SHARE * memory / (itemsize * (times * len(columns) + inputs + 2 * pending))
        )
        most = min(most, (2**31 - 1) / (times * len(columns)))  # So that 32 bits index the table.
        # Few sizes, so that few programs are compiled, but none is over half as large again as n.
        whole = _power_of_two_above(n)
        capacity = min(
            whole if 4 * n > 3 * whole else 3 * whole // 4, _power_of_two_below(most, 1, 2**24)
        )
        layout = gpu_layout(network, request.method, columns, itemsize, capacity, memory)
        return Sizes(layout, capacity, times + 1, capacity * times * len(columns), False)
    columns = columns_of(request.selection, everything=len(network.species) <= MAX_DENSE)
    capacity = _power_of_two_below(_CPU_INPUTS / inputs, *_CPU_CHUNK)
    capacity = min(capacity, _power_of_two_below(_CPU_PENDING / max(pending, 1), 1, capacity))
    layout = replace(
        cpu_layout(network, columns, itemsize, capacity), has_shortcuts=n >= _SHORTCUT_PATHS
    )
    return Sizes(
        layout,
        capacity=capacity,
        times=max(_CPU_TIMES, _power_of_two_above(times + 1)),
        table=max(CPU_TABLE, _power_of_two_above(times * len(columns) * min(n, 16))),
        as_sweep=max(len(network.parameters), len(network.channels)) <= _MAX_SMALL,
    )


def longest_chunk(request: Request, sizes: Sizes) -> int:
    return min(sizes.capacity, sizes.table // (len(request.ts) * len(sizes.layout.columns)))


def columns_of(selection: Selection, everything: bool = False) -> Columns:
    """What the loop must record for `selection`, or `everything` that it could."""
    network = selection.network
    species, parameters = (
        (network.species, network.changing_parameters) if everything else selection.recorded
    )
    return Columns(
        tuple(network.species_index[name] for name in species or network.species[:1]),
        tuple(network.parameter_index[name] for name in parameters),
        selection.method_state,
    )


def device_memory(device: jax.Device) -> float:
    return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)


def _batching(default: Batching) -> Batching:
    chosen = os.environ.get("JAXLEAP_BATCHING", "")
    if chosen not in ("", "vmap"):
        raise ModelError(f"JAXLEAP_BATCHING is {chosen!r}. Set it to 'vmap', or unset it.")
    return Batching.VMAP if chosen else default


def _power_of_two_below(size: float, least: int, most: int) -> int:
    return min(max(1 << max(int(size).bit_length() - 1, 0), least), most)


def _power_of_two_above(size: int) -> int:
    return 1 << (size - 1).bit_length()
