"""What the loop asks of a method."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Int

from jaxleap.methods.now import Now, Step
from jaxleap.model.network import Network

REVIEW = -1


class Stage(NamedTuple):
    """One kind of step. Lanes that want the same stage take it together."""

    step: Callable[[Now, Any], Step]
    exact: bool


class Method(eqx.Module):
    """The base of all methods, written for one trajectory. Subclass it to write your own.

    Set `exact = True` if `step` ends with `now.fire`, and leave it if it ends with `now.leap`.
    Fields that hold floats are traced, so new values for them don't recompile.
    """

    exact: ClassVar[bool] = False

    def init(self, now: Now) -> Any:
        """The method's own state at the start: any pytree of arrays."""
        return ()

    @abc.abstractmethod
    def step(self, now: Now, state: Any) -> Step:
        """Try one step, no longer than `now.horizon`."""

    # The rest is for the built-in methods that mix kinds of step.

    def _is_built_in(self) -> bool:
        return type(self).__module__.startswith("jaxleap.")

    def _stages(self) -> tuple[Stage, ...]:
        return (Stage(self.step, self.exact),)

    def _stage(self, state: Any) -> Int[Array, ""] | int:
        """The index of the stage that the trajectory needs next, or `REVIEW`."""
        return 0

    def _review(self, now: Now, state: Any) -> Any:
        """Choose the next stage. It takes no time, and is too costly to do at every step."""
        return state

    def _disturbed(self, state: Any) -> Any:
        """The state, once something other than this method has changed the counts."""
        return state

    def _report(self, state: Any) -> Any:
        """Arrays to keep from the trajectory's final state."""
        return ()

    def _behaviour(self, network: Network) -> str:
        """A digest of any function that the user gave the method."""
        return ""

    def _rate_tolerance(self) -> Any:
        """The share by which time alone may change a propensity during a leap."""
        return 0.02
