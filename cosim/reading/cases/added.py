"""The [[devices]] of a scenario: models that are added to a case, or take the place of a generator's own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from cosim.common.settings import Count, Number, Positive, Settings, Whole
from cosim.devices.fleet import Device, Site, checked_values
from cosim.devices.library import Model, find
from cosim.devices.roles import BUS_ROLES, INVERTER, LOAD, MACHINE, SHUNT, TAP_CHANGER
from cosim.errors import InputError, at, listing, suggest
from cosim.grid.equipment.attaching import ALL_OF_IT, free_shares, on_loads, typical_device, with_attached
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.start import tapped_branches
from cosim.grid.events.switching import loaded_buses
from cosim.grid.network.branches import BASE_MVA
from cosim.grid.network.powerflow import PQ, PV
from cosim.reading.cases.units import idle_roles, on_unit

_ROUNDING = 1e-9


class _Place(Settings):
    """The keys of a table that are not the model's parameters."""

    model: str
    generator: str | Whole | None = None
    bus: Whole | None = None
    line: str | None = None
    circuit: Count = 1
    share: Annotated[Number, Field(gt=0, le=1)] | None = None
    voltage: Positive | None = None
    mva: Positive | None = None


_KEYS = {
    LOAD: ("bus", "share"),
    SHUNT: ("bus", "voltage", "mva"),
    TAP_CHANGER: ("line", "circuit", "bus"),
}
_OF_GENERATORS = ("generator", "bus", "mva")


def _checked(table: dict[str, Any]) -> dict[str, Any]:
    """What can be told without the model. A key is the place's only in lower case, so `BUS` can be a parameter."""
    _Place(**{key: value for key, value in table.items() if key in _Place.model_fields})
    for key, value in table.items():
        is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        if key not in _Place.model_fields and not (is_number and math.isfinite(value)):
            raise InputError(f"{key}: a number is needed, not {value!r:.60}.")
    return {key: value.item() if isinstance(value, np.number) else value for key, value in table.items()}


DeviceTables = tuple[Annotated[dict[str, Any], AfterValidator(_checked)], ...]


class _Tables(Settings):
    devices: DeviceTables


def _parameters(model: Model, table: dict[str, Any]) -> tuple[_Place, dict[str, float]]:
    keys, given = _KEYS.get(model.role, _OF_GENERATORS), {}
    place = {key: value for key, value in table.items() if key in ("model", *keys)}
    for key, value in ((key, value) for key, value in table.items() if key not in place):
        if (name := model.spelling(key)) in given:
            raise InputError(f"{key}: {name} is given twice.")
        if name and key not in _Place.model_fields:
            given[name] = float(value)
        elif key.lower() == "mbase" and "mva" in keys:
            place["mva"] = value
        elif key in _Place.model_fields:
            raise InputError(f"{key}: {model.name} has no use for this key. It takes {listing(keys)}.")
        else:
            raise InputError(
                f"{key}: {model.name} has no such parameter. {suggest(key, [*model.parameters, *keys])}"
            )
    return _Place(**place), given


def _on_generator(case: Case, place: _Place, device: Device) -> Case:
    if (place.generator is None) == (place.bus is None):
        raise InputError(
            f'generator: {device.model} is part of a generator. Name one, like "{case.generators[0]}".'
        )
    with at("generator" if place.bus is None else "bus"):
        if place.bus is not None:
            unit = case.generator_index(place.bus)
        elif (name := f"gen{str(place.generator).lower().removeprefix('gen')}") in case.generators:
            unit = case.generators.index(name)
        else:
            raise InputError(
                f"{case.name} has no generator '{place.generator}'. {suggest(name, case.generators)}"
            )
        rating, own = case.rating[unit] * BASE_MVA, {d.role: d for d in case.devices if d.generator == unit}
        own.pop({MACHINE: INVERTER, INVERTER: MACHINE}.get(device.role, ""), None)
        own[device.role] = on_unit(replace(device, mva=place.mva or rating), unit, rating)
        if device.role in (idle := idle_roles(own)):
            raise InputError(f"{case.generators[unit]} cannot have {device.model}: {idle[device.role]}.")
    notes = [
        f"{own[r].model} of {case.generators[unit]} is not used: {why}."
        for r, why in idle.items()
        if r in own
    ]
    devices = [d for d in case.devices if d.generator != unit] + [
        d for d in own.values() if d.role not in idle
    ]
    return replace(
        case, devices=tuple(sorted(devices, key=lambda d: d.generator)), notes=(*case.notes, *notes)
    )


def _as_load(case: Case, place: _Place, device: Device, for_all: bool) -> Case:
    free = free_shares(case, case.attached)
    shares = free * (place.share or 1.0)
    if place.bus is not None:
        bus, shares = loaded_buses(case, place.bus, "p")[0], np.zeros(len(free), complex)
        shares[bus] = free[bus] if place.share is None else place.share * ALL_OF_IT
        if case.schedule.load[bus].real < 0:
            raise InputError(
                f"bus: the load at bus {place.bus} is below zero, so it cannot be {device.model}."
            )
        if not 0 < shares[bus].real <= free[bus].real + _ROUNDING:
            raise InputError(
                f"share: other models leave only {free[bus].real:g} of the load at bus {place.bus}."
            )
    elif not for_all:
        raise InputError(f"bus: this key is required, since {device.model} takes over the load of one bus.")
    elif not shares.any():
        raise InputError("model: every load has a model already.")
    return with_attached(case, [*case.attached, *on_loads(case, device, shares)])


