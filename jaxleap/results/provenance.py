"""What made a result, as attributes for its exports."""

import numpy as np

from jaxleap.results.records import Statistics, Trajectories

Attributes = dict[str, int | str]


def seed_of(result: Trajectories | Statistics) -> int | None:
    """The int that gives the run's key, or None if a caller's `vmap` gave it several keys."""
    keys = np.unique(np.reshape(result._key, (-1, 2)), axis=0)
    return int(keys[0, 0]) * 2**32 + int(keys[0, 1]) if len(keys) == 1 else None


def attributes(result: Trajectories | Statistics, succeeded: int, failed: int) -> Attributes:
    from jaxleap.version import __version__

    seed = seed_of(result)
    return {
        **({} if seed is None else {"seed": seed}),
        "method": result._origin.method,
        "jaxleap_version": __version__,
        "succeeded": succeeded,
        "failed": failed,
    }
