"""Writing a NetCDF file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from cosim.common.netcdf import locked, store_of
from cosim.common.types import Array


def declare(
    file: netCDF4.Dataset, name: Any, dimensions: Any, values: Array, attributes: Any, **storage: Any
) -> Any:
    """A variable for these values. NetCDF has no truth values, and NaN marks what is missing."""
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
    kind: Any = {"b": np.int8, "U": str}.get(values.dtype.kind, values.dtype)
    missing = np.nan if values.dtype.kind == "f" else None
    variable = file.createVariable(name, kind, dimensions, fill_value=missing, **storage)
    variable.setncatts(attributes | ({"dtype": "bool"} if values.dtype == bool else {}))
    return variable


def _is_plain(variable: Any) -> bool:
    return variable.dtype.kind in "biufU" and not variable.encoding


def _write_plain(data: xr.Dataset, arrays: dict[Any, Array], file: netCDF4.Dataset) -> None:
    """As xarray would. Its own writer first imports Dask, which takes longer than a short run."""
    others = {name: set(data.variables[name].dims) for name in data.coords if name not in data.dims}
    file.setncatts(data.attrs | ({"coordinates": " ".join(map(str, others))} if others else {}))
    for name, variable in data.variables.items():
        along = [str(other) for other, dims in others.items() if dims <= set(variable.dims)]
        links = {"coordinates": " ".join(along)} if along and name not in data.coords else {}
        values = arrays[name]
        stored = declare(
            file, name, variable.dims, values.astype(variable.dtype, copy=False), variable.attrs | links
        )
        if values.size:
            stored[...] = values.astype(object) if variable.dtype.kind == "U" else values


def write_netcdf(data: xr.Dataset, path: Path) -> None:
    """What is lazy is read first, since reading needs the lock too."""
    if all(map(_is_plain, data.variables.values())):
        arrays = {name: variable.values for name, variable in data.variables.items()}
        with locked(), netCDF4.Dataset(path, "w") as file:
            _write_plain(data, arrays, file)
    else:
        data = data.compute()
        with locked(), netCDF4.Dataset(path, "w") as file:
            data.dump_to_store(store_of(file))
