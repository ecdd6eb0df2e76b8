"""A grid as a file describes it: buses by number, and everything per unit on BASE_MVA."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

from cosim.devices.fleet import Device
from cosim.devices.roles import INVERTER, MACHINE, SHUNT
from cosim.errors import InputError
from cosim.grid.network.branches import MAX_BUSES
from cosim.grid.network.powerflow import PQ

MAX_BYTES = 50_000_000
# pu; a branch below the first is given the second. Programs write 1e-8 for none, which ANDES cannot take.
NO_IMPEDANCE, JUMPER = 2e-8, 1e-5j
_SOURCES = (MACHINE, INVERTER, SHUNT)  # a generator's record stands for one of these


class UnknownBusError(InputError):
    """A record names a bus that the file does not define."""

    def __init__(self, number: int) -> None:
        super().__init__(f"there is no bus {number} in the bus data. Add it, or correct the number.")
        self.number = number


@dataclass
class Bus:
    base_kv: float
    voltage: complex  # as stored in the file
    kind: int = PQ
    in_service: bool = True
    load: complex = 0j
    shunt: complex = 0j
    held: float | None = None  # the magnitude that its generators hold
    regulated: tuple[int, float] | None = None  # another bus that they regulate, and their set-point there
    # The parts of `load` that grow with the voltage and with its square, at 1 pu.
    current_load: complex = 0j
    impedance_load: complex = 0j


@dataclass(frozen=True)
class Branch:
    start: int
    end: int
    impedance: complex
    start_shunt: complex = 0j
    end_shunt: complex = 0j
    tap: complex = 1
    closed: bool = True
    label: str = ""  # the file's name for the circuit
    tie: bool = False  # the file's program solves its two buses as one
    transformer: bool | None = None  # None where the file does not say
    rating: float = 0.0  # MVA, or zero


@dataclass
class Unit:
    """A generator in service. `models` are by role."""

    bus: int
    power: complex
    mva: float
    label: str = ""
    source: complex = 0j  # PSS/E's ZSORCE
    models: dict[str, Device] = field(default_factory=dict)
    reactive_range: tuple[float, float] = (-math.inf, math.inf)
    has_fixed_reactive: bool = False  # whether it leaves the voltage to the others at its bus
    step_up: tuple[complex, float] | None = (
        None  # its own transformer's impedance, and tap on the grid's side
    )

    @property
    def is_dynamic(self) -> bool:
        return MACHINE in self.models or INVERTER in self.models

    def attach(self, device: Device) -> None:
        rivals = (d for role, d in self.models.items() if role in _SOURCES and device.role in _SOURCES)
        if (first := next(rivals, None) or self.models.setdefault(device.role, device)) is not device:
            raise InputError(
                f"the generator at bus {self.bus} has both {first.model} and {device.model}. Remove one."
            )
        if device.role == MACHINE and device.parameters.get("H") == 0 and device.model != "GENCLS":
            raise InputError(
                f"{device.model} at bus {self.bus} has H = 0. For an infinite bus use GENCLS with H = 0."
            )


@dataclass
class Draft:
    frequency: float = 60.0
    buses: dict[int, Bus] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    units: list[Unit] = field(default_factory=list)
    loads: dict[tuple[int, str], complex] = field(default_factory=dict)  # those in service, by bus and label
    attached: list[Device] = field(default_factory=list)  # the devices that have a site
    unsupported: Counter[str] = field(default_factory=Counter)
    unsupported_power: dict[str, float] = field(default_factory=dict)  # of the plant that each is about, pu
    notes: list[str] = field(default_factory=list)
    adjustments: list[str] = field(default_factory=list)  # what the file's program would adjust in solving it
    solved: bool = True  # whether the format stores a solution of the power flow
    highest_bus: int = 0

    def leave_out(self, model: str, power: float | None = None) -> None:
        """Counts a device that cannot be simulated, with the active power of what it stands for or controls."""
        self.unsupported[model] += 1
        if power is not None:
            self.unsupported_power[model] = self.unsupported_power.get(model, 0.0) + abs(power)

    def add_bus(self, number: int, bus: Bus) -> None:
        if number in self.buses:
            raise InputError(f"bus {number} is defined twice. Remove one.")
        if not 0 <= number < 10**9:
            raise InputError(f"{number} is not a bus number. Use a whole number of up to nine digits.")
        if len(self.buses) >= MAX_BUSES:
            raise InputError(f"the grid has more than {MAX_BUSES} buses, which is the limit. Reduce it.")
        self.buses[number] = bus
        self.highest_bus = max(self.highest_bus, number)

    def bus(self, number: int) -> Bus:
        if number not in self.buses:
            raise UnknownBusError(number)
        return self.buses[number]

    def add_branch(self, branch: Branch) -> None:
        if self.bus(branch.start) is self.bus(branch.end) or not branch.tap:
            raise InputError(f"branch {branch.start}-{branch.end} needs two buses and a ratio above zero.")
        self.branches.append(branch)
