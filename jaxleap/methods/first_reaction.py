"""Gillespie's first reaction method."""

from typing import ClassVar

from jaxleap.methods.now import Now, Step
from jaxleap.methods.protocol import Method, passes_saves
from jaxleap.random.choice import race


class FirstReaction(Method):
    """Gillespie's first reaction method: exact. It draws a time for every reaction at every
    step, so prefer `Direct` unless you are comparing methods.

    D. T. Gillespie, J. Comput. Phys. 22, 403 (1976), doi:10.1016/0021-9991(76)90041-3.

    Example:
        ```python
        decay = jl.Model([jl.Reaction("X -> 0", "k")], {"X": 100}, {"k": 0.5})
        sol = jl.simulate(decay, [2], key=0, n=100, method=jl.FirstReaction())
        assert 30 < sol["X"].mean() < 44
        ```
    """

    exact: ClassVar[bool] = True

    @passes_saves
    def step(self, now: Now, state: tuple[()]) -> Step:
        found = race(now.exponential(now.rates.shape) / now.rates, now.horizon)
        return now.fire(found.duration, found.first, state)
