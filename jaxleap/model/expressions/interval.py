"""Bounds on a function over a window of time or a box, by interval arithmetic on its jaxpr."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jaxtyping import Array, Float, PyTree

from jaxleap.errors import ModelError
from jaxleap.model.expressions import interval_rules as rules
from jaxleap.model.expressions.interval_rules import Apply, Interval
from jaxleap.numerics import rounding
from jaxleap.numerics.jaxprs import Operation, dtype_of, flatten, is_call_from, scan_operands

# An `Interval` if it depends on the inputs, and otherwise the array itself.
Value = Interval | Array

UNBOUNDED = ("gamma", "factorial")  # The functions of an expression that have no bounds here.

_MAY_OVERFLOW = {"add", "sub", "mul", "neg", "abs", "square", "integer_pow"}
_MAY_OVERFLOW |= {"reduce_sum", "reduce_prod", "cumsum", "dot_general"}


def bounds(
    f: Callable[[PyTree], Float[Array, "*shape"]], start: PyTree, end: PyTree
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Arrays with `lower <= f(t) <= upper`, to rounding error, for every `t` in `[start, end]`.
    The ends are scalars, or lists of scalars for the corners of a box.

    They close in on `f(t)` as the window shrinks, and are equal where `f` is piecewise constant
    and doesn't jump. They are infinite where no finite bound is known, and leave out the times at
    which `f` is NaN. Raises `ModelError` if time reaches a primitive that can't be bounded.
    """
    dtype = jnp.result_type(*jax.tree.leaves((start, end)), float)
    start, end = jax.tree.map(lambda corner: jnp.asarray(corner, dtype), (start, end))
    sides = zip(jax.tree.leaves(start), jax.tree.leaves(end), strict=True)
    traced = jax.make_jaxpr(lambda t: jnp.asarray(f(t)))(start)
    (result,) = _run(traced, [Interval(*side, jnp.asarray(False)) for side in sides])
    return _lift(result)[:2]


def _varies(value: Value) -> bool:
    return isinstance(value, Interval)


def _lift(value: Value) -> Interval:
    return value if isinstance(value, Interval) else rules.point(jnp.asarray(value))


def _dtype(operation: Operation) -> np.dtype:
    return dtype_of(operation.equation.outvars[0])


