"""`jaxleap run`: from checked options to a result."""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxleap as jl
from jaxleap.cli import arguments
from jaxleap.cli.destinations import check_destinations
from jaxleap.errors import ModelError

if TYPE_CHECKING:
    import numpy as np


@dataclass(frozen=True)
class Run:
    model: Path
    t_end: float
    points: int
    n: int
    seed: int
    method: str
    eps: float | None
    settings: tuple[str, ...]
    scale: float | None
    strict: bool
    save: tuple[str, ...]
    max_steps: int | None
    max_pending: int | None
    backend: str | None
    output: Path | None
    summary: bool
    plot: Path | None
    checkpoint: Path | None

    @property
    def keeps_paths(self) -> bool:
        return self.output is not None and not self.summary


def perform(run: Run) -> None:
    _check(run)
    result = _simulate(run)

    from jaxleap.cli import output

    if run.output is not None:
        output.write_table(result, run.output)
    try:
        if run.output is None:
            assert isinstance(result, jl.Summary)
            output.print_summary(result)
    finally:  # The picture is wanted even if the reader of a pipe has left, as `head` does.
        if run.plot is not None:
            output.write_picture(result, run.plot)


def _check(run: Run) -> None:
    if run.eps is not None and run.method not in arguments.LEAPING_METHODS:
        raise ModelError(f"{run.method} is exact, and takes no --eps. Leave it out.")
    if run.checkpoint is not None and run.keeps_paths:
        raise ModelError(
            "--checkpoint keeps statistics, not the trajectories that -o writes. Add --summary, "
            "or leave out one of the two."
        )
    check_destinations(run.model, run.output, run.plot, run.checkpoint)


def _simulate(run: Run) -> "jl.Solution | jl.Summary":
    from jaxleap.ensemble.request import reaction_names

    settings = arguments.read_settings(run.settings)
    model = jl.load(run.model, scale=run.scale, strict=run.strict)
    params, initial = arguments.split_settings(settings, list(model.params), model.species)
    options: dict[str, Any] = {
        "key": run.seed,
        "n": run.n,
        "method": getattr(jl, run.method)(**({} if run.eps is None else {"eps": run.eps})),
        "params": params,
        "initial": initial,
        "max_pending": run.max_pending,
        "backend": run.backend,
        "save": arguments.read_saved(
            run.save, (*model.species, *model.observables, *reaction_names(model))
        ),
    }
    if run.max_steps is not None:
        options["max_steps"] = run.max_steps
    _check_room(run.points, len(options["save"] or (*model.species, *model.observables)))
    if run.keeps_paths:
        return jl.simulate(model, _save_times(run), **options)
    return jl.summarize(model, _save_times(run), checkpoint=run.checkpoint, **options)


def _check_room(points: int, names: int) -> None:
    """Before the save times are listed, which takes minutes if there are billions."""
    from jaxleap.ensemble.running.resources import available_memory

    needed = 8 * points * (1 + names)  # Bytes, for the times and one value of each name at each.
    if needed > available_memory():
        raise ModelError(
            f"Saving {points:,} times takes at least {needed / 1e9:,.0f} GB, which is more memory "
            "than is free. Lower --points, or keep fewer names with --save."
        )


def _save_times(run: Run) -> "np.ndarray":
    """Each is the float nearest to its decimal: 0.35, where `linspace` has 0.35000000000000003."""
    import numpy as np

    if run.points == 1:
        return np.array([run.t_end])
    top, bottom = (Fraction(repr(run.t_end)) / (run.points - 1)).as_integer_ratio()
    return np.fromiter((i * top / bottom for i in range(run.points)), float, run.points)
