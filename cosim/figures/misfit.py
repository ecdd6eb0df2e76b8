"""How well each estimator's model fits, as curves."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from cosim.figures.curves import Family, names

_AVERAGED = 0.2  # s
_LEAST = 0.1  # a filter that starts on its first frame has none there


def misfits(data: xr.Dataset) -> Iterator[Family]:
    """One curve an estimator: that of its worst generator at each instant."""
    if "misfit" not in data or data.sizes["time"] < 2 or not data.sizes["generator"]:
        return
    frames = max(round(_AVERAGED / np.median(np.diff(data["time"].values))), 1)
    worst = {
        name: pd.DataFrame(values).rolling(frames, min_periods=1).mean().max(axis=1).to_numpy()
        for name, values in zip(names(data, "estimator"), data["misfit"].values, strict=True)
        if np.isfinite(values).any()
    }
    if worst:
        title = f"Misfit of the worst generator, over {_AVERAGED:g} s: log₁₀ is near 0 if the model fits"
        curves = {name: np.log10(np.maximum(values, _LEAST)) for name, values in worst.items()}
        yield Family("misfit", title, "log₁₀ misfit", curves)
