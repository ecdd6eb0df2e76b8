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
        raise NotImplementedError("a Shunt or a Load needs a method current(self, bus).")

    @staticmethod
    def rating(values: Mapping[str, float]) -> float:
        """Its base in MVA, where none is given."""
        return SYSTEM_MVA


class Shunt(_AtBus):
    """It is added to its bus, and the power flow has what it draws at rest.

    One that `holds_voltage` starts at the Mvar that the power flow asks of it, `bus.initial_reactive`.
    """

    role = SHUNT
    holds_voltage: ClassVar[bool] = False


class Load(_AtBus):
    """It takes over a share of its bus's load: `-bus.initial_active` and `-bus.initial_reactive`.

    Whatever of that it does not draw at rest stays a static load. One that is for `every_load` needs no bus.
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
