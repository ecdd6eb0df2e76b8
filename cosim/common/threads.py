"""Keeping linear algebra on one thread.

A filter multiplies many small matrices. Threads gain little on those, and on a busy computer they wait for each
other so long that a frame can take fifty times as long.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

_CHOICES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# The limit belongs to the process, so the first of the user's threads sets it and the last lifts it.
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@lru_cache(maxsize=1)
def _thread_pools(_modules: int) -> ThreadpoolController:
    """Finding them takes as long as a run, and only an import can bring a new one."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """It also makes results repeat exactly, since the order of a threaded sum can vary."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_thread_pools(len(sys.modules)).limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            if not (_users := _users - 1):
                _limit.close()


@contextmanager
def default_threads(is_needed: bool = True) -> Iterator[None]:
    """One, unless the user has chosen a number in the environment. Also a decorator."""
    with ExitStack() as stack:
        if is_needed and not any(map(os.environ.get, _CHOICES)):
            stack.enter_context(one_thread())
        yield
