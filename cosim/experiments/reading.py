"""Using a dataset."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cosim.common.types import Array
from cosim.errors import InputError, listing
from cosim.experiments.folder import DIGEST_VERSION, case_digest, read_index, read_manifest, shard_paths
from cosim.experiments.own_code import Code, named, names_in, with_code
from cosim.experiments.provenance import Provenance
from cosim.experiments.sampling import Sampler, as_text
from cosim.experiments.spec import Spec
from cosim.results.lazy_netcdf import LazyNetcdf
from cosim.scenario import Scenario


def _column(values: pd.Series) -> Array:
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(float, na_value=np.nan) if values.hasnans else values.to_numpy()
    return values.map(as_text).fillna("").to_numpy(str)


def open_dataset(folder: str | Path) -> xr.Dataset:
    """The whole dataset, read only as it is used. The index's columns are coordinates on `run`.

    A column named like a dimension or variable, such as `bus`, is called `run_bus` here.
    """
    folder = Path(folder)
    manifest = read_manifest(folder)
    spec = Spec(**manifest["spec"])
    index = read_index(folder, spec).drop(columns="run")
    data = xr.open_mfdataset(
        shard_paths(folder, spec),
        engine=LazyNetcdf,
        combine="nested",
        concat_dim="run",
        chunks={"run": -1},
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="override",
    )
    del data.attrs["rows"]
    data.coords.update(
        {f"run_{name}" if name in data else name: ("run", _column(index[name])) for name in index}
    )
    return data


def dataset_scenario(
    folder: str | Path,
    run: int,
    *,
    models: Sequence[str | Path] = (),
    code: Sequence[Callable[..., Any]] = (),
) -> Scenario:
    """The scenario of one run, to run alone on either engine. `code` has the functions and classes that made it."""
    manifest = read_manifest(Path(folder))
    spec = Spec(**manifest["spec"])
    if not 0 <= run < spec.count:
        raise InputError(f"{folder} has runs 0 to {spec.count - 1}, and no run {run}.")
    sampler = Sampler(spec, case := spec._case(models))
    advice = "" if case.is_declared else " If it names models of your own, give their files as `models`."
    keys = sampler.sample(int(run)).keys
    if record := manifest.get("made_from"):
        for change in Provenance(sampler, models, scenarios=[keys]).changes(record):
            raise InputError(
                f"an input has changed since this dataset was made from it: the {change}.{advice}"
            )
    elif (manifest.get("digest_version") == DIGEST_VERSION or not case.departures) and (
        case_digest(case) != manifest["case_digest"]
    ):
        raise InputError(
            f"the case {spec.scenario['case']} has changed since this dataset was made from it.{advice}"
        )
    own: Code = {}
    named([code] if callable(code) else list(code), own)
    if lacking := names_in(keys := with_code(keys, own)):
        raise InputError(f"this run was made with your own {listing(lacking)}. Give that as code=[...].")
    return Scenario(**keys)
