"""The case that estimators work on, in which a plain ANDES model has a declared one in its place."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cosim.common.types import Array
from cosim.devices.roles import MACHINE
from cosim.devices.standard import FIELDS
from cosim.errors import listing
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.standard_units import standard_device
from cosim.grid.equipment.start import measured_buses


def declared_case(case: Case) -> Case:
    """Such a machine is reduced to two axes, and such a control is left out."""
    if case.is_declared:
        return case
    reduced = [
        standard_device(MACHINE, unit, {name: float(case.machines[name][unit]) for name in FIELDS[MACHINE]})
        for unit in np.flatnonzero(stood_in(case, MACHINE)).tolist()
    ]
    return replace(case, devices=(*reduced, *(device for device in case.devices if device.declared)))


def without_controls(case: Case) -> Case:
    """Each machine's Efd and Tm are then inputs."""
    kept = (d for d in case.devices if d.role == MACHINE or not case.has_rotor[d.generator])
    return replace(case, devices=tuple(kept))


def stood_in(case: Case, role: str) -> Array:
    """Which generators have a plain ANDES model in this role."""
    units = [device.generator for device in case.devices if device.role == role and not device.declared]
    return np.isin(np.arange(len(case.rating)), units)


def simplifications(case: Case, units: Array) -> list[str]:
    """Notes on where the estimators' model of these units is not the case's."""
    chosen, notes, remote = set(units.tolist()), list[str](), dict[str, None]()
    devices = [device for device in case.devices if device.generator in chosen]
    if plain := dict.fromkeys(device.model for device in devices if not device.declared):
        notes.append(
            f"this estimator works on a two-axis reduction, without {listing(plain)}. "
            "It follows the field voltage and torque of such controls as unknown inputs."
        )
    for device in devices:
        for name, parameter in device.declared.parameters.items() if device.declared else ():
            if (
                parameter.is_bus
                and measured_buses(case, [device], name) != case.generator_bus[device.generator]
            ):
                remote[case.generators[device.generator]] = None
    if remote:
        notes.append(f"controls of {listing(remote, most=5)} read another bus, and are given their own here.")
    return notes
