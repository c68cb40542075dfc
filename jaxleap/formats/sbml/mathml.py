"""MathML as expressions."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise

from jaxleap.errors import ModelError
from jaxleap.formats.algebra import ONE, ZERO
from jaxleap.formats.sbml.annotated_draws import annotated_draw
from jaxleap.formats.sbml.elements import Apply, Function, Math
from jaxleap.formats.sbml.markup import DERIVATIVE
from jaxleap.model.expressions import draws
from jaxleap.model.expressions.tree import (
    MAX_DEPTH,
    TIME,
    Expr,
    Number,
    Symbol,
    call,
    substitute,
    too_large,
)


class MathReader:
    """Reads a model's mathematics, with its function definitions written out."""

    def __init__(self, functions: Mapping[str, Function]) -> None:
        self._functions = functions
        self._bodies: dict[str, Expr | None] = {}

    def read(self, node: Math, renamed: Mapping[str, str] | None = None, depth: int = 0) -> Expr:
        if depth > MAX_DEPTH:
            raise too_large()
        if isinstance(node, str):
            return Symbol((renamed or {}).get(node, node))
        if not isinstance(node, Apply):
            return Number(node)
        args = [self.read(operand, renamed, depth + 1) for operand in node.operands]
        if node.kind == "FUNCTION":
            return self._apply(node.name, args, depth)
        if node.kind not in _OPERATORS:
            raise ModelError(f"{node.name!r} can't be simulated. Write the model without it.")
        try:
            return _OPERATORS[node.kind](*args)
        except TypeError:
            raise _wrong_count(node.name, args) from None

    def _apply(self, name: str, args: list[Expr], depth: int) -> Expr:
        body = self._body(name, depth)
        if len(args) != len(self._functions[name].arguments):
            raise _wrong_count(name, args)
        return substitute(body, {f"#{i}": arg for i, arg in enumerate(args)})

    def _body(self, name: str, depth: int) -> Expr:
        if name not in self._bodies:
            self._bodies[name] = None
            try:
                body = self._read_body(name, depth)
            finally:
                del self._bodies[name]
            self._bodies[name] = body
        known = self._bodies[name]
        if known is None:
            raise ModelError(f"The function {name!r} calls itself. Write it without recursion.")
        return known

    def _read_body(self, name: str, depth: int) -> Expr:
        function = self._functions.get(name)
        if function is None or function.body is None:
            raise ModelError(f"The function {name!r} is not defined. Add its definition.")
        slots = {argument: f"#{i}" for i, argument in enumerate(function.arguments)}
        if function.stands_for == DERIVATIVE:
            return call("rateOf", *map(Symbol, slots.values()))
        body = self.read(function.body, slots, depth + 1)
        if function.stands_for is None:
            return body
        return annotated_draw(name, function.stands_for, slots, body)


def _wrong_count(name: str, args: list[Expr]) -> ModelError:
    return ModelError(f"{name!r} can't take {len(args)} argument(s). Correct the formula.")


def _negative(term: Expr) -> Expr:
    return Number(-term.value) if isinstance(term, Number) else call("neg", term)


def _any_number(op: str, empty: Expr) -> Callable[..., Expr]:
    return lambda *args: call(op, *args) if args else empty


def _comparison(op: str, *args: Expr) -> Expr:
    tests = [call(op, left, right) for left, right in pairwise(args)]
    return tests[0] if len(tests) == 1 else call("and", *tests)


def _piecewise(*args: Expr) -> Expr:
    result = args[-1] if len(args) % 2 else Number(math.nan)
    for value, test in reversed(list(zip(args[::2], args[1::2], strict=False))):
        result = call("if", test, value, result)
    return result


def _root(degree: Expr, x: Expr) -> Expr:
    return call("sqrt", x) if degree == Number(2) else call("pow", x, call("div", 1, degree))


def _log(base: Expr, x: Expr) -> Expr:
    exact = {Number(10): "log10", Number(2): "log2"}
    if isinstance(base, Number) and base in exact:
        return call(exact[base], x)
    return call("div", call("log", x), call("log", base))


def _delay(x: Expr, lag: Expr) -> Expr:
    if lag != ZERO:
        raise ModelError(
            "A delay reads the past, which can't be simulated. Use a delayed event, a chain "
            "of intermediate species, or Reaction(delay=...) in Python."
        )
    return x


def _reciprocal(op: str) -> Callable[[Expr], Expr]:
    return lambda x: call("div", 1, call(op, x))


def _of_reciprocal(op: str) -> Callable[[Expr], Expr]:
    return lambda x: call(op, call("div", 1, x))


_SAME_NAME = ("abs", "exp", "ln", "floor", "factorial", "min", "max", "rem")
_RECIPROCALS = {
    "csc": "sin",
    "sec": "cos",
    "cot": "tan",
    "csch": "sinh",
    "sech": "cosh",
    "coth": "tanh",
}
_RELATIONS = {"EQ": "eq", "NEQ": "ne", "LT": "lt", "LEQ": "le", "GT": "gt", "GEQ": "ge"}
_BY_NAME: dict[str, Callable[..., Expr]] = {
    "NAME_TIME": lambda: TIME,
    "NAME_AVOGADRO": lambda: Number(6.02214179e23),  # The value that SBML fixes.
    "CONSTANT_E": lambda: Number(math.e),
    "CONSTANT_PI": lambda: Number(math.pi),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "PLUS": _any_number("add", ZERO),
    "TIMES": _any_number("mul", ONE),
    "MINUS": _negative,
    "DIVIDE": partial(call, "div"),
    "POWER": partial(call, "pow"),
    "FUNCTION_POWER": partial(call, "pow"),
    "FUNCTION_CEILING": partial(call, "ceil"),
    "FUNCTION_QUOTIENT": lambda a, b: call("trunc", call("div", a, b)),
    "FUNCTION_ROOT": _root,
    "FUNCTION_LOG": _log,
    "FUNCTION_PIECEWISE": _piecewise,
    "FUNCTION_DELAY": _delay,
    "FUNCTION_RATE_OF": partial(call, "rateOf"),
    **{
        f"DISTRIB_FUNCTION_{name}": partial(call, draws.PREFIX + name)
        for name in draws.SIGNATURES
        if name != "geometric"
    },
    "LOGICAL_AND": _any_number("and", ONE),
    "LOGICAL_OR": _any_number("or", ZERO),
    "LOGICAL_XOR": _any_number("xor", ZERO),
    "LOGICAL_NOT": partial(call, "not"),
    "LOGICAL_IMPLIES": lambda a, b: call("or", call("not", a), b),
    **{f"RELATIONAL_{name}": partial(_comparison, op) for name, op in _RELATIONS.items()},
    **{f"FUNCTION_{op}": partial(call, op) for op in (*_SAME_NAME, *_RECIPROCALS.values())},
    **{f"FUNCTION_ARC{op}": partial(call, f"a{op}") for op in _RECIPROCALS.values()},
    **{f"FUNCTION_{name}": _reciprocal(op) for name, op in _RECIPROCALS.items()},
    **{f"FUNCTION_ARC{name}": _of_reciprocal(f"a{op}") for name, op in _RECIPROCALS.items()},
}
_OPERATORS = {name.upper(): build for name, build in _BY_NAME.items()}
