"""What a `tolerance` buys on the bundled scenarios: the largest error in δ, and the time beside that of fixed steps.

The errors are against fixed steps of 0.2 ms. Scenarios with a controller, or of over a minute, are left out.
"""

from __future__ import annotations

from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from _timing import best_seconds

import cosim
from cosim.common.paths import bundled_files
from cosim.common.types import Array

TOLERANCES = (None, 1e-3, 1e-4, 1e-6, 1e-8)


def angles(scenario: cosim.Scenario) -> Array:
    return cosim.run(scenario).data.truth.sel(state="delta").values


def measured(scenario: cosim.Scenario) -> pd.DataFrame:
    with patch("cosim.plant.fast.plant.LONGEST_STEP", 2e-4):
        exact = angles(scenario)
    rows = {}
    for tolerance in TOLERANCES:
        own = angles(chosen := scenario.replace(tolerance=tolerance))
        error = np.nanmax(np.abs(own[: len(exact)] - exact[: len(own)]))
        rows[str(tolerance or "fixed")] = {
            "error": error,
            "time": best_seconds(partial(cosim.run, chosen), 7),
        }
    table = pd.DataFrame(rows).T
    return table.assign(time=table.time / table.time["fixed"])


if __name__ == "__main__":
    every = {name: cosim.Scenario.load(name) for name in bundled_files("scenarios")}
    tables = {
        name: measured(own.replace(engine="fast", estimators=[], corruptions=[]))
        for name, own in every.items()
        if not own.controllers and own.duration <= 60
    }
    found = pd.concat(tables).unstack(sort=False)
    print(pd.concat([found, found.agg(["median", "max"])]).to_string(float_format="{:.2g}".format))
