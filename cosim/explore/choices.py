"""The values that a page sends, and the scenario that they make."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field

from cosim.common.settings import Number, Settings, Whole
from cosim.errors import InputError, suggest
from cosim.explore.starts import ALL, ESTIMATORS, GIVEN, MOST_BUSES, NONE, Start
from cosim.grid.equipment.overrides import flattened
from cosim.timeline import SAME_INSTANT

_OF_A_PLACE = ("bus", "line", "circuit", "position")
_Word = Annotated[str, Field(max_length=60)]


class Choices(Settings):
    """One value for each control. A word only ever picks from a menu, so none can name a file or code."""

    case: _Word
    fault: _Word
    trip: bool
    pmus: Annotated[tuple[Whole, ...], Field(max_length=MOST_BUSES)]
    estimator: _Word
    machines: _Word
    parameter: _Word | None
    clearing: Number  # s
    inertia: Number  # a factor on H
    gain: Number  # a factor on `parameter`
    noise: Number | None  # None keeps the scenario's own distributions


def checked(sent: Any, starts: dict[str, Start]) -> tuple[Start, Choices]:
    if not isinstance(sent, dict):
        raise InputError("the page sent no settings. Load it again.")
    choices = Choices(**sent)
    _require("case", choices.case, starts)
    start = starts[choices.case]
    for name, menu in start.menus.items():
        value = getattr(choices, name)
        for one in value if isinstance(value, tuple) else [value]:
            _require(name, one, menu or {None: ""})
    if (choices.noise is None) != (start.values["noise"] is None):
        raise InputError("noise: give a number, unless the scenario has noise distributions of its own.")
    for name, (least, most, _) in start.spans.items():
        if (value := getattr(choices, name)) is not None and not least <= value <= most:
            raise InputError(f"{name}: it should be from {least:g} to {most:g}, not {value:g}.")
    return start, choices


def _require(name: str, value: Any, menu: dict[Any, Any]) -> None:
    if value not in menu:
        raise InputError(f"{name}: '{value}' is not on the menu. {suggest(value, menu)}")


def scenario_keys(start: Start, choices: Choices) -> dict[str, Any]:
    """The start's keys. Only those whose controls have been moved are changed."""
    keys: dict[str, Any] = start.keys | {"engine": "fast", "events": _events(start, choices)}
    pmu = dict(keys.get("pmu", {}))
    if set(choices.pmus) != set(start.values["pmus"]):
        pmu["buses"] = sorted(set(choices.pmus))
    if choices.noise != start.values["noise"]:
        pmu["noise"] = choices.noise
    if pmu:
        keys["pmu"] = pmu
    if choices.estimator != GIVEN:
        keys["estimators"] = ESTIMATORS[choices.estimator][1]
    for name, factor in (("H", choices.inertia), (choices.parameter, choices.gain)):
        if name and factor != 1:
            keys["overrides"] = _scaled(keys.get("overrides", {}), f"{choices.machines}.{name}", factor)
    return keys


def _scaled(overrides: dict[str, Any], key: str, factor: float) -> dict[str, Any]:
    """Overrides act in order, so a last one scales whatever the others have set."""
    overrides = flattened(overrides)
    while key.lower() in map(str.lower, overrides):
        key = f"*{key}"  # another pattern for the same machines
    return overrides | {key: {"factor": factor}}


def _events(start: Start, choices: Choices) -> list[dict[str, Any]]:
    """A line that the scenario opens as its fault ends is what clears it, so the two move together."""
    events = list(start.keys.get("events", []))
    if start.fault is None:
        if choices.fault == NONE:
            return events
        at = min(0.5, start.keys.get("duration", 10.0) / 4)
        return [*events, _moved({"type": "fault", "at": at}, start, choices)]
    fault = events[start.fault]
    if choices.fault == NONE:
        return events[: start.fault] + events[start.fault + 1 :]
    events[start.fault] = _moved(fault, start, choices)
    if choices.clearing == start.values["clearing"]:
        return events
    begins = float(fault["at"])
    old_end, new_end = begins + start.values["clearing"], round(begins + choices.clearing, 12)
    return [
        event | {"at": new_end}
        if event["type"].lower() == "line_trip" and abs(float(event["at"]) - old_end) <= SAME_INSTANT
        else event
        for event in events
    ]


def _moved(fault: dict[str, Any], start: Start, choices: Choices) -> dict[str, Any]:
    """It keeps its time, kind and impedance."""
    if choices.fault != start.values["fault"]:
        fault = {key: v for key, v in fault.items() if key not in _OF_A_PLACE} | start.places[choices.fault]
    if choices.trip and "line" in fault:
        fault = fault | {"trip": True}
    else:
        fault = {key: v for key, v in fault.items() if key not in ("trip", "reclose")}
    return fault | {"duration": choices.clearing}


def described(start: Start, choices: Choices) -> str:
    """One line, which stays with a picture when the controls move on."""
    parts = [start.title, "no fault"]
    if choices.fault != NONE:
        opened = ", then opened" * (choices.trip and choices.fault.startswith("line"))
        parts[1] = f"{start.menus['fault'][choices.fault].lower()} faulted for {choices.clearing:g} s{opened}"
    whose = "" if choices.machines == ALL else f" of {choices.machines}"
    for name, factor in (("H", choices.inertia), (choices.parameter, choices.gain)):
        if name and factor != 1:
            parts.append(f"{name.rpartition('.')[2]}{whose} × {factor:g}")
    count = len(set(choices.pmus))
    noise = "" if choices.noise is None else f" with noise {choices.noise:g}"
    parts.append(f"{count} PMU{'s' * (count != 1)}{noise}")
    if choices.estimator != start.values["estimator"]:
        parts.append(f"estimator: {start.menus['estimator'][choices.estimator]}")
    return " · ".join(parts)
