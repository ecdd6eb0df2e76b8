"""A shard as a NetCDF-4 file, with a deflated chunk a run.

The NetCDF library's own deflating would take longer than the simulation. ISA-L makes the same format ten times as
fast, and h5py can put its chunks in the file.
"""

from __future__ import annotations

import io
import os
import pickle
import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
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

# The dimensions, a run's shape, the type and the attributes.
Variables = dict[str, tuple[tuple[str, ...], tuple[int, ...], str, dict[str, Any]]]
Chunks = list[dict[str, bytes]]  # by run and variable
_ZLIB_HEADER, _LONGEST_BLOCK = b"\x78\x01", 2**16 - 1
_SAMPLED, _MOST_REPEATS = 8, 0.4  # one row in so many; with fewer repeats, deflating gains little
_INDEX_BYTES = 128  # ample for a chunk's entry


@compiled
def _shuffle(words: Array, planes: Array) -> int:
    """The first byte of every word, then the second, and so on. Returns how many of these planes are noise.

    It counts from the first. In noise, few bytes repeat the one in the last column or in the last row.
    """
    flat, width, first, second, third, fourth = (
        words.ravel(),
        words.shape[1],
        planes[0],
        planes[1],
        planes[2],
        planes[3],
    )
    for k in range(len(flat)):
        first[k], second[k], third[k], fourth[k] = flat[k], flat[k] >> 8, flat[k] >> 16, flat[k] >> 24
    for plane in range(len(planes)):
        repeats = tried = 0
        for row in range(width, len(flat), _SAMPLED * width):
            own, beside, above = planes[plane, row:], planes[plane, row - 1 :], planes[plane, row - width :]
            for k in range(width):
                repeats += (own[k] == beside[k]) | (own[k] == above[k])
            tried += width
        if repeats >= _MOST_REPEATS * tried:
            return plane
    return len(planes)


def deflated(values: Array, repeats_columns: bool = False) -> bytes:
    """A run's chunk, as HDF5's shuffle and deflate filters would leave it. The values are of one byte or of four.

    Nothing can shorten noise, so it goes in the stream as it is (RFC 1950, and RFC 1951, section 3.2.4).
    """
    from isal import isal_zlib

    if values.itemsize == 1 or not values.size:
        return isal_zlib.compress(values.tobytes(), 1)
    planes, parts = np.empty((values.itemsize, values.size), np.uint8), list[Any]([_ZLIB_HEADER])
    noisy = _shuffle(values.view(np.uint32).reshape(len(values), -1), planes) * (not repeats_columns)
    noise = planes[:noisy].reshape(-1)
    for first in range(0, len(noise), _LONGEST_BLOCK):
        block = noise[first : first + _LONGEST_BLOCK]
        parts += [struct.pack("<BHH", 0, len(block), _LONGEST_BLOCK - len(block)), block]
    rest = isal_zlib.compress(planes[noisy:].reshape(-1).data, 1, wbits=-15)
    return b"".join([*parts, rest, struct.pack(">I", isal_zlib.adler32(planes.data))])


@contextmanager
def _scratch_file(content: bytes = b"") -> Iterator[Path]:
    """Removing a folder, or a file that has been overwritten, makes some file systems wait for the disk."""
    descriptor, name = tempfile.mkstemp(".nc")
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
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
                declare(
                    file,
                    name,
                    dimensions,
                    np.broadcast_to(np.zeros((), kind), (runs, *shape)),
                    notes,
                    **storage,
                )
        return path.read_bytes()


def _filled(empty: bytes, variables: Variables, chunks: Chunks) -> bytes:
    import h5py

    content = io.BytesIO(empty)
    content.seek(
        len(empty) + sum(len(chunk) + _INDEX_BYTES for own in chunks for chunk in own.values()) + 2**16
    )
    content.write(b"\0")  # growing bit by bit would copy it many times; HDF5 cuts off what is left over
    # In some installations h5py and netCDF4 have one HDF5 between them.
    with locked(), h5py.File(content, "r+") as file:
        for name, (_, shape, *_) in variables.items():
            stored = file[name].id
            for run, own in enumerate(chunks):
                stored.write_direct_chunk((run, *[0] * len(shape)), own[name])
    return content.getvalue()


def shard_bytes(
    variables: Variables,
    chunks: Chunks,
    labels: dict[str, Any],
    attributes: dict[str, Any],
    runs: range,
    own: dict[str, str],
) -> bytes:
    """`attributes` are those of the whole dataset, and `own` those of this shard."""
    with held(), _scratch_file(_empty(pickle.dumps((variables, len(runs), labels, attributes)))) as path:
        with locked(), netCDF4.Dataset(path, "a") as file:
            file.setncatts(own)
            file["run"][:] = np.array(runs)
        return _filled(path.read_bytes(), variables, chunks)
