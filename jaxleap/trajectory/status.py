"""How a trajectory ended."""

from enum import IntEnum


class Status(IntEnum):
    """The codes in `Solution.status`. Anything but `OK` is a failure."""

    OK = 0
    INVALID_PROPENSITY = 1
    COUNT_OUT_OF_RANGE = 2
    STEP_LIMIT = 3
    STALLED_CLOCK = 4
    INVALID_TIMES = 5
    INVALID_STEP = 6
    QUEUE_FULL = 7
