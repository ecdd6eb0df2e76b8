"""What inverters, shunts and loads have in common: each turns the voltage of its bus into a current."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

from cosim.devices.blocks import at_start, derivative, state
from cosim.devices.parameters import Bus
from cosim.devices.roles import OMEGA0, SIZE, SYSTEM_MVA, Drawing, wire
from cosim.devices.signals import Signal, Value, cos, hypot, maximum, minimum, signal, sin

POWERS = ("electrical_power", "reactive_power")
SHOWN = {"vt": "voltage", "pe": "electrical_power", "qe": "reactive_power"}
FREQUENCY_STATES = ("lagged_real", "lagged_imag")  # those by which a device senses it
_FREQUENCY_LAG = 0.04  # s
_MOST_DEVIATION = 0.1  # pu; a jump of the angle is no frequency
_LEAST_VOLTAGE = 0.01  # pu, as a divisor


class Injection(NamedTuple):
    """The current that a device injects into the grid, in pu on its own base and in the grid's reference frame."""

    real: Signal
    """The real part of the current."""
    imaginary: Signal
    """The imaginary part of the current."""
    speed: Signal | None = None
    """For a grid-forming inverter only: the speed at which its voltage turns, in pu."""


class Connection:
    """What a shunt or a load can see of its bus. Each is a signal, in pu on the device's own base."""

    mva: Signal
    """The device's base, in MVA."""
    omega0: Signal
    """The nominal angular frequency, in rad/s."""
    real: Signal
    """The real part of the voltage, in the grid's reference frame."""
    imaginary: Signal
    """The imaginary part of the voltage."""
    voltage: Signal
    """The magnitude of the voltage."""
    initial_voltage: Signal
    """That magnitude at the start."""
    initial_angle: Signal
    """The angle of the voltage at the start, in rad."""
    initial_active: Signal
    """The active power that the device is to inject at the start. It is negative for a load."""
    initial_reactive: Signal
    """The reactive power that it is to inject at the start."""

    def __init__(self) -> None:
        self.mva, self.omega0 = SIZE * SYSTEM_MVA, OMEGA0
        self.real, self.imaginary = wire("v_real"), wire("v_imag")
        self.voltage = hypot(self.real, self.imaginary)
        self.initial_voltage, self.initial_angle = at_start(wire("voltage")), at_start(wire("angle"))
        self.initial_active, self.initial_reactive = (at_start(wire(name) / SIZE) for name in POWERS)

    def bus_voltage(self, bus: Bus) -> tuple[Signal, Signal]:
        """Return the real and imaginary parts of the voltage at the bus that a `Bus` parameter names."""
        return wire(f"{bus.name}.real"), wire(f"{bus.name}.imag")

    @cached_property
    def frequency(self) -> Signal:
        """The deviation of the bus's frequency from nominal, in pu, measured through a lag of 0.04 s."""
        lagged = []  # a phasor that turns steadily leads its lag by the turn in that time
        for name, part in zip(FREQUENCY_STATES, (self.real, self.imaginary), strict=True):
            lagged.append(state(name, start=part))
            derivative(lagged[-1], (part - lagged[-1]) / _FREQUENCY_LAG)
        square = maximum(lagged[0] ** 2 + lagged[1] ** 2, _LEAST_VOLTAGE**2)
        deviation = (self.imaginary * lagged[0] - self.real * lagged[1]) / square / (OMEGA0 * _FREQUENCY_LAG)
        return minimum(maximum(deviation, -_MOST_DEVIATION), _MOST_DEVIATION)

    def admittance(self, conductance: Value = 0.0, susceptance: Value = 0.0) -> Injection:
        """Return the current injected by an admittance G + jB to ground. A capacitor has B above zero."""
        real = signal(susceptance * self.imaginary - conductance * self.real)
        return Injection(real, -(susceptance * self.real + conductance * self.imaginary))


def injecting(connection: Connection, current: Injection) -> Drawing:
    real, imaginary, size, angle = (
        current.real * SIZE,
        current.imaginary * SIZE,
        wire("voltage"),
        wire("angle"),
    )
    outputs = {"i_real": real, "i_imag": imaginary, "voltage": connection.voltage}
    outputs["electrical_power"] = connection.real * real + connection.imaginary * imaginary
    outputs["reactive_power"] = connection.imaginary * real - connection.real * imaginary
    outputs |= {} if current.speed is None else {"speed": current.speed}
    return Drawing(outputs, {"v_real": size * cos(angle), "v_imag": size * sin(angle)})
