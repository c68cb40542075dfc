"""Reading an array's values: from NumPy, JAX, SciPy, pandas, xarray or a dict by label."""

from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxleap.errors import ModelError
from jaxleap.model.arrays import Arrays, Place, element
from jaxleap.model.values import as_numbers, is_traced


def check_shape(arrays: Arrays, array: str, shape: tuple[int, ...], what: str) -> None:
    if shape != arrays.shape(array):
        raise ModelError(
            f"{what} {element(array, arrays.dims[array])!r} has shape {shape}, but its indices "
            f"have {arrays.shape(array)}. Give that shape, or one number for all."
        )


def labels_of(value: Any) -> list[list[str]]:
    """Along each axis of a pandas or xarray object. Any other value has no axes here."""
    if hasattr(value, "iloc"):
        return [list(map(str, axis)) for axis in value.axes]
    dims = value.dims if hasattr(value, "isel") else ()
    return [list(map(str, value.get_index(dim))) for dim in dims]


def as_dense(arrays: Arrays, array: str, value: Any) -> Any:
    """Labelled values are put in the order of the array's labels, along their last axes."""
    if hasattr(value, "toarray"):
        return value.toarray()
    if isinstance(value, Mapping) and arrays.dims[array]:
        return _from_mapping(arrays, array, value)
    named = list(arrays.coordinates(array))
    if hasattr(value, "isel") and set(named) <= set(value.dims):
        value = value.transpose(..., *named)
    axes = labels_of(value)
    for axis, index in zip(reversed(range(len(axes))), reversed(arrays.dims[array]), strict=False):
        places = {label: i for i, label in enumerate(axes[axis])}
        if places.keys() == set(arrays.labels[index]) and len(places) == len(axes[axis]):
            value = np.take(np.asarray(value), [places[x] for x in arrays.labels[index]], axis)
        elif axes[axis] != list(map(str, range(len(axes[axis])))):
            raise _wrong_labels(array, index)
    return value


def _from_mapping(arrays: Arrays, array: str, value: Mapping[object, object]) -> Array:
    """Its keys label the first index. Each value has the others, after any axis of a sweep."""
    index, *others = arrays.dims[array]
    if sorted(map(str, value)) != sorted(arrays.labels[index]):
        raise _wrong_labels(array, index)
    inner = Arrays(arrays.labels, {array: tuple(others)})
    by_label = {str(label): as_dense(inner, array, part) for label, part in value.items()}
    parts = [as_numbers(by_label[x], f"{array!r} at {x!r}") for x in arrays.labels[index]]
    if len({part.shape for part in parts} - {()}) > 1:
        raise ModelError(f"The values of {array!r} differ in shape. Give each label the same.")
    xp: ModuleType = jnp if is_traced(parts) else np
    parts = xp.broadcast_arrays(*parts)
    return xp.stack(parts, axis=max(parts[0].ndim - len(others), 0))


def _wrong_labels(array: str, index: str) -> ModelError:
    return ModelError(
        f"The labels of {array!r} are not those of the index {index!r}. Make them match, or pass "
        "a plain array."
    )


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
