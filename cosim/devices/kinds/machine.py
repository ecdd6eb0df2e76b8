"""A synchronous machine and its four controls, and what each can see of its unit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from cosim.devices import blocks, stator
from cosim.devices.blocks import at_start
from cosim.devices.parameters import Bus, Parameter
from cosim.devices.roles import (
    EXCITER,
    GOVERNOR,
    LIMITER,
    MACHINE,
    OMEGA0,
    REFERENCE,
    REFERENCE_GAIN,
    SIZE,
    STABILISER,
    SYSTEM_MVA,
    Declaration,
    Drawing,
    Kind,
    wire,
)
from cosim.devices.sheet import current
from cosim.devices.signals import Signal, Value, atan2, cos, hypot, leaves, signal, sin, where

# The wire that each control drives.
OUTPUT = {
    EXCITER: "field_voltage",
    GOVERNOR: "mechanical_power",
    STABILISER: "stabiliser",
    LIMITER: "limiter",
}
_TERMINAL = ("voltage", "v_d", "v_q", "i_d", "i_q", "speed", "field_current", "electrical_power")
MACHINE_WIRES = (
    *_TERMINAL,
    OUTPUT[EXCITER],
    OUTPUT[GOVERNOR],
)  # what a control needs of its machine to start


class Unit:
    """What a machine or one of its controls can see of its generating unit.

    Each attribute is a signal, in pu on that device's own base.
    """

    mva: Signal
    """The device's base, in MVA."""
    omega0: Signal
    """The nominal angular frequency, in rad/s."""
    voltage: Signal
    """The magnitude of the terminal voltage."""
    v_d: Signal
    """The terminal voltage on the d axis."""
    v_q: Signal
    """The terminal voltage on the q axis."""
    i_d: Signal
    """The stator current on the d axis."""
    i_q: Signal
    """The stator current on the q axis."""
    slip: Signal
    """The deviation of the rotor's speed from nominal, ω - 1."""
    field_current: Signal
    """The field current, as Xad·Ifd."""
    field_voltage: Signal
    """The field voltage, Efd."""
    electrical_power: Signal
    """The active power at the terminals."""
    mechanical_power: Signal
    """The mechanical power, Tm."""
    initial_field_voltage: Signal
    """The field voltage at the start."""
    initial_power: Signal
    """The mechanical power at the start."""
    stabiliser: Signal
    """The stabilising signal, Vs."""
    voltage_reference: Signal
    """The exciter's set-point: the one that holds the steady state, plus any command and any limiter's signal."""
    voltage_error: Signal
    """`voltage_reference + stabiliser - voltage`, which is the usual input of an exciter."""
    power_reference: Signal
    """The governor's set-point: the one that holds the steady state, moved so as to deliver any commanded power."""
    power_change: Signal
    """The change of power that has been commanded."""

    def __init__(self) -> None:
        self.mva = SIZE * SYSTEM_MVA
        self.omega0 = OMEGA0
        self.voltage, self.v_d, self.v_q = wire("voltage"), wire("v_d"), wire("v_q")
        self.i_d, self.i_q = wire("i_d") / SIZE, wire("i_q") / SIZE
        self.slip = wire("speed") - 1
        self.field_current = wire("field_current")
        self.field_voltage = wire("field_voltage")
        self.electrical_power = wire("electrical_power") / SIZE
        self.mechanical_power = wire("mechanical_power") / SIZE
        self.initial_field_voltage = at_start(self.field_voltage)
        self.initial_power = at_start(self.mechanical_power)
        self.stabiliser = wire("stabiliser")
        self.voltage_reference = REFERENCE + wire("voltage_change") + wire("limiter")
        self.voltage_error = self.voltage_reference + self.stabiliser - self.voltage
        self.power_reference = REFERENCE + REFERENCE_GAIN * wire("power_change")
        self.power_change = wire("power_change") / SIZE

    def bus_voltage(self, bus: Bus) -> tuple[Signal, Signal]:
        """Return the real and imaginary parts of the voltage at the bus that a `Bus` parameter names."""
        return wire(f"{bus.name}.real"), wire(f"{bus.name}.imag")


