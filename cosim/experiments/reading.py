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
from cosim.experiments.folder import DIGEST_VERSION, Stored, case_digest
from cosim.experiments.own_code import Code, named, names_in, with_code
from cosim.experiments.provenance import Provenance
from cosim.experiments.sampling import Sampler, as_text
from cosim.results.lazy_netcdf import LazyNetcdf
from cosim.scenario import Scenario


def as_array(values: pd.Series) -> Array:
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(float, na_value=np.nan) if values.hasnans else values.to_numpy()
    return values.map(as_text).fillna("").to_numpy(str)


def open_dataset(folder: str | Path) -> xr.Dataset:
    """Open a dataset as one xarray Dataset, whose values are read only when they are used.

    The columns of its index are coordinates along `run`. One that is named like a dimension or a variable gets a
    prefix, so `bus` is `run_bus`.

    >>> spec = {"count": 2, "scenario": {"case": "ieee9", "duration": 0.2}}
    >>> index = cosim.make_dataset(spec, "runs")
    >>> cosim.open_dataset("runs").vm.shape
    (2, 11, 9)
    """
    stored = Stored(folder)
    index = stored.index().drop(columns="run")
    data = xr.open_mfdataset(
        list(stored.paths.values()),
        engine=LazyNetcdf,
        combine="nested",
        concat_dim="run",
        chunks={"run": -1},
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="override",
    )
    data.attrs = {key: value for key, value in data.attrs.items() if key not in ("rows", "tally")}
    data.coords.update(
        {f"run_{name}" if name in data else name: ("run", as_array(index[name])) for name in index}
    )
    return data


def sampler_of(stored: Stored, draw: int, models: Sequence[str | Path]) -> tuple[Sampler, dict[str, Any]]:
    """And the keys of this draw's scenario, if nothing that it was made from has changed."""
    manifest, spec = stored.manifest, stored.spec
    sampler = Sampler(spec, case := spec._case(models), models=models)
    advice = "" if case.is_declared else " If it names models of your own, give their files as `models`."
    keys = sampler.sample(draw).keys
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
    return sampler, keys


def dataset_scenario(
    folder: str | Path,
    run: int,
    *,
    models: Sequence[str | Path] = (),
    code: Sequence[Callable[..., object]] = (),
) -> Scenario:
    """Return the scenario of one run of a dataset, so that you can repeat it alone on either engine.

    :param folder: The dataset's folder.
    :param run: The number of the run, from 0.
    :param models: The files of any device models of your own that the dataset was made with.
    :param code: Any functions and classes of your own that it was made with.

    >>> spec = {"count": 2, "scenario": {"case": "ieee9", "duration": 0.2}}
    >>> index = cosim.make_dataset(spec, "runs")
    >>> run = cosim.run(cosim.dataset_scenario("runs", 1))
    """
    stored = Stored(folder)
    spec, draw = stored.spec, int(run)
    if not 0 <= run < spec.count:
        raise InputError(f"{folder} has runs 0 to {spec.count - 1}, and no run {run}.")
    if spec.balance:
        shard, slot = divmod(draw, spec.shard_size)
        if shard not in stored.paths:
            raise InputError(f"{folder} stopped early, and has no run {run}.")
        draw = stored.rows(shard)[slot][spec._column("draw")]
    keys = sampler_of(stored, draw, models)[1]
    own: Code = {}
    named([code] if callable(code) else list(code), own)
    if lacking := names_in(keys := with_code(keys, own)):
        raise InputError(f"this run was made with your own {listing(lacking)}. Give that as code=[...].")
    return Scenario(**keys)
