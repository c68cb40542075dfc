"""Compiled programs, kept on disk between processes. docs/ensembles.md says where and how.

Whatever goes wrong here costs only time: the program is then compiled afresh.
"""

import hashlib
import os
import pickle
import platform
import stat
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path

import equinox
import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

_FORMAT = b"jaxleap program 1\n"
_SUFFIX = ".program"
_MAX_BYTES = 500_000_000
_ABANDONED_SECONDS = 3600  # A temporary file this old was left by a process that died.
# JAX's settings that can't change a program. The loop sets the width of its own types.
_IRRELEVANT = ("log", "cache", "dump", "traceback", "x64")


def load(description: str | None, device: jax.Device) -> Compiled | None:
    """The stored program. Nothing is stored for a `description` of None."""
    if (path := _path(description)) is None:
        return None
    try:
        content = path.read_bytes().removeprefix(_FORMAT)
        checksum, stored = content[:32], content[32:]
        if checksum != _checksum(path, stored):
            return None
        os.utime(path)  # The least recently used are removed first.
        program, inputs, outputs = pickle.loads(stored)
        return serialize_executable.deserialize_and_load(
            program, inputs, outputs, device.client, [device]
        )
    except Exception:
        return None


def store(description: str | None, program: Compiled) -> None:
    if (path := _path(description)) is None:
        return
    with suppress(Exception):
        stored = pickle.dumps(serialize_executable.serialize(program))
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as file:
            file.write(_FORMAT + _checksum(path, stored) + stored)
        os.replace(file.name, path)
        _prune(path.parent)


def _checksum(path: Path, stored: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + stored).digest()


def _path(description: str | None) -> Path | None:
    if description is None or (folder := _folder()) is None:
        return None
    settings = {k: v for k, v in jax.config.values.items() if not any(w in k for w in _IRRELEVANT)}
    key = repr(
        (description, _surroundings(), sorted(settings.items()), os.environ.get("XLA_FLAGS"))
    )
    return folder / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIX)


def _folder() -> Path | None:
    """It holds code that will be run, so it is used only if nobody else can write to it."""
    chosen = os.environ.get("JAXLEAP_CACHE", "")
    is_off = (
        chosen.lower() in ("off", "0", "false")
        or not jax.config.values["jax_enable_compilation_cache"]
    )
    if is_off:
        return None
    try:
        base = Path(
            chosen or os.environ.get("JAX_COMPILATION_CACHE_DIR") or _user_cache() / "jaxleap"
        )
        if "://" in os.environ.get("JAX_COMPILATION_CACHE_DIR", "") and not chosen:
            base = _user_cache() / "jaxleap"
        base.mkdir(mode=0o700, parents=True, exist_ok=True)
        (folder := base / "programs").mkdir(mode=0o700, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):  # The second is for a user with no home.
        return None
    is_shared = hasattr(os, "getuid") and (
        found.st_uid != os.getuid() or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )
    return None if is_shared else folder


def _user_cache() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return base if base.is_absolute() else Path.home() / ".cache"


@cache
def _surroundings() -> tuple[str, ...]:
    """Our own source, the libraries that compile it, and the processor that it is compiled for."""
    source = hashlib.sha256()
    for path in sorted(Path(str(resources.files("jaxleap"))).rglob("*.py")):
        source.update(path.read_bytes())
    versions = (module.__version__ for module in (jax, jaxlib, equinox, np))  # type: ignore[attr-defined]
    return source.hexdigest(), sys.version, *versions, platform.machine(), _processor()


def _processor() -> str:
    """Its model and features. Where those can't be read, the machine's name stands in."""
    try:
        with open("/proc/cpuinfo", errors="replace") as file:
            first = file.read(2**14).partition("\n\n")[0].splitlines()
    except OSError:
        first = []
    names = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ")
    return "\n".join(line for line in first if line.startswith(names)) or platform.node()


def _prune(folder: Path) -> None:
    entries = []
    for path in folder.iterdir():
        with suppress(OSError):  # Another process may be pruning too.
            found = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((found.st_mtime, found.st_size, path))
            elif path.suffix == ".part" and time.time() - found.st_mtime > _ABANDONED_SECONDS:
                path.unlink()
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > _MAX_BYTES:
            path.unlink(missing_ok=True)