class Windings(NamedTuple):
    """A machine as its stator sees it: a voltage behind two constant reactances, in pu on the machine's base."""

    e_d: Value
    """The internal voltage on the d axis."""
    e_q: Value
    """The internal voltage on the q axis."""
    x_d: Value
    """The reactance on the d axis."""
    x_q: Value
    """The reactance on the q axis."""
    field_current: Value
    """The field current, as Xad·Ifd."""


class Machine(Declaration):
    """The base class of a synchronous machine. cosim adds the swing equation and the stator to its `windings`.

    It must declare the parameters `H`, `D`, `ra` and `xd1`, and also `xq` unless it overrides `rest_reactance`.
    """

    role = MACHINE
    H: Parameter
    """The inertia constant, in seconds."""
    D: Parameter
    """The damping, in pu of power for each pu of speed."""
    ra: Parameter
    """The stator's resistance, in pu."""

    def windings(self, unit: Unit) -> Windings:
        """Declare the states of the rotor's windings, and return the voltage and the reactances that they give."""
        raise NotImplementedError("a Machine needs a method windings(self, unit).")

    def rest_reactance(self, voltage_behind: Callable[[Value], Signal]) -> Value:
        """Return the reactance X for which the q axis lies along V + (Ra + jX)·I in the steady state.

        It is Xq by default. A machine that saturates can use `voltage_behind(X)`, the magnitude of that voltage.
        """
        return self.xq  # type: ignore[attr-defined]


class Exciter(Declaration):
    """The base class of an excitation system.

    >>> from cosim.devices import Exciter, Parameter, Signal, Unit, lag
    >>> class Static(Exciter):
    ...     KA = Parameter("regulator gain", 50)
    ...     def field_voltage(self, unit: Unit) -> Signal:
    ...         return lag("efd", self.KA * unit.voltage_error, 0.05, non_windup=(-5, 5))
    """

    role = EXCITER

    def field_voltage(self, unit: Unit) -> Signal:
        """Declare the exciter's blocks, and return the field voltage Efd, in pu."""
        raise NotImplementedError("an Exciter needs a method field_voltage(self, unit).")


class Governor(Declaration):
    """The base class of a turbine and its governor.

    >>> from cosim.devices import Governor, Parameter, Signal, Unit, lag
    >>> class Droop(Governor):
    ...     R = Parameter("droop", 0.05)
    ...     def mechanical_power(self, unit: Unit) -> Signal:
    ...         return lag("turbine", unit.power_reference - unit.slip / self.R, 0.5)
    """

    role = GOVERNOR

    def mechanical_power(self, unit: Unit) -> Signal:
        """Declare the governor's blocks, and return the mechanical power Tm, in pu on its own base."""
        raise NotImplementedError("a Governor needs a method mechanical_power(self, unit).")


class Stabiliser(Declaration):
    """The base class of a power system stabiliser.

    >>> from cosim.devices import Parameter, Signal, Stabiliser, Unit, washout
    >>> class OnSpeed(Stabiliser):
    ...     KS = Parameter("gain", 10)
    ...     def signal(self, unit: Unit) -> Signal:
    ...         return washout("washout", self.KS * unit.slip, 5, 5)
    """

    role = STABILISER

    def signal(self, unit: Unit) -> Signal:
        """Declare the stabiliser's blocks, and return Vs, in pu. It must be zero in the steady state."""
        raise NotImplementedError("a Stabiliser needs a method signal(self, unit).")


class Limiter(Declaration):
    """The base class of an excitation limiter.

    >>> from cosim.devices import Limiter, Parameter, Signal, Unit, lag, minimum
    >>> class OnField(Limiter):
    ...     IMAX = Parameter("largest field current", 3)
    ...     def signal(self, unit: Unit) -> Signal:
    ...         return lag("cut", minimum(self.IMAX - unit.field_current, 0), 10)
    """

    role = LIMITER

    def signal(self, unit: Unit) -> Signal:
        """Return what is added to the exciter's set-point, in pu. It must be zero in the steady state."""
        raise NotImplementedError("a Limiter needs a method signal(self, unit).")


