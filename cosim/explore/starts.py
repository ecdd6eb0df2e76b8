"""What the page can start from: the scenario on the command line, and each bundled case."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosim.common.paths import bundled_cases
from cosim.devices.roles import EXCITER, GOVERNOR, STABILISER
from cosim.errors import InputError, at
from cosim.grid.equipment.case import Case
from cosim.grid.events.faults import Fault
from cosim.pmu.noise import DEFAULT_NOISE
from cosim.reading.cases.load import load_case
from cosim.reading.text import read_toml
from cosim.scenario import Scenario, beside, case_of, channels_of, file_of, frame_count, name_of
from cosim.simulation import Simulation

GIVEN = "scenario"  # stands for the scenario on the command line, and for its estimators
NONE = "none"
ALL = "gen*"
CLEARING = 0.08  # s, of a fault that the scenario does not give
MOST_BUSES = 500
MOST_VOLTAGES = 500_000  # buses times frames

GAINS = {
    f"{EXCITER}.KA": "Exciter gain KA",
    f"{EXCITER}.K": "Exciter gain K",
    f"{STABILISER}.KS": "Stabiliser gain KS",
    f"{GOVERNOR}.R": "Governor droop R",
}
ESTIMATORS: dict[str, tuple[str, list[dict[str, str]]]] = {
    "robust": ("Robust", [{"method": "robust"}]),
    "grid": ("Robust, on the whole grid", [{"method": "robust", "model": "grid"}]),
    "ukf": ("Unscented Kalman filter", [{"method": "ukf"}]),
    "ekf": ("Extended Kalman filter", [{"method": "ekf"}]),
    NONE: ("None", []),
}


class Span(NamedTuple):
    least: float
    most: float
    step: float


@dataclass(frozen=True)
class Start:
    """A scenario, and what the page may change in it. Menus map a value to its label."""

    name: str
    title: str
    keys: dict[str, Any]  # as in its file, with whole paths
    fault: int | None  # which of its events the page moves
    places: dict[str, dict[str, Any]]  # a fault's keys, by a name like "bus 16" or "line 7-8_2"
    menus: dict[str, dict[Any, str]]
    spans: dict[str, Span]
    values: dict[str, Any]  # of the controls, when they change nothing


def starts(source: str | None) -> dict[str, Start]:
    """By the value of the page's first menu. The page opens on the first."""
    given = {GIVEN: _given(source)} if source else {}
    names = sorted(bundled_cases(), key=lambda name: name != "ieee9")
    return given | {name: _bundled(name) for name in names}


def _bundled(name: str) -> Start:
    """A fault at the bus with the most branches."""
    case = load_case(name)
    bus = int(case.buses[np.bincount(np.r_[case.network.start, case.network.end]).argmax()])
    fault = {"type": "fault", "bus": bus, "at": 0.5, "duration": CLEARING}
    return _start(name, name, {"case": name, "duration": 5.0, "events": [fault]}, case)


def _given(source: str) -> Start:
    scenario = Scenario.load(source)
    file = file_of(scenario)
    with at(file, ", ") if file else nullcontext():
        case = case_of(scenario)
    buses, frames = len(case.buses), frame_count(scenario)
    if buses > MOST_BUSES:
        raise InputError(f"{source} has {buses:,} buses, and the page takes {MOST_BUSES}. Use `cosim run`.")
    if buses * frames > MOST_VOLTAGES:
        raise InputError(
            f"{source} has {frames:,} frames, and on {buses} buses the page takes {MOST_VOLTAGES // buses:,}. "
            "Lower `duration` or `pmu.rate`, or use `cosim run`."
        )
    Simulation(scenario, engine="fast")  # so that its mistakes are told now, in the terminal
    assert file
    name = name_of(scenario)
    return _start(name, f"{name} (scenario)", beside(file, read_toml(file)), case, own_estimators=True)


def _start(name: str, title: str, keys: dict[str, Any], case: Case, own_estimators: bool = False) -> Start:
    scenario = Scenario(**keys)
    faults = {k: event for k, event in enumerate(scenario.events) if isinstance(event, Fault)}
    first = min(faults, key=lambda k: faults[k].at or 0.0, default=None)
    fault = None if first is None else faults[first]
    place = _place_of(fault, case) if fault else NONE
    places = _places(case, place)
    channels = channels_of(scenario, case)
    parameters = {f"{d.role}.{parameter}" for d in case.devices if d.declared for parameter in d.parameters}
    gains = {key: label for key, label in GAINS.items() if key in parameters}
    machines = np.array(case.generators)[case.has_rotor & ~case.infinite].tolist()
    estimators = {GIVEN: "The scenario's"} if own_estimators else {}
    estimators |= {key: label for key, (label, _) in ESTIMATORS.items()}
    clearing, noise = fault.duration if fault else CLEARING, _plain_noise(keys, scenario)
    menus: dict[str, dict[Any, str]] = {
        "fault": {NONE: "No fault"} | {key: key.capitalize().replace("_", ", circuit ") for key in places},
        "pmus": {bus: str(bus) for bus in case.buses.tolist()},
        "estimator": estimators,
        "machines": {ALL: "Every machine"} | {machine: machine for machine in machines},
        "parameter": gains,
    }
    spans = {
        "clearing": Span(min(0.01, clearing), max(0.5, clearing), 0.001),
        "inertia": Span(0.2, 3.0, 0.05),
        "gain": Span(0.0, 5.0, 0.05),
        "noise": Span(0.0, max(0.05, noise or 0.0), 0.0005),
    }
    values = {
        "fault": place,
        "trip": bool(fault and fault.trip),
        "pmus": [b for b in case.buses.tolist() if f"bus{b}.vm" in channels or f"bus{b}.vr" in channels],
        "estimator": next(iter(estimators)),
        "machines": ALL,
        "parameter": next(iter(gains), None),
        "clearing": clearing,
        "inertia": 1.0,
        "gain": 1.0,
        "noise": noise,
    }
    return Start(name, title, keys, first, places, menus, spans, values)


def _place_of(fault: Fault, case: Case) -> str:
    if fault.line is None:
        return f"bus {fault.bus}"
    return f"line {case.network.branch_names[case.network.branch_index(fault.line, fault.circuit)][0]}"


def _places(case: Case, faulted: str) -> dict[str, dict[str, Any]]:
    """The buses and the closed lines. A scenario may also close a line, and then fault it."""
    network = case.network
    places: dict[str, dict[str, Any]] = {f"bus {bus}": {"bus": bus} for bus in case.buses.tolist()}
    for k, (name, _) in enumerate(network.branch_names):
        if (network.closed[k] and not network.is_transformer[k]) or f"line {name}" == faulted:
            line, _, circuit = name.partition("_")
            places[f"line {name}"] = {"line": line} | ({"circuit": int(circuit)} if circuit else {})
    return places


def _plain_noise(keys: dict[str, Any], scenario: Scenario) -> float | None:
    """None unless it is one standard deviation, which is all that a slider can show."""
    noise = keys.get("pmu", {}).get("noise", None if scenario.pmu.model == "field" else DEFAULT_NOISE)
    return float(noise) if isinstance(noise, int | float) else None
