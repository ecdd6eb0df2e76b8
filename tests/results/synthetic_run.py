"""A run's arrays built from closed forms, for testing what draws them."""

import json

import numpy as np
import pandas as pd
import xarray as xr

STATES = ["delta", "omega", "eq1", "ed1", "efd", "rf", "vr", "valve", "turbine"]


def dataset(frames=101, machines=3, buses=9, estimators=("ukf", "ekf")):
    rng = np.random.default_rng(0)
    time = np.arange(frames) / 50
    generators = [f"gen{number + 1}" for number in range(machines)]
    channels = [f"bus{n + 1}.{part}" for n in range(machines) for part in ("vm", "va")]
    channels += [f"{name}.{part}" for name in generators for part in ("im", "ia")]
    swing = np.sin(6 * time[:, None, None] + np.arange(machines)[:, None])
    truth = 1 + 0.05 * swing * np.ones(len(STATES))
    estimate = truth + 0.002 * rng.standard_normal((len(estimators), *truth.shape))
    vm = 1 + 0.02 * np.cos(3 * time[:, None] + np.arange(buses))
    blank = np.full((len(estimators), frames, buses), np.nan)
    flags = np.zeros((len(estimators), frames, len(channels)), bool)
    machine, bus, channel = ("time", "generator", "state"), ("time", "bus"), ("time", "channel")
    events = [{"type": "fault", "at": 0.5, "duration": 0.1, "label": "fault at bus 7"}]
    return xr.Dataset(
        {
            "truth": (machine, truth),
            "vm": (bus, vm),
            "va": (bus, vm - 1),
            "measured": (channel, 1 + 0.002 * rng.standard_normal(flags.shape[1:])),
            "corrupted": (channel, np.zeros(flags.shape[1:], bool)),
            "estimate": (("estimator", *machine), estimate),
            "estimate_std": (("estimator", *machine), np.full_like(estimate, 0.002)),
            "estimate_vm": (("estimator", *bus), blank),
            "estimate_va": (("estimator", *bus), blank.copy()),
            "flagged": (("estimator", *channel), flags),
            "inertia": ("generator", np.arange(1.0, machines + 1)),
            "estimator_status": ("estimator", np.array(["ok"] * len(estimators), object)),
        },
        coords={
            "time": time,
            "generator": generators,
            "state": STATES,
            "bus": np.arange(1, buses + 1),
            "channel": channels,
            "estimator": list(estimators),
            "state_unit": ("state", ["rad"] + ["pu"] * 8),
        },
        attrs={
            "name": "swing",
            "frequency": 50.0,
            "status": "completed",
            "outcome": "completed",
            "events": json.dumps(events),
        },
    )


def metrics(data):
    rows = [(name, "delta", 0.00123, 0.951, np.nan) for name in data["estimator"].values]
    return pd.DataFrame(rows, columns=["estimator", "state", "rmse", "coverage", "recall"])


def awkward_runs():
    tripped, partial, buses = dataset(), dataset(), dataset()
    tripped["truth"][40:, 0] = tripped["estimate"][:, 45:, 0] = np.nan
    partial["estimate"][:, :, 0] = partial["estimate"][..., 4:] = partial["estimate"][0] = np.nan
    buses["estimate"][:] = np.nan
    buses["estimate_vm"][0] = buses["vm"].values + 0.001
    return {
        "no estimators": dataset(estimators=()),
        "recording": dataset().drop_vars(["truth", "vm", "va", "corrupted"]),
        "one frame": dataset(frames=1),
        "tripped": tripped,
        "partial": partial,
        "buses only": buses,
    }