def _machine_at_rest(machine: Machine) -> dict[str, Signal]:
    voltage = wire("voltage")
    active, reactive = (wire(name) / voltage for name in ("electrical_power", "reactive_power"))

    def behind(reactance: Value) -> tuple[Signal, Signal]:
        """V + (Ra + jX)·I, with V on the real axis."""
        r, x = machine.ra / SIZE, reactance / SIZE
        return voltage + r * active + x * reactive, x * active - r * reactive

    reactance = machine.rest_reactance(lambda x: hypot(*behind(x)))
    lead = atan2(*behind(reactance)[::-1])
    return {
        "delta": wire("angle") + lead,
        "v_d": voltage * sin(lead),
        "v_q": voltage * cos(lead),
        "i_d": active * sin(lead) + reactive * cos(lead),
        "i_q": active * cos(lead) - reactive * sin(lead),
        "rest_reactance": reactance / SIZE,
        "field_voltage": current().unknown(),
        "mechanical_power": current().unknown(),
    }


def _machine_outputs(machine: Machine, unit: Unit, rest_angle: Signal) -> dict[str, Signal]:
    """The swing equation and the stator, around the machine's own windings."""
    delta, omega = blocks.state("delta", start=rest_angle), blocks.state("omega", start=1)
    e_d, e_q, x_d, x_q, field_current = map(signal, machine.windings(unit))
    torque = e_d * unit.i_d + e_q * unit.i_q + (x_q - x_d) * unit.i_d * unit.i_q
    blocks.derivative(delta, OMEGA0 * (omega - 1))
    driving = unit.mechanical_power - machine.D * (omega - 1)
    lost = where(getattr(machine, "BYSPEED", 0), driving * (1 - 1 / omega), 0)
    blocks.derivative(
        omega, (unit.mechanical_power - torque - machine.D * (omega - 1) - lost) / (2 * machine.H)
    )
    v_d, v_q = stator.terminal_voltage(machine.ra, x_d, x_q, e_d, e_q, unit.i_d, unit.i_q)
    source = {"delta": delta, "speed": omega, "e_d": e_d, "e_q": e_q}
    impedances = {"ra": machine.ra / SIZE, "x_d": x_d / SIZE, "x_q": x_q / SIZE}
    if leaves(impedances.values(), "state", "input") or {wire("i_d"), wire("i_q")} & set(
        leaves([e_d, e_q], "input")
    ):
        raise TypeError("in Windings, the reactances must be constant, and the voltages free of the current.")
    terminal = {"v_d": v_d, "v_q": v_q, "voltage": hypot(v_d, v_q), "field_current": field_current}
    powers = {"electrical_power": v_d * wire("i_d") + v_q * wire("i_q"), "torque": torque * SIZE}
    return source | impedances | terminal | powers


def _draw_machine(machine: Machine) -> Drawing:
    wires = _machine_at_rest(machine)
    outputs = _machine_outputs(machine, Unit(), wires["delta"])
    return Drawing(outputs, wires, [outputs[name] - wires[name] for name in ("v_d", "v_q")])


def _control(role: str, method: str, shown: str, *further: str) -> Kind:
    """It sees the machine's terminal, and `further` wires."""

    def draw(declaration: Any) -> Drawing:
        if (returned := getattr(declaration, method)(Unit())) is None:
            raise TypeError(f"{method} must return its signal.")
        output = signal(returned) * (SIZE if role == GOVERNOR else 1.0)
        return Drawing({OUTPUT[role]: output}, {}, [output - wire(OUTPUT[role])])

    return Kind((*_TERMINAL, *further), (OUTPUT[role],), {shown: OUTPUT[role]}, draw)


_SHOWN = {"id": "i_d", "iq": "i_q", "vd": "v_d", "vq": "v_q", "vt": "voltage", "pe": "electrical_power"}
_SHOWN |= {"ifd": "field_current", "efd": "field_voltage", "tm": "mechanical_power"}
KINDS = {
    MACHINE: Kind(("i_d", "i_q", "field_voltage", "mechanical_power"), ("v_d", "v_q"), _SHOWN, _draw_machine),
    GOVERNOR: _control(GOVERNOR, "mechanical_power", "tm", "power_change"),
    STABILISER: _control(STABILISER, "signal", "vs", "mechanical_power"),
    LIMITER: _control(LIMITER, "signal", "voel"),
    EXCITER: _control(
        EXCITER, "field_voltage", "efd", "mechanical_power", "stabiliser", "limiter", "voltage_change"
    ),
}
