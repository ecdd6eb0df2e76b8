"""What is read from the devices at each frame: each generator's rotor, and any state or wire by its name."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from cosim.devices.fleet import Device
from cosim.devices.kinds import KINDS
from cosim.devices.roles import ALL_ROLES, INVERTER, MACHINE, SYSTEM_MVA
from cosim.errors import InputError, suggest
from cosim.grid.equipment.case import Case

ROTOR = ("delta", "omega", "efd", "tm")  # what is read of every generator, on 100 MVA
_ON_SYSTEM_BASE = ("i_d", "i_q", "electrical_power", "reactive_power", "mechanical_power")


class Place(NamedTuple):
    """A wire of a unit, or a state or a parameter of one of its devices. It is read times `scale`."""

    unit: int
    role: str
    state: str = ""
    wire: str = ""
    scale: float = 1.0
    parameter: str = ""


def state_place(device: Device | None, name: str, scale: float = 1.0) -> Place | None:
    """None if it has no such state. Whether a plain ANDES model has is for that engine to find."""
    if device and (device.declared is None or name in device.declared.diagram.rates):
        return Place(device.generator, device.role, name, scale=scale)
    return None


def rotor_of(case: Case, unit: int) -> list[Place | None]:
    """The places of its ROTOR. An inverter has at most the first two."""
    if not case.is_inverter[unit]:
        wires = (Place(unit, MACHINE, wire=name) for name in ("field_voltage", "mechanical_power"))
        return [Place(unit, MACHINE, "delta"), Place(unit, MACHINE, "omega"), *wires]
    if case.following[unit]:
        return [None] * len(ROTOR)
    return [
        state_place(case.device(unit, INVERTER), "delta"),
        Place(unit, INVERTER, wire="speed"),
        None,
        None,
    ]


def unit_signals(case: Case, unit: int) -> Iterator[tuple[str, Place]]:
    """Each state and output, on its device's base. Where two states share a name, the later has its role before it."""
    devices = [device for role in ALL_ROLES if (device := case.device(unit, role))]
    outputs = {
        name: Place(
            unit, device.role, wire=wire, scale=SYSTEM_MVA / device.mva if wire in _ON_SYSTEM_BASE else 1.0
        )
        for device in devices
        for name, wire in KINDS[device.role].shown.items()
    }
    taken: set[str] = set()
    for device in devices:
        for name in device.declared.diagram.rates if device.declared else ():
            is_output = name in KINDS[device.role].shown and device.role != MACHINE
            if not is_output:
                is_shared = name in taken | outputs.keys()
                yield f"{device.role}.{name}" if is_shared else name, Place(unit, device.role, name)
            taken.add(name)
    yield from outputs.items()


def _owner(case: Case, place: Place) -> str:
    """Like gen34.exciter, or bus5.cim5bl."""
    device = case.device(place.unit, place.role)
    return (
        f"{device.site_name}.{device.model}"
        if device and device.site
        else f"{case.unit_names[place.unit]}.{place.role}"
    )


def _parameters(case: Case, pattern: str) -> dict[str, Place]:
    """Those that fit, as gen34.H or gen34.exciter.KA. Only the unit may be a pattern, so that gen34.* has none."""
    owner, _, wanted = pattern.lower().rpartition(".")
    found: dict[str, Place] = {}
    for unit, generator in enumerate(case.unit_names):
        devices = [d for role in ALL_ROLES if (d := case.device(unit, role)) and d.declared]
        own = [(d, name) for d in devices for name in d.parameters if name.lower() == wanted]
        for device, name in own:
            place = Place(unit, device.role, parameter=name)
            if fnmatchcase(generator.lower(), owner) or fnmatchcase(_owner(case, place).lower(), owner):
                found[f"{generator}.{f'{device.role}.' * (len(own) > 1)}{name}"] = place
    return found


def recorded(case: Case, patterns: Sequence[str]) -> dict[str, Place]:
    """The signals that fit any pattern, as gen34.vr, gen34.exciter.vr or bus5.motor.speed, and then parameters."""
    if not patterns:
        return {}
    every = {
        f"{generator}.{name}": place
        for unit, generator in enumerate(case.unit_names)
        for name, place in unit_signals(case, unit)
    }
    in_full = {
        name: f"{_owner(case, place)}.{name.rpartition('.')[2]}".lower() for name, place in every.items()
    }
    chosen, parameters = set[str](), dict[str, Place]()
    for index, pattern in enumerate(patterns):
        fits = {
            n
            for n in every
            if fnmatchcase(n.lower(), pattern.lower()) or fnmatchcase(in_full[n], pattern.lower())
        }
        if not fits and (named := _parameters(case, pattern)):
            parameters |= named
        elif not fits:
            own = [name for name in every if name.startswith(f"{pattern.partition('.')[0].lower()}.")]
            raise InputError(
                f"record[{index}]: no device has a signal '{pattern}'. {suggest(pattern, own or every)}"
            )
        chosen |= fits
    return {name: place for name, place in every.items() if name in chosen} | parameters
