"""SBML's `comp` package: a model made of submodels, flattened by libSBML."""

from jaxleap.errors import ModelError
from jaxleap.formats.nesting import Part, check_flattened_size
from jaxleap.formats.sbml.library import libsbml

NAMESPACE = "http://www.sbml.org/sbml/level3/version1/comp/version1"
_MAIN = "the main model"


def flatten(document: libsbml.SBMLDocument) -> None:
    """In place. An id `x` of a submodel `A` becomes `A__x`."""
    package = document.getPlugin("comp")
    if package is None:
        raise ModelError("Submodels need SBML Level 3, with the comp package declared in <sbml>.")
    if package.getNumExternalModelDefinitions():
        external = package.getExternalModelDefinition(0)
        raise ModelError(
            f"The submodel {external.getId()!r:.80} is in another file, "
            f"{external.getSource()!r:.200}, which is not read. Flatten the model, or define that "
            "one in this file."
        )
    models = {model.getId(): model for model in package.getListOfModelDefinitions()}
    main = document.getModel()
    models[main.getId() or _MAIN] = main
    check_flattened_size({name: _part(model, models) for name, model in models.items()})
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)  # It would refuse what is harmless here.
    options.addOption("abortIfUnflattenable", "none")
    document.getErrorLog().clearLog()
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        errors = [document.getError(i).getMessage() for i in range(document.getNumErrors())]
        cause = " ".join(errors[-1].strip().splitlines()[-1].split()) if errors else ""
        raise ModelError(
            f"The submodels can't be flattened. {cause:.400} Correct that in the file."
        )


def _part(model: libsbml.Model, models: dict[str, libsbml.Model]) -> Part:
    package = model.getPlugin("comp")
    submodels = [one.getModelRef() for one in (package.getListOfSubmodels() if package else ())]
    if missing := [name for name in submodels if name not in models]:
        raise ModelError(f"The submodel {missing[0]!r:.80} is not defined in this file. Add it.")
    size = model.getNumSpecies() + model.getNumParameters() + model.getNumReactions()
    size += model.getNumCompartments() + model.getNumFunctionDefinitions()
    size += model.getNumRules() + model.getNumInitialAssignments() + model.getNumEvents()
    return Part(size, submodels)
