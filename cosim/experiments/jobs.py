"""What datasets and comparisons share: a trial of the spec, and a folder that fills a shard at a time."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from filelock import FileLock, Timeout

from cosim.common.files import check_destination
from cosim.common.interrupts import held
from cosim.errors import ComputationError, InputError, at
from cosim.experiments.provenance import Provenance
from cosim.experiments.spec import Spec
from cosim.experiments.workers import Work, make_shards
from cosim.loop import Loop

Progress = Callable[[int, int], None]
_REHEARSALS = 5
_PIECE_BYTES = 2**21
_HEADER_BYTES = 2**19  # of a shard, which are soon read again for the index


def in_file(source: object) -> AbstractContextManager[None]:
    """Errors begin with the spec's name, if it has one."""
    return nullcontext() if isinstance(source, dict) else at(source, ", ")


def rehearsals(spec: Spec, set_up: Callable[[int], Loop]) -> list[Loop]:
    """A run of each class, so that a mistake in the spec is an error and not ten thousand failed runs."""
    cycle, first, trials = sum(kind.share for kind in spec.classes), 0, []
    for kind in spec.classes:
        for attempt in range(_REHEARSALS):
            try:
                trials.append(set_up(first + attempt * cycle))
                break
            except InputError as error:
                if attempt == _REHEARSALS - 1:
                    raise InputError(
                        f"class '{kind.name}', " * (len(spec.classes) > 1 or kind.name != "all") + str(error)
                    ) from None
        first += kind.share
    return trials


@contextmanager
def locked(manifest: Path, noun: str) -> Iterator[None]:
    """The manifest's folder, for this job alone."""
    folder = manifest.parent
    check_destination(folder, (), force=False)
    if not manifest.exists() and any(not path.name.startswith(".") for path in folder.glob("*")):
        raise InputError(f"{folder} holds other files and is not a {noun}. Choose an empty folder.")
    try:
        with FileLock(folder / ".lock", timeout=0):
            yield
    except Timeout:
        raise InputError(f"another job is writing {folder}. Wait for it, or choose another folder.") from None
    except ComputationError:
        raise
    except (OSError, RuntimeError) as error:
        raise ComputationError(
            f"the {noun} could not be written ({error}). Run it again to resume."
        ) from error


def check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler:
        raise InputError("give a number of workers or a scheduler, and not both.")
    if workers is not None and workers < 1:
        raise InputError("workers: 1 or more are needed.")


def _checked(work: Work, provenance: Provenance, shard: int) -> bytes:
    content = work(shard)
    provenance.require_unchanged()
    return content


def _uncache(descriptor: int) -> None:
    """Have the disk start on what has been written, and free the pages of what it has.

    Otherwise a dataset takes over the system's file cache, and finding new pages for it costs more than writing.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, _HEADER_BYTES, 0, os.POSIX_FADV_DONTNEED)


def write_shard(path: Path, content: bytes) -> None:
    """Whole or not at all. The folder is `locked`, so one scratch file serves, and replaces any that a kill left."""
    scratch = path.with_name(".unfinished")
    path.parent.mkdir(exist_ok=True)
    try:
        with open(scratch, "wb") as file:
            for first in range(0, len(content), _PIECE_BYTES):
                file.write(memoryview(content)[first : first + _PIECE_BYTES])
                _uncache(file.fileno())
            file.flush()
            os.fsync(file.fileno())
            _uncache(file.fileno())
        os.replace(scratch, path)
    finally:
        with held():
            scratch.unlink(missing_ok=True)


@dataclass(frozen=True)
class Shards:
    """A job's shards, and how they are made. `paths` are by number."""

    spec: Spec
    paths: list[Path]
    work: Work
    provenance: Provenance
    workers: int | None
    scheduler: str | None
    progress: Progress | None

    def _made(self, wanted: list[int], done: int) -> Generator[tuple[Path, bytes], None, None]:
        work, workers = partial(_checked, self.work, self.provenance), self.workers or os.cpu_count() or 1
        with closing(make_shards(work, wanted, workers, self.scheduler)) as finished:
            for shard, content in finished:
                yield self.paths[shard], content
                done += len(self.spec._runs(shard))
                if self.progress:
                    self.progress(done, self.spec.count)

    def come_out_the_same(
        self, is_whole: Callable[[Path], object], agrees: Callable[[Path, bytes], bool]
    ) -> bool:
        """Make those that are there again, until one disagrees with its file."""
        with closing(self._made([k for k, path in enumerate(self.paths) if is_whole(path)], 0)) as made:
            return all(agrees(path, content) for path, content in made)

    def fill(
        self, is_whole: Callable[[Path], object], is_last: Callable[[Path], object] | None = None
    ) -> None:
        """Make each missing shard, and write it whole, up to one that `is_last`."""
        missing = [k for k, path in enumerate(self.paths) if not is_whole(path)]
        done = self.spec.count - sum(len(self.spec._runs(shard)) for shard in missing)
        with closing(self._made(missing, done)) as made:
            for path, content in made:
                write_shard(path, content)
                if is_last and is_last(path):
                    return
