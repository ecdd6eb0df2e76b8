"""What a power system is made of: its network, its schedule and its devices."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cosim.common.types import Array, Integers
from cosim.devices.fleet import Device
from cosim.devices.library import library
from cosim.devices.roles import BUS_ROLES, INFINITE_INERTIA, INVERTER
from cosim.errors import InputError, listing, suggest
from cosim.grid.equipment import standard_units
from cosim.grid.network import powerflow
from cosim.grid.network.branches import Network
from cosim.grid.network.loads import Loads, are_impedances

# The runs of a dataset are often one set of devices at many operating points.
_records = lru_cache(maxsize=4)(standard_units.records)

T = TypeVar("T")
Grid = TypeVar("Grid", bound="Equipment")


class Outage(NamedTuple):
    """A branch, or a generator with the indices of its plant's bus and of its terminals."""

    name: str
    plant_bus: int = -1
    bus: int = -1


def kept(case: Equipment, key: Hashable, work: Callable[[], T]) -> T:
    """What `work` gives, which must follow from the case's units alone. Cases that are `alike` share it."""
    if key not in case._of_units:
        case._of_units[key] = work()
    return case._of_units[key]


def alike(case: Grid, **changes: Any) -> Grid:
    """With another schedule, or other branches and shunts. It has the same buses and units."""
    other = replace(case, **changes)
    vars(other)["_of_units"] = case._of_units
    return other


def _unit_property(method: Callable[[Any], T]) -> cached_property[T]:
    return cached_property(wraps(method)(lambda case: kept(case, method.__name__, lambda: method(case))))


