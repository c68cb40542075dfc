"""Pulses in the continuous variables' rates of change, which could fall between a step's stages.

The stages only sample the rates, so they miss a narrow pulse in time, or the brief moment that a
variable spends past a threshold. Interval bounds along the step's cubic don't.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxleap.methods.implicit.response import Vector, times
from jaxleap.model.dynamics.kinetics import Counts, Kinetics, Scalar
from jaxleap.model.expressions.factoring import factored
from jaxleap.model.expressions.interval import UNBOUNDED, bounds
from jaxleap.model.expressions.linear import with_linear_parts
from jaxleap.model.expressions.operations import MARKERS
from jaxleap.model.expressions.tree import (
    STEPWISE,
    TIME,
    Call,
    Expr,
    Symbol,
    evaluate_all,
    fold,
    nodes,
    substitute,
    symbols,
    uses_time,
)
from jaxleap.model.network import Network
from jaxleap.trajectory import rosenbrock
from jaxleap.trajectory.rosenbrock import Cubic, Linearised

_UNSEEN = 1e-3  # The share of a variable that a smooth pulse between the stages might add.
_LOOSENESS = 8  # Bounds may be so many times wider than the range of the samples.
_MAX_ERROR = 1e4  # It is finite, so that the shortest step may hold a jump.
_JUMPS = (*STEPWISE, "mod", "rem")
# A peak that is made of these alone has tails so long that the solver's own error control finds it.
_GENTLE = (
    "add",
    "neg",
    "mul",
    "div",
    "sqrt",
    "log",
    "ln",
    "log2",
    "log10",
    "if",
    "limit",
    *MARKERS,
)
_START = Symbol("@start time")


class _Probe(NamedTuple):
    """The rates, with variables and time held at the step's start except within some functions.
    There each linear part of the variables is a symbol, which follows its own cubic."""

    rates: list[Expr]
    parts: dict[Expr, Symbol]


def pulse_error(
    kinetics: Kinetics,
    x: Counts,
    inside: tuple[Scalar, Scalar],
    cubic: Cubic,
    h: Scalar,
    local: Linearised,
) -> Scalar:
    """What the stages may have missed, in tolerances. Jumps are probed apart from the rest of a
    rate, whose smooth change could hide them."""
    y, error = cubic.start, jnp.zeros_like(h)
    tolerance = rosenbrock.tolerance(y, y, h, local)
    scale = abs(y) * (1 + h * abs(local.diagonal)) + h * abs(local.slope)
    allowances = tolerance, _UNSEEN * scale + local.negligible
    for probe, allowed in zip(_probes(kinetics.network), allowances, strict=True):
        if probe.parts or uses_time(*probe.rates):
            rates_after = _along(probe, kinetics, x, inside, cubic, h, tolerance)
            errors = h * _unseen(rates_after, h) / allowed
            error = jnp.maximum(error, jnp.where(jnp.isnan(errors), 0, errors).max())
    return jnp.minimum(error, _MAX_ERROR)


def _unseen(rates_after: Callable[[Scalar], Vector], h: Scalar) -> Vector:
    lower, upper = bounds(rates_after, 0 * h, h)
    seen = jax.vmap(rates_after, -1, -1)(h * rosenbrock.SAMPLED.astype(h.dtype))
    return jnp.maximum(upper - lower - _LOOSENESS * (seen.max(axis=1) - seen.min(axis=1)), 0)


def _along(
    probe: _Probe,
    kinetics: Kinetics,
    x: Counts,
    inside: tuple[Scalar, Scalar],
    cubic: Cubic,
    h: Scalar,
    tolerance: Vector,
) -> Callable[[Scalar], Vector]:
    """The probe's rates, as a function of the time since the step's start."""
    network = kinetics.network
    held = network.named(symbols(*network.odes.values()), x, kinetics.values)
    held[_START.name] = inside[0]

    def parts_at(y: Vector) -> Vector:
        scope = held | {_moving(name).name: y[i] for i, name in enumerate(network.odes)}
        return jnp.stack(evaluate_all(list(probe.parts), scope, inside[0], jnp))

    if probe.parts:
        weights = jax.jacfwd(parts_at)(cubic.start)
        terms = [times(weights, term) for term in (cubic.linear, cubic.quadratic, cubic.cubic)]
        # A part that moves by less than its error is still, or it could flicker without end.
        moves = h * sum(map(abs, terms)) > times(abs(weights), tolerance)
        linear, quadratic, third = (jnp.where(moves, term, 0) for term in terms)
        course = Cubic.constant(parts_at(cubic.start))
        course = course._replace(linear=linear, quadratic=quadratic, cubic=third)

    def rates_after(elapsed: Scalar) -> Vector:
        scope = dict(held)
        if probe.parts:
            values = course.at(elapsed, elapsed / h)
            scope |= {symbol.name: values[i] for i, symbol in enumerate(probe.parts.values())}
        t = jnp.minimum(inside[0] + elapsed, inside[1])
        return jnp.stack(evaluate_all(probe.rates, scope, t, jnp))

    return rates_after


@lru_cache(maxsize=32)
def _probes(network: Network) -> tuple[_Probe, _Probe]:
    """One for jumps, and one for smooth pulses, in which time moves everywhere."""

    def may_peak(node: Call) -> bool:
        if node.op == "pow":
            return not network.odes.keys().isdisjoint(symbols(node.args[1]))
        return node.op not in _GENTLE

    return _probe(network, lambda node: node.op in _JUMPS, _START), _probe(network, may_peak, TIME)


def _probe(network: Network, is_probed: Callable[[Call], bool], time: Expr) -> _Probe:
    moving: dict[str, Expr] = {name: _moving(name) for name in network.odes}
    parts: dict[Expr, Symbol] = {}

    def branch(node: Call, args: list[Expr]) -> Expr:
        if node == TIME:
            return time
        has_bounds = not any(isinstance(n, Call) and n.op in UNBOUNDED for n in nodes(node))
        if is_probed(node) and has_bounds:
            return substitute(node, moving)
        return Call(node.op, tuple(args))

    def is_variable(node: Expr) -> bool:
        return isinstance(node, Symbol) and node in moving.values()

    def named(part: Expr) -> Expr:
        return parts.setdefault(part, Symbol(f"@part {len(parts)}"))

    def varies(node: Expr) -> bool:
        return uses_time(node) or any(map(is_variable, nodes(node)))

    rates = (factored(fold(rate, lambda n: n, branch), varies) for rate in network.odes.values())
    return _Probe([with_linear_parts(rate, is_variable, named) for rate in rates], parts)


def _moving(variable: str) -> Symbol:
    return Symbol(f"@moving {variable}")
