"""Parse SBML, and find the constructs that a reaction network can't express.

This runs in the worker process.
"""

import re

from jaxleap.errors import ModelError
from jaxleap.formats.faults import Assumption, Assumptions, Faults
from jaxleap.formats.sbml import submodels
from jaxleap.formats.sbml.library import libsbml
from jaxleap.formats.sbml.markup import without_markup
from jaxleap.formats.sbml.screen import screen

_DECLARATION = re.compile(r"\A(\s*)<\?xml\s[^>]*\?>")

# libSBML reads on past these errors, and loses nothing of the mathematics.
_HARMLESS_PACKAGES = ("layout", "render", "groups", "fbc")
_HARMLESS_ERRORS = (
    *range(10401, 10405),  # Annotations.
    *range(10801, 10806),  # Notes.
    libsbml.InvalidSBOTermSyntax,
    libsbml.InvalidMetaidSyntax,
    libsbml.InvalidIdSyntax,
    libsbml.InvalidUnitIdSyntax,
    libsbml.MissingOrInconsistentVersion,
    libsbml.IncorrectOrderInModel,
    libsbml.IncorrectOrderInReaction,
    libsbml.IncorrectOrderInKineticLaw,
    libsbml.IncorrectOrderInEvent,
    libsbml.EmptyListElement,
    libsbml.EmptyListOfUnits,
    libsbml.EmptyUnitListElement,
    libsbml.EmptyListInReaction,
    libsbml.EmptyListInKineticLaw,
    libsbml.MissingEventAssignment,
    libsbml.RequiredPackagePresent,  # `screen` has found whether it is used.
)
_HARMLESS_DETAILS = re.compile(
    r"(?i)required attribute '(constant|boundaryCondition|hasOnlySubstanceUnits|reversible|fast"
    r"|initialValue|persistent|useValuesFromTriggerTime|exponent|multiplier|scale)' is missing"
    r"|package '\w+' cannot be used"
    r"|MathML namespace \S+ was not found"
    r"|Attribute '(\w+:\w+|name|metaid|sboTerm|charge|outside|\w*units|\w*Type)' is not part"
)
_UNKNOWN_ATTRIBUTE = re.compile(r"Attribute '([^']+)' is not part")
_IS_FAST = re.compile(r"""\bfast\s*=\s*["']\s*(true|1)""")

# What Level 3 requires and Level 2 leaves optional, with Level 2's defaults.
_FLAGS = {
    "species": {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False},
    "reaction": {"Reversible": True},
    "event": {"UseValuesFromTriggerTime": True},
    "trigger": {"InitialValue": True, "Persistent": True},
}
_DEFAULT_FLAG = Assumption(
    "A required flag is missing, and takes the default of SBML Level 2.", "State it in the file."
)
_IGNORED_ATTRIBUTE = Assumption(
    "An attribute that this level of SBML doesn't have is ignored.", "Correct it, or remove it."
)


def parse_document(text: str, assumed: Assumptions) -> libsbml.SBMLDocument:
    """The libSBML document. It owns its model, so it must outlive every use of that."""
    # The text is decoded already, so any encoding that it declares no longer holds.
    body = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text)
    xml = f'<?xml version="1.0" encoding="UTF-8"?>{without_markup(body)}'
    faults = Faults()
    packages = screen(xml)
    has_submodels = packages.pop(submodels.NAMESPACE, None) is not None
    for namespace, line in packages.items():
        faults.add(
            f"the package {namespace} (line {line})",
            "This package changes the mathematics, and is not supported. Export the model as "
            "core SBML.",
        )
    faults.raise_if_any()
    document = libsbml.readSBMLFromString(xml)
    for error in map(document.getError, range(document.getNumErrors())):
        _judge(error, xml, assumed)
    if document.getModel() is None:
        raise ModelError(f"The <sbml> at line {document.getLine()} has no <model>. Add one.")
    if has_submodels:
        submodels.flatten(document)
    if document.getLevel() == 1:
        _convert_level_1(document)
    elif document.getLevel() == 3:
        _fill_in_flags(document.getModel(), assumed)
    return document


def _judge(error: libsbml.SBMLError, xml: str, assumed: Assumptions) -> None:
    """Raise if one of libSBML's errors may bear on the mathematics."""
    lines = error.getMessage().strip().splitlines()
    detail = next((s.strip() for s in lines[::-1] if not s.startswith("Reference:")), "")
    if (
        error.getSeverity() < libsbml.LIBSBML_SEV_ERROR
        or error.getErrorId() in _HARMLESS_ERRORS
        or error.getPackage() in _HARMLESS_PACKAGES
        or _HARMLESS_DETAILS.search(detail)
    ):
        return
    unknown = _UNKNOWN_ATTRIBUTE.search(detail)
    if unknown and unknown[1] != "fast":
        assumed.add(
            f"the attribute {unknown[1]!r:.80} (line {error.getLine()})", _IGNORED_ATTRIBUTE
        )
    elif not unknown or _IS_FAST.search(xml):
        raise ModelError(
            f"The SBML is invalid at line {error.getLine()}: {error.getShortMessage()}. "
            f"{detail:.400} Correct it there, or export the model again."
        )


def _convert_level_1(document: libsbml.SBMLDocument) -> None:
    document.getErrorLog().clearLog()
    if not document.setLevelAndVersion(2, 4, False):
        raise ModelError("This SBML Level 1 file can't be converted. Export it as Level 2 or 3.")


def _fill_in_flags(model: libsbml.Model, assumed: Assumptions) -> None:
    events = list(model.getListOfEvents())
    triggers = [event.getTrigger() for event in events if event.isSetTrigger()]
    for element in [*model.getListOfSpecies(), *model.getListOfReactions(), *events, *triggers]:
        missing = []
        for flag, default in _FLAGS[element.getElementName()].items():
            if not getattr(element, f"isSet{flag}")():
                getattr(element, f"set{flag}")(default)
                missing.append(flag[0].lower() + flag[1:])
        if missing:
            assumed.add(f"{label(element)} ({', '.join(missing)})", _DEFAULT_FLAG)


def find_unsupported(model: libsbml.Model, faults: Faults) -> None:
    for rule in model.getListOfRules():
        if rule.isAlgebraic() and rule.isSetMath():
            faults.add(
                label(rule),
                "An algebraic rule can't be simulated. Solve it, and write an assignment rule.",
            )
    for reaction in model.getListOfReactions():
        if reaction.getFast():
            faults.add(
                label(reaction),
                "A fast reaction is held at equilibrium, which can't be simulated. Give it its "
                'true rates, and fast="false".',
            )


def label(element: libsbml.SBase) -> str:
    """An element as messages name it, such as "rate rule 'S'"."""
    kind = re.sub("[A-Z]", lambda capital: " " + capital[0].lower(), element.getElementName())
    if element.getId():
        return f"{kind} {element.getId()!r}"
    if isinstance(element, libsbml.Rule) and element.isSetMath():
        return f"{kind} '0 = {libsbml.formulaToL3String(element.getMath()):.80}'"
    return f"the {kind} at line {element.getLine()}"
