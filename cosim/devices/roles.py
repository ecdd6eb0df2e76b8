"""The roles that a model can have, and the wires and constants that all models share.

Between devices, currents and powers are on 100 MVA. Each kind converts them to the device's own base.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple

from cosim.devices.signals import Signal, leaf

MACHINE, EXCITER, GOVERNOR, STABILISER, LIMITER = ROLES = (
    "machine",
    "exciter",
    "governor",
    "stabiliser",
    "limiter",
)
INVERTER, INVERTER_CONTROL, PLANT_CONTROL = "inverter", "inverter_control", "plant_control"
WIND_ROLES = ("torque_control", "drive_train", "wind_rotor", "pitch_control")
TORQUE_CONTROL, DRIVE_TRAIN, WIND_ROTOR, PITCH_CONTROL = WIND_ROLES
INVERTER_ROLES = (INVERTER, INVERTER_CONTROL, PLANT_CONTROL, *WIND_ROLES)  # in the order in which they start
GENERATOR_ROLES = (*ROLES, *INVERTER_ROLES)
SHUNT, LOAD = BUS_ROLES = ("shunt", "load")
TAP_CHANGER = "tap_changer"
ALL_ROLES = (*GENERATOR_ROLES, *BUS_ROLES, TAP_CHANGER)
SYSTEM_MVA = 100.0
INFINITE_INERTIA = 1e10  # s; stands for an infinite bus

# Constants that every device has beside its parameters. The colon keeps them apart from those.
SIZE = leaf("parameter", ":size")  # its base over 100 MVA
OMEGA0 = leaf("parameter", ":omega0")  # rad/s
REFERENCE = leaf("parameter", ":reference")  # Vref or Pref, whatever holds the device at rest
REFERENCE_GAIN = leaf("parameter", ":gain")  # the change of Pref that delivers 1 pu more on 100 MVA


@cache
def wire(name: str) -> Signal:
    """A signal that passes between the devices of a unit."""
    return leaf("input", f"<{name}")


# These are zero at rest, and stay so where nothing drives them.
QUIET_WIRES = ("stabiliser", "limiter", "voltage_change", "power_change")


class Drawing(NamedTuple):
    """What a kind makes of a model: the wires that it drives, those that it fixes at rest, and what is zero then."""

    outputs: dict[str, Signal]
    rest_wires: dict[str, Signal] = {}
    balances: Sequence[Signal] = ()


@dataclass(frozen=True, eq=False)
class Kind:
    """How the models of one role are wired in."""

    reads: tuple[str, ...]  # the wires that it may use
    holds: tuple[str, ...]  # those of its outputs that it must start at the values which others have fixed
    shown: Mapping[str, str]  # the wires that can be recorded, by their names in a run
    draw: Callable[[Any], Drawing]


class Declaration:
    """`checked` says, for the manual, what the model was compared with beyond the invariants."""

    role: ClassVar[str]
    checked: ClassVar[str] = ""
