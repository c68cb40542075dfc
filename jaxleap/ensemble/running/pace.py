"""Warning early of a trajectory that is headed for the step limit."""

import threading
import warnings
from collections.abc import Callable

import numpy as np

from jaxleap.ensemble.request import Request
from jaxleap.ensemble.running.programs import Report
from jaxleap.model.dynamics.kinetics import Rates
from jaxleap.results.failure import busiest

Watcher = Callable[[Report, Callable[[], Rates]], None]

# A pace is judged once a trajectory has used this share of its limit, or this many steps. Below
# the least, the error itself comes soon enough.
_SHARE_USED, _LEAST_STEPS, _MOST_STEPS = 0.05, 20_000, 2_000_000
_STEADY = 0.9  # A pace that is falling may belong to a transient.
_MARGIN = 1.5


class Pace:
    """It follows the trajectory that has taken the most steps, and warns once for a whole call."""

    def __init__(self, request: Request) -> None:
        self._request, self._warned = request, threading.Lock()

    def watcher(self) -> Watcher:
        """A function for one chunk's reports. It is also given that trajectory's propensities."""
        earlier: Report | None = None

        def watch(report: Report, rates: Callable[[], Rates]) -> None:
            nonlocal earlier
            if earlier is not None and earlier.slowest == report.slowest:
                if report.steps < 2 * earlier.steps:
                    return
                needed = self._steps_needed(earlier, report)
                if needed > _MARGIN * self._request.max_steps and self._warned.acquire(False):
                    self._warn(report, needed, np.asarray(rates()))
            earlier = report

        return watch

    def _steps_needed(self, earlier: Report, now: Report) -> float:
        """At the pace between the two reports, or 0 if it is too soon to tell."""
        enough = np.clip(_SHARE_USED * self._request.max_steps, _LEAST_STEPS, _MOST_STEPS)
        pace = (now.steps - earlier.steps) / max(now.share - earlier.share, 1e-30)
        is_steady = pace * earlier.share >= _STEADY * earlier.steps
        return now.steps + pace * (1 - now.share) if now.steps >= enough and is_steady else 0.0

    def _warn(self, report: Report, needed: float, rates: np.ndarray) -> None:
        request = self._request
        faster = "use the default method" if request.method.exact else "slow those reactions down"
        warnings.warn(
            f"This run is headed for the step limit. A trajectory has taken {report.steps:,.0f} "
            f"steps for {100 * report.share:.2g}% of its time, and so will need {needed:.1e}, "
            f"but max_steps is {request.max_steps:,}. Most firings are of "
            f"{busiest(request.model._network, rates)}. Raise max_steps, end sooner, or {faster}.",
            stacklevel=2,
        )
