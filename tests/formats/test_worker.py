"""The native libraries run in a process of their own, whatever becomes of it."""

import contextlib
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import jaxleap as jl
from jaxleap.formats import worker

DECAY = "A => ; A; A = {}"


def test_file_that_crashes_antimony_leaves_the_caller_running(load):
    text = """
        model part()
            J: => X; 5; X = 0
            constraint c: X < 100
        end
        model *whole()
            A: part()
            delete A.c
        end"""
    with contextlib.suppress(jl.ModelError):  # A later version of the library may read it.
        assert load(text).species == ("A_X",)
    assert load(DECAY.format(3)).initial["A"] == 3


def test_crash_is_an_error():
    with pytest.raises(jl.ModelError, match="crashed"):
        worker.in_worker("builtins:exec", "import os; os._exit(3)")
    assert worker.in_worker("builtins:len", "four") == 4


def test_hang_is_an_error(monkeypatch):
    monkeypatch.setattr(worker, "MIN_SECONDS", 0.1)
    with pytest.raises(jl.ModelError, match="was stopped after"):
        worker.in_worker("builtins:exec", "sum(range(10**15))")  # It never lets Python run.


def test_what_a_library_prints_is_no_reply():
    assert worker.in_worker("builtins:eval", "__import__('os').write(1, b'noise')") == 5


def test_threads_may_load_at_once(load):
    with ThreadPoolExecutor(2) as pool:
        models = pool.map(lambda n: load(DECAY.format(n), name=f"model{n}"), range(6))
        assert [model.initial["A"] for model in models] == list(range(6))


def test_each_process_imports_only_its_own_libraries(tmp_path):
    """The script has no main guard, and warnings are errors in it."""
    (tmp_path / "model.ant").write_text(DECAY.format(3))
    (tmp_path / "script.py").write_text(
        "import sys, jaxleap\n"
        "from jaxleap.formats.worker import in_worker\n"
        "jaxleap.load(sys.argv[1])\n"
        "assert not {'libsbml', 'antimony'} & set(sys.modules)\n"
        "theirs = in_worker('builtins:eval', 'set(__import__(\"sys\").modules)')\n"
        "assert 'libsbml' in theirs and not {'jax', 'numpy'} & theirs\n"
    )
    command = [sys.executable, "-W", "error", tmp_path / "script.py", tmp_path / "model.ant"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
