"""Have the Antimony library translate a text to SBML. This runs in the worker process."""

import re

import antimony

from jaxleap.errors import ModelError
from jaxleap.formats.faults import Assumptions
from jaxleap.formats.sbml.document import parse_document
from jaxleap.formats.sbml.elements import Document
from jaxleap.formats.sbml.extract import from_model

# The library gets this after every "import", in names and comments too. However it cuts the text
# into words, it then never meets the keyword, and so never opens a file.
_SUFFIX = "_0disabled"
_IMPORT = re.compile(r"(?i)import")
_SUFFIXED = re.compile(rf"(?i)(import){_SUFFIX}")


def from_text(text: str) -> Document:
    sbml, assumed = _to_sbml(text), Assumptions()
    try:
        document = parse_document(sbml, assumed)
    except ModelError as error:
        raise ModelError(f"Antimony's translation to SBML can't be used. {error}") from None
    return from_model(document.getModel(), assumed)


def _to_sbml(text: str) -> str:
    try:
        loaded = antimony.loadAntimonyString(_IMPORT.sub(rf"\g<0>{_SUFFIX}", text) + "\n") >= 0
        sbml = antimony.getSBMLString(antimony.getMainModuleName()) if loaded else None
        if sbml:
            return _SUFFIXED.sub(r"\1", sbml)
        error = _SUFFIXED.sub(r"\1", antimony.getLastError())
    finally:
        antimony.clearPreviousLoads()
    cause = " ".join(error.split()).replace(" in model string,", " at").rstrip(".")
    raise ModelError(
        "This is neither SBML nor a BioNetGen .net file, and can't be read as Antimony. "
        f"{cause:.400}. Correct it there, or check that the file is a model."
    )
