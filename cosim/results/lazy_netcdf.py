"""An xarray backend that keeps no file open, so its datasets can be shared, closed in any order or forgotten."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from cosim.common.netcdf import opened, store_of
from cosim.common.types import Array
from cosim.errors import InputError


def _version(path: Path) -> tuple[int, int] | None:
    return ((status := path.stat()).st_mtime_ns, status.st_size) if path.is_file() else None


@dataclass(eq=False)
class _Stored(BackendArray):
    """A variable of numbers, whose file is opened for each read."""

    path: Path
    version: tuple[int, int] | None
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: Any) -> Array:
        try:
            with opened(self.path) as file:
                file.set_auto_maskandscale(False)
                return np.asarray(file[self.name][key])
        except (OSError, RuntimeError) as error:
            raise InputError(f"{self.path} is damaged ({error}). Delete it, and make it again.") from None
        finally:
            if _version(self.path) != self.version:  # its values would not go with the labels already read
                raise InputError(f"{self.path} has changed or gone since it was opened. Open it again.")


def _leave_closed() -> None:
    """open_mfdataset needs a way to close each file."""


class LazyNetcdf(BackendEntrypoint):
    """Labels are read at once, and arrays of several dimensions when they are used."""

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        path = Path(filename_or_obj).absolute()
        version = _version(path)
        with opened(path) as file:
            variables, attributes = store_of(file).load()
            for name, variable in variables.items():
                if variable.ndim > 1 and variable.dtype.kind in "iuf":
                    stored = _Stored(path, version, name, variable.shape, variable.dtype)
                    variable.data = indexing.LazilyIndexedArray(stored)
                else:
                    variable.load()
        raw = xr.Dataset(variables, attrs=attributes)
        data = xr.decode_cf(raw, decode_timedelta=False, drop_variables=drop_variables)
        data.set_close(_leave_closed)
        return data
