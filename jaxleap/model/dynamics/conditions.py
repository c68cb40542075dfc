"""Whether events' conditions hold.

Rounding makes a function of time flicker about a threshold as it crosses, and lets it pass a value
without ever equalling it. So a comparison that holds lets go only once it fails by more than its
rounding error, and an equality holds within that error. Each crossing then fires exactly once.
An equality that is linear in time holds only from its solution on, so it fires when `>=` would.
"""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxleap.model.dynamics.kinetics import Counts, Kinetics, Scalar
from jaxleap.model.expressions.factoring import factored
from jaxleap.model.expressions.linear import difference
from jaxleap.model.expressions.operations import COMPARISONS
from jaxleap.model.expressions.together import Together
from jaxleap.model.expressions.tree import (
    STEPWISE,
    TIME,
    Call,
    Expr,
    Number,
    Symbol,
    apply,
    call,
    evaluate,
    fold,
    nodes,
    symbols,
    uses_time,
)
from jaxleap.model.network import Network

Truths = Bool[Array, " events"]

# In rounding errors. An equality must hold for longer than the shortest step, or be stepped over.
_EQUALITY_WIDTH = 8.0
_HYSTERESIS = 4.0
_EXCLUSION = 256.0  # In `t % 30 == 0 and t > 0`, the second must rule out all of the first's width.
_HEADING, _EARLIEST = " heading", " earliest"  # The further symbols of a one-sided equality.


class _Tolerance(NamedTuple):
    """What is added to one comparison: `base` rounding errors, and `if_held` more while its
    event's condition holds."""

    event: int
    gap: Expr
    base: float
    if_held: float
    is_one_sided: bool


def conditions(
    kinetics: Kinetics, x: Counts, t: Scalar, slack: Mapping[str, Scalar] | None = None
) -> Truths:
    """Whether each event's condition holds. `slack` is from `tolerances`."""
    network = kinetics.network
    if not slack and (together := _conditions_together(network)) is not None:
        return together([x, kinetics.values], t, jnp) != 0
    stated = [event.when for event in network.events]
    scope = network.named(symbols(*stated), x, kinetics.values) | dict(slack or {})
    tests = _with_tolerances(network)[0] if slack else stated
    return jnp.stack([evaluate(test, scope, t, jnp) for test in tests]) != 0


@lru_cache(maxsize=32)
def _conditions_together(network: Network) -> Together | None:
    together = Together([event.when for event in network.events], network.places, 2)
    return together if together.pays else None


def tolerances(
    kinetics: Kinetics, x: Counts, t: Scalar, resolution: Scalar, held: Truths
) -> dict[str, Scalar]:
    """The slack in each comparison of a function of time, if `t` is known to `resolution`."""
    network, slack = kinetics.network, {}
    for name, tolerance in _with_tolerances(network)[1].items():
        scope = network.named(symbols(tolerance.gap), x, kinetics.values)
        error = _rounding_error(tolerance.gap, scope, t, resolution)
        error = jnp.where(jnp.isfinite(error), error, 0)
        hysteresis = tolerance.if_held * held[tolerance.event].astype(t.dtype) * error
        slack[name] = tolerance.base * error + hysteresis
        if tolerance.is_one_sided:
            gap_at = partial(evaluate, tolerance.gap, scope, xp=jnp)
            slack[name + _HEADING] = jnp.sign(jax.jvp(gap_at, [t], [jnp.ones_like(t)])[1])
            slack[name + _EARLIEST] = -hysteresis
    return slack


@lru_cache(maxsize=32)
def _with_tolerances(network: Network) -> tuple[list[Expr], dict[str, _Tolerance]]:
    """The conditions with a symbol for each tolerance, and those tolerances by name."""
    found: dict[str, _Tolerance] = {}

    def rewrite(event: int, node: Expr, sign: int, beside_equality: bool) -> Expr:
        """`sign` is 1 if `node` helps the condition to hold, -1 if it hinders, and 0 if unknown."""
        if not isinstance(node, Call) or not uses_time(node):
            return node
        inner_sign = {"and": sign, "or": sign, "not": -sign}.get(node.op, 0)
        is_conjunction = node.op == ("and" if sign > 0 else "or")
        beside_equality |= is_conjunction and any(map(_is_inexact_equality, nodes(node)))
        args = tuple(rewrite(event, arg, inner_sign, beside_equality) for arg in node.args)
        base, if_held = (
            _allowance(node, sign, beside_equality) if node.op in COMPARISONS else (0, 0)
        )
        if not (base or if_held):
            return Call(node.op, args)
        slack = Symbol(f"#{len(found)}")
        is_one_sided = base == _EQUALITY_WIDTH and all(map(_is_linear_in_time, node.args))
        found[slack.name] = _Tolerance(event, difference(*node.args), base, if_held, is_one_sided)
        if node.op in ("eq", "ne"):
            equal = _nearly_zero(difference(*args), slack, is_one_sided)
            return equal if node.op == "eq" else call("not", equal)
        return call(node.op, args[0], call("add", args[1], slack))

    stated = (factored(event.when) for event in network.events)
    return [rewrite(i, condition, 1, False) for i, condition in enumerate(stated)], found


