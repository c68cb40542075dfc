"""Applying a function in many lanes, as each back end would."""

import jax
import numpy as np
import pytest

from jaxleap.backends import xla
from jaxleap.backends.kernel import compile_kernel


def by_xla(function, *args):
    with jax.enable_x64(args[0].dtype == np.float64):
        return jax.device_get(xla._over_lanes(function)(*args))


def by_kernel(function, *args):
    def program(_, tables):
        counter, given, results = tables
        lane = counter.add(0, np.int32(1))
        found = function(*(table.read(lane) for table in given))
        jax.tree.map(lambda table, row: table.write(lane, row), results, found)

    rows = [np.moveaxis(array, -1, 0) for array in args]
    with jax.enable_x64(args[0].dtype == np.float64):
        like = jax.eval_shape(jax.vmap(function), *rows)
        results = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like)
        tables = np.zeros(1, np.int32), rows, results
        kernel = compile_kernel(program, (), tables)
    while tables[0] < len(rows[0]):
        kernel.run((), tables)
    return jax.tree.map(lambda array: np.moveaxis(array, 0, -1), results)


on_both_back_ends = pytest.mark.parametrize("over_lanes", [by_kernel, by_xla])
