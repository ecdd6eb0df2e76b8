"""Writing to the cache, which processes share. If it is read-only or full, that costs time and nothing else."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from cosim.common import progress

if TYPE_CHECKING:
    from filelock import BaseFileLock

_LONGEST_WAIT = 120.0  # s, for a process that may have been suspended
_NO_LOCKS = (OSError, NotImplementedError)  # the folder is read-only, or its file system has none


def store(path: Path, content: bytes) -> bool:
    """Write the whole file or none of it, and say whether it was written."""
    partial = path.with_name(f"{uuid.uuid4().hex[:16]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        os.replace(partial, path)
    except OSError as error:
        progress.not_kept(error)
        return False
    finally:
        with suppress(OSError):
            partial.unlink()
    return True


def try_lock(path: Path, wait: float = 0.0) -> BaseFileLock | None:
    """A lock that is now held, or None if it cannot be had. Any thread may release it, as the process's end does."""
    from filelock import FileLock

    with suppress(*_NO_LOCKS):  # a timeout is among them
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path, thread_local=False)
        lock.acquire(timeout=wait)
        return lock
    return None


@contextmanager
def making(path: Path) -> Iterator[None]:
    """Claim the making of a file, or wait for the process that has. Look for the file again inside.

    Those that waited go on together, since otherwise a full disk would have them all make it, one after another.
    """
    name = path.with_name(f"{path.name}.lock")
    claim = try_lock(name)
    if not claim and (freed := try_lock(name, _LONGEST_WAIT)):
        freed.release()
    try:
        yield
    finally:
        if claim:
            claim.release()
