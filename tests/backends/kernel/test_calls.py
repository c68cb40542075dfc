"""Tables and votes, and calling a kernel from Python and from JAX."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import joblib
import numpy as np
import pytest
from jax import lax

from jaxleap.backends.kernel import Kernel, compile_kernel, machine
from jaxleap.backends.lanes import count
from tests.support.kernels import by_kernel, by_xla, over_rows

ROWS = np.random.default_rng(0).uniform(1, 9, (50, 4)).astype(np.float32)


def halvings(scale, x):
    """With a loop, a branch, a gather, a scatter and a subroutine."""

    def turn(x):
        i = x.argmax()
        return lax.cond(x[i] > 4, lambda x: x.at[i].divide(2), lambda x: jnp.log(x) * scale, x)

    return lax.while_loop(lambda x: x.min() > 1, turn, x)


@pytest.fixture(scope="module")
def compiled():
    return over_rows(halvings, np.float32(1), ROWS)


def fresh(tables, rows=ROWS):
    return np.zeros_like(tables[0]), rows, np.zeros_like(rows)


def result_of(kernel, scale, tables):
    kernel.run(np.float32(scale), tables)
    return tables[2]


@pytest.mark.parametrize("lanes", [1, 4, 64])
def test_only_active_lanes_take_numbers_vote_and_write(lanes):
    def program(_, tables):
        counter, odd, votes = tables
        number = counter.add(0, 1)

        def in_odd_lanes():
            odd.write(counter.add(1, 1), number)
            votes.write(number, count(jnp.stack([number > 2, True])))

        lax.cond(number % 2 == 1, in_odd_lanes, lambda: None)

    tables = np.zeros(2, np.int32), np.zeros(64, np.int32), np.zeros((64, 2), np.int32)
    compile_kernel(program, (), tables, lanes).run((), tables)
    odd = np.arange(1, lanes, 2)
    assert tables[0].tolist() == [lanes, len(odd)]
    assert tables[1].tolist() == [*odd, *[0] * (64 - len(odd))]
    assert (tables[2][odd] == [(odd > 2).sum(), len(odd)]).all()
    assert not np.delete(tables[2], odd, 0).any()


@pytest.mark.parametrize("lanes", [1, 8])
def test_nothing_outside_a_table_is_touched(lanes):
    def program(indices, tables):
        counter, source, empty, target, seen = tables

        def turn(i):
            index = indices[i]
            target.write(index, 7)
            found = source.read(index), empty.read(index), target.add(index, 1), source.read(99)
            seen.write(i, jnp.stack(found))
            return counter.add(0, 1)

        lax.while_loop(lambda i: i < len(indices), turn, counter.add(0, 1))

    memory, seen = np.arange(9, dtype=np.int32), np.zeros((5, 4), np.int32)
    tables = np.zeros(1, np.int32), memory[1:3], memory[3:3], memory[5:7], seen
    indices = np.int32([-(2**31), -1, 1, 2, 2**31 - 1])
    compile_kernel(program, indices, tables, lanes).run(indices, tables)
    assert memory.tolist() == [0, 1, 2, 3, 4, 5, 8, 7, 8]
    assert seen.T.tolist() == [[1, 1, 2, 2, 2], [0] * 5, [0, 0, 7, 0, 0], [2] * 5]


def test_a_running_kernel_can_be_watched_and_stopped():
    def program(_, tables):
        lax.while_loop(
            lambda _: tables[0].read(0) == 0, lambda _: tables[1].add(0, 1), jnp.int32(0)
        )

    stop, turns = tables = np.zeros(1, np.int32), np.zeros(1, np.int32)
    kernel = compile_kernel(program, (), tables)
    thread = threading.Thread(target=kernel.run, args=((), tables), daemon=True)
    thread.start()
    while thread.is_alive() and not turns[0]:
        thread.join(0.001)
    assert thread.is_alive()
    stop[0] = 1
    thread.join(60)
    assert not thread.is_alive()


def test_threads_share_tables_of_any_length(compiled):
    kernel, tables = compiled
    rows = np.tile(ROWS, (2000, 1))
    tables = fresh(tables, rows)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: kernel.run(np.float32(1), tables), range(3)))
    np.testing.assert_allclose(
        tables[2], np.tile(by_xla(halvings, 1.0, ROWS), (2000, 1)), 1e-4, 1e-6
    )
    assert tables[0][0] == len(rows) + 3 * kernel.lanes


@pytest.mark.parametrize("threads", [1, 3])
def test_calls_under_transformations(compiled, threads):
    kernel, tables = compiled
    scales = np.float32([0.5, 1, 1.2, 0.7])
    wanted = np.stack([result_of(kernel, scale, fresh(tables)) for scale in scales])

    def call(scale):
        return kernel.call(scale, fresh(tables), threads)[2]

    mesh, spec = jax.sharding.Mesh(jax.devices("cpu")[:1], "x"), jax.sharding.PartitionSpec("x")
    sharded = jax.shard_map(jax.vmap(call), mesh=mesh, in_specs=spec, out_specs=spec)
    for transformed in jax.vmap(call), lambda scales: lax.map(call, scales), sharded:
        np.testing.assert_array_equal(jax.jit(transformed)(scales), wanted)


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs two cores")
def test_batches_run_at_the_same_time_under_jit():
    def program(_, tables):
        """Waits, for some seconds at most, until the other batch has started."""
        started, waited = tables
        number = started.add(0, 1)
        turns = lax.while_loop(lambda n: (started.read(0) < 2) & (n < most), lambda n: n + 1, 0)
        waited.write(number, turns)

    most, tables = 2**31 - 1, (np.zeros(1, np.int32), np.zeros(2, np.int32))
    kernel = compile_kernel(program, (), tables, lanes=1)

    def meet(waited, _):
        waited = kernel.call((), (tables[0], waited), threads=2)[1]
        return waited, waited

    assert lax.scan(meet, tables[1], length=20)[1].max() < most


def test_subnormal_numbers_survive_under_jit():
    scale = np.float32(1e-40)
    kernel, tables = over_rows(lambda scale, x: scale * x, scale, ROWS)
    np.testing.assert_array_equal(jax.jit(kernel.call)(scale, tables)[2], scale * ROWS)


def test_a_kernel_is_loaded_from_bytes(compiled):
    kernel, tables = compiled
    loaded = Kernel.from_bytes(kernel.to_bytes())
    np.testing.assert_array_equal(*(result_of(k, 1, fresh(tables)) for k in (loaded, kernel)))


def test_wrong_arguments_are_refused(compiled):
    kernel, tables = compiled
    with pytest.raises(TypeError, match=r"rows of float32\[4\], not float32\[50, 3\]"):
        result_of(kernel, 1, fresh(tables, ROWS[:, :3]))
    with pytest.raises(TypeError, match=r"float32\[\], not float64"):
        kernel.run(1.0, tables)
    with pytest.raises(TypeError, match="takes 4 arrays, not 3"):
        kernel.run((), tables)
    with pytest.raises(ValueError, match="contiguous"):
        kernel.run(np.float32(1), (*tables[:2], tables[2][::2]))


@pytest.mark.skipif("+avx2" not in machine.host().features, reason="needs AVX2")
@pytest.mark.parametrize(("name", "lanes"), [("x86-64", 4), ("x86-64-v3", 8), ("x86-64-v3", 32)])
def test_older_processors_give_the_same_bits(compiled, name, lanes):
    kernel, tables = compiled
    older = machine.Processor(machine.host().triple, name, "")
    found = by_kernel(halvings, np.float32(1), ROWS, lanes=lanes, processor=older)
    np.testing.assert_array_equal(found, result_of(kernel, 1, fresh(tables)))


@pytest.mark.parametrize(
    ("triple", "name", "start"),
    [
        ("aarch64-unknown-linux-gnu", "neoverse-n1", b"\x7fELF"),
        ("arm64-apple-darwin", "apple-m1", b"\xcf\xfa\xed\xfe"),
        ("x86_64-unknown-linux-gnu", "x86-64-v4", b"\x7fELF"),
    ],
)
def test_it_compiles_for_other_processors(triple, name, start):
    kernel, _ = over_rows(
        halvings, np.float32(1), ROWS, processor=machine.Processor(triple, name, "")
    )
    assert kernel.machine_code.startswith(start)
