"""How well each estimator's model fits, as curves."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from cosim.figures.curves import Family, names

MOST_MACHINES = 14
_AVERAGED = 0.2  # s
_LEAST = 0.1  # a filter that starts on its first frame has none there


def misfits(data: xr.Dataset) -> Iterator[Family]:
    """For each estimator that has one, under its name: a curve for each of the machines that fit worst."""
    if "misfit" not in data or data.sizes["time"] < 2 or not data.sizes["generator"]:
        return
    frames = max(round(_AVERAGED / np.median(np.diff(data["time"].values))), 1)
    for name, values in zip(names(data, "estimator"), data["misfit"].values, strict=True):
        table = pd.DataFrame(np.where(np.isfinite(values), values, np.nan), columns=names(data, "generator"))
        table = (
            table.dropna(axis="columns", how="all").rolling(frames, min_periods=1).mean().clip(lower=_LEAST)
        )
        if table.size:
            worst = set(table.mean().nlargest(MOST_MACHINES).index)
            yield Family("misfit", name, "Misfit", {str(k): table[k].to_numpy() for k in table if k in worst})
