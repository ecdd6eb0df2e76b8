"""Everything about a grid that events and commands can change."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.devices.roles import LOAD
from cosim.grid.equipment.case import Case
from cosim.grid.events.courses import STEPS_A_CYCLE, VOLTAGE_CHANGE, Course, on_parts
from cosim.grid.network.branches import Network, Shunts, Taps, with_shunts_along, with_taps
from cosim.grid.network.loads import by_parts

_OF_THE_NETWORK = ("closed", "online", "fault", "along", "load", "courses", "taps")


class Short(NamedTuple):
    """A fault that is on: at a bus, or else at `position` from the start of a branch."""

    kind: str
    impedance: complex
    bus: int = -1
    branch: int = -1
    position: float = 0.0
    zero: complex | None = None  # the zero-sequence impedance of the grid there, if it was given


@dataclass(frozen=True, eq=False)
class Condition:
    closed: Array  # by branch
    online: Array  # by generator
    fault: Array  # admittance to ground, by bus
    load: Array  # by bus: the multiple of the initial P as the real part, and that of Q as the imaginary
    stabilising: Array  # Vs, by generator
    voltage_change: Array  # added to the initial Vref, by generator
    power_change: Array  # added to the initial Pref, by generator
    shorts: tuple[Short, ...] = ()  # `fault` and `along` are their positive-sequence equivalents
    along: Shunts = ()
    courses: tuple[Course, ...] = ()  # of loads
    forcing: tuple[Course, ...] = ()  # of set-points
    taps: Taps = ()  # those that have moved

    @classmethod
    def initial(cls, case: Case) -> Condition:
        buses, units = len(case.buses), len(case.rating)
        online, no_fault = np.ones(units, bool), np.zeros(buses, complex)
        return cls(case.network.closed, online, no_fault, np.full(buses, 1 + 1j), *np.zeros((3, units)))

    def with_value(self, field: str, index: int, value: Any) -> Condition:
        values = getattr(self, field).copy()
        values[index] = value
        return replace(self, **{field: values})

    def same_network(self, other: Condition) -> bool:
        """Whether nothing was switched between the two. Unchanged arrays are shared, not copied."""
        return all(getattr(self, field) is getattr(other, field) for field in _OF_THE_NETWORK)

    def equal_network(self, other: Condition) -> bool:
        """Whether their networks are the same, though something may have been switched and switched back."""
        pairs = ((getattr(self, field), getattr(other, field)) for field in _OF_THE_NETWORK)
        return all(a is b or (isinstance(a, np.ndarray) and a.tobytes() == b.tobytes()) for a, b in pairs)

    def same_branches(self, other: Condition) -> bool:
        """Whether their breakers and taps are the same."""
        return self.taps == other.taps and np.array_equal(self.closed, other.closed)

    def live_buses(self, case: Case) -> Array:
        """False in an island with no machine, and no inverter that forms its voltage."""
        islands = case.network.islands(self.closed)
        powered = np.zeros(len(islands), bool)
        powered[islands[case.generator_bus[self.online & ~case.following]]] = True
        return powered[islands]

    def tapped(self, case: Case) -> Network:
        return with_taps(case.network, self.taps) if self.taps else case.network

    def network(self, case: Case) -> Network:
        """With its taps as they are, and any faults along its lines."""
        return with_shunts_along(self.tapped(case), self.along) if self.along else self.tapped(case)

    @property
    def are_loads_steady(self) -> bool:
        return all(course.is_steady for course in self.courses)

    @property
    def longest_step(self) -> float:
        """For an engine, in seconds."""
        omega = max((course.omega for course in (*self.courses, *self.forcing)), default=0.0)
        return 2 * math.pi / omega / STEPS_A_CYCLE if omega else math.inf

    def running(self, case: Case) -> Array:
        """By unit that injects a current: whether it has not been tripped."""
        return np.append(self.online, np.ones(len(case.at_buses), bool)) if case.at_buses else self.online

    def load_multiple(self, time: float) -> Array:
        """As `load`, with the courses."""
        multiple = self.load.copy() if self.courses else self.load
        for course in self.courses:
            multiple[course.where] = by_parts(multiple[course.where], on_parts(course.at(time), course.part))
        return multiple

    def scaled_loads(self, case: Case, time: float) -> Array:
        """By bus: the admittance, at its first voltage, of the load that has no model."""
        return by_parts(case.initial.own_load, self.load_multiple(time))

    def load_admittance(self, case: Case, time: float = 0.0) -> Array:
        """The same, with the generation that is netted against it."""
        return self.scaled_loads(case, time) + case.initial.netted

    def scales(self, case: Case, time: float, drift: Array | float = 1.0) -> Array:
        """By shunt and load that has a model: the multiples of its P and Q, as in `load`."""
        buses, is_load = (
            case.unit_bus[len(self.online) : case.injecting],
            [d.role == LOAD for d in case.at_buses],
        )
        multiples = np.where(is_load, (self.load_multiple(time) * drift)[buses], 1 + 1j)
        return multiples * self.live_buses(case)[buses]

    def sudden_admittance(self, case: Case, time: float) -> Array:
        """Of the same, in a sudden change of the voltage."""
        return case.initial.sudden_admittance * self.scales(case, time).real

    def set_points(self, time: float) -> tuple[Array, Array]:
        """What is added to each unit's Vref, and to its Pref."""
        voltage, power = self.voltage_change + self.stabilising, self.power_change.copy()
        for course in self.forcing:
            (voltage if course.target == VOLTAGE_CHANGE else power)[course.where] += course.at(time)
        return voltage, power


@dataclass(frozen=True)
class Change:
    """The grid entered `condition` at `time`, or if that is `inferred`, at some instant since the last frame."""

    time: float
    condition: Condition
    inferred: bool = False
