"""What the figures and the report draw, taken from a run's arrays."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from cosim.estimation.verdict import is_rejection
from cosim.results.recorder import COMMANDS

BAND = 1.959964  # standard deviations either side of the mean that hold 95% of a Gaussian
MOST_CURVES = 300  # in one plot; a browser takes seconds for every thousand
# An axis spans at least this share of its values, or of 1, so that rounding is never drawn as a swing.
LEAST_SPAN = 1e-4
LEAST_ERROR_SPAN = 1e-6  # in the unit of the state
SYMBOLS = {"delta": "δ", "omega": "ω", "eq1": "E'q", "ed1": "E'd", "efd": "Efd", "vm": "|V|", "va": "θ"}
STATE_LABELS = {
    "delta": "Rotor angle δ",
    "omega": "Speed ω",
    "eq1": "E′q",
    "ed1": "E′d",
    "efd": "Field voltage",
    "rf": "Rate feedback",
    "vr": "Regulator output",
    "valve": "Valve position",
    "turbine": "Turbine power",
}


@dataclass(frozen=True)
class Family:
    """One quantity at every machine or bus."""

    key: str
    title: str
    axis: str
    curves: dict[str, np.ndarray]


@dataclass(frozen=True)
class Comparison:
    """One estimator's view of one quantity. Whatever is unknown is NaN."""

    truth: np.ndarray
    estimate: np.ndarray
    std: np.ndarray


@dataclass(frozen=True)
class Mark:
    """An event on the time axis; `end` equals `start` unless it lasts."""

    start: float
    end: float
    label: str


def names(data: xr.Dataset, dimension: str) -> list[str]:
    """The labels along a dimension; none if the run lacks it."""
    return [str(name) for name in data[dimension].values] if dimension in data.coords else []


def subject(data: xr.Dataset) -> str:
    """The run's name and its case, for a picture that leaves the page."""
    return ", ".join(dict.fromkeys(str(data.attrs[key]) for key in ("name", "case") if data.attrs.get(key)))


def notes_of(data: xr.Dataset, estimator: str) -> list[str]:
    """The run's notes on this estimator, without its name."""
    prefix, notes = f"{estimator}: ", json.loads(data.attrs.get("notes", "[]"))
    return [note.removeprefix(prefix) for note in notes if note.startswith(prefix)]


def widened(low: float, high: float, least: float = LEAST_SPAN) -> tuple[float, float]:
    """The limits of an axis, moved apart if they are closer than the least span."""
    room = max(least * max(abs(low), abs(high), 1.0) - (high - low), 0.0) / 2
    return low - room, high + room


def state_axis(data: xr.Dataset, state: str) -> str:
    return f"{STATE_LABELS.get(state, state)} ({data['state_unit'].sel(state=state).item()})"


def _attributed(event: dict) -> str:
    source = event.get("source", "scenario")
    return event["label"] if source == "scenario" else f"{event['label']} by {source}"


def event_marks(data: xr.Dataset) -> list[Mark]:
    """The events, in time order, that the frames reach."""
    time = data["time"].values
    marks = [
        Mark(event["at"], event["at"] + (event.get("duration") or 0.0), _attributed(event))
        for event in json.loads(data.attrs.get("events", "[]"))
        if time.size and event["at"] <= time[-1]
    ]
    return sorted(marks, key=lambda mark: mark.start)


def families(data: xr.Dataset) -> Iterator[Family]:
    """Angles, speeds and voltages: the truth, or for a recording the best stand-in, named in the title."""
    generators = names(data, "generator")
    if found := machine_state(data, "delta"):
        delta, source = found
        if "truth" not in data:
            delta = _same_turn(delta)
        relative = np.degrees(from_centre_of_inertia(delta, data["inertia"].values))
        title = f"Rotor angles{source}"
        yield Family("angles", title, "Angle from centre of inertia (deg)", _columns(generators, relative))
    if found := machine_state(data, "omega"):
        yield Family("speeds", f"Rotor speeds{found[1]}", "Speed ω (pu)", _columns(generators, found[0]))
    if "vm" in data:
        buses = [f"bus{bus}" for bus in names(data, "bus")]
        title, voltages = "Bus voltages", _columns(buses, data["vm"].transpose("time", "bus").values)
    else:
        title, voltages = "Bus voltages, measured", measured_voltages(data)
    if voltages:
        yield Family("voltages", title, "Voltage magnitude (pu)", voltages)
    for name, (_, meaning) in COMMANDS.items():
        if name in data:
            moved = {
                unit: v
                for unit, v in _columns(names(data, "generator"), data[name].values).items()
                if v.any()
            }
            yield Family(name, f"Commands: {name.replace('_', ' ')}", f"{meaning} (pu)", moved)


