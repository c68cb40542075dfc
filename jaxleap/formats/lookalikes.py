"""Recognise the files that people mistake for models, and say how to get a model from each."""

import io
import re
import zipfile

from jaxleap.errors import ModelError
from jaxleap.formats.faults import listed

_BY_SIGNATURE = {
    rb"%PDF-": "This is a PDF document. Give the model's own file.",
    rb"MATLAB \d": "This is a MATLAB data file. Export the model as SBML, with sbmlexport.",
    rb"(?s).{257}ustar|BZh\d1AY|\xfd7zXZ\0|7z\xbc\xaf|Rar!\x1a": (
        "This is an archive. Unpack it, and load the model inside."
    ),
}
_BY_ROOT = {
    "html": (
        "This is a web page, not a model. Download the model's own file, with the page's Download "
        "or Raw link."
    ),
    "copasi": (
        "This is a COPASI (.cps) file. In COPASI, choose File > Export SBML, and load that file."
    ),
    "sedml": (
        "This is a SED-ML file, which describes a simulation. Load the model file that its "
        "<model source=...> names."
    ),
    "omexmanifest": (
        "This is the manifest of a COMBINE archive. Load the SBML file that it lists."
    ),
    "rdf": "This is RDF, such as BioPAX, which has no rate laws. Download the model as SBML.",
}
_BY_PATTERN = {
    r"\Aversion https://git-lfs": (
        "This is a Git LFS pointer, not a model. Fetch the file itself, with `git lfs pull`."
    ),
    r'\A\s*(\{\\rtf|\{\s*")': (
        "This is JSON or rich text, not a model. Give an SBML, Antimony or BioNetGen .net file, "
        "saved as plain text."
    ),
}
_ROOT = re.compile(r"(?is)<!--.*?(?:-->|\Z)|<\?[^>]*|<(?:!doctype\s+)?(?:\w+:)?(\w+)")
# It calls itself SBML, but its lists start with a capital.
_BIONETGEN_XML = re.compile(r"<ListOf(?:Parameters|MoleculeTypes|ReactionRules)\b")
_HEAD = 100_000  # The characters that are looked at.


def refuse_other_bytes(data: bytes) -> None:
    if data.startswith(b"PK\x03\x04"):
        raise ModelError(_about_zip(data))
    for signature, message in _BY_SIGNATURE.items():
        if re.match(signature, data):
            raise ModelError(message)


def refuse_other_text(text: str) -> None:
    head = text[:_HEAD]
    if head.lstrip().startswith("<"):
        root = next((tag[1].lower() for tag in _ROOT.finditer(head) if tag[1]), "")
        if root in _BY_ROOT:
            raise ModelError(_BY_ROOT[root])
        if root == "sbml" and _BIONETGEN_XML.search(head):
            raise ModelError(
                "This is BioNetGen's own XML, which has rules but no network. Run BioNetGen with "
                "the action generate_network(), and load the .net file that it writes."
            )
        if root == "model" and "cellml.org/cellml" in head:
            raise ModelError("This is a CellML file, which has no reactions. Give the SBML model.")
    for pattern, message in _BY_PATTERN.items():
        if re.match(pattern, head):
            raise ModelError(message)


def _about_zip(data: bytes) -> str:
    try:
        names = zipfile.ZipFile(io.BytesIO(data)).namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        names = []
    models = [
        f"{name!r:.80}"
        for name in names
        if name.lower().endswith((".xml", ".sbml", ".ant", ".net"))
        and not re.search(r"(?i)manifest|sed-?ml|metadata|__MACOSX", name)
    ]
    is_omex = any(name.lower().endswith("manifest.xml") for name in names)
    kind = "a COMBINE archive (.omex)" if is_omex else "a zip archive, as an .omex file is"
    inside = f": {listed(models)}" if models else ""
    return f"This is {kind}. Unpack it with any zip tool, and load the model inside{inside}."
