"""An NVIDIA GPU made of the CPU. jaxleap's own launcher and PTX run on it, through `driver.cc`."""

import atexit
import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from ctypes import CFUNCTYPE, c_char_p, c_void_p
from pathlib import Path

import jax
import pytest

from jaxleap.backends import choice, gpu
from jaxleap.backends.kernel import cuda
from jaxleap.ensemble.running import traced
from tests.backends.gpu.ptx_to_c import translated

TOOLKITS = [Path(os.environ.get("CUDA_HOME", "/usr")), *Path("/usr/local").glob("cuda*")]
HEADERS = [folder / "include" for folder in TOOLKITS if (folder / "include/cuda.h").exists()]


class Driver:
    def __init__(self):
        self._folder, self._kept = tempfile.TemporaryDirectory(), []
        atexit.register(self._folder.cleanup)
        self.path = f"{self._folder.name}/libcuda.so"
        source, headers = Path(__file__).with_name("driver.cc"), [HEADERS[0], jax.ffi.include_dir()]
        _build("c++", "-O1", source, *(f"-I{folder}" for folder in headers), "-o", self.path)
        self._library = ctypes.CDLL(self.path)
        self._library.with_stream.restype = c_void_p
        self._compile = CFUNCTYPE(None, c_char_p, ctypes.POINTER(c_void_p))(self._load)
        c_void_p.in_dll(self._library, "compile").value = ctypes.cast(self._compile, c_void_p).value
        self.refusal = ctypes.c_int.in_dll(self._library, "refusal")
        self.launches = ctypes.c_uint64.in_dll(self._library, "launches")
        self.accesses = ctypes.c_uint64.in_dll(self._library, "accesses")
        self.ptx = []  # Of each kernel that has been loaded.

    def _load(self, ptx, library):
        self.ptx.append(ptx.decode())
        source = Path(self._folder.name, f"{len(self.ptx)}.c")
        source.write_text(translated(self.ptx[-1]))
        _build("cc", "-ffp-contract=off", "-fwrapv", source, self.path, "-lm", "-o", f"{source}.so")
        library[0] = ctypes.CDLL(f"{source}.so")._handle

    def register(self, register, name, capsule, platform):
        if platform == "CUDA":
            unwrap = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, c_char_p)
            handler = c_void_p(unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, None))
            call = CFUNCTYPE(c_void_p, c_void_p)(
                lambda frame: self._library.with_stream(handler, c_void_p(frame))
            )
            self._kept.append(call)
            capsule = jax.ffi.pycapsule(call)
        register(name, capsule, "cpu")


def _build(compiler, *arguments):
    subprocess.run([compiler, "-shared", "-fPIC", "-w", *arguments], check=True)


@functools.cache
def driver():
    if not (HEADERS and shutil.which("cc") and shutil.which("c++")):
        pytest.skip("needs cc, c++ and CUDA's headers")
    if jax.default_backend() != "cpu":
        pytest.skip("JAX has a device of its own here")
    return Driver()


@contextmanager
def as_gpu():
    """Meanwhile, jaxleap takes the CPU for an NVIDIA GPU."""
    found, run = driver(), choice._run
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cuda, "_DRIVER", found.path)
        register = functools.partial(found.register, jax.ffi.register_ffi_target)
        patch.setattr(jax.ffi, "register_ffi_target", register)
        patch.setattr(gpu, "is_nvidia", lambda device: True)
        patch.setattr(choice, "_run", lambda plan, _, *a, **k: run(plan, "gpu", *a, **k))
        patch.setattr(gpu, "_MAX_WARPS", 2)  # So that threads take further trajectories.
        traced._run.clear_cache()
        try:
            yield found
        finally:
            traced._run.clear_cache()
            found.refusal.value = 0
