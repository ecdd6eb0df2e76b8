"""A shard as a NetCDF-4 file, with a chunk a run. The chunks come deflated, and h5py puts them in the file."""

from __future__ import annotations

import io
import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from cosim.common.interrupts import held
from cosim.common.netcdf import locked
from cosim.results.layout import dataset_of
from cosim.results.netcdf import declare, write_netcdf

# The dimensions, a run's shape, the type and the attributes.
Variables = dict[str, tuple[tuple[str, ...], tuple[int, ...], str, dict[str, Any]]]
Chunks = list[dict[str, bytes]]  # by run and variable
_INDEX_BYTES = 128  # ample for a chunk's entry


@contextmanager
def _scratch_file() -> Iterator[Path]:
    """Removing a folder, or a file that has been overwritten, makes some file systems wait for the disk."""
    descriptor, name = tempfile.mkstemp(".nc")
    try:
        os.close(descriptor)
        yield Path(name)
    finally:
        os.unlink(name)


@lru_cache(maxsize=2)
def _empty(pickled: bytes) -> bytes:
    """A file with all that shards of one size share. It is made once, since that takes as long as two runs."""
    variables, runs, labels, attributes = pickle.loads(pickled)
    with _scratch_file() as path:
        write_netcdf(dataset_of({}, labels | {"run": np.arange(runs)}, attributes), path)
        with locked(), netCDF4.Dataset(path, "a") as file:
            for name, (dimensions, shape, kind, notes) in variables.items():
                storage = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": (1, *shape)}
                every = np.broadcast_to(np.zeros((), kind), (runs, *shape))
                declare(file, name, dimensions, every, notes, **storage)
        return path.read_bytes()


def shard_bytes(
    variables: Variables,
    chunks: Chunks,
    labels: dict[str, Any],
    attributes: dict[str, Any],
    runs: range,
    own: dict[str, str],
) -> bytes:
    """`attributes` are those of the whole dataset, and `own` those of this shard, in ASCII."""
    import h5py

    with held():
        empty = _empty(pickle.dumps((variables, len(runs), labels, attributes)))
    # Growing bit by bit would copy it many times. HDF5 cuts off what is left over.
    content = io.BytesIO(empty)
    parts = [*own.values(), *(chunk for run in chunks for chunk in run.values())]
    content.seek(2 * len(empty) + sum(len(part) + _INDEX_BYTES for part in parts))
    content.write(b"\0")
    # In some installations h5py and netCDF4 have one HDF5 between them.
    with held(), locked(), h5py.File(content, "r+") as file:
        file.attrs.update({name: np.bytes_(text) for name, text in own.items()})
        file["run"][:] = runs
        for name, (_, shape, *_) in variables.items():
            stored = file[name].id
            for slot, run in enumerate(chunks):
                stored.write_direct_chunk((slot, *[0] * len(shape)), run[name])
    return content.getvalue()
