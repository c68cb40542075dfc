"""Running a plain function as a kernel, once for each row of its arguments."""

import jax
import numpy as np
from jax import lax

from jaxleap.backends.kernel import compile_kernel


def over_rows(function, shared, rows, compiler=compile_kernel, **options):
    """The kernel of `function(shared, row)`, and its tables. Lanes take rows until none is left."""
    n = len(jax.tree.leaves(rows)[0])
    likes = jax.eval_shape(function, shared, jax.tree.map(lambda a: a[0], rows))
    results = jax.tree.map(lambda a: np.zeros((n, *a.shape), a.dtype), likes)

    def program(shared, tables):
        counter, rows, results = tables

        def turn(i):
            found = function(shared, jax.tree.map(lambda table: table.read(i), rows))
            jax.tree.map(lambda table, row: table.write(i, row), results, found)
            return counter.add(0, 1)

        lax.while_loop(lambda i: i < jax.tree.leaves(rows)[0].length(), turn, counter.add(0, 1))

    tables = np.zeros(1, np.int32), rows, results
    return compiler(program, shared, tables, **options), tables


def by_kernel(function, shared, rows, **options):
    kernel, tables = over_rows(function, shared, rows, **options)
    kernel.run(shared, tables)
    return tables[2]


def by_xla(function, shared, rows):
    quickly = {"xla_backend_optimization_level": 0}
    batched = jax.jit(jax.vmap(function, (None, 0)), compiler_options=quickly)
    return jax.tree.map(np.asarray, batched(shared, rows))
