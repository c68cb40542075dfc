"""A table of observations, and the user's density for them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleap.ensemble.request import Request, reaction_names
from jaxleap.errors import ModelError, suggestion
from jaxleap.model.array_values import labels_of
from jaxleap.model.arrays import Arrays, Labels
from jaxleap.model.function import behaviour_of
from jaxleap.model.values import as_mapping, as_numbers, is_traced
from jaxleap.names import Named, UnknownName

Row = Mapping[str, Array]
Density = Callable[[Row, Row, Row], ArrayLike | Mapping[str, ArrayLike]]


class Values(Row):
    """Scalars, arrays and their elements by name. A particle's `own` take the place of those that
    all share. It remembers which were read."""

    def __init__(
        self, shared: Mapping[str, Any], arrays: Arrays, own: Row | None = None, remedy: str = ""
    ) -> None:
        self._remedy = remedy  # For an unknown name.
        self._values, self._arrays, self.read = dict(shared), arrays, dict[str, None]()
        for array, places in arrays.grouped(own := own or {}).items():
            entries = jnp.stack([own[name] for name in places.values()])
            whole = jnp.asarray(shared[array], entries.dtype)
            self._values[array] = whole.at[*np.array(list(places)).T].set(entries)
        self._values |= {name: value for name, value in own.items() if name in shared}

    def __getitem__(self, name: str) -> Array:
        name = self._arrays.without_indices(name)
        whole, place = (name not in self._values and self._arrays.place_of(name)) or (name, None)
        if whole not in self._values:
            hint = f"{suggestion(name, self._values)} {self._remedy}".strip()
            raise UnknownName(f"The density reads {name!r}, which isn't there. {hint}")
        self.read[whole] = None
        return self._values[whole] if place is None else self._values[whole][place]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def log_weight(density: Density, observed: Row, x: Row, params: Row) -> Float[Array, ""]:
    found = density(Named(observed), x, params)
    if not isinstance(found, Mapping):
        gaps = [jnp.isnan(column).all() for column in observed.values()]
        return jnp.where(jnp.array(gaps or False).all(), 0, jnp.sum(jnp.asarray(found, float)))
    terms = (jnp.where(jnp.isnan(observed[name]), 0, term) for name, term in found.items())
    return sum((term.sum() for term in terms), jnp.zeros(()))


def read_columns(data: object, request: Request) -> dict[str, Array]:
    """Those that hold numbers. A table may well have others, such as dates."""
    columns, rows, indices = {}, len(request.ts), request.model._written.arrays.labels
    for name, given in as_mapping(data, "`data`").items():
        if hasattr(given, "dims") and hasattr(given, "transpose"):  # From xarray.
            given = given.transpose(..., *(dim for dim in given.dims if dim in indices))
        if (column := _as_floats(given)) is None:
            continue
        if column.shape[:1] != (rows,):
            raise ModelError(
                f"{name!r} in `data` has shape {column.shape}, but there are {rows} times. Give a "
                "row for each, with NaN for a gap."
            )
        for axis, labels in enumerate(labels_of(given)[1:], 1):
            column = column.take(_order_of(name, labels, indices), axis)
        columns[name] = column
    if not columns:
        raise ModelError("`data` has no column of numbers. Give observations by name.")
    return columns


def _order_of(name: str, labels: list[str], indices: Mapping[str, Labels]) -> np.ndarray:
    """That of the index whose labels these are, if any."""
    for own in indices.values():
        if sorted(own) == sorted(labels):
            return np.array([labels.index(label) for label in own])
    for index, own in indices.items():
        if len(own) == len(labels) and set(map(str.lower, own)) & set(map(str.lower, labels)):
            raise ModelError(
                f"The labels of {name!r} in `data` are not quite those of the index {index!r}. "
                "Make them match, or pass a plain array."
            )
    return np.arange(len(labels))


def _as_floats(given: Any) -> Array | None:
    """With NaN for None, for a masked entry, and for pandas's own mark of a gap."""
    if is_traced(given):
        return as_numbers(given, "Each observation").astype(float)
    try:
        if np.asarray(given).dtype.kind in "mM":
            return None
        if hasattr(given, "iloc"):
            given = given.astype(object).where(given.notna(), np.nan)
        if isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(float), np.nan)
        return as_numbers(np.asarray(given, float), "Each observation")
    except (TypeError, ValueError):
        return None


def inspect_density(
    density: Density, request: Request, columns: Row, constants: Row
) -> tuple[Row, tuple[str, ...], str]:
    """The columns and the names that it reads, and in a plain call a digest of what it computes."""
    model, used, read = request.model, set[str](), dict[str, None]()
    names, arrays = (
        [*model.species, *model.observables, *reaction_names(model)],
        model._written.arrays,
    )
    shapes = dict.fromkeys(names, ()) | {a: arrays.shape(a) for a in arrays.grouped(names)}

    def probed(row: Row, zeros: Mapping[tuple[int, ...], Array], params: Row) -> object:
        observed = Values(row, Arrays())
        x = Values({name: zeros[shape] for name, shape in shapes.items()}, arrays)
        remedy = "Declare a new parameter in the model first."
        found = density(observed, x, Values(params, arrays, remedy=remedy))
        read.update(x.read)
        used.update(observed.read, found if isinstance(found, Mapping) else ())
        _check_result(found, columns, used)
        return found

    arguments = (
        {name: np.zeros(column.shape[1:]) for name, column in columns.items()},
        {shape: np.zeros(shape) for shape in set(shapes.values())},
        {name: np.zeros(value.shape) for name, value in constants.items()},
    )
    jax.eval_shape(probed, *arguments)
    if not read:
        raise ModelError("The density reads nothing of x. Write it as f(observed, x, params).")
    behaviour = "" if request.is_traced else behaviour_of(probed, *arguments)
    return {name: c for name, c in columns.items() if name in used}, tuple(read), behaviour


def _check_term(name: str, shape: tuple[int, ...], columns: Row) -> None:
    if name not in columns:
        raise ModelError(
            f"The density returns {name!r}, but `data` has no column of numbers of that name. "
            f"{suggestion(name, columns)}"
        )
    if shape != (wanted := columns[name].shape[1:]):
        remedy = "one term for each entry, not their sum" if wanted else "one number"
        raise ModelError(
            f"The density returns {name!r} with shape {shape}, but that column has rows of shape "
            f"{wanted}. Return {remedy}."
        )


def _check_result(found: object, columns: Row, used: set[str]) -> None:
    if isinstance(found, Mapping):
        for name, term in found.items():
            _check_term(name, np.shape(term), columns)
    elif (read := [columns[name] for name in used]) and not is_traced(read):
        gaps = np.concatenate([np.isnan(c).reshape(len(c), -1) for c in read], axis=1)
        if (is_partial := gaps.any(axis=1) & ~gaps.all(axis=1)).any():
            raise ModelError(
                f"Row {is_partial.argmax()} of `data` has a gap in only some columns. Have the "
                "density return a dict, with a log density for each column."
            )
