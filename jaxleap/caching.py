"""A cache for what is too costly to make twice."""

import threading
from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import TypeVar

Result = TypeVar("Result")


def made_once(function: Callable[..., Result]) -> Callable[..., Result]:
    """As `lru_cache`, but threads that ask at the same moment get the same result too."""
    cached, lock = lru_cache(maxsize=64)(function), threading.RLock()

    @wraps(cached)
    def get(*args: Hashable) -> Result:
        with lock:
            return cached(*args)

    return get
