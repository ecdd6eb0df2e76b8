"""A shard as a NetCDF-4 file, with a deflated chunk a run.

The NetCDF library's own deflating would take longer than the simulation. ISA-L makes the same format ten times as
fast, and h5py can put its chunks in the file.
"""

from __future__ import annotations

import io
import tempfile
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from cosim.common.compile import compiled
from cosim.common.interrupts import held
from cosim.common.netcdf import locked
from cosim.common.types import Array
from cosim.results.layout import dataset_of
from cosim.results.netcdf import declare, write_netcdf

Variables = dict[
    str, tuple[tuple[str, ...], Array, dict[str, Any]]
]  # dimensions, any run's values, attributes
Chunks = list[dict[str, bytes]]  # by run and variable


@compiled
def _shuffle(words: Array, planes: Array) -> None:
    """The first byte of every word, then the second, and so on. NumPy's transpose takes as long as deflating."""
    first, second, third, fourth = planes[0], planes[1], planes[2], planes[3]
    for k in range(len(words)):
        first[k], second[k], third[k], fourth[k] = words[k], words[k] >> 8, words[k] >> 16, words[k] >> 24


def deflated(values: Array) -> bytes:
    """A run's chunk, as HDF5's shuffle and deflate filters would leave it. The values are of one byte or of four."""
    from isal import isal_zlib

    if values.itemsize > 1:
        words, values = values.reshape(-1).view(np.uint32), np.empty((values.itemsize, values.size), np.uint8)
        _shuffle(words, values)
    return isal_zlib.compress(values.reshape(-1).view(np.uint8).data, 1)


def _declare(path: Path, variables: Variables, runs: int) -> None:
    with locked(), netCDF4.Dataset(path, "a") as file:
        for name, (dimensions, values, attributes) in variables.items():
            storage = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": (1, *values.shape)}
            every = np.broadcast_to(values, (runs, *values.shape))
            declare(file, name, dimensions, every, attributes, **storage)


def _filled(empty: bytes, variables: Variables, chunks: Chunks) -> bytes:
    import h5py

    # In some installations h5py and netCDF4 have one HDF5 between them.
    with locked(), h5py.File(content := io.BytesIO(empty), "r+") as file:
        for name, (_, values, _) in variables.items():
            stored = file[name].id
            for run, own in enumerate(chunks):
                stored.write_direct_chunk((run, *[0] * values.ndim), own[name])
    return content.getvalue()


def shard_bytes(
    variables: Variables, chunks: Chunks, labels: dict[str, Any], attributes: dict[str, Any]
) -> bytes:
    with held(), tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "shard.nc")
        write_netcdf(dataset_of({}, labels, attributes), path)
        _declare(path, variables, len(chunks))
        return _filled(path.read_bytes(), variables, chunks)
