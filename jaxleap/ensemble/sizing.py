"""How wide a block is, and how many trajectories one call of the loop takes on."""

from typing import Any

import jax

from jaxleap.ensemble.request import Request
from jaxleap.methods.grouped import groups_of
from jaxleap.model.network import Network

_CPU_CACHE = 2**20  # Bytes that a block's hot arrays should fit in.
_CPU_LANES = (16, 256)
_CPU_CHUNK_BYTES = 2**25
_GPU_LANES = (256, 2**17)
_GPU_MEMORY_SHARE = 0.2  # For the lanes, and as much again for a chunk's results.
_PATHS_PER_LANE = 64  # In a full chunk, so that its last slow paths are a small part of it.


def chosen_devices() -> tuple[Any, ...]:
    """Every local device, unless `jax.default_device` names a device or a platform."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def lane_bytes(network: Network, itemsize: int) -> int:
    """A generous estimate of one lane's state and temporaries in a leap."""
    return itemsize * (64 * len(network.channels) + 8 * len(network.species) + 32)


def trajectory_bytes(request: Request) -> int:
    """The bytes of one trajectory's saves, and of the inputs that may be its own."""
    network, selection = request.model._network, request.selection
    columns = sum(map(len, selection.recorded)) + len(selection.observables)
    swept = any(value.shape for value in request.values.values())
    inputs = swept * (len(request.values) + 2 * len(network.channels))
    return 8 * (len(request.ts) * columns + inputs) + 40


def widest_block(network: Network, itemsize: int, device: Any) -> int:
    """Cache-sized on a CPU, where exact steps touch few arrays; memory-sized on a GPU."""
    if device.platform == "cpu":
        groups = groups_of(network)
        rates = len(network.channels) if groups is None else 4 * len(groups.hubs)
        hot = itemsize * (rates + 3 * len(network.species))
        return _power_of_two_within(_CPU_CACHE / max(hot, 1), *_CPU_LANES)
    return _power_of_two_within(_memory_share(device) / lane_bytes(network, itemsize), *_GPU_LANES)


def traced_lanes(network: Network, itemsize: int, n: int) -> int:
    return min(n, widest_block(network, itemsize, chosen_devices()[0]))


def block_shape(request: Request, n: int, device: Any) -> tuple[int, int]:
    """Lanes, and a chunk's capacity, for `n` trajectories on one worker. Each shape is compiled
    on its own, so there are few."""
    widest = widest_block(request.model._network, request.dtype.itemsize, device)
    budget = _CPU_CHUNK_BYTES if device.platform == "cpu" else _memory_share(device)
    most = _power_of_two_within(budget / trajectory_bytes(request), 1, _PATHS_PER_LANE * widest)
    medium = max(widest // 4, min(widest, 64))
    shapes = [(1, 1), (min(16, widest), 32), (medium, 4 * widest), (widest, most)]
    lanes, capacity = next((shape for shape in shapes if n <= shape[1]), shapes[-1])
    return min(lanes, most), min(capacity, most)


def _memory_share(device: Any) -> float:
    return _GPU_MEMORY_SHARE * (device.memory_stats() or {}).get("bytes_limit", 2**32)


def _power_of_two_within(size: float, least: int, most: int) -> int:
    return min(max(1 << max(int(size).bit_length() - 1, 0), least), most)
