"""The devices at a bus that are not generators."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from cosim.devices.kinds.connection import SHOWN, Connection, Injection, injecting
from cosim.devices.roles import BUS_ROLES, LOAD, SHUNT, SYSTEM_MVA, Declaration, Drawing, Kind, wire
from cosim.devices.signals import ONE, maximum

# What its P and its Q are multiplied by: the load's steps and drift, and zero on a dark bus.
SCALES = ("active_scale", "reactive_scale")


class _AtBus(Declaration):
    label: ClassVar[str] = ""  # what it is called after its bus; by default, its model's name

    def current(self, bus: Connection) -> Injection:
        """Return the current that the device injects into the grid, in pu on its own base."""
        raise NotImplementedError("a Shunt or a Load needs a method current(self, bus).")

    @staticmethod
    def rating(values: Mapping[str, float]) -> float:
        """Its base in MVA, where none is given."""
        return SYSTEM_MVA


class Shunt(_AtBus):
    """The base class of a device that is added at a bus, such as a compensator. Give it a method `current(bus)`.

    The power flow includes what it draws in the steady state. If its class sets `holds_voltage = True`, it starts
    at the reactive power that the power flow asks of it, `bus.initial_reactive`.

    >>> from cosim.devices import Connection, Injection, Parameter, Shunt
    >>> class Capacitor(Shunt):
    ...     B = Parameter("susceptance", 0.2)
    ...     def current(self, bus: Connection) -> Injection:
    ...         return bus.admittance(susceptance=self.B)
    """

    role = SHUNT
    holds_voltage: ClassVar[bool] = False


class Load(_AtBus):
    """The base class of a model that takes over a share of a bus's load. Give it a method `current(bus)`.

    That share draws `-bus.initial_active` and `-bus.initial_reactive`. Whatever of it the model does not draw in
    the steady state stays a static load. If its class sets `every_load = True`, it needs no bus to be named.

    >>> from cosim.devices import Connection, Injection, Load
    >>> class Heater(Load):
    ...     def current(self, bus: Connection) -> Injection:
    ...         return bus.admittance(-bus.initial_active / bus.initial_voltage**2)
    """

    role = LOAD
    every_load: ClassVar[bool] = False


def _draw(declaration: _AtBus) -> Drawing:
    bus = Connection()
    if not isinstance(own := declaration.current(bus), tuple) or len(own) < 2:
        raise TypeError("current must return bus.admittance(...), or Injection(real, imaginary).")
    (active, reactive), real, imaginary = map(wire, SCALES), own[0], own[1]
    # The part of the current that is in line with the voltage carries P.
    in_line = (real * bus.real + imaginary * bus.imaginary) / maximum(bus.real**2 + bus.imaginary**2, 1e-12)
    further = (active - reactive) * in_line
    scaled = Injection(reactive * real + further * bus.real, reactive * imaginary + further * bus.imaginary)
    drawing = injecting(bus, scaled)
    return drawing._replace(rest_wires=drawing.rest_wires | dict.fromkeys(SCALES, ONE))


KINDS = dict.fromkeys(BUS_ROLES, Kind(("v_real", "v_imag", *SCALES), (), SHOWN, _draw))
