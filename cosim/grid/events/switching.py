"""Events: typed values that change the grid's condition at an instant."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, ClassVar, Literal, TypeAlias

import numpy as np
from pydantic import Field

from cosim.common.settings import Count, NonNegative, Number, Settings, Whole
from cosim.common.types import Array
from cosim.errors import InputError, at
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.grid.events.courses import PARTS, on_parts
from cosim.grid.events.sequences import with_equivalents
from cosim.grid.network.loads import by_parts

_LARGEST_FACTOR = 100
Factor = Annotated[Number, Field(ge=0, le=_LARGEST_FACTOR)]
Part = Literal["both", "p", "q"]
Sequels: TypeAlias = "list[tuple[float, Event]]"


class Event(Settings):
    """The base class of every event and command, such as `Fault`, `LineTrip` and `LoadShed`."""

    type: str
    """The name of this kind of event in a scenario file."""
    at: NonNegative | None = None
    """Its time, in seconds. In `Simulation.apply`, or from a controller, leave it out to act at once."""

    _switches: ClassVar[bool] = True
    _is_logged: ClassVar[bool] = True
    _is_told: ClassVar[bool] = True  # whether estimators can hear of it

    def _apply(self, case: Case, condition: Condition) -> Condition:
        """The condition after the event. Errors begin with the key at fault."""
        raise NotImplementedError

    def _label(self) -> str:
        raise NotImplementedError

    def _check(self, case: Case, condition: Condition, time: float, end: float) -> list[str]:
        """Refuse it if it makes no sense then, in a run that lasts until `end`. Returns notes."""
        return []

    def _sequels(self, case: Case, time: float, number: int) -> Sequels:
        """The events that this one brings about, and their times. `number` tells it from any other of the run."""
        return []

    def _then(self) -> Sequels:
        """Those that are only worked out once it has happened, since they may go on for ever."""
        return []


class _LineEvent(Event):
    line: str
    """The line or transformer, named by its two buses, such as `"15-16"`."""
    circuit: Count = 1
    """Which of several parallel circuits it is, counting from 1."""

    _closes: ClassVar[bool]

    def _apply(self, case: Case, condition: Condition) -> Condition:
        with at("line"):
            return condition.with_value(
                "closed", case.network.branch_index(self.line, self.circuit), self._closes
            )

    def _label(self) -> str:
        circuit = f" circuit {self.circuit}" if self.circuit > 1 else ""
        return f"line {self.line}{circuit} {'closed' if self._closes else 'opened'}"


class LineTrip(_LineEvent):
    """Open a line or transformer at both ends. `circuit` chooses among parallel ones, and `at` is in seconds.

    >>> trip = cosim.LineTrip(line="7-8", circuit=2, at=1.0)
    """

    type: Literal["line_trip"] = "line_trip"
    _closes: ClassVar[bool] = False


class LineClose(_LineEvent):
    """Close a line or transformer at both ends. It takes the same keys as `LineTrip`.

    >>> closing = cosim.LineClose(line="15-16", at=2.0)
    """

    type: Literal["line_close"] = "line_close"
    _closes: ClassVar[bool] = True


class GeneratorEvent(Event):
    bus: Whole
    """The number of the generator's bus."""
    unit: Count = 1
    """Which of several generators at that bus it is, counting from 1."""

    def _generator(self, case: Case) -> int:
        with at("bus"):
            return case.generator_index(self.bus, self.unit)

    def _name(self) -> str:
        return f"gen{self.bus}" if self.unit == 1 else f"gen{self.bus}_{self.unit}"


class GeneratorTrip(GeneratorEvent):
    """Disconnect the generator at `bus` for the rest of the run. `unit` chooses among several there.

    >>> trip = cosim.GeneratorTrip(bus=3, at=1.0)
    """

    type: Literal["generator_trip"] = "generator_trip"

    def _apply(self, case: Case, condition: Condition) -> Condition:
        return condition.with_value("online", self._generator(case), False)

    def _label(self) -> str:
        return f"{self._name()} tripped"


class LoadStep(Event):
    """Change the load at a bus in one step, at the time `at`.

    >>> step = cosim.LoadStep(bus=5, factor=1.2, at=1.0)
    """

    type: Literal["load_step"] = "load_step"
    bus: Whole
    """The number of the load's bus."""
    factor: Factor
    """What the present load is multiplied by, so 1.2 is 20% more."""
    part: Part = "both"
    """Whether it acts on the active power, the reactive power or both."""

    def _apply(self, case: Case, condition: Condition) -> Condition:
        return scale_load(case, condition, self.bus, self.factor, self.part)

    def _check(self, case: Case, condition: Condition, time: float, end: float) -> list[str]:
        load = self._apply(case, condition).load[case.network.bus_index(self.bus)]
        if (multiple := max(load.real, load.imag)) > _LARGEST_FACTOR * (1 + 1e-9):
            raise InputError(
                f"factor: with the steps before it, this makes {multiple:g} times the case's load, and the limit "
                f"is {_LARGEST_FACTOR}. Each factor multiplies the present load."
            )
        return []

    def _label(self) -> str:
        return f"{part_of(self.part, self.bus)} × {self.factor:g}"


def part_of(part: str, bus: int | None) -> str:
    return f"{part.upper()} of " * (part != "both") + ("every load" if bus is None else f"load at bus {bus}")


def loaded_buses(case: Case, bus: int | None, part: str = "both") -> Array:
    """The index of this bus, or with none, those of all that draw power."""
    load = case.schedule.load
    if bus is None:
        return np.flatnonzero((load != 0) & (load.real >= 0))
    with at("bus"):
        index = case.network.bus_index(bus)
        if not (has := by_parts(load, PARTS[part]) != 0)[index]:
            loaded = sorted(case.buses[has].tolist(), key=lambda other: abs(other - bus))
            kind = {"both": "", "p": "active ", "q": "reactive "}[part]
            raise InputError(
                f"{case.name} has no {kind}load at bus {bus}. The nearest are at {sorted(loaded[:3])}."
            )
    return np.array([index])


def scale_load(case: Case, condition: Condition, bus: int, factor: float, part: str = "both") -> Condition:
    index = loaded_buses(case, bus, part)[0]
    return condition.with_value("load", index, by_parts(condition.load[index], on_parts(factor, PARTS[part])))


# Events are public classes, so what the rest of cosim asks of them is kept in functions.
def after(event: Event, case: Case, condition: Condition) -> Condition:
    """An inverter that follows the grid trips if that goes dark, and a fault sees the grid as it is now."""
    changed = event._apply(case, condition)
    if changed.closed is condition.closed and changed.online is condition.online:
        return changed
    if case.following.any():
        stranded = case.following & ~changed.live_buses(case)[case.generator_bus]
        changed = replace(changed, online=changed.online & ~stranded)
    return with_equivalents(case, changed) if changed.shorts else changed


def label(event: Event) -> str:
    return event._label()


def check(event: Event, case: Case, condition: Condition, time: float, end: float) -> list[str]:
    return event._check(case, condition, time, end)


def sequels_of(event: Event, case: Case, time: float, number: int) -> Sequels:
    return event._sequels(case, time, number)


def next_after(event: Event) -> Sequels:
    return event._then()


def is_switching(event: Event) -> bool:
    return event._switches


def is_logged(event: Event) -> bool:
    return event._is_logged


def can_be_told(event: Event) -> bool:
    return event._is_told
