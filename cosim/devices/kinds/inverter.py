"""The three kinds of model in an inverter, and what each can see of it. All are on the inverter's base.

A plant control gives orders of power to an inverter control, which gives orders of current to the inverter.
A device with none above it keeps its first orders.
"""

from __future__ import annotations

from typing import Any, ClassVar

from cosim.devices.blocks import at_start
from cosim.devices.kinds.connection import POWERS, SHOWN, Connection, Injection, injecting
from cosim.devices.roles import (
    INVERTER,
    INVERTER_CONTROL,
    PLANT_CONTROL,
    SIZE,
    Declaration,
    Drawing,
    Kind,
    wire,
)
from cosim.devices.signals import Signal, Value, signal

# The wires that carry the orders which each role takes, and those which it gives.
TAKEN = {
    INVERTER: ("active_current", "reactive_current"),
    INVERTER_CONTROL: ("active_order", "reactive_order"),
}
GIVEN = {INVERTER_CONTROL: TAKEN[INVERTER], PLANT_CONTROL: TAKEN[INVERTER_CONTROL]}


class Terminal(Connection):
    """An inverter's own model cannot read `active` and `reactive`, which follow from its current."""

    def __init__(self, role: str) -> None:
        super().__init__()
        self._role, self.rest_orders = role, dict[str, Signal]()
        self.active, self.reactive = wire("electrical_power") / SIZE, wire("reactive_power") / SIZE
        self.voltage_change, self.power_change = wire("voltage_change"), wire("power_change") / SIZE

    def orders(self, at_rest: tuple[Value, Value]) -> tuple[Signal, Signal]:
        """The active and the reactive one from above, given what they must be at the start."""
        self.rest_orders = dict(zip(TAKEN[self._role], map(signal, at_rest), strict=True))
        return wire(TAKEN[self._role][0]), wire(TAKEN[self._role][1])

    @property
    def initial_outputs(self) -> tuple[Signal, Signal]:
        """The orders that a control must give at the start."""
        return at_start(wire(GIVEN[self._role][0])), at_start(wire(GIVEN[self._role][1]))


class Inverter(Declaration):
    role = INVERTER
    forms: ClassVar[bool] = False

    def current(self, unit: Terminal) -> Injection:
        raise NotImplementedError

    @staticmethod
    def as_machine(values: dict[str, float]) -> tuple[float, float]:
        """The H and the reactance of the machine that is most like it."""
        return 0.0, 1.0


class InverterControl(Declaration):
    role = INVERTER_CONTROL

    def orders(self, unit: Terminal) -> tuple[Signal, Signal]:
        raise NotImplementedError


class PlantControl(Declaration):
    role = PLANT_CONTROL

    def orders(self, unit: Terminal) -> tuple[Signal, Signal]:
        raise NotImplementedError


def _draw_inverter(declaration: Inverter) -> Drawing:
    """Its states say where they start, as do those of its controls."""
    unit = Terminal(INVERTER)
    drawing = injecting(unit, declaration.current(unit))
    return drawing._replace(rest_wires=unit.rest_orders | drawing.rest_wires)


def _draw_control(declaration: Any) -> Drawing:
    unit = Terminal(declaration.role)
    return Drawing(
        dict(zip(GIVEN[declaration.role], declaration.orders(unit), strict=True)), unit.rest_orders
    )


_SEEN = ("v_real", "v_imag", "voltage_change", "power_change")
KINDS = {
    INVERTER: Kind((*_SEEN, *TAKEN[INVERTER]), POWERS, SHOWN, _draw_inverter),
    PLANT_CONTROL: Kind((*_SEEN, *POWERS), GIVEN[PLANT_CONTROL], {}, _draw_control),
    INVERTER_CONTROL: Kind(
        (*_SEEN, *POWERS, *TAKEN[INVERTER_CONTROL]),
        GIVEN[INVERTER_CONTROL],
        dict(zip(("ipcmd", "iqcmd"), TAKEN[INVERTER], strict=True)),
        _draw_control,
    ),
}
