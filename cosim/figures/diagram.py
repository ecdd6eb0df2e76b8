"""What the report's one-line diagram shows at each stop of its slider. `templates/diagram.js` draws it."""

import re
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from cosim.figures import curves
from cosim.figures.packing import pack_flags, pack_floats
from cosim.figures.positions import automatic_positions
from cosim.figures.switchings import changes

_CHARACTERS = 500_000
_MOST_FRAMES = 600
_MOST_LABELS = 150
_INSTANT = 1e-9  # s


def diagram_content(data: xr.Dataset, flagged: list[dict[str, np.ndarray]]) -> dict[str, Any]:
    """`flagged` holds, for each estimator, the channels that it ever flags."""
    time, buses = data["time"].values, data["bus"].values.tolist()
    index = {bus: position for position, bus in enumerate(buses)}
    start, end, homes = (
        np.array([index[bus] for bus in data[name].values.tolist()], int)
        for name in ("branch_from", "branch_to", "generator_bus")
    )
    points = np.column_stack([data["bus_x"].values, data["bus_y"].values])
    if not np.isfinite(points).all():
        points = automatic_positions(len(buses), start, end)
    points = _in_bus_spacings(points)

    families = {family.key: family for family in curves.families(data)}
    generators, channels = curves.names(data, "generator"), curves.names(data, "channel")
    voltage, voltage_source = _voltages(data, families.get("voltages"))
    angle = _table(families["angles"].curves if "angles" in families else {}, generators, time.size)
    switchings = [one for one in changes(data) if one["at"] <= time[-1] + _INSTANT]

    # 16/3 characters a float32, and six flags a character
    per_frame = 16 / 3 * (len(buses) + len(generators)) + sum(map(len, flagged)) / 6
    step = -(-time.size // int(np.clip(_CHARACTERS / per_frame, 10, _MOST_FRAMES)))
    instants = np.array([one["at"] for one in switchings])
    after = np.searchsorted(time, instants - _INSTANT).clip(max=time.size - 1)
    frames = np.unique(np.r_[0 : time.size : step, after, (after - 1).clip(0), time.size - 1])
    # A switching between two frames gets a stop of its own, or a short fault would never show.
    stops = np.union1d(time[frames], instants[np.abs(time[after] - instants) > _INSTANT])
    for one in switchings:
        one["stop"] = int(np.searchsorted(stops, one.pop("at") - _INSTANT))

    located = {name: index[bus] for name in channels if (bus := _bus_of(name)) in index}
    return {
        "buses": buses,
        "labelled": len(buses) <= _MOST_LABELS,
        "points": points.round(3).tolist(),
        "branches": np.column_stack([start, end, data["branch_circuit"], data["branch_closed"]]).tolist(),
        "generators": generators,
        "homes": homes.tolist(),
        "dials": _dials(points, start, end, homes).round(3).tolist(),
        "pmus": sorted({bus for name, bus in located.items() if not name.startswith("scada.")}),
        "stops": stops.tolist(),
        "frameOfStop": np.searchsorted(time[frames], stops - _INSTANT).tolist(),
        "times": time[frames].tolist(),
        "switchings": switchings,
        "voltage": pack_floats(voltage[frames].ravel()),
        "angle": pack_floats(angle[frames].ravel()),
        "sources": [voltage_source, *([families["angles"].title] if "angles" in families else [])],
        "estimators": curves.names(data, "estimator"),
        "flagged": [
            [(name, located[name], pack_flags(row, frames)) for name, row in one.items() if name in located]
            for one in flagged
        ],
    }


def _bus_of(channel: str) -> int | None:
    """Every channel's name starts with the bus where it is measured."""
    match = re.match(r"(?:scada\.)?(?:bus|gen|line)(\d+)", channel)
    return int(match[1]) if match else None


def _table(columns: dict[str, np.ndarray], names: list[str], frames: int) -> np.ndarray:
    unknown = np.full(frames, np.nan)
    return np.column_stack([columns.get(name, unknown) for name in names])


def _voltages(data: xr.Dataset, family: curves.Family | None) -> tuple[np.ndarray, str]:
    """(time, bus) and whose they are: the truth, or else the source that knows the most."""
    columns = family.curves if family else {}
    scada = {name.removeprefix("scada."): values for name, values in columns.items()}
    names = [f"bus{bus}" for bus in curves.names(data, "bus")]
    sources = [
        (_table(scada | columns, names, data.sizes["time"]), family.title if family else "No voltages")
    ]
    if "vm" not in data and "estimate_vm" in data:
        estimates = data["estimate_vm"].transpose("estimator", "time", "bus").values
        for name, values in zip(curves.names(data, "estimator"), estimates, strict=True):
            sources.append((values, f"Bus voltages, estimated by {name}"))
    return max(sources, key=lambda source: np.isfinite(source[0]).sum())


def _in_bus_spacings(points: np.ndarray) -> np.ndarray:
    """Rescaled so that a bus is typically 1 from its nearest neighbour."""
    distinct = np.unique(points, axis=0)
    spacing = np.median(KDTree(distinct).query(distinct, 2)[0][:, 1]) if len(distinct) > 1 else 1.0
    return (points - points.min(axis=0)) / spacing


def _dials(points: np.ndarray, start: np.ndarray, end: np.ndarray, homes: np.ndarray) -> np.ndarray:
    """For each generator, the place beside its bus that is farthest from lines, buses and other dials."""
    turn = np.pi / 2 + np.linspace(0, 2 * np.pi, 16, endpoint=False)
    around = 0.62 * np.column_stack([np.cos(turn), np.sin(turn)])
    along = np.linspace(0, 1, 25)[:, None, None]
    lines = (along * points[start] + (1 - along) * points[end]).reshape(-1, 2)
    to_line, to_bus = KDTree(np.vstack([lines, points])), KDTree(points)
    dials = np.full((len(homes), 2), np.inf)
    for unit, home in enumerate(homes):
        places = points[home] + around
        to_dial = np.linalg.norm(places[:, None] - dials, axis=2).min(axis=1)
        # A symbol is about half a spacing wide, where a line has no width.
        room = np.minimum(to_line.query(places)[0], np.minimum(to_bus.query(places)[0], to_dial) - 0.25)
        crowding = np.exp(-np.linalg.norm(places[:, None] - points, axis=2)).sum(axis=1)
        dials[unit] = places[(room - 0.01 * crowding).argmax()]
    return dials
