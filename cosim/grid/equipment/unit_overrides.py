"""Overrides of the devices: their models' parameters, and the switches that remove models."""

from __future__ import annotations

from dataclasses import replace
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.devices.fleet import Device, checked_values
from cosim.devices.library import library
from cosim.devices.roles import EXCITER, GENERATOR_ROLES, GOVERNOR, LIMITER, MACHINE, STABILISER, SYSTEM_MVA
from cosim.devices.standard import FIELDS
from cosim.errors import InputError, listing
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.standard_units import classical_machine
from cosim.grid.equipment.start import by_model

# Where several of a unit's models have a name, the standard unit's keep their meaning.
_USUAL = {name.lower(): role for role, names in FIELDS.items() for name in names}


@lru_cache(maxsize=2)
def parameter_names(devices: tuple[Device, ...]) -> dict[str, str]:
    """Those of the devices' models and of the standard unit, by their lower-case form."""
    names = [
        *(name for names in FIELDS.values() for name in names),
        *(n for m in by_model(devices) for n in m.parameters),
    ]
    return {name.lower(): name for name in names}


def override_name(devices: list[Device], device: Device, name: str) -> str:
    """The shortest that means this parameter of one of a unit's devices."""
    having = [other for other in devices if other.declared and other.declared.spelling(name)]
    return name if len(having) == 1 or _USUAL.get(name.lower()) == device.role else f"{device.role}.{name}"


def split_owner(case: Case, pattern: str) -> tuple[str, str]:
    """From gen2.exciter or gen2.sexs to the generators' pattern, and the role or model if there is one."""
    rest, _, last = pattern.rpartition(".")
    owners = {
        *GENERATOR_ROLES,
        *(name.lower() for name, model in library().items() if model.role in GENERATOR_ROLES),
        *(device.model.lower() for device in case.devices),
    }
    return (rest, last) if last in owners else (pattern, "")


def generators_reached(case: Case, where: Array, owner: str, name: str) -> list[Device]:
    chosen = [d for d in case.devices if where[d.generator] and owner in ("", d.role, d.model.lower())]
    having = [d for d in chosen if d.declared and d.declared.spelling(name)]
    roles = list(dict.fromkeys(device.role for device in having))
    if len(roles) > 1 and _USUAL.get(name) not in roles:
        spelt = parameter_names(case.devices)[name]
        raise InputError(
            f"both the {roles[0]} and the {roles[1]} have {spelt}. Write {roles[0]}.{spelt} after the generator's name."
        )
    role = roles[0] if len(roles) == 1 else owner or _USUAL.get(name, "model")
    for device in chosen:
        if device.declared is None and role in (device.role, device.model.lower()):
            raise InputError(
                f"{case.generators[device.generator]} has the plain ANDES model {device.model}. "
                "Edit it in the case's files."
            )
    if not having:
        models = listing(dict.fromkeys(device.model for device in chosen), "or", 8)
        spelt = parameter_names(case.devices)[name]
        raise InputError(
            f"no such generator has {'an' if role[0] in 'aeiou' else 'a'} {role} with {spelt}."
            + f" It is not in {models}." * bool(chosen)
        )
    return [device for device in having if device.role == role]


def _changed(device: Any, name: str, setting: Any) -> Device:
    """A machine's values are given on 100 MVA, and a control's on its own base."""
    parameters, values = device.declared.parameters, dict(device.parameters)
    parameter = parameters[device.declared.spelling(name)]
    if not parameter.is_read:
        raise InputError(f"{parameter.name} of {device.model} has no effect here.")
    old = values[parameter.name]
    if isinstance(setting, dict):
        new = old * setting["factor"]
    else:
        new = parameter.rebased(setting, SYSTEM_MVA, device.mva) if device.role == MACHINE else setting
    followers = [
        other.name
        for other in parameters.values()
        if other.default is parameter and values[other.name] == old
    ]
    return replace(device, parameters=values | dict.fromkeys([parameter.name, *followers], new))


def override_devices(case: Case, targets: list[Device], name: str, setting: Any) -> Case:
    changed = {device: _changed(device, name, setting) for device in targets}
    devices, attached = (tuple(changed.get(d, d) for d in own) for own in (case.devices, case.attached))
    return replace(case, devices=devices, attached=attached)


def attached_reached(case: Case, pattern: str, name: str) -> list[Device]:
    """Those that bus5.motor.H, bus5.H, motor.H or cim5bl.H means. H alone is the generators', if any has one."""
    if not case.attached or (
        pattern.strip("*") == "" and any(m.spelling(name) for m in by_model(case.devices))
    ):
        return []

    def fits(device: Device) -> bool:
        place, _, own = case.unit_names[device.generator].partition(".")
        kinds = own, device.model.lower(), device.label
        names = place, *kinds, *(f"{place}.{kind}" for kind in kinds)
        return any(fnmatchcase(each, pattern or "*") for each in names)

    return [d for d in case.attached if d.declared and d.declared.spelling(name) and fits(d)]


def check_changes(before: Case, after: Case) -> None:
    if after.devices is before.devices and after.attached is before.attached:
        return
    untouched = {*before.devices, *before.attached}
    changed = (device for device in (*after.devices, *after.attached) if device not in untouched)
    for model, devices in by_model(changed).items():
        checked_values(
            model, tuple(devices), after.frequency, tuple(after.titles[d.generator] for d in devices)
        )


def switch_off(case: Case, overrides: dict[str, Any]) -> Case:
    """A classical machine is a constant voltage behind X'd, with constant torque."""
    classical = overrides.get("classical", False)
    gone = {role for role in (EXCITER, GOVERNOR, STABILISER) if not overrides.get(f"{role}s", not classical)}
    gone |= {STABILISER, LIMITER} if EXCITER in gone else set()
    devices = [
        device
        for device in case.devices
        if device.role not in gone and not (classical and device.role == MACHINE)
    ]
    for unit in np.flatnonzero(~case.is_inverter & classical).tolist():
        m = case.machines[unit]
        machine = classical_machine(unit, *(float(m[name]) for name in ("H", "D", "ra", "xd1")))
        devices.append(
            replace(
                machine, parameters=machine.parameters | {name: float(m[name]) for name in ("Td10", "Tq10")}
            )
        )
    return replace(case, devices=tuple(devices))