@dataclass(frozen=True, eq=False)
class Equipment:
    """Its units are the generators, and after them the devices that are `attached` to a bus or a transformer."""

    network: Network
    schedule: powerflow.Schedule
    frequency: float
    generator_bus: Array  # bus index
    share: Array  # of the bus's generation: active in the real part, reactive in the imaginary
    rating: Array  # each unit's size, pu
    devices: tuple[Device, ...]  # a machine or an inverter for each unit, and its controls
    notes: tuple[str, ...] = ()
    description: Any = None  # of a case that was read from the description of one unit
    reactive_range: Array | None = None  # (unit, 2), pu
    reactive_limits: bool = False  # whether the power flow keeps to them
    loads: Loads = Loads()
    offset: Array | None = None  # what each unit gives beyond its share
    high_side: Array | None = None  # `plant_bus`, if a unit has a step-up transformer of its own
    attached: tuple[Device, ...] = ()  # shunts and loads, and then tap changers
    outages: tuple[Outage, ...] = ()  # such a generator is no longer among its units
    unit_numbers: tuple[int, ...] = ()  # each generator's at its bus, once one is out

    @cached_property
    def _of_units(self) -> dict[Hashable, Any]:
        return {}

    @property
    def name(self) -> str:
        return self.network.name

    @property
    def buses(self) -> Integers:
        """The bus numbers."""
        return self.network.buses

    @property
    def plant_bus(self) -> Array:
        """The index of the bus that each unit is named for, and at which the power flow schedules its output.

        It is `generator_bus`, where the terminals are, unless the unit's own step-up transformer lies between.
        """
        return self.generator_bus if self.high_side is None else self.high_side

    @_unit_property
    def generators(self) -> tuple[str, ...]:
        """gen30, and gen30_2 for a second unit at the bus."""
        seen: dict[int, int] = {}
        names = []
        for unit, bus in enumerate(self.buses[self.plant_bus].tolist()):
            seen[bus] = self.unit_numbers[unit] if self.unit_numbers else seen.get(bus, 0) + 1
            names.append(f"gen{bus}" if seen[bus] == 1 else f"gen{bus}_{seen[bus]}")
        return tuple(names)

    @_unit_property
    def unit_names(self) -> tuple[str, ...]:
        """The generators', and then those like bus5.motor, bus5.motor_2 and line12-11.oltc."""
        seen, names = Counter[str](), []
        for device in self.attached:
            seen[name := f"{device.site_name}.{device.label}"] += 1
            names.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
        return *self.generators, *names

    @_unit_property
    def titles(self) -> list[str]:
        """By unit, for messages: gen30 (bus 30)."""
        buses = self.buses[self.plant_bus].tolist()
        own = [f"{name} (bus {bus})" for name, bus in zip(self.generators, buses, strict=True)]
        return [*own, *self.unit_names[len(own) :]]

    @_unit_property
    def unit_bus(self) -> Array:
        """By unit: the index of the bus that it injects at, or that a tap changer regulates."""
        sites = (self.network.bus_index(device.site.bus) for device in self.attached if device.site)
        return np.append(self.generator_bus, np.fromiter(sites, int))

    @_unit_property
    def at_buses(self) -> tuple[Device, ...]:
        """The shunts and the loads that have a model."""
        return tuple(device for device in self.attached if device.role in BUS_ROLES)

    @property
    def injecting(self) -> int:
        """How many units inject a current."""
        return len(self.rating) + len(self.at_buses)

    @cached_property
    def machines(self) -> Array:
        """A record a unit, as the standard unit on 100 MVA. Where the unit `departs` from that, it is a reduction."""
        return _records(self.devices, tuple(self.rating.tolist()), self.frequency).copy()

    @property
    def infinite(self) -> Array:
        """Which generators stand for an infinite bus."""
        return self.machines["H"] >= INFINITE_INERTIA

    @_unit_property
    def is_inverter(self) -> Array:
        marked = np.zeros(len(self.rating), bool)
        marked[[device.generator for device in self.devices if device.role == INVERTER]] = True
        return marked

    @_unit_property
    def following(self) -> Array:
        """Which are inverters that need a voltage to follow. They have no angle of their own."""
        return self.is_inverter & (self.machines["H"] == 0)

    @property
    def has_rotor(self) -> Array:
        """Which are machines, whose states can be estimated."""
        return ~(self.infinite | self.is_inverter)

    @_unit_property
    def is_linear(self) -> bool:
        """Whether the network, with all that is on it, is linear in the machines' sources."""
        return are_impedances(self.loads) and not (self.is_inverter.any() or self.at_buses)

    @_unit_property
    def departures(self) -> tuple[Device, ...]:
        """The devices that the standard records do not hold."""
        return tuple(device for device in self.devices if not standard_units.is_standard(device))

    def departs(self, role: str) -> Array:
        """Which generators have such a device in this role."""
        return np.isin(np.arange(len(self.rating)), [d.generator for d in self.departures if d.role == role])

    @_unit_property
    def _by_place(self) -> dict[tuple[int, str], Device]:
        return {(device.generator, device.role): device for device in (*self.devices, *self.attached)}

    def device(self, generator: int, role: str) -> Device | None:
        return self._by_place.get((generator, role))

    @property
    def is_declared(self) -> bool:
        """Whether it is free of plain ANDES models, which only that engine can run."""
        return all(device.declared for device in self.devices)

    def require_declared(self, user: str, advice: str = "") -> None:
        if counts := Counter(device.model for device in self.devices if not device.declared):
            named = listing(f"{count} {model}" for model, count in counts.items())
            close = suggest(next(iter(counts)), library())
            misprint = f"{close} If not, load" if close.endswith("?") else "Load"
            raise InputError(
                f"{user} takes only the library's models and your own declared ones, and {self.name} has {named}. "
                f"{misprint} yours with --models FILE, or models=[FILE]. {advice}".strip()
            )

    def require_dynamics(self) -> None:
        if self.is_inverter.any():
            islands = self.network.islands()[self.generator_bus]
            if (adrift := ~np.isin(islands, islands[~self.following])).any():
                raise InputError(
                    f"{self.name}: {listing(np.array(self.generators)[adrift], most=5)} can only follow a voltage, and "
                    "nothing forms one. Add a machine, or an inverter such as GFMDROOP."
                )
        if not len(self.rating):
            raise InputError(
                f"{self.name} has no dynamic model of a machine, so it serves for placement but cannot be "
                'simulated. Use a PSS/E .raw file with dynamics = "FILE.dyr", an ANDES file, or case tables.'
            )

    def generator_index(self, bus: int, unit: int = 1) -> int:
        if (name := f"gen{bus}" + f"_{unit}" * (unit > 1)) in (outage.name for outage in self.outages):
            raise InputError(f"{name} is out of service: it is among the outages.")
        if self.unit_numbers and name in self.generators:
            return self.generators.index(name)
        here = np.flatnonzero(self.buses[self.plant_bus] == bus)
        here = here if here.size else np.flatnonzero(self.buses[self.generator_bus] == bus)
        if not here.size:
            buses = listing(np.unique(self.buses[self.plant_bus]))
            raise InputError(f"{self.name} has no generator at bus {bus}. They are at {buses}.")
        if unit > here.size:
            raise InputError(f"bus {bus} has no unit {unit}: it has {here.size}.")
        return int(here[unit - 1])

    def unit_called(self, name: str | int) -> int:
        """The index of gen30, which may also be given by its bus."""
        key = str(name).strip().lower()
        real = [own for own, is_machine in zip(self.generators, self.has_rotor, strict=True) if is_machine]
        if (key := key if key.startswith("gen") else f"gen{key}") not in real:
            raise InputError(f"{self.name} has no generator '{name}'. {suggest(key, real)}")
        return self.generators.index(key)
