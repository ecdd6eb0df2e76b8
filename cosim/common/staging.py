"""Writing files so that a failure leaves nothing half-written and nothing lost."""

from __future__ import annotations

import os
import shutil
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from cosim.common.interrupts import guarded, held
from cosim.errors import ComputationError

# Held while files move, so that another thread finds a folder as it was before or as it is after.
SWAPPING = threading.Lock()


def _clear_leftovers(folder: Path) -> None:
    """Those of a writer that was killed. If it had begun to swap its files in, they are whole, and that is finished."""
    from filelock import FileLock

    for scratch in filter(Path.is_dir, folder.glob(".writing-*")):
        with suppress(OSError, NotImplementedError):  # it is in use, or that cannot be told
            with FileLock(scratch / "lock", timeout=0):
                for path in list(scratch.glob("new/*")) if any(scratch.glob("old/*")) else ():
                    os.replace(path, folder / path.name)
            shutil.rmtree(scratch)


def _swap(folder: Path, new: Path, old: Path, replaces: Sequence[str]) -> None:
    written = sorted(path.name for path in new.iterdir())
    outgoing = [name for name in dict.fromkeys([*replaces, *written]) if (folder / name).is_file()]
    # One file can be swapped in a single step. Several are set aside first, so they never mix.
    plan = [(folder / name, old / name) for name in outgoing if len({*replaces, *written}) > 1]
    moves = []
    try:
        for source, target in plan + [(new / name, folder / name) for name in written]:
            os.replace(source, target)
            moves.append((target, source))
    except BaseException:
        for source, target in reversed(moves):
            os.replace(source, target)
        raise


@contextmanager
def staged(folder: Path, replaces: Sequence[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` together, once all of them are written.

    Those of `replaces` that were not written again are removed. Other files are left alone.
    """
    from filelock import FileLock

    scratch, in_use = folder / f".writing-{uuid.uuid4().hex[:8]}", ExitStack()
    with guarded():
        try:
            with held(), SWAPPING:
                _clear_leftovers(folder)
                scratch.mkdir(parents=True)
                with suppress(OSError, NotImplementedError):  # some file systems have no locks
                    in_use.enter_context(FileLock(scratch / "lock", timeout=0))
                (scratch / "new").mkdir()
                (scratch / "old").mkdir()
            yield scratch / "new"
            with held(), SWAPPING:
                _swap(folder, scratch / "new", scratch / "old", replaces)
        except (OSError, RuntimeError) as error:
            if not (
                isinstance(error, OSError) or "NetCDF" in str(error)
            ):  # which is how it says the disk is full
                raise
            cause = getattr(error, "strerror", None) or error
            raise ComputationError(
                f"{folder} could not be written ({cause}). Is the disk full, or a file open in another program?"
            ) from error
        finally:
            with held(), SWAPPING:
                in_use.close()
                shutil.rmtree(scratch, ignore_errors=True)