def _nearly_zero(gap: Expr, slack: Symbol, is_one_sided: bool) -> Expr:
    near = call("le", call("abs", gap), slack)
    beyond = call("mul", gap, Symbol(slack.name + _HEADING))
    reached = call("ge", beyond, Symbol(slack.name + _EARLIEST))
    return call("and", near, reached) if is_one_sided else near


def _is_linear_in_time(node: Expr) -> bool:
    """Or in stretches, each of which includes its start, as in `t % 24` and `floor(t / 24)`."""
    if not isinstance(node, Call) or not uses_time(node) or node == TIME:
        return True
    first, timed = node.args[0], [arg for arg in node.args if uses_time(arg)]
    if node.op in ("mod", "rem", "floor"):
        return timed == [first] and _rises_with_time(first)
    is_scaling = len(timed) == 1 and (node.op == "mul" or (node.op == "div" and timed == [first]))
    return (node.op in ("add", "neg") or is_scaling) and all(map(_is_linear_in_time, timed))


def _rises_with_time(node: Expr) -> bool:
    """Whether it is time itself, perhaps shifted, or divided by a period."""
    if node == TIME or not isinstance(node, Call):
        return node == TIME
    timed = [arg for arg in node.args if uses_time(arg)]
    is_kept = node.op == "add" or (node.op == "div" and timed == [node.args[0]])
    return is_kept and len(timed) == 1 and _rises_with_time(timed[0])


def _allowance(comparison: Call, sign: int, beside_equality: bool) -> tuple[float, float]:
    """A comparison's `base` and `if_held`."""
    if not any(map(_flows_with_time, comparison.args)):
        return 0, 0
    # The sign of the slack that makes the whole condition easier to meet.
    easing = sign if comparison.op in ("lt", "le", "eq") else -sign
    if_held = (
        0 if _states_a_time(comparison) or _states_a_phase(comparison) else _HYSTERESIS * easing
    )
    is_strict = sign != 0 and (comparison.op in ("lt", "gt", "ne")) == (sign > 0)
    if beside_equality and is_strict:
        return -_EXCLUSION * easing, if_held
    return _EQUALITY_WIDTH * _is_inexact_equality(comparison), if_held


def _states_a_time(comparison: Call) -> bool:
    """Steps land exactly on the time that such a comparison states."""
    return [side for side in comparison.args if uses_time(side)] == [TIME]


def _states_a_phase(comparison: Call) -> bool:
    """A remainder of time has no rounding error, so such a comparison can't flicker."""
    match [side for side in comparison.args if uses_time(side)]:
        case [Call("mod" | "rem", (dividend, period))]:
            return dividend == TIME and not uses_time(period)
    return False


def _is_inexact_equality(node: Expr) -> bool:
    if not isinstance(node, Call) or node.op not in ("eq", "ne") or _states_a_time(node):
        return False
    return any(map(_flows_with_time, node.args))


def _flows_with_time(expression: Expr) -> bool:
    """Whether it changes with time other than in steps."""

    def flows(node: Call, args: list[bool]) -> bool:
        values = args[1:] if node.op == "if" else args
        return node.op == "time" or (node.op not in STEPWISE and any(values))

    return fold(expression, lambda leaf: False, flows)


def _rounding_error(
    expression: Expr, scope: Mapping[str, Scalar], t: Scalar, resolution: Scalar
) -> Scalar:
    """A first-order bound on the part of the rounding error that changes with time."""
    eps = float(np.finfo(t.dtype).eps)

    def leaf(node: Number | Symbol) -> tuple[Scalar, None]:
        return evaluate(node, scope, t, jnp), None

    def branch(
        node: Call, args: list[tuple[Scalar, Scalar | None]]
    ) -> tuple[Scalar, Scalar | None]:
        if node.op == "time":
            return t, resolution
        values = [value for value, _ in args]
        result = apply(node, values, jnp)
        inexact = [(i, error) for i, (_, error) in enumerate(args) if error is not None]
        if node.op in STEPWISE or not inexact:
            return result, None
        moves = (jax.jvp(partial(_varied, node, values, i), [values[i]], [e]) for i, e in inexact)
        return result, sum((abs(move) for _, move in moves), eps * abs(result))

    error = fold(expression, leaf, branch)[1]
    return jnp.zeros_like(t) if error is None else error


def _varied(node: Call, values: list[Scalar], place: int, value: Scalar) -> Scalar:
    return apply(node, [*values[:place], value, *values[place + 1 :]], jnp)
