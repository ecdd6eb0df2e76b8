"""Commands: events that an operator or a controller issues. Each holds until the next of its kind."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from cosim.common.settings import Number, Whole
from cosim.devices.roles import EXCITER, GOVERNOR
from cosim.errors import InputError, at
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.grid.events.switching import Event, GeneratorEvent, scale_load

STABILISING_RANGE, VOLTAGE_RANGE = 0.1, 0.2  # pu, either way; power is limited to the unit's rating


def _refusal(case: Case, unit: int, role: str) -> str | None:
    """Why the unit cannot follow a set-point. The ANDES engine judges its own plain models."""
    if case.is_inverter[unit]:
        obeys = (unit, role) not in case.initial.deaf
        return None if obeys else "is an inverter that reads no such set-point in its present mode"
    if (device := case.device(unit, role)) is None:
        return f"has no {role} to command"
    if (unit, role) in case.initial.deaf:
        return f"cannot follow a set-point: its {device.model} has no droop, or reads no reference"
    return None


def obeys(case: Case, unit: int, role: str) -> bool:
    return not _refusal(case, unit, role)


def controlled(case: Case, role: str) -> list[int]:
    """The generators whose exciter, or governor, takes commands."""
    return [unit for unit in np.flatnonzero(~case.is_inverter).tolist() if obeys(case, unit, role)]


def commanded_unit(case: Case, bus: int, number: int, role: str) -> int:
    """Its index. An inverter takes the set-point of its voltage as an exciter does, and of its power as a governor."""
    with at("bus"):
        if refusal := _refusal(case, unit := case.generator_index(bus, number), role):
            raise InputError(f"{case.generators[unit]} {refusal}.")
    return unit


class _SetPoint(GeneratorEvent):
    value: Number
    """The size of the command, in pu. It holds until the next command of its kind to that generator."""

    _switches: ClassVar[bool] = False
    _field: ClassVar[str]
    _role: ClassVar[str] = EXCITER

    def _range(self, case: Case, unit: int) -> float:
        raise NotImplementedError

    def _apply(self, case: Case, condition: Condition) -> Condition:
        unit = commanded_unit(case, self.bus, self.unit, self._role)
        most = self._range(case, unit)
        return condition.with_value(self._field, unit, min(max(self.value, -most), most))

    def _label(self) -> str:
        return f"{self._name()} {self.type.replace('_', ' ')} {self.value:+g} pu"


class StabilisingSignal(_SetPoint):
    """Add a stabilising signal Vs to the voltage regulator of the generator at `bus`.

    `value` is in pu, and is limited to ±0.1. It holds until the next such command.

    >>> command = cosim.StabilisingSignal(bus=2, value=-0.02)
    """

    type: Literal["stabilising_signal"] = "stabilising_signal"
    _field: ClassVar[str] = "stabilising"

    def _range(self, case: Case, unit: int) -> float:
        return STABILISING_RANGE


class VoltageSetpoint(_SetPoint):
    """Move the voltage set-point of the generator at `bus`.

    `value` is the change from the initial set-point, in pu, and is limited to ±0.2.

    >>> command = cosim.VoltageSetpoint(bus=2, value=0.01)
    """

    type: Literal["voltage_setpoint"] = "voltage_setpoint"
    _field: ClassVar[str] = "voltage_change"

    def _range(self, case: Case, unit: int) -> float:
        return VOLTAGE_RANGE


class PowerSetpoint(_SetPoint):
    """Move the power set-point of the generator at `bus`.

    `value` is the change from its initial power at nominal speed, in pu on 100 MVA. It is limited to the
    generator's rating.

    >>> command = cosim.PowerSetpoint(bus=2, value=0.1)
    """

    type: Literal["power_setpoint"] = "power_setpoint"
    _field: ClassVar[str] = "power_change"
    _role: ClassVar[str] = GOVERNOR

    def _range(self, case: Case, unit: int) -> float:
        return float(case.rating[unit])


class LoadShed(Event):
    """Disconnect part of the load at one bus, or at all of them.

    >>> shedding = cosim.LoadShed(bus=5, fraction=0.1)
    """

    type: Literal["load_shed"] = "load_shed"
    fraction: Annotated[Number, Field(ge=0, le=1)]
    """The share of the present load to disconnect, from 0 to 1."""
    bus: Whole | None = None
    """The number of the bus. Leave it out to shed at every bus."""

    def _apply(self, case: Case, condition: Condition) -> Condition:
        if self.bus is None:
            return replace(
                condition, load=condition.load * (1 - self.fraction * (case.schedule.load.real > 0))
            )
        return scale_load(case, condition, self.bus, 1 - self.fraction)

    def _label(self) -> str:
        return f"{self.fraction:.0%} of the load shed" + ("" if self.bus is None else f" at bus {self.bus}")
