"""What every reader does with a unit's models."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from cosim.devices.fleet import Device
from cosim.devices.kinds.inverter import TAKEN
from cosim.devices.roles import (
    EXCITER,
    GENERATOR_ROLES,
    GOVERNOR,
    INFINITE_INERTIA,
    INVERTER,
    INVERTER_CONTROL,
    INVERTER_ROLES,
    LIMITER,
    MACHINE,
    ROLES,
    STABILISER,
    wire,
)
from cosim.devices.signals import leaves
from cosim.grid.equipment.standard_units import is_standard


def _has_field(machine: Device) -> bool:
    """A machine whose internal voltage is the field voltage itself has no winding for an exciter to drive."""
    if machine.declared is None:
        return True
    outputs = machine.declared.diagram.outputs
    return wire("field_voltage") not in set(leaves([outputs["e_d"], outputs["e_q"]], "input"))


def on_unit(device: Device, position: int, rating: float) -> Device:
    """Overrides give the standard governor's values on the unit's rating."""
    device = replace(device, generator=position)
    if device.role != GOVERNOR or device.declared is None or not is_standard(device):
        return device
    parameters = device.declared.parameters
    values = {
        name: parameters[name].rebased(value, device.mva, rating) for name, value in device.parameters.items()
    }
    return replace(device, parameters=values, mva=rating)


def idle_roles(by_role: dict[str, Device]) -> dict[str, str]:
    """The roles that have nothing to act on, and why."""
    if inverter := by_role.get(INVERTER):
        idle = dict.fromkeys(ROLES, "it is an inverter")
        if TAKEN[INVERTER][0] not in inverter.declared.diagram.rest_wires:  # type: ignore[union-attr]
            return idle | dict.fromkeys(INVERTER_ROLES[1:], f"{inverter.model} has its own controls")
        uncontrolled = () if INVERTER_CONTROL in by_role else INVERTER_ROLES[2:]
        return idle | dict.fromkeys(uncontrolled, "the inverter has no electrical control")
    machine, idle = by_role[MACHINE], dict.fromkeys(INVERTER_ROLES, "it is a machine")
    if machine.parameters.get("H", 0) >= INFINITE_INERTIA:
        return idle | dict.fromkeys(ROLES[1:], "it is an infinite bus (H = 0)")
    if not _has_field(machine):
        return idle | dict.fromkeys((EXCITER, STABILISER, LIMITER), f"{machine.model} has no field winding")
    if EXCITER not in by_role:
        return idle | dict.fromkeys((STABILISER, LIMITER), "the generator has no exciter")
    return idle | ({} if by_role[EXCITER].declared else {LIMITER: "its exciter is a plain ANDES model"})


def unit_devices(
    devices: Iterable[Device], position: int, rating: float, title: str, notes: list[str]
) -> list[Device]:
    """The devices that can act, put on the unit at `position`. `rating` is in MVA."""
    by_role = {device.role: device for device in devices}
    idle = idle_roles(by_role)
    notes += [
        f"{by_role[role].model} of {title} is not used: {cause}."
        for role, cause in idle.items()
        if role in by_role
    ]
    used = (by_role[role] for role in GENERATOR_ROLES if role in by_role and role not in idle)
    return [on_unit(device, position, rating) for device in used]
