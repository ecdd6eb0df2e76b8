"""Small builders shared by the tests."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.common.paths import bundled_cases

DATA = Path(__file__).parent / "data"
SHARED = Path(__file__).parents[2] / "shared"


def scenario(case="ieee9", **keys):
    return cosim.Scenario(**{"case": case, "engine": "fast", "duration": 1.0, **keys})


def simulate(case="ieee9", **keys):
    return cosim.run(scenario(case, **keys))


def fault(bus, at=0.1, duration=0.08, **keys):
    return cosim.Fault(bus=bus, at=at, duration=duration, **keys)


def peak_spread(run):
    delta = run.data.truth.sel(state="delta")
    return float(np.degrees((delta.max("generator") - delta.min("generator")).max()))


def metric(run, estimator, state, column="rmse_settled"):
    return float(run.metrics.set_index(["estimator", "state"]).loc[(estimator, state), column])


def checked(case, name, quantity):
    """A figure from the independent model behind checks.csv."""
    with open(DATA / case / "checks.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["case"] == name and quantity in row["quantity"]]
    return float(rows[0]["value"])


def edited_case(folder, case="ieee9", **tables):
    """A copy of a bundled case with whole columns replaced: exciters={"TR": 0.02}."""
    import pandas as pd

    target = shutil.copytree(bundled_cases()[case], folder / "grid")
    for name, columns in tables.items():
        pd.read_csv(target / f"{name}.csv").assign(**columns).to_csv(target / f"{name}.csv", index=False)
    return target


def exhaustive(*values):
    """A case of a parametrised test that runs only with `--exhaustive`."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def long_cases(cases, on_andes):
    """Each on `fast`. On the slow engine, those with no value that is in `on_andes` need `--exhaustive`."""
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [
        *((*row, "fast") for row in rows),
        *((*row, "andes") if any(v in on_andes for v in row) else exhaustive(*row, "andes") for row in rows),
    ]
