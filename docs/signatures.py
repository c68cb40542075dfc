"""A Griffe extension that gives the API reference the signatures that Python itself has.

Griffe reads the source. So it misses the constructor that Equinox makes from a class's fields, and
shows a default by its constant's name.
"""

import inspect

import griffe

import jaxleap as jl

NEVER_CONSTRUCTED = ("Solution", "Summary", "Estimate", "Now")  # By users, that is.
KINDS = {
    inspect.Parameter.POSITIONAL_OR_KEYWORD: griffe.ParameterKind.positional_or_keyword,
    inspect.Parameter.KEYWORD_ONLY: griffe.ParameterKind.keyword_only,
}


class RuntimeSignatures(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        for name in jl.__all__:
            documented, real = pkg[name].final_target, getattr(jl, name)
            if name in NEVER_CONSTRUCTED:
                for owner in (documented, *documented.mro()):
                    owner.members.pop("__init__", None)
            elif inspect.isfunction(real):
                for parameter in inspect.signature(real).parameters.values():
                    documented.parameters[parameter.name].default = _default(parameter)
            elif issubclass(real, jl.Method) and "__init__" not in documented.members:
                documented.set_member("__init__", _constructor(real))


def _constructor(method: type[jl.Method]) -> griffe.Function:
    parameters = [
        griffe.Parameter(
            p.name,
            annotation=inspect.formatannotation(p.annotation).replace("collections.abc.", ""),
            kind=KINDS[p.kind],
            default=_default(p),
        )
        for p in inspect.signature(method).parameters.values()
    ]
    own = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)
    return griffe.Function("__init__", parameters=griffe.Parameters(own, *parameters))


def _default(parameter: inspect.Parameter) -> str | None:
    if parameter.default is parameter.empty:
        return None
    if isinstance(parameter.default, jl.Method):
        return f"{type(parameter.default).__name__}()"
    return repr(parameter.default)
