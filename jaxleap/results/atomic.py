"""Writing a file so that it is either whole or as it was."""

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_SECONDS_BEFORE_RETRIES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path, with the same suffix, that replaces `path` once it is written. A file
    that is replaced keeps its mode, and its owner and group where the system allows that."""
    path = path.resolve()
    temporary = path.with_name(f".{path.stem}-{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        # The file to be replaced may be private, so its new content is too until it is whole.
        temporary.touch(0o600 if path.exists() else 0o666, exist_ok=False)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        _copy_permissions(path, temporary)
        _replace(path, temporary)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_permissions(source: Path, target: Path) -> None:
    """As far as possible: `source` may not exist, and some file systems have no permissions."""
    if hasattr(os, "chown"):
        with suppress(OSError):  # Only root may change the owner, so the group goes first.
            os.chown(target, -1, source.stat().st_gid)
            os.chown(target, source.stat().st_uid, -1)
    with suppress(OSError):
        shutil.copymode(source, target)


def _replace(path: Path, temporary: Path) -> None:
    """Windows refuses while another program, such as a virus scanner, has either file open."""
    for seconds in _SECONDS_BEFORE_RETRIES:
        with suppress(PermissionError):
            temporary.replace(path)
            return
        time.sleep(seconds)
    temporary.replace(path)