def _run(body: Jaxpr | ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
    """Only what the outputs need is run, so the rest is no reason to refuse a function."""
    return flatten(body, whole=_has_own_rule).run(arguments, _evaluate)


def _has_own_rule(equation: JaxprEqn) -> bool:
    if is_call_from(rounding.__file__, equation):
        return equation.params["name"] == "opaque"
    # A user's function may have the same name as one of JAX's.
    is_jax_s = is_call_from(str(Path(jax.__file__).parent) + os.sep, equation)
    return is_jax_s and equation.params["name"] in ("_interp", "searchsorted", *_LIBRARY_RULES)


def _evaluate(operation: Operation, operands: list[Value]) -> list[Value]:
    name, params = operation.name, operation.params
    if not any(map(_varies, operands)):
        return operation.results(operation.bind(*operands))
    if name == "jit" and is_call_from(rounding.__file__, operation.equation):
        return operands[:1]  # `opaque` changes no value.
    if name == "jit":
        whole = _library_function(params["jaxpr"], operands)
        return _run(params["jaxpr"], operands) if whole is None else [rules.settle(whole)]
    if name == "cond":
        branches = [map(_lift, _run(branch, operands[1:])) for branch in params["branches"]]
        which = _lift(operands[0])
        return [rules.settle(rules.select(which, *cases)) for cases in zip(*branches, strict=True)]
    if name == "scan":
        return _scan(params, operands)
    return _primitive(operation, [_lift(operand) for operand in operands])


def _primitive(operation: Operation, operands: list[Interval]) -> list[Value]:
    apply, dtype = operation.bind, _dtype(operation)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise _refusal(f"{operation.name} (on complex numbers)")
    if operation.equation.primitive.multiple_results:
        return [
            rules.settle(_rule(operation, lambda *args, i=i: apply(*args)[i], operands))
            for i in range(len(operation.outputs))
        ]
    result = _rule(operation, apply, operands)
    if operation.name in _MAY_OVERFLOW and jnp.issubdtype(dtype, jnp.integer):
        floats = [x.astype(jnp.float32) for x in operands]
        result = rules.guard_overflow(result, _rule(operation, apply, floats))
    return [rules.settle(result)]


def _rule(operation: Operation, apply: Apply, operands: list[Interval]) -> Interval:
    name, params = operation.name, operation.params
    if name in rules.RULES:
        return rules.RULES[name](apply, *operands)
    if name in rules.BOOLEAN_RULES and operands[0].lower.dtype == bool:
        return rules.BOOLEAN_RULES[name](apply, *operands)
    if name == "and" and _clears_low_bits(operation.equation.invars[1]):
        return rules.increasing(apply, *operands)
    if name in ("mul", "dot_general") and operands[0].lower.dtype != bool:
        # Both can ask for a wider result than their operands.
        dtype = _dtype(operation)
        if jnp.issubdtype(_dtype(operation), jnp.floating) or not rules.is_float(operands[0].lower):
            operands = [x if x.lower.dtype == dtype else x.astype(dtype) for x in operands]
        x, y = operands
        return (
            rules.multiply(x, y) if name == "mul" else rules.dot(x, y, params["dimension_numbers"])
        )
    if name == "integer_pow":
        return rules.integer_power(apply, operands[0], params["y"])
    if name == "reduce_prod":
        return rules.product_over(operands[0], params["axes"])
    return _indexing(operation, apply, operands)


def _clears_low_bits(mask: object) -> bool:
    """Whether an `and` with this mask only rounds an integer down."""
    if not isinstance(mask, Literal) or np.ndim(mask.val):
        return False
    low_bits = ~int(mask.val)
    return low_bits >= 0 and not low_bits & (low_bits + 1)


def _indexing(operation: Operation, apply: Apply, operands: list[Interval]) -> Interval:
    name = operation.name
    if name in ("dynamic_slice", "gather"):
        table, *indices = operands
        if all(index.is_point for index in indices):
            return rules.rearrange(lambda a: apply(a, *(i.lower for i in indices)), table)
        clip = {"mode": lax.GatherScatterMode.CLIP, "fill_value": None} if name == "gather" else {}
        return rules.look_up(apply, partial(apply, **clip), table, *indices)
    if name == "dynamic_update_slice" and all(index.is_point for index in operands[2:]):
        starts = [index.lower for index in operands[2:]]
        return rules.rearrange(lambda a, update: apply(a, update, *starts), *operands[:2])
    # `.at[...].apply(f)` is a scatter too, with `f` as its update function.
    sets = name == "scatter" and operation.params["update_jaxpr"] is None
    adds = name == "scatter-add" and jnp.issubdtype(_dtype(operation), jnp.floating)
    if (sets or adds) and operands[1].is_point:
        target, index, updates = operands
        return rules.rearrange(lambda a, update: apply(a, index.lower, update), target, updates)
    raise _refusal(name)


def _refusal(name: str) -> ModelError:
    return ModelError(
        "Time passes through a function that can't be bounded over a step, such as gamma or "
        f"factorial (here the JAX primitive '{name}'). Write the dependence on time with "
        "arithmetic, powers, exp, log, trigonometric and hyperbolic functions, abs, min, max, "
        "floor, mod, comparisons and jnp.where, or tabulate it in a Table or with jnp.interp."
    )


def _scan(params: dict[str, Any], operands: list[Value]) -> list[Value]:
    consts, carry, rows = scan_operands(params, operands)
    carried = len(carry)

    def lift_like(values: list[Value], others: list[Value]) -> list[Value]:
        return [_lift(a) if _varies(b) else a for a, b in zip(values, others, strict=True)]

    def step(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
        results = _run(params["jaxpr"], [*consts, *carry, *row])
        return lift_like(results[:carried], carry), results[carried:]

    # Time can take several steps to spread through the carry. What it never reaches stays a point.
    row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
    while True:
        after, _ = jax.eval_shape(step, carry, row)
        if sum(map(_varies, after)) == sum(map(_varies, carry)):
            break
        carry = lift_like(carry, after)
    carry, stacked = lax.scan(step, carry, rows, length=params["length"], reverse=params["reverse"])
    return [*carry, *stacked]


def _library_function(body: ClosedJaxpr, operands: list[Value]) -> Interval | None:
    """Bounds on a function of JAX's own whose steps, bounded one by one, would be too loose."""
    source = body.jaxpr.debug_info

    def apply(*arguments: Value) -> Array:
        return jaxpr_as_fun(body)(*arguments)[0]

    name, varying = source.func_name, [i for i, value in enumerate(operands) if _varies(value)]
    if name == "_interp" and varying == [0] and source.arg_names:
        fixed = [value for value in operands if not isinstance(value, Interval)]
        return _interpolate(apply, _lift(operands[0]), fixed, "period" in source.arg_names)
    if name == "searchsorted" and varying == [1]:
        table, x, rest = operands[0], _lift(operands[1]), operands[2:]
        if rules.is_float(x.upper):  # NaN sorts last.
            x = x._replace(upper=jnp.where(x.maybe_nan, jnp.nan, x.upper))
        return rules.increasing(lambda a: apply(table, a, *rest), x)
    rule = _LIBRARY_RULES.get(name)
    if rule is None or not rules.is_float(body.out_avals[0]):
        return None
    return rule(apply, *map(_lift, operands))


def _interpolate(apply: Apply, x: Interval, fixed: list[Array], periodic: bool) -> Interval:
    """A broken line has its extremes at the window's ends and at the knots between them."""
    knots, heights = fixed[:2]
    ends = rules.corners(lambda a: apply(a, *fixed), x)
    first, last = x.lower[..., None], x.upper[..., None]
    if periodic:
        inside = jnp.mod(knots - first, jnp.abs(fixed[-1])) <= last - first
    else:
        inside = (first < knots) & (knots <= last)
    heights = jnp.asarray(heights, ends.lower.dtype)
    lower = jnp.where(inside, heights, ends.lower[..., None]).min(-1)
    upper = jnp.where(inside, heights, ends.upper[..., None]).max(-1)
    result = rules.hull(ends, Interval(lower, upper, x.maybe_nan))
    return result if periodic else rules.unknown_where(jnp.any(knots[1:] < knots[:-1]), result)


_LIBRARY_RULES: dict[str, rules.Rule] = {
    "floor_divide": rules.divide,
    "remainder": rules.floored_remainder,
    "trunc": rules.increasing,
    "softplus": rules.increasing,
    "ndtr": rules.increasing,
    "log_ndtr": rules.increasing,
}
