"""Whether the grid held, in words."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from cosim.errors import listing
from cosim.figures import curves
from cosim.figures.frequency import Frequency, frequency
from cosim.figures.switchings import islands

_FAILURES = ("lost_synchronism", "voltage_collapse")
_LOW_VOLTAGE = 0.9  # of a bus's first value
_FAR_FREQUENCY = 0.01  # of the nominal: about where load shedding begins
_AFTERMATH = 3.0  # s after the last event: the least in which to tell whether swings grow
_GROWTH, _LEAST_SWING = 1.2, 2.0  # from one third of the aftermath to the next; and degrees
_FIRST_SWING = 1.0  # s


class Outcome(NamedTuple):
    grade: str  # a class of the style sheet. It is never green, which is kept for an estimator that is right.
    headline: str
    sentences: list[str]


def outcome(data: xr.Dataset) -> Outcome:
    status, ending = data.attrs.get("status", "unknown"), data.attrs.get("outcome")
    if not data.sizes["time"]:
        return Outcome("doubtful", f"The run has no frames: {status}.", [])
    found = frequency(data)
    facts = list(_frequency_facts(found))
    if "truth" not in data:
        facts = [
            *_inferred(data),
            *_measured_dip(data),
            *facts,
            *([] if ending == "completed" else [f"Status: {status}."]),
        ]
        grade = "plain" if ending == "completed" else "doubtful"
        return Outcome(grade, "This is a recording, so whether the grid held is not judged.", facts)
    if ending in _FAILURES:
        return Outcome("bad", f"The grid did not hold: {status}.", facts)
    angles, time, marks = _angles(data), data["time"].values, curves.event_marks(data)
    last_event = max((mark.end for mark in marks), default=time[0])
    after = time >= last_event
    worries = [*_end_voltages(data), *_far_frequency(found), *_growing_swings(time[after], angles[after])]
    if found and len(found.centres) > 1:
        worries.insert(0, f"The machines were split into {len(found.centres)} islands.")
    else:
        apart = np.nan_to_num(np.fmax.reduce(angles, axis=1) - np.fmin.reduce(angles, axis=1))
        if apart.max() > apart[0] + 1:
            facts.insert(0, f"The rotor angles spread from {apart[0]:.0f}° to at most {apart.max():.0f}°.")
    if ending != "completed":
        return Outcome("doubtful", f"The run did not finish: {status}.", [*worries, *facts])
    if worries:
        return Outcome(
            "doubtful", "No machine slipped a pole, but the grid is not sound.", [*worries, *facts]
        )
    held = ["No machine lost synchronism, and no voltage collapsed."]
    if marks and time[-1] - last_event < _FIRST_SWING:
        held.append(
            f"But it ends within {_FIRST_SWING:g} s of the last event, too soon to see that one through."
        )
    return Outcome("plain", f"The grid held for the {time[-1]:.4g} s of the run.", [*held, *facts])


def _frequency_facts(found: Frequency | None) -> Iterator[str]:
    if found and found.extremes:
        labels = [one.label[0].lower() + one.label[1:] for one in found.extremes]
        labels += [found.slope.label] if found.slope else []
        yield f"{found.title}: {'; '.join(labels)}."


def _inferred(data: xr.Dataset) -> Iterator[str]:
    found = json.loads(data.attrs.get("inferred", "[]"))
    if own := [
        f"{one['label']} at {one['at']:.2f} s" for one in found if one["estimator"] == found[0]["estimator"]
    ]:
        yield f"{found[0]['estimator']} inferred: {listing(own, most=6)}."


def _measured_dip(data: xr.Dataset) -> Iterator[str]:
    measured = curves.measured_voltages(data)
    dips = [
        (np.nanmin(values), place, data["time"].values[np.nanargmin(values)])
        for place, values in measured.items()
        if np.isfinite(values).any() and np.nanmin(values) < _LOW_VOLTAGE * np.nanmedian(values)
    ]
    if dips:
        yield "The measured voltage dipped to {:.2f} pu at {}, at {:.2f} s.".format(*min(dips))


def _angles(data: xr.Dataset) -> np.ndarray:
    """(time, generator) in degrees, each from the centre of inertia of its own island."""
    delta, island, inertia = data["truth"].sel(state="delta").values, islands(data), data["inertia"].values
    angles = np.empty_like(delta)
    for own in (island == k for k in np.unique(island)):
        angles[:, own] = curves.from_centre_of_inertia(delta[:, own], inertia[own])
    return np.degrees(angles)


def _end_voltages(data: xr.Dataset) -> Iterator[str]:
    first, last = data["vm"].values[[0, -1]]
    buses, is_low = data["bus"].values, last < _LOW_VOLTAGE * np.minimum(first, 1.0)
    if (is_dark := is_low & (last == 0)).any():
        yield f"At the end there is no voltage at bus {listing(buses[is_dark], most=5)}."
    if (is_low := is_low & ~is_dark).any():
        lowest = np.where(is_low, last, np.inf).argmin()
        yield f"At the end the voltage is down to {last[lowest]:.2f} pu, at bus {buses[lowest]}."


def _far_frequency(found: Frequency | None) -> Iterator[str]:
    if found:
        far = max((abs(one.value - found.nominal) for one in found.extremes), default=0.0)
        if far > _FAR_FREQUENCY * found.nominal:
            yield f"The frequency went {far:.2f} Hz from its nominal {found.nominal:g} Hz."


def _growing_swings(time: np.ndarray, angles: np.ndarray) -> Iterator[str]:
    """Of the frames after the last event."""
    if time.size > 3 and np.ptp(time) >= _AFTERMATH:
        _, middle, last = (np.nan_to_num(np.ptp(part, axis=0)).max() for part in np.array_split(angles, 3))
        if last > max(_GROWTH * middle, _LEAST_SWING):
            yield f"The swings are growing at the end, from {middle:.1f}° to {last:.1f}° peak to peak."