def _as_shunt(case: Case, place: _Place, device: Device, declaration: Any) -> Case:
    """A compensator holds `voltage`, or that of a bus which the file marks as held. Otherwise it starts idle."""
    if place.bus is None:
        raise InputError(f"bus: this key is required, since {device.model} is at a bus.")
    with at("bus"):
        bus, schedule = case.network.bus_index(place.bus), case.schedule
    if place.voltage and not declaration.holds_voltage:
        raise InputError(f"voltage: {device.model} does not hold a voltage.")
    if place.voltage and schedule.kind[bus] != PQ:
        raise InputError(f"voltage: bus {place.bus} is held already. Override its v_set_pu.")
    is_marked = schedule.is_marked is not None and schedule.is_marked[bus] and not schedule.generation[bus]
    if holds := declaration.holds_voltage and schedule.kind[bus] == PQ and bool(place.voltage or is_marked):
        if bus in case.plant_bus:
            raise InputError(f"voltage: bus {place.bus} has a generator with a fixed output.")
        here, ranges = np.arange(len(case.buses)) == bus, schedule.reactive_range
        rise = place.voltage / abs(schedule.voltage[bus]) if place.voltage else 1.0
        changes = {
            "kind": np.where(here, PV, schedule.kind),
            "voltage": schedule.voltage * np.where(here, rise, 1),
        }
        ranges = None if ranges is None else np.where(here[:, None], [-math.inf, math.inf], ranges)
        case = replace(case, schedule=replace(schedule, reactive_range=ranges, **changes))
    site, mva = (
        Site(place.bus, generation_share=1j * holds),
        place.mva or declaration.rating(device.parameters),
    )
    return with_attached(case, [*case.attached, replace(device, mva=mva, site=site)])


def _as_tap_changer(case: Case, place: _Place, device: Device) -> Case:
    """By default it regulates the side that nothing else holds; of two, the lower, or else the more loaded."""
    if place.line is None:
        raise InputError('line: this key is required. It names the transformer, like "12-11".')
    network = case.network
    with at("line"):
        branch = network.branch_index(place.line, place.circuit)
        if not network.is_transformer[branch]:
            raise InputError(f"{place.line} is a line, and only a transformer has taps.")
        if branch in tapped_branches(case, case.attached):
            raise InputError(f"{place.line} has a tap changer already.")
    named = network.ends_of(place.line)
    ends = [network.bus_index(number) for number in named]
    ranks = [(case.schedule.kind[k] != PQ, network.base_kv[k], -abs(case.schedule.load[k])) for k in ends]
    if place.bus is None and ranks[0] == ranks[1]:
        raise InputError(f"bus: say which side it regulates, {named[0]} or {named[1]}.")
    if (bus := named[ranks.index(min(ranks))] if place.bus is None else place.bus) not in named:
        raise InputError(f"bus: it regulates one side of its transformer, {named[0]} or {named[1]}.")
    if case.schedule.kind[network.bus_index(bus)] != PQ:
        raise InputError(f"bus: a generator or a compensator holds the voltage of bus {bus} already.")
    site = Site(bus, (f"{named[0]}-{named[1]}", place.circuit))
    return with_attached(case, [*case.attached, replace(device, site=site)])


def _with_device(case: Case, table: dict[str, Any], models: dict[str, Model]) -> Case:
    if (model := find(table["model"], models)) is None:
        raise InputError(
            f"model: there is no model '{table['model']}'. {suggest(table['model'], models)} "
            "One of your own is loaded with --models FILE, or models=[FILE]."
        )
    place, given = _parameters(model, table)
    with at("model"):
        device, typical = typical_device(model, given)
        checked_values(model, (device,), case.frequency, ("as it is given",))
    if typical:
        where = (
            place.line or place.generator or (f"bus {place.bus}" if place.bus is not None else "every load")
        )
        values = listing(f"{name} = {device.parameters[name]:g}" for name in typical)
        case = replace(case, notes=(*case.notes, f"{model.name} at {where} has typical values: {values}."))
    if model.role == TAP_CHANGER:
        return _as_tap_changer(case, place, device)
    if model.role not in BUS_ROLES:
        return _on_generator(case, place, device)
    declaration: Any = model.declaration
    if model.role == LOAD:
        return _as_load(case, place, device, declaration.every_load)
    return _as_shunt(case, place, device, declaration)


def with_devices(case: Case, tables: Sequence[dict[str, Any]], models: dict[str, Model]) -> Case:
    checked = _Tables(devices=tables).devices  # type: ignore[arg-type]
    case.require_dynamics()
    for index, table in enumerate(checked):
        with at(f"devices[{index}]", "."):
            case = _with_device(case, table, models)
    return case
