"""The layout of run.nc."""

from __future__ import annotations

import json
import platform
from collections.abc import Sequence
from functools import cache, lru_cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from cosim import __version__
from cosim.devices.states import STATE_UNITS, STATES
from cosim.errors import InputError
from cosim.estimation.running import Running
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import Channels
from cosim.results.recorder import Recorder

FORMAT_VERSION = 1


@cache
def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("andes", "numba", "numpy", "scipy", "xarray")}
    return {"cosim": __version__, "python": platform.python_version(), **libraries}


def check_format(version: Any, place: object) -> None:
    if not isinstance(version, int | np.integer):
        raise InputError(f"{place} has no format_version, so cosim did not write it.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{place} has format {version}, and cosim {__version__} reads up to format {FORMAT_VERSION}. "
            "Upgrade cosim to open it."
        )


def coordinates(
    case: Case, channels: Channels, estimators: Sequence[str], signals: Sequence[str] = ()
) -> dict[str, Any]:
    return ({"signal_name": np.array(signals, str)} if signals else {}) | {
        "generator": np.array(case.generators, str),
        "state": np.array(STATES),
        "bus": case.buses,
        "channel": np.array(channels.names, str),
        "estimator": np.array(estimators, str),
        "state_unit": ("state", np.array(STATE_UNITS)),
        "channel_unit": ("channel", np.array(channels.units, str)),
    }


def _network(case: Case) -> dict[str, Any]:
    """What a diagram needs. Positions that the case lacks are left for the report to find."""
    network, buses = case.network, case.buses
    x, y = np.full((2, len(buses)), np.nan) if network.layout is None else network.layout.T.copy()
    variables = {
        "branch_from": ("branch", buses[network.start], "bus at the branch's start"),
        "branch_to": ("branch", buses[network.end], "bus at the branch's end"),
        "branch_circuit": ("branch", network.circuit.copy(), "number among parallel branches"),
        "branch_closed": ("branch", network.closed.copy(), "whether it is closed before any event"),
        "generator_bus": ("generator", buses[case.generator_bus], "bus of the generator"),
        "bus_x": ("bus", x, "position in the diagram, rightwards"),
        "bus_y": ("bus", y, "position in the diagram, upwards"),
    }
    return {name: (along, values, {"long_name": text}) for name, (along, values, text) in variables.items()}


@lru_cache(maxsize=16)
def _axis(name: str, kind: str, content: bytes) -> tuple[Any, xr.Variable]:
    """An index, which cannot be changed, so runs share it."""
    index = PandasIndex(pd.Index(np.frombuffer(content, kind), copy=True), name, np.dtype(kind))
    return index, index.create_variables()[name]


def dataset_of(variables: dict[str, Any], labels: dict[str, Any], attributes: dict[str, Any]) -> xr.Dataset:
    """xarray's own way checks, aligns and copies, which would take a fifth of a short run's time."""
    made, indexes, sizes = {}, {}, dict[Any, int]()
    for name, given in (variables | labels).items():
        along, values, *notes = (name, given) if isinstance(given, np.ndarray) else given
        if along == name:
            indexes[name], shared = _axis(name, values.dtype.str, values.tobytes())
            made[name] = shared.copy(deep=False)
            made[name].attrs = notes[0] if notes else {}
        else:
            made[name] = xr.Variable(along, values, notes[0] if notes else None, fastpath=True)
        sizes.update(zip(made[name].dims, made[name].shape, strict=True))
    return xr.Dataset._construct_direct(made, set(labels), sizes, attributes, indexes)  # type: ignore[arg-type]


def assemble(recorder: Recorder, estimators: Sequence[Running], attributes: dict[str, Any]) -> xr.Dataset:
    """Attributes that are neither text nor a number are stored as JSON."""
    case = recorder.case
    for index, estimator in enumerate(estimators):
        recorder.revise(index, estimator.smoothed())
    variables: dict[str, Any] = {
        name: (dimensions, recorder.array(name), {"units": unit, "long_name": meaning})
        for name, (dimensions, unit, meaning) in recorder.variables.items()
    }
    variables["inertia"] = (
        "generator",
        case.machines["H"].copy(),
        {"units": "s", "long_name": "H on 100 MVA"},
    )
    variables["estimator_status"] = ("estimator", np.array([e.status for e in estimators], str))
    variables["estimator_flags"] = (
        "estimator",
        recorder.judges.copy(),
        {"long_name": "whether it judges its data"},
    )
    variables |= _network(case)
    labels = coordinates(case, recorder.channels, recorder.estimators, recorder.signals)
    labels["time"] = recorder.time
    attributes = {
        "format_version": FORMAT_VERSION,
        "case": case.name,
        "frequency": case.frequency,
        **attributes,
    }
    if inferred := [found for estimator in estimators for found in estimator.inferred]:
        attributes["inferred"] = inferred
    attributes |= {"versions": versions(), "timing": recorder.timing()}
    stored = {key: v if isinstance(v, str | int | float) else json.dumps(v) for key, v in attributes.items()}
    data = dataset_of(variables, labels, stored)
    data.variables["time"].attrs = {"units": "s"}
    return data
