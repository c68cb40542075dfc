"""Open a model file, whichever format it is in."""

import os
import warnings

from jaxleap.errors import ModelError
from jaxleap.formats.amounts import checked_scale, choose_scale
from jaxleap.formats.assemble import assemble
from jaxleap.formats.bionetgen.blocks import is_bionetgen
from jaxleap.formats.bionetgen.reader import read_net
from jaxleap.formats.draft import Draft
from jaxleap.formats.text import read_text
from jaxleap.model.expression import too_large
from jaxleap.model.model import Model


def load(path: str | os.PathLike[str], *, scale: float | None = None) -> Model:
    """Read a model from an SBML, Antimony or BioNetGen `.net` file.

    Species, parameters, assignment rules and groups keep the file's ids. A reaction's local
    parameter is named `"reaction.parameter"`. Species are always counted in molecules.

    Args:
        path: The file. Its content decides the format, whatever its extension.
        scale: Molecules per unit of the file's amounts. Without it, whole amounts are taken as
            counts, and others are converted by the units that the file declares.

    Raises:
        ModelError: If the file is no model, needs `scale`, or uses anything that can't be
            simulated. The message names each such element.

    Example:
        ```python
        dimer = jl.load("examples/dimer.ant")
        assert dimer.species == ("X1", "X2", "X3")
        ```
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"load() takes the path of a file, but got {path!r:.80}.")
    given = checked_scale(scale)
    try:
        draft = _read(read_text(path))
        chosen = choose_scale(draft, given)
        model = assemble(draft, chosen)
    except (ModelError, RecursionError) as error:
        cause = error if isinstance(error, ModelError) else too_large()
        raise ModelError(f"{os.fspath(path)[:300]}: {cause}") from None
    if chosen.warning:
        warnings.warn(f"{os.fspath(path)}: {chosen.warning}", stacklevel=2)
    return model


def _read(text: str) -> Draft:
    # libSBML and Antimony are slow to import, so each waits for a file that needs it.
    if text.lstrip().startswith("<"):
        from jaxleap.formats.sbml.reader import read_sbml

        draft = read_sbml(text)
    elif is_bionetgen(text):
        draft = read_net(text)
    else:
        from jaxleap.formats.antimony import read_antimony

        draft = read_antimony(text)
    if not draft.species and not draft.observables:
        last_line = text.rstrip().count("\n") + 1
        raise ModelError(
            f"The file ends at line {last_line} without defining any species. Give a complete "
            "SBML, Antimony or BioNetGen .net model."
        )
    return draft
