"""Reading an array's values: from NumPy, JAX, SciPy, pandas, xarray or a dict by label."""

from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxleap.errors import ModelError
from jaxleap.model.arrays import Arrays, Place, element
from jaxleap.model.labels import by_indices, check_same_rows, order_of
from jaxleap.model.values import as_numbers, is_traced


def check_shape(arrays: Arrays, array: str, shape: tuple[int, ...], what: str) -> None:
    if shape != arrays.shape(array):
        raise ModelError(
            f"{what} {element(array, arrays.dims[array])!r} has shape {shape}, but its indices "
            f"have {arrays.shape(array)}. Give that shape, or one number for all."
        )


def as_dense(arrays: Arrays, array: str, value: Any) -> Any:
    """Labelled values are put in the order of the array's labels, along their last axes."""
    if hasattr(value, "toarray"):
        return value.toarray()
    if isinstance(value, Mapping) and arrays.dims[array]:
        return _from_mapping(arrays, array, value)
    return by_indices(value, arrays, array, repr(array))


def _from_mapping(arrays: Arrays, array: str, value: Mapping[object, object]) -> Array:
    """Its keys label the first index. Each value has the others, after any axis of a sweep."""
    index, *others = arrays.dims[array]
    inner, given = Arrays(arrays.labels, {array: tuple(others)}), list(value.items())
    order = order_of(value, arrays.labels[index], repr(array), f"the index {index!r}")
    if not others:
        check_same_rows({f"{array}[{label}]": part for label, part in given})
    parts = [
        as_numbers(as_dense(inner, array, part), f"{array!r} at {label!r}")
        for label, part in map(given.__getitem__, order)
    ]
    if len({part.shape for part in parts} - {()}) > 1:
        raise ModelError(f"The values of {array!r} differ in shape. Give each label the same.")
    xp: ModuleType = jnp if is_traced(parts) else np
    parts = xp.broadcast_arrays(*parts)
    return xp.stack(parts, axis=max(parts[0].ndim - len(others), 0))


def entries_at(numbers: Array | np.ndarray, places: Iterable[Place], array: str) -> Sequence[Array]:
    """One for each of `places`, which index the last axes. Nothing else may be there."""
    listed = list(places)
    entries = numbers[..., *np.array(listed).T] if listed else np.zeros(0)
    if not is_traced(numbers) and np.count_nonzero(entries) < np.count_nonzero(numbers):
        raise missing_entry(array)
    return unstacked(entries)


def missing_entry(name: str) -> ModelError:
    return ModelError(
        f"{name!r} has an entry where the model's sparse array has none. Build the model again "
        "with that entry, which may be a stored zero."
    )


def unstacked(array: Any) -> Sequence[Any]:
    """Along the last axis. Under a trace it is one operation, however long that is."""
    return jnp.unstack(array, axis=-1) if is_traced(array) else list(np.moveaxis(array, -1, 0))