def legible(family: Family) -> Family:
    """Of too many curves, those with the widest range. The title says so."""
    curves = family.curves
    if len(curves) <= MOST_CURVES:
        return family
    kept = set(
        sorted(curves, key=lambda name: np.fmin.reduce(curves[name]) - np.fmax.reduce(curves[name]))[
            :MOST_CURVES
        ]
    )
    title = f"{family.title}: the {MOST_CURVES} of {len(curves)} that move most"
    return replace(family, title=title, curves={name: curves[name] for name in curves if name in kept})


def estimated(data: xr.Dataset, variable: str, dimension: str) -> list[str]:
    """The generators or buses for which any estimator has a value."""
    if variable not in data:
        return []
    known = data[variable].notnull().any([name for name in data[variable].dims if name != dimension])
    return [name for name, has in zip(names(data, dimension), known.values, strict=True) if has]


def from_centre_of_inertia(delta: np.ndarray, inertia: np.ndarray) -> np.ndarray:
    """Angles (time, generator) less their inertia-weighted mean over the machines in service."""
    weight = np.where(np.isfinite(delta), inertia, 0.0)
    total = weight.sum(axis=1, keepdims=True)
    return delta - np.nansum(weight * delta, axis=1, keepdims=True) / np.where(total > 0, total, np.nan)


def machine_comparison(data: xr.Dataset, estimator: str, generator: str, state: str) -> Comparison | None:
    """None if the estimator has nothing to say of this state."""
    place = {"estimator": estimator, "generator": generator, "state": state}
    return _compare(data, "truth", "estimate", place, is_angle=state == "delta")


def bus_comparison(data: xr.Dataset, estimator: str, bus: int, quantity: str) -> Comparison | None:
    """The same for a bus's `vm` or `va`."""
    place = {"estimator": estimator, "bus": bus}
    return _compare(data, quantity, f"estimate_{quantity}", place, is_angle=quantity == "va")


def _compare(data: xr.Dataset, true: str, estimated: str, place: dict, is_angle: bool) -> Comparison | None:
    def series(name: str) -> np.ndarray:
        if name not in data:
            return np.full(data.sizes["time"], np.nan)
        variable = data[name]
        values = variable.sel({key: place[key] for key in place if key in variable.dims}).values
        return np.where(np.isfinite(values), values, np.nan)

    estimate = series(estimated)
    if np.isnan(estimate).all():
        return None
    truth = series(true)
    if is_angle:
        estimate = estimate - 2 * np.pi * np.nan_to_num(np.round((estimate - truth) / (2 * np.pi)))
    return Comparison(truth, estimate, series(f"{estimated}_std"))


def machine_state(data: xr.Dataset, state: str) -> tuple[np.ndarray, str] | None:
    """A state as (time, generator), and words that say whose it is unless it is the truth."""
    if state not in names(data, "state"):
        return None
    if "truth" in data:
        return data["truth"].sel(state=state).transpose("time", "generator").values, ""
    if "estimate" not in data:
        return None
    values = data["estimate"].sel(state=state).transpose("estimator", "time", "generator").values
    known = np.isfinite(values)
    if not known.any():
        return None
    estimators, counts = names(data, "estimator"), known.sum(axis=(1, 2))
    fits = [
        status == "ok" and not any(map(is_rejection, notes_of(data, name)))
        for name, status in zip(estimators, data["estimator_status"].values, strict=True)
    ]
    best = max(np.flatnonzero(counts).tolist(), key=lambda index: (fits[index], counts[index]))
    source = f", estimated by {estimators[best]}" + ", which is not to be believed" * (not fits[best])
    covered = known[best].any(axis=0)
    if not covered.all():
        source += f" ({covered.sum()} of {covered.size} machines)"
    return np.where(known[best], values[best], np.nan), source


def _same_turn(delta: np.ndarray) -> np.ndarray:
    """Remove the whole turns by which separately estimated angles start apart."""
    delta = delta.copy()
    reference = None
    for column in delta.T:
        known = np.isfinite(column)
        if not known.any():
            continue
        column[known] = np.unwrap(column[known])
        if reference is None:
            reference = column
        elif (both := np.flatnonzero(known & np.isfinite(reference))).size:
            column -= 2 * np.pi * np.round((column[both[0]] - reference[both[0]]) / (2 * np.pi))
    return delta


def measured_voltages(data: xr.Dataset) -> dict[str, np.ndarray]:
    channels = dict.fromkeys(names(data, "channel"))
    voltages = {}
    for channel in channels:
        place, _, quantity = channel.rpartition(".")
        if quantity == "vm":
            voltages[place] = data["measured"].sel(channel=channel).values
        elif quantity == "vr" and f"{place}.vi" in channels:
            parts = (data["measured"].sel(channel=name).values for name in (channel, f"{place}.vi"))
            voltages[place] = np.hypot(*parts)
    return voltages


def _columns(labels: list[str], values: np.ndarray) -> dict[str, np.ndarray]:
    return {name: column for name, column in zip(labels, values.T, strict=True) if np.isfinite(column).any()}
