"""Access to NetCDF files. All of cosim's goes through here, because the C libraries crash in two ways.

They are not thread-safe, and xarray locks only some of its calls. And HDF5 shares one record of a file among all
who have it open: closing one of them leaves the others' text variables pointing at freed memory.
"""

from __future__ import annotations

import ctypes
import mmap
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK, NetCDF4DataStore

from cosim.common.interrupts import held

if hasattr(os, "register_at_fork"):  # or a data loader's worker could be born with the lock taken for good
    os.register_at_fork(
        before=NETCDF4_PYTHON_LOCK.acquire,
        after_in_parent=NETCDF4_PYTHON_LOCK.release,
        after_in_child=NETCDF4_PYTHON_LOCK.release,
    )


@contextmanager
def locked() -> Iterator[None]:
    """Sole use of netCDF-C and HDF5. It cannot be nested. Ctrl-C waits, or the lock could stay taken.

    The lock is xarray's own, since a user may have xarray write one file from chunks that we read from another.
    """
    with held(), NETCDF4_PYTHON_LOCK:
        yield


@contextmanager
def _image(path: Path) -> Iterator[Any]:
    """The file's bytes, in a view that owns nothing: netCDF4 never lets go of one that it fails to open."""
    with open(path, "rb") as raw, ExitStack() as stack:
        try:
            content: Any = stack.enter_context(mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ))
        except (OSError, ValueError):  # an empty file, or a file system that cannot map
            content = raw.read()
        if not len(content):
            raise OSError("the file is empty")
        yield (ctypes.c_char * len(content)).from_address(np.frombuffer(content, np.uint8).ctypes.data)


@contextmanager
def opened(path: Path) -> Iterator[netCDF4.Dataset]:
    """For reading, under the lock. HDF5 gets a memory map, which it shares with no other opening of the file."""
    with locked(), _image(path) as image, netCDF4.Dataset(path, memory=image) as file:
        yield file


def store_of(file: netCDF4.Dataset) -> NetCDF4DataStore:
    """xarray's view of a file, for one who has the lock."""
    return NetCDF4DataStore(file, lock=False)


def read_netcdf(path: Path, names: list[str] | None = None) -> xr.Dataset:
    """These variables, or all, in memory."""
    with opened(path) as file:
        data = xr.open_dataset(store_of(file), decode_timedelta=False)
        data.set_close(None)
        return (data if names is None else data[names]).load()
