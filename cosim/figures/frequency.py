"""The grid's frequency in Hz, with its nadir and its rate of change (RoCoF)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cosim.common.types import Array
from cosim.devices.roles import INFINITE_INERTIA
from cosim.errors import listing
from cosim.figures.curves import machine_state, names
from cosim.figures.switchings import islands
from cosim.results.metrics import SETTLING_TIME

WINDOW = 0.5  # s, over which the rate of change is taken
_NOTICEABLE = 1e-3  # Hz
_MINOR = 0.2  # of the excursion on the other side: a smaller one is not marked


@dataclass(frozen=True)
class Extreme:
    time: float
    value: float  # Hz
    label: str


@dataclass(frozen=True)
class Slope:
    """The chord of the window in which the frequency changes most."""

    times: tuple[float, float]
    values: tuple[float, float]
    label: str


@dataclass(frozen=True)
class Frequency:
    title: str
    nominal: float
    centres: dict[str, Array]  # of inertia: one, or one for each island
    machines: (
        tuple[Array, Array] | None
    )  # the slowest and the fastest at each frame, if one island has several
    extremes: list[Extreme]
    slope: Slope | None


def frequency(data: xr.Dataset) -> Frequency | None:
    """From the true speeds, or in a recording the estimated ones. None if there are neither."""
    found, time = machine_state(data, "omega"), data["time"].values
    if found is None or "frequency" not in data.attrs or not time.size:
        return None
    nominal, inertia = float(data.attrs["frequency"]), data["inertia"].values
    speeds = nominal * found[0]
    weights = np.where(np.isfinite(speeds), inertia, 0.0)
    island, generators = islands(data), np.array(names(data, "generator"))
    groups = [island == k for k in np.unique(island[weights.any(axis=0)])]
    if not groups:
        return None
    centres = {}
    for own in groups:
        total = weights[:, own].sum(axis=1)
        name = f"Island of {listing(generators[own], most=2)}" if len(groups) > 1 else "Centre of inertia"
        name += " (infinite bus)" * bool(inertia[own].max() >= INFINITE_INERTIA)
        centres[name] = np.nansum((weights * speeds)[:, own], axis=1) / np.where(total > 0, total, np.nan)
    table = np.column_stack(list(centres.values()))
    if "truth" not in data:  # an estimator's first frames are no event of the grid's
        table[time < time[0] + SETTLING_TIME] = np.nan
    several = len(groups) == 1 and weights.any(axis=0).sum() > 1
    machines = (np.fmin.reduce(speeds, axis=1), np.fmax.reduce(speeds, axis=1)) if several else None
    extremes = list(_extremes(time, table, nominal))
    slope = _steepest(time, table) if extremes else None
    return Frequency(f"Frequency{found[1]}", nominal, centres, machines, extremes, slope)


def _extremes(time: Array, table: Array, nominal: float) -> Iterator[Extreme]:
    """`table` is (time, island). A lowest value at the very end is no nadir: the frequency has yet to turn."""
    deviation = np.nan_to_num(table - nominal)
    for sign, name, unfinished in (
        (-1, "Nadir of", "Still falling through"),
        (1, "Peak of", "Still rising through"),
    ):
        frame, island = np.unravel_index((sign * deviation).argmax(), table.shape)
        if sign * deviation[frame, island] > max(_NOTICEABLE, _MINOR * np.abs(deviation).max()):
            value, is_last = float(table[frame, island]), np.isnan(table[frame + 1 :, island]).all()
            label = f"{unfinished if is_last else name} {value:.3f} Hz at {time[frame]:.2f} s"
            yield Extreme(float(time[frame]), value, label)


def _steepest(time: Array, table: Array) -> Slope | None:
    ends = np.searchsorted(time, time + WINDOW - 1e-6)
    starts = np.flatnonzero(ends < time.size)
    rates = (table[ends[starts]] - table[starts]) / (time[ends[starts]] - time[starts])[:, None]
    if not np.isfinite(rates).any():
        return None
    start, island = np.unravel_index(np.nanargmax(np.abs(rates)), rates.shape)
    frames = [start, ends[start]]
    label = f"RoCoF of {rates[start, island]:+.3g} Hz/s over {time[frames[1]] - time[start]:.2g} s"
    return Slope(tuple(time[frames].tolist()), tuple(table[frames, island].tolist()), label.replace("-", "−"))
