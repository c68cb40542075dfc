"""What this process may use: memory, and a working JAX runtime."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from jaxleap.errors import ModelError

_PROCESS = Path("/proc/self")


def available_memory() -> int:
    """Free host memory in bytes, or a container's limit if that is less."""
    import psutil

    groups = _memory_groups()
    limits = [_read(g / "memory.max", g / "memory.limit_in_bytes").strip() for g in groups]
    return min([psutil.virtual_memory().available, *(int(n) for n in limits if n.isdigit())])


def _memory_groups() -> Iterator[Path]:
    """The folders of this process's Linux cgroup and of those around it, whose limits hold too."""
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        for root, folder in _mounts("memory" if controllers else None):
            # A container may see only its own part of the tree, mounted as if it were the whole.
            path = PurePosixPath(group)
            inner = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            yield from (folder / part for part in (inner, *inner.parents))


def _mounts(controller: str | None) -> Iterator[tuple[str, Path]]:
    """Each mounted cgroup and its folder: for a version 1 controller, or else for version 2."""
    for line in _read(_PROCESS / "mountinfo").splitlines():
        match line.split():
            case [_, _, _, root, folder, *_, "cgroup2", _, _] if controller is None:
                yield root, Path(folder)
            case [_, _, _, root, folder, *_, "cgroup", _, flags] if controller in flags.split(","):
                yield root, Path(folder)


def _read(*paths: Path) -> str:
    """The text of those files that can be read."""
    texts = []
    for path in paths:
        try:
            texts.append(path.read_text(errors="replace"))
        except OSError:
            continue
    return " ".join(texts)


def check_not_forked() -> None:
    """A fork copies JAX's runtime without its threads, so any computation would wait forever."""
    if _forked_after_jax_started:
        raise ModelError(
            "This process was forked after its parent had used JAX, which would hang here. One "
            "call with n=... already uses every core. If you need worker processes, start them "
            "with multiprocessing.get_context('spawn')."
        )


def _jax_has_started() -> bool:
    """JAX has no public way to ask this that doesn't start it."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "_backends", None))


def _has_one_thread() -> bool:
    import psutil

    return psutil.Process().num_threads() == 1


def _note_fork() -> None:
    global _forked_after_jax_started
    _forked_after_jax_started = _jax_has_started()


# A fork before this module was imported shows as a JAX runtime that has no threads.
_forked_after_jax_started = _jax_has_started() and _has_one_thread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
