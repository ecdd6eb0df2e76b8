"""The kinds of model in an inverter and its wind turbine, and what each can see. All are on the inverter's base.

A plant control gives orders of power to an inverter control, which gives orders of current to the inverter.
A turbine's torque control stands between the first two. A wire that no model drives keeps its first value.
"""

from __future__ import annotations

from typing import Any

from cosim.devices.blocks import at_start
from cosim.devices.kinds.connection import POWERS, SHOWN, Connection, Injection, injecting
from cosim.devices.roles import (
    DRIVE_TRAIN,
    INVERTER,
    INVERTER_CONTROL,
    PITCH_CONTROL,
    PLANT_CONTROL,
    SIZE,
    TORQUE_CONTROL,
    WIND_ROTOR,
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
# A turbine's wires, as they start unless a model says otherwise. The two speeds are shares of the first.
TURBINE = {
    "generator_speed": 1.0,
    "turbine_speed": 1.0,
    "speed_reference": 1.0,
    "pitch": 0.0,
    "rotor_change": 0.0,
}
TOLD = ("power_order", "dip")  # what an inverter control tells the turbine: Pord, and 1 while it is frozen


class Terminal(Connection):
    """An inverter's own model cannot read `active` and `reactive`, which follow from its current."""

    def __init__(self, role: str) -> None:
        super().__init__()
        self._role, self.rest_orders, self.told = role, dict[str, Signal](), dict[str, Signal]()
        self.active, self.reactive = wire("electrical_power") / SIZE, wire("reactive_power") / SIZE
        self.voltage_change, self.power_change = wire("voltage_change"), wire("power_change") / SIZE
        self.speed_share, self.has_drive_train = wire("generator_speed"), wire("has_drive_train")

    def orders(self, at_rest: tuple[Value, Value]) -> tuple[Signal, Signal]:
        """The active and the reactive one from above, given what they must be at the start."""
        self.rest_orders = dict(zip(TAKEN[self._role], map(signal, at_rest), strict=True))
        return wire(TAKEN[self._role][0]), wire(TAKEN[self._role][1])

    @property
    def initial_outputs(self) -> tuple[Signal, Signal]:
        """The orders that a control must give at the start."""
        return at_start(wire(GIVEN[self._role][0])), at_start(wire(GIVEN[self._role][1]))


class Turbine(Terminal):
    """`order` is the plant control's, with any change of set-point. The pitch is in degrees."""

    def __init__(self, role: str) -> None:
        super().__init__(role)
        self.order, self.power_order = wire("active_order") + self.power_change, wire("power_order")
        self.dip, self.pitch, self.speed_reference = wire("dip"), wire("pitch"), wire("speed_reference")
        self.initial_speed = at_start(self.speed_reference)
        self.generator_speed = self.initial_speed * self.speed_share
        self.turbine_speed = self.initial_speed * wire("turbine_speed")
        self.mechanical_power = self.initial_active + wire("rotor_change")


class Inverter(Declaration):
    role = INVERTER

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


class TorqueControl(Declaration):
    role = TORQUE_CONTROL

    def references(self, unit: Turbine) -> tuple[Signal, Signal, Signal]:
        """That of power, that of speed, and the speed at which the turbine starts."""
        raise NotImplementedError


class DriveTrain(Declaration):
    role = DRIVE_TRAIN

    def speeds(self, unit: Turbine) -> tuple[Signal, Signal]:
        """The generator's and the turbine's."""
        raise NotImplementedError


class WindRotor(Declaration):
    role = WIND_ROTOR

    def power(self, unit: Turbine) -> tuple[Signal, Signal]:
        """The change of the mechanical power since the start, and the pitch then."""
        raise NotImplementedError


class PitchControl(Declaration):
    role = PITCH_CONTROL

    def pitch(self, unit: Turbine) -> Signal:
        raise NotImplementedError


def _draw_inverter(declaration: Inverter) -> Drawing:
    """Its states say where they start, as do those of its controls."""
    unit = Terminal(INVERTER)
    drawing = injecting(unit, declaration.current(unit))
    return drawing._replace(rest_wires=unit.rest_orders | drawing.rest_wires)


def _draw_control(declaration: Any) -> Drawing:
    unit = Terminal(declaration.role)
    orders = dict(zip(GIVEN[declaration.role], declaration.orders(unit), strict=True))
    return Drawing(orders | unit.told, unit.rest_orders | unit.told)


def _draw_torque(declaration: TorqueControl) -> Drawing:
    """The inverter control adds the change of set-point, which this has followed already."""
    power, speed, first = declaration.references(unit := Turbine(TORQUE_CONTROL))
    return Drawing(
        {"active_order": power - unit.power_change, "speed_reference": speed}, {"speed_reference": first}
    )


def _draw_drive_train(declaration: DriveTrain) -> Drawing:
    generator, turbine = declaration.speeds(unit := Turbine(DRIVE_TRAIN))
    return Drawing(
        {"generator_speed": generator / unit.initial_speed, "turbine_speed": turbine / unit.initial_speed}
    )


def _draw_rotor(declaration: WindRotor) -> Drawing:
    change, first = declaration.power(Turbine(WIND_ROTOR))
    return Drawing({"rotor_change": change}, {"pitch": first})


def _draw_pitch(declaration: PitchControl) -> Drawing:
    return Drawing({"pitch": declaration.pitch(Turbine(PITCH_CONTROL))})


_SEEN = ("v_real", "v_imag", "voltage_change", "power_change")
_OF_TURBINE = (*_SEEN, *POWERS, *TURBINE, *TOLD, "active_order")
KINDS = {
    INVERTER: Kind((*_SEEN, *TAKEN[INVERTER]), POWERS, SHOWN, _draw_inverter),
    DRIVE_TRAIN: Kind(_OF_TURBINE, ("generator_speed", "turbine_speed"), {}, _draw_drive_train),
    PLANT_CONTROL: Kind((*_SEEN, *POWERS), GIVEN[PLANT_CONTROL], {}, _draw_control),
    PITCH_CONTROL: Kind(_OF_TURBINE, ("pitch",), {}, _draw_pitch),
    WIND_ROTOR: Kind(_OF_TURBINE, ("rotor_change",), {}, _draw_rotor),
    TORQUE_CONTROL: Kind(_OF_TURBINE, ("active_order", "speed_reference"), {}, _draw_torque),
    INVERTER_CONTROL: Kind(
        (*_SEEN, *POWERS, *TAKEN[INVERTER_CONTROL], "generator_speed"),
        GIVEN[INVERTER_CONTROL],
        dict(zip(("ipcmd", "iqcmd"), TAKEN[INVERTER], strict=True)),
        _draw_control,
    ),
}
