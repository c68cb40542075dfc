"""The expressions in a `.net` file."""

import math
from collections.abc import Callable, Collection
from functools import partial

from jaxleap.errors import ModelError, suggestion
from jaxleap.model.expressions.syntax import parse
from jaxleap.model.expressions.tree import (
    LOGICAL,
    TIME,
    Call,
    Expr,
    Number,
    Symbol,
    call,
    substitute,
    symbols,
)

_CONSTANTS: dict[str, Expr] = {"_pi": Number(math.pi), "_e": Number(math.e), "time": TIME}


class Formulas:
    """Reads expressions of the given names. Each may be written bare, or as `name()`."""

    def __init__(self, names: Collection[str]) -> None:
        self._names = names
        self._constants = {name: v for name, v in _CONSTANTS.items() if name not in names}
        self._functions: dict[str, Callable[..., Expr]] = {
            "sum": partial(call, "add"),
            "avg": lambda *args: call("div", call("add", *args), len(args)),
            "rint": _nearest_whole,
            "if": _choice,
            **{name: partial(_constant, name) for name in ("_pi", "_e")},
            **{name: partial(_reference, name) for name in names if name != "time"},
        }
        self._read: dict[str, Expr] = {}  # Thousands of reactions share a few rates.

    def read(self, text: str) -> Expr:
        if text not in self._read:
            self._read[text] = self._parse(text)
        return self._read[text]

    def _parse(self, text: str) -> Expr:
        if "tfun(" in text.lower():
            raise ModelError("A table function is not supported. Write it with if().")
        expression = substitute(
            parse(text.replace("~", "!"), self._functions, chains=False), self._constants
        )
        for name in symbols(expression):
            if name not in self._names:
                raise ModelError(f"Unknown name {name!r}. {suggestion(name, self._names)}")
        return expression


def _reference(name: str, *args: Expr) -> Expr:
    """With arguments, it is a built-in function that shares its name, as `gamma` may."""
    return call(name, *args) if args else Symbol(name)


def _constant(name: str, *args: Expr) -> Expr:
    if args:
        raise ModelError(f"The constant {name!r} takes no argument. Write {name}().")
    return _CONSTANTS[name]


def _choice(*args: Expr) -> Expr:
    """BioNetGen's simulator takes a test to hold if it is over 0.5, rather than not 0."""
    test, *branches = call("if", *args).args
    is_logical = isinstance(test, Call) and test.op in LOGICAL
    return call("if", test if is_logical else call("guard", call("gt", test, 0.5)), *branches)


def _nearest_whole(*args: Expr) -> Expr:
    """Halves go up, where `round` takes them to the even side."""
    return call("floor", *(call("add", arg, 0.5) for arg in args))
