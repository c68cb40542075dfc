"""The rate at which a formula changes in time, by the chain rule."""

import math
from collections.abc import Callable

from jaxleap.errors import ModelError
from jaxleap.formats.algebra import ONE, ZERO, over, times, total
from jaxleap.model.expressions.tree import STEPWISE, Call, Expr, Number, Symbol, call, fold

# For each function of one argument, its slope there.
_SLOPES: dict[str, Callable[[Expr], Expr]] = {
    "neg": lambda x: Number(-1.0),
    "abs": lambda x: call("sign", x),
    "exp": lambda x: call("exp", x),
    "ln": lambda x: over(ONE, x),
    "log": lambda x: over(ONE, x),
    "log2": lambda x: over(Number(1 / math.log(2)), x),
    "log10": lambda x: over(Number(1 / math.log(10)), x),
    "sqrt": lambda x: over(Number(0.5), call("sqrt", x)),
    "sin": lambda x: call("cos", x),
    "cos": lambda x: call("neg", call("sin", x)),
    "tanh": lambda x: call("pow", call("cosh", x), -2),
}


def rate_between_jumps(formula: Expr, rate_of: Callable[[str], Expr]) -> Expr:
    """A step, as of `floor` or of a choice, adds nothing. `rate_of` gives the rate of a name."""
    return fold(formula, lambda n: rate_of(n.name) if isinstance(n, Symbol) else ZERO, _chain_rule)


def _chain_rule(node: Call, rates: list[Expr]) -> Expr:
    if node.op == "time":
        return ONE
    if node.op in STEPWISE or all(rate == ZERO for rate in rates):
        return ZERO
    if node.op == "if":
        return ZERO if rates[1] == rates[2] == ZERO else call("if", node.args[0], *rates[1:])
    if node.op in ("min", "max"):
        found = rates[0]
        for arg, rate in zip(node.args[1:], rates[1:], strict=True):
            found = call("if", call("eq", arg, node), rate, found)
        return found
    return total(times(_slope(node, i), rate) for i, rate in enumerate(rates) if rate != ZERO)


def _slope(node: Call, i: int) -> Expr:
    """The partial derivative in its argument `i`."""
    first, last = node.args[0], node.args[-1]
    match node.op, i:
        case ("add", _) | ("rem", 0):
            return ONE
        case "mul", _:
            return times(*node.args[:i], *node.args[i + 1 :])
        case "div", 0:
            return over(ONE, last)
        case "div", 1:
            return call("neg", over(node, last))
        case "pow", 0:
            return times(last, call("pow", first, call("add", last, -1)))
        case "pow", 1:
            return times(node, call("ln", first))
        case op, _ if op in _SLOPES:
            return _SLOPES[op](first)
    raise ModelError(
        f"This needs the rate at which a compartment grows, but its rule uses {node.op!r}. Give "
        "the compartment a rate rule instead."
    )
