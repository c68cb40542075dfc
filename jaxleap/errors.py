"""The two exceptions that jaxleap raises."""

import difflib
from collections.abc import Iterable


class ModelError(ValueError):
    """A model, a file or an argument is wrong. The message names the cause and the remedy.

    Example:
        ```python
        try:
            jl.Model([jl.Reaction("X -> 0", "dcay")], {"X": 100}, {"decay": 0.5})
        except jl.ModelError as error:
            print(error)  # Unknown name 'dcay' in the rate of 'X -> 0'. Did you mean 'decay'? ...
        ```
    """


class SimulationError(RuntimeError):
    """Some trajectories failed. Pass `throw=False` to get the others, and each one's status.

    Example:
        ```python
        decay = jl.Model([jl.Reaction("X -> 0", "k")], {"X": 100}, {"k": 0.5})
        try:
            jl.simulate(decay, [1, 2], key=0, n=100, method=jl.Direct(), max_steps=10)
        except jl.SimulationError as error:
            print(error)  # 100 of 100 trajectories failed. ... Raise max_steps, ...
        ```
    """


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that points from an unknown name to the nearest known one."""
    names = list(known)
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    if not names:
        return "There are none to choose from."
    return f"Choose from {', '.join(names[:8])}{', ...' if len(names) > 8 else '.'}"
