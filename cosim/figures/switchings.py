"""What a run's events do to its network."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cosim.figures import curves


def _fault_place(event: dict[str, Any], buses: list[int]) -> list[float]:
    """Two buses, and how far it is from the first to the second."""
    ends = map(int, re.findall(r"\d+", event["line"])) if event.get("line") else [event["bus"]] * 2
    return [*map(buses.index, ends), event.get("position", 0.0)]


def changes(data: xr.Dataset) -> Iterator[dict[str, Any]]:
    """Each event's instant, and what it changes in the picture, by index."""
    buses, generators = data["bus"].values.tolist(), curves.names(data, "generator")
    rows = zip(*(data[f"branch_{name}"].values.tolist() for name in ("from", "to", "circuit")), strict=True)
    branches = {(*sorted(ends), circuit): k for k, (*ends, circuit) in enumerate(rows)}
    for event in json.loads(data.attrs.get("events", "[]")):
        change: dict[str, Any] = {"at": event["at"]}
        if event["type"] == "fault":
            change |= {"fault": _fault_place(event, buses), "by": 1}
            yield change | {"at": event["at"] + event["duration"], "by": -1}
        elif event["type"] in ("line_trip", "line_close"):
            ends = sorted(map(int, re.findall(r"\d+", event["line"])))
            change |= {"branch": branches[*ends, event["circuit"]], "closed": event["type"] == "line_close"}
        elif event["type"] == "generator_trip":
            suffix = "" if event["unit"] == 1 else f"_{event['unit']}"
            change["tripped"] = generators.index(f"gen{event['bus']}{suffix}")
        yield change


def islands(data: xr.Dataset) -> np.ndarray:
    """A number for each generator, which two share if the network joins them throughout the run."""
    count = data.sizes["generator"]
    if "branch_from" not in data:
        return np.zeros(count, int)
    index = {bus: position for position, bus in enumerate(data["bus"].values.tolist())}
    start, end, homes = (
        np.array([index[bus] for bus in data[name].values.tolist()], int)
        for name in ("branch_from", "branch_to", "generator_bus")
    )
    closed, last = data["branch_closed"].values.astype(bool), data["time"].values[-1]

    def parts() -> np.ndarray:
        graph = coo_array((np.ones(closed.sum()), (start[closed], end[closed])), shape=(len(index),) * 2)
        return connected_components(graph, directed=False)[1][homes]

    by_instant = {-np.inf: parts()}
    for change in sorted(changes(data), key=lambda one: one["at"]):
        if "branch" in change and change["at"] <= last:
            closed[change["branch"]] = change["closed"]
            by_instant[change["at"]] = parts()
    return np.unique(np.column_stack(list(by_instant.values())), axis=0, return_inverse=True)[1].reshape(
        count
    )
