import subprocess
import sys

import pytest

from jaxleap.ensemble.running import resources
from tests.support.data import ROOT

V2 = "30 23 0:26 {root} {folder} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """31 23 0:27 {root} {folder}/cpuset rw - cgroup cgroup rw,cpuset
32 23 0:28 {root} {folder}/cpu rw - cgroup cgroup rw,cpu,cpuacct
33 23 0:29 {root} {folder}/memory rw - cgroup cgroup rw,memory"""


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Lays out a machine, as Linux shows it to a process in a cgroup."""

    def lay_out(mounts, root, groups, files):
        mountinfo = mounts.format(root=root, folder=tmp_path)
        for name, text in {"cgroup": groups, "mountinfo": mountinfo, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
    return lay_out


def test_a_system_without_cgroups_has_all_its_memory(container):
    assert resources.available_memory() > 10**6


@pytest.mark.parametrize(
    ("mounts", "groups", "files"),
    [
        (V2, "0::/a/b", {"a/memory.max": 4096, "a/b/memory.max": "max"}),
        (V1, "3:memory:/a", {"memory/a/memory.limit_in_bytes": 4096}),
    ],
)
def test_memory_follows_the_tightest_limit(container, mounts, groups, files):
    container(mounts, "/", groups, files)
    assert resources.available_memory() == 4096


FORKS = """
import multiprocessing
import jax

def work():
    import jaxleap as jl
    model = jl.Model([jl.Reaction("X -> 0", 1.0)], {"X": 3})
    try:
        return jl.simulate(model, [100], key=0, method=jl.Direct())["X"].item()
    except jl.ModelError as error:
        return error

def in_a_worker():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(work).get(100))
"""


def output_of(script):
    command = [sys.executable, "-W", "ignore", "-c", FORKS + script]
    return subprocess.check_output(command, cwd=ROOT, text=True).splitlines()


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks by default.")
def test_a_worker_may_be_forked_before_jax_starts_but_not_after():
    early, late = output_of("""
import jaxleap as jl
jl.simulate, jl.AutoLeap(), jl.load("examples/dimer.ant")
in_a_worker()
jax.numpy.ones(3).sum()
in_a_worker()
""")
    assert early == "0"
    assert "spawn" in late and "n=" in late


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks by default.")
def test_a_fork_is_noticed_although_the_parent_never_imported_jaxleap():
    (late,) = output_of("jax.numpy.ones(3).sum()\nin_a_worker()")
    assert "spawn" in late
