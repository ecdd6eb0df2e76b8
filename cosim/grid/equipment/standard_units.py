"""Each unit of a case as the standard unit, whose records give the scale of things."""

from __future__ import annotations

from collections.abc import Sequence

from cosim.common.types import Array
from cosim.devices.blocks import SHORTEST_LAG
from cosim.devices.fleet import Device
from cosim.devices.library import library
from cosim.devices.roles import INFINITE_INERTIA, INVERTER, MACHINE, SYSTEM_MVA
from cosim.devices.standard import FIELDS, LAGS, MODELS, blank_machines


def is_standard(device: Device) -> bool:
    """Whether the record holds this device exactly."""
    if device.declared is None or device.declared is not library().get(MODELS.get(device.role, "")):
        return False
    return all(device.parameters[name] >= SHORTEST_LAG for name in LAGS.get(device.role, ()))


def standard_device(
    role: str, generator: int, parameters: dict[str, float], mva: float = SYSTEM_MVA
) -> Device:
    return Device(MODELS[role], role, generator, parameters, mva, library()[MODELS[role]])


def classical_machine(generator: int, inertia: float, damping: float, ra: float, reactance: float) -> Device:
    """A two-axis machine with one reactance throughout, on 100 MVA."""
    values = {"H": inertia, "D": damping, "ra": ra, "Td10": 1.0, "Tq10": 1.0}
    return standard_device(MACHINE, generator, values | dict.fromkeys(("xd", "xq", "xd1", "xq1"), reactance))


def infinite_bus(generator: int, ra: float, reactance: float) -> Device:
    return classical_machine(generator, INFINITE_INERTIA, 0.0, ra, reactance)


def _two_axis(given: dict[str, float]) -> dict[str, float]:
    """Drop the dampers and saturation. What a model lacks takes it towards the classical machine."""
    values = {"D": 0.0, "ra": 0.0, "xd": given["xd1"], "xq": given["xd1"], "Td10": 1.0, "Tq10": 1.0} | given
    values.setdefault("xq1", values["xq"])
    if "H" not in values:
        values["H"] = values["M"] / 2
    if "Tq20" in values and values["xq1"] == values["xq"]:  # salient poles: only the damper moves the q axis
        values["Tq10"] = values["Tq20"]
    return values


def records(devices: Sequence[Device], rating: Sequence[float], frequency: float) -> Array:
    """Any machine is reduced to two axes, and an inverter to a classical one. Only standard controls are kept."""
    machines = blank_machines(len(rating), frequency)
    machines["rating"] = rating
    for role, names in FIELDS.items():
        chosen = [d for d in devices if d.role == role and (role == MACHINE or is_standard(d))]
        tables = [_two_axis(d.parameters) if role == MACHINE else d.parameters for d in chosen]
        units, parameters = [d.generator for d in chosen], library()[MODELS[role]].parameters
        for name in names:
            rebased = parameters[name].rebased
            machines[name][units] = [
                rebased(t[name], d.mva, SYSTEM_MVA) for t, d in zip(tables, chosen, strict=True)
            ]
        if role != MACHINE:
            machines[role][units] = 1
    for device in (device for device in devices if device.role == INVERTER):
        inertia, reactance = device.declared.declaration.as_machine(device.parameters)  # type: ignore[union-attr]
        machines["H"][device.generator] = inertia * device.mva / SYSTEM_MVA
        for name in ("xd", "xq", "xd1", "xq1"):
            machines[name][device.generator] = reactance * SYSTEM_MVA / device.mva
    return machines
