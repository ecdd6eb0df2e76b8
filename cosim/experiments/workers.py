"""Where shards are made: in this process, in local processes, or on Dask."""

from __future__ import annotations

import gc
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from functools import cache
from itertools import islice
from multiprocessing import resource_tracker

import numpy as np

from cosim.common.interrupts import held
from cosim.errors import ComputationError, InputError

Work = Callable[[int], bytes]  # from a shard's number to its file

Pool = tuple[Executor, Callable[[], int]]  # and how many shards it can make at once, just now

_LOOK = 1.0  # s between looks at a cluster's size
_OBJECTS_A_COLLECTION = (
    100_000  # the libraries' objects last for good, and searching them for garbage is slow
)
_ONE_AT_A_TIME = threading.Lock()


class NoWorkersYet(UserWarning):
    pass


@contextmanager
def seldom_collecting() -> Iterator[None]:
    usual = gc.get_threshold()
    gc.set_threshold(max(usual[0], _OBJECTS_A_COLLECTION))
    try:
        yield
    finally:
        if usual[0] < _OBJECTS_A_COLLECTION:  # or another thread raised it, and will put it back
            gc.set_threshold(*usual)


@cache
def _keep_freed_memory() -> None:
    """Otherwise each shard's memory goes back to the system, and is fetched again a page at a time.

    glibc keeps twice the largest block that has been freed, if that is under 32 MiB (see mallopt(3)).
    """
    np.empty(2**25 - 2**16, np.uint8)


def _alone(work: Work, shard: int) -> bytes:
    """One shard at a time in a process. The work holds Python's own lock anyway, so threads would gain nothing."""
    _keep_freed_memory()
    with _ONE_AT_A_TIME, seldom_collecting():
        return work(shard)


def _serve() -> None:
    """A local worker leaves Ctrl-C to its parent, and does not outlive it."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _unheard_by_new_workers() -> Iterator[None]:
    """A process inherits blocked signals. Otherwise Ctrl-C would end a worker in a traceback before `_serve`."""
    with held():
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT}) if os.name == "posix" else None
        try:
            yield
        finally:
            if before is not None:
                signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _local(workers: int) -> Iterator[Pool]:
    import loky

    if os.name == "posix":  # loky would start it with the first worker, and starting it unblocks Ctrl-C
        resource_tracker.ensure_running()
    # Unlike multiprocessing, loky does not run the user's script again in each worker.
    pool = loky.ProcessPoolExecutor(workers, initializer=_serve, env={"OPENBLAS_NUM_THREADS": "1"})
    try:
        yield pool, lambda: workers
    finally:
        pool.shutdown(kill_workers=True)


@contextmanager
def _dask(address: str) -> Iterator[Pool]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask distributed. In a clone of cosim, run: pip install ".[dask]"'
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}).") from None
    with client:
        if not client.nthreads():
            warnings.warn(
                f"the scheduler at {address} has no workers yet. Waiting for some.", NoWorkersYet, 1
            )
        # A cluster that scales itself starts workers only when tasks are waiting.
        yield client.get_executor(pure=False), lambda: max(sum(client.nthreads().values()), 1)


def make_shards(
    work: Work, shards: Sequence[int], workers: int, scheduler: str | None
) -> Generator[tuple[int, bytes], None, None]:
    """Each shard as it is finished. Only a few are under way at once, so memory does not grow with the job."""
    if not shards or (not scheduler and min(workers, len(shards)) == 1):
        yield from ((shard, _alone(work, shard)) for shard in shards)
        return
    with _dask(scheduler) if scheduler else _local(min(workers, len(shards))) as (pool, width):
        waiting = iter(shards)
        running: dict[Future[bytes], int] = {}
        while True:
            try:
                room = max(2 * width() - len(running), 0)
                with _unheard_by_new_workers():
                    running |= {pool.submit(_alone, work, shard): shard for shard in islice(waiting, room)}
                if not running:
                    return
                if not (finished := wait(running, _LOOK, FIRST_COMPLETED).done):
                    continue
                content = (done := finished.pop()).result()
            except Exception as error:
                cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
                raise ComputationError(
                    f"a worker failed ({cause}). Run the same command again to resume."
                ) from error
            yield running.pop(done), content
