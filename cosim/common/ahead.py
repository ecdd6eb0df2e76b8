"""A second process, which compiles a large kernel into the cache while the first goes on with the others.

It is a new interpreter that imports only the kernel's module, so it never runs the user's script. It only saves
time: if it fails, or is never started, the kernel is compiled when it is first called.
"""

from __future__ import annotations

import gc
import os
import pickle
import subprocess
import sys
import threading
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from cosim.common.cache import try_lock

_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_HEARTBEAT = 0.1  # s


def _can_help() -> bool:
    """In a frozen or embedding program, the executable is that program."""
    from loky import cpu_count  # it heeds affinity and a container's quota

    is_python = Path(sys.executable or "").name.lower().startswith("python") and not hasattr(sys, "frozen")
    return is_python and cpu_count() > 1


def start(kernel: Any, signature: tuple[Any, ...]) -> None:
    """A lock allows one such process among all that share the cache, however many workers ask for it."""
    folder = Path(kernel.stats.cache_path)
    if not (_can_help() and (claim := try_lock(folder / f"{kernel.__name__}.ahead"))):
        return
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, *map(str, sys.path)],
            env=os.environ | {"COSIM_CACHE": str(folder.parents[1])},  # as it was when the kernel was defined
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError:
        claim.release()
        return

    def attend() -> None:
        try:
            process.communicate(pickle.dumps((kernel.__module__, kernel.__name__, signature)))
        finally:
            claim.release()

    threading.Thread(target=attend, daemon=True).start()


def _end_with_parent() -> None:
    """Writing fails once the parent has gone, however it ended. A blocking read could hang imports on Windows."""
    with suppress(OSError):
        while os.write(1, b"."):
            time.sleep(_HEARTBEAT)
    os._exit(1)


def serve() -> None:
    gc.disable()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    module, name, signature = pickle.load(sys.stdin.buffer)
    getattr(import_module(module), name).compile(signature)
    os._exit(0)
