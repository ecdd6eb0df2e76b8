"""One run, as everything that the page draws of it. The scripts in `assets/` do the drawing."""

from __future__ import annotations

import tomllib
from typing import Any

import numpy as np
import xarray as xr

from cosim.explore.choices import Choices, described, scenario_keys
from cosim.explore.saving import as_toml
from cosim.explore.starts import ALL, Start
from cosim.figures import curves
from cosim.figures.diagram import diagram_content
from cosim.figures.packing import pack_floats
from cosim.scenario import Scenario
from cosim.simulation import run

STATES = {state: curves.STATE_LABELS[state] for state in ("delta", "omega", "eq1")}
QUANTITIES = {"angles": "Rotor angles", "speeds": "Rotor speeds", "voltages": "Bus voltages"}


def picture(start: Start, choices: Choices) -> dict[str, Any]:
    """The run is made from the text that the page saves, so the two cannot differ."""
    text = as_toml(scenario_keys(start, choices))
    scenario = Scenario(**tomllib.loads(text))
    result = run(scenario)
    data = result.data
    families = {family.key: family for family in curves.families(data) if family.key in QUANTITIES}
    angles = families["angles"].curves if "angles" in families else {}
    machines = [name for name in start.menus["machines"] if name != ALL and name in angles]
    verdicts = zip(curves.names(data, "estimator"), data["estimator_status"].values.tolist(), strict=True)
    return {
        "case": choices.case,
        "description": described(start, choices),
        "file": {"filename": f"{start.name}-explored.toml", "content": text},
        "status": result.status,
        "held": data.attrs["outcome"] == "completed",
        "notes": [*result.notes, *filter(None, [result.told])],
        "verdicts": [f"{name}: {status}" for name, status in verdicts if status != "ok"],
        "duration": scenario.duration,
        "time": pack_floats(data["time"].values),
        "events": [vars(mark) for mark in curves.event_marks(data)],
        "machines": machines,
        "widest": max(
            machines, key=lambda name: np.nanmax(angles[name]) - np.nanmin(angles[name]), default=None
        ),
        "families": {
            key: {
                "axis": family.axis,
                "curves": [(name, pack_floats(v)) for name, v in family.curves.items()],
            }
            for key, family in families.items()
        },
        "estimators": curves.names(data, "estimator"),
        "axes": {state: curves.state_axis(data, state) for state in STATES},
        "estimates": {name: {state: _estimates(data, name, state) for state in STATES} for name in machines},
        "diagram": diagram_content(data, []),
    }


def _estimates(data: xr.Dataset, machine: str, state: str) -> dict[str, Any]:
    """The truth, and the view of each estimator that has one."""
    views = []
    for index, name in enumerate(curves.names(data, "estimator")):
        if found := curves.machine_comparison(data, name, machine, state):
            error, std = pack_floats(found.estimate - found.truth), pack_floats(found.std)
            views.append(
                {"index": index, "estimate": pack_floats(found.estimate), "error": error, "std": std}
            )
    return {"truth": pack_floats(data["truth"].sel(generator=machine, state=state).values), "views": views}
