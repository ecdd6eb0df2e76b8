"""What a dataset says of each run, and of each of its frames."""

from __future__ import annotations

from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.devices.states import DELTA, OMEGA
from cosim.grid.equipment.inventory import kept
from cosim.grid.events.faults import Fault
from cosim.grid.events.variations import sources_of
from cosim.loop import Loop
from cosim.plant.synchronism import LIMIT

EVENTS = (
    *("none", "fault", "line_trip", "line_close", "generator_trip", "load_step", "load_shed"),
    *("stabilising_signal", "voltage_setpoint", "power_setpoint", "load_ramp", "load_profile", "oscillation"),
)
STATES_LABELLED = max(DELTA, OMEGA) + 1  # the labels need no others of the nine
RECOVERED = 0.9  # of a bus's first voltage
NOTE_BREAK = " | "
_AFTERMATH = 1.0  # s after the last switching: the least in which a swing can turn back
_GROWTH = np.radians(1.0)


def events_in_force(time: Array, log: list[dict[str, Any]]) -> Array:
    """A fault while it is on, and otherwise the latest other event. A tap's move is the grid's answer, and none."""
    codes = np.zeros(len(time), np.int8)
    events = (event for event in log if event["type"] != "tap_move")
    for event in sorted(events, key=lambda event: event["type"] == "fault"):
        elapsed = time - event["at"] + 1e-9
        codes[(elapsed >= 0) & (elapsed < (event.get("duration") or np.inf))] = EVENTS.index(event["type"])
    return codes


def _margin(loop: Loop) -> float:
    """The transient stability index. A spread that passes the limit is taken on to the end at its mean speed."""
    watch = loop.watch.synchronism
    if watch.lost_at is None:
        return (LIMIT - watch.peak) / (LIMIT + watch.peak)
    began = min((event["at"] for event in loop.timeline.log if event["at"] < watch.lost_at), default=0.0)
    took, had = watch.lost_at - began, loop.scenario.duration - began
    return min((took - had) / (took + had), -1e-9)


def _end_of(event: dict[str, Any]) -> float:
    return event["at"] + (event["duration"] if event["type"] == "fault" else 0.0)


def _is_decided(loop: Loop) -> bool:
    """Of a run that has not failed: whether it has shown its widest swing."""
    time, log = loop.recorder.time[: loop.recorder.count], loop.timeline.log
    if not log:
        return True
    last = max(map(_end_of, log))
    if time[-1] - last < _AFTERMATH or loop.watch.is_voltage_low:
        return False
    spread = loop.watch.synchronism.spread(loop.recorder.array("truth")[time.searchsorted(last) :, :, DELTA])
    half = len(spread) // 2
    return bool(half and spread[half:].max() <= spread[:half].max() + _GROWTH)


def _fault_bus(loop: Loop) -> int | None:
    """Of the first fault. One along a line counts at the nearer end."""
    faults = [event for event in loop.scenario.events if isinstance(event, Fault)]
    first = min(faults, key=lambda fault: fault.at or 0.0, default=None)
    if first is None or (first.at or 0.0) > loop.scenario.duration:
        return None
    return first.bus if first.line is None else loop.case.network.ends_of(first.line)[first.position > 0.5]


def _recovery_time(loop: Loop) -> float | None:
    """From the clearing of the last fault until every load that is still supplied has its voltage back for good."""
    case, time = loop.case, loop.recorder.time[: loop.recorder.count]
    cleared = max((_end_of(event) for event in loop.timeline.log if event["type"] == "fault"), default=np.inf)
    if cleared >= time[-1] or loop.watch.ending[0] != "completed":
        return None
    watched = (case.schedule.load != 0) & loop.timeline.condition.live_buses(case)
    after, least = (
        time.searchsorted(cleared + 1e-9, "right"),
        RECOVERED * np.abs(case.initial.voltage) * watched,
    )
    low = after + np.flatnonzero(loop.recorder.array("vm")[after:] < least) // len(least)
    if not low.size:
        return 0.0
    return float(time[low[-1] + 1] - cleared) if low[-1] + 1 < len(time) else None


def first_labels(loop: Loop) -> dict[str, Any]:
    """Those whose names no variable can have."""
    recorder, watch, case = loop.recorder, loop.watch, loop.case
    omega = np.ascontiguousarray(recorder.array("truth")[..., OMEGA].T)
    is_on = np.isfinite(omega)
    weights = is_on * kept(case, "inertias", lambda: case.machines["H"][:, None])
    inertia, momentum = weights.sum(axis=0), (np.where(is_on, omega, 0.0) * weights).sum(axis=0)
    centre = momentum[inertia > 0] / inertia[inertia > 0]
    outcome, sources = watch.ending[0], sources_of(loop.scenario.events)
    further: dict[str, Any] = {"oscillation_source": sources} if sources else {}
    further |= {} if case.is_linear and watch.collapsed_at is None else {"collapsed_at": watch.collapsed_at}
    return further | {
        "outcome": outcome,
        "reason": "; ".join(f"{e.name} {e.status}" for e in loop.estimators if e.status != "ok"),
        "stable": outcome == "completed",
        "lost_synchronism_at": watch.lost_at,
        "peak_angle_spread": watch.synchronism.peak,
        "lowest_frequency": case.frequency * float(centre.min()) if centre.size else None,
        "lowest_voltage": float(recorder.array("vm").min()),
    }


def further_labels(loop: Loop) -> dict[str, Any]:
    return {
        "margin": _margin(loop),
        "decided": loop.watch.ending[0] != "completed" or _is_decided(loop),
        "fault_bus": _fault_bus(loop),
        "voltage_recovery_time": _recovery_time(loop),
        "notes": NOTE_BREAK.join(loop.notes),
    }
