"""Expressions that differ only in their names and numbers, traced once for all of them.

A random draw is hundreds of operations, and a structured model has one for each group: in initial
counts, events, delays or bursts. Rate laws draw nothing and share parts, which `together.py` uses.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxleap.model.expressions.together import Place, taken
from jaxleap.model.expressions.tree import (
    Call,
    Expr,
    Number,
    Symbol,
    evaluate,
    fold,
    fold_all,
    nodes,
    small_power,
    symbols,
)
from jaxleap.numerics.arrays import rows_of
from jaxleap.random.distributions import Uniform

Leaf = Number | Symbol
Scope = dict[str, Float[Array, ""]]
Tree = TypeVar("Tree")


class Inputs(NamedTuple):
    """What expressions read. Each name has its place in one of the `vectors`."""

    places: Mapping[str, Place]
    vectors: Sequence[Float[Array, " entries"]]
    t: Float[Array, ""]
    uniform: Uniform

    def read(self, leaves: Sequence[Leaf]) -> Float[Array, " leaves"]:
        """The values of `leaves`, which are all numbers or all in one vector."""
        places = [self.places[leaf.name] for leaf in leaves if isinstance(leaf, Symbol)]
        if places:
            return taken(self.vectors[places[0].vector], np.array([p.entry for p in places]), jnp)
        return jnp.array([leaf.value for leaf in leaves if isinstance(leaf, Number)], self.t.dtype)


def evaluate_each(expressions: Sequence[Expr], inputs: Inputs) -> Float[Array, " expressions"]:
    """They round as in NumPy, and each makes its own draws, apart from those marked `shared`."""

    def value(form: Expr, scope: Scope, uniform: Uniform) -> Array:
        return evaluate(form, scope, inputs.t, jnp, True, uniform)

    while shared := _innermost_shared(expressions):
        drawn = map_alike(value, [node.args[0] for node in shared], inputs)
        expressions, inputs = _reading(shared, drawn, expressions, inputs)
    return map_alike(value, expressions, inputs) if expressions else jnp.zeros(0, inputs.t.dtype)


def shared_in(*expressions: Expr) -> list[Call]:
    return [node for node in nodes(*expressions) if isinstance(node, Call) and node.op == "shared"]


def _innermost_shared(expressions: Sequence[Expr]) -> list[Call]:
    return list(dict.fromkeys(n for n in shared_in(*expressions) if not shared_in(*n.args)))


def _reading(
    parts: list[Call], values: Float[Array, " parts"], expressions: Sequence[Expr], inputs: Inputs
) -> tuple[list[Expr], Inputs]:
    """The expressions with a name in place of each of the `parts`, and inputs that hold those."""
    vector = len(inputs.vectors)
    names = {part: f"#shared {vector}.{i}" for i, part in enumerate(parts)}
    places = {name: Place(vector, i) for i, name in enumerate(names.values())}

    def named(node: Call, args: list[Expr]) -> Expr:
        return Symbol(names[node]) if node in names else Call(node.op, tuple(args))

    return fold_all(expressions, lambda leaf: leaf, named), inputs._replace(
        places={**inputs.places, **places}, vectors=(*inputs.vectors, values)
    )


def map_alike(
    function: Callable[..., Tree], expressions: Sequence[Expr], inputs: Inputs, *tables: PyTree
) -> Tree:
    """The stacked results of `function(expression, scope, uniform, *rows)`. Each expression has a
    row in each of the `tables`. Those of one shape share a call, under `vmap`, in which the names
    and numbers that differ have stand-ins in `scope`."""
    groups, parts = _groups(expressions, inputs.places), []
    for group in groups:
        members = np.array(list(group))
        rows = jax.tree.map(partial(taken, entries=members, xp=jnp), tables)
        form, own = _form(expressions[members[0]], list(group.values()))
        parts.append(_of_group(function, form, own, len(members), inputs, rows))
    order = np.argsort([member for group in groups for member in group])
    return jax.tree.map(lambda *arrays: taken(jnp.concatenate(arrays), order, jnp), *parts)


def _of_group(
    function: Callable[..., Tree],
    form: Expr,
    own: dict[str, Sequence[Leaf]],
    size: int,
    inputs: Inputs,
    rows: tuple[PyTree, ...],
) -> Tree:
    common = {name: inputs.places[name] for name in symbols(form) if name not in own}
    scope = {name: inputs.vectors[vector][entry] for name, (vector, entry) in common.items()}
    if size == 1:
        found = function(form, scope, inputs.uniform, *jax.tree.map(lambda row: row[0], rows))
        return jax.tree.map(lambda array: array[None], found)

    def of_member(member: Array, own_scope: Scope, row: tuple[PyTree, ...]) -> Tree:
        def uniform(shape: tuple[int, ...]) -> Array:
            return rows_of(inputs.uniform((size, *shape)), member)

        return function(form, scope | own_scope, uniform, *row)

    own_scopes = {name: inputs.read(leaves) for name, leaves in own.items()}
    return jax.vmap(of_member)(jnp.arange(size, dtype=np.int32), own_scopes, rows)


def _groups(
    expressions: Sequence[Expr], places: Mapping[str, Place]
) -> list[dict[int, list[Leaf]]]:
    """In each, the members' leaves by their numbers."""
    found: dict[Hashable, dict[int, list[Leaf]]] = {}
    for number, expression in enumerate(expressions):
        shape, leaves = _shape(expression, places)
        found.setdefault(shape, {})[number] = leaves
    return list(found.values())


def _shape(expression: Expr, places: Mapping[str, Place]) -> tuple[Hashable, list[Leaf]]:
    """Its operations and the vector that each leaf is in, and the leaves themselves."""
    steps: list[Hashable] = []
    leaves: list[Leaf] = []

    def leaf(node: Leaf) -> int:
        leaves.append(node)
        steps.append(places[node.name].vector if isinstance(node, Symbol) else None)
        return len(steps)

    def branch(node: Call, args: list[int]) -> int:
        steps.append((node.op, small_power(node) if args else None, *args))
        return len(steps)

    fold(expression, leaf, branch)
    return tuple(steps), leaves


def _form(example: Expr, leaves: list[list[Leaf]]) -> tuple[Expr, dict[str, Sequence[Leaf]]]:
    """`example` with a new name wherever the members differ, and each member's leaf there."""
    columns = zip(*leaves, strict=True)
    own: dict[str, Sequence[Leaf]] = {}

    def leaf(node: Leaf) -> Expr:
        column, name = next(columns), f"@{len(own)}"
        if len(set(column)) == 1:
            return node
        own[name] = column
        return Symbol(name)

    return fold(example, leaf, lambda node, args: Call(node.op, tuple(args))), own
