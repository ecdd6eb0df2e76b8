"""What changes between events: a stretch of a ramp or a profile, or an oscillation."""

from __future__ import annotations

import math
from dataclasses import dataclass

from cosim.common.types import Array

LOAD, VOLTAGE_CHANGE, POWER_CHANGE = "load", "voltage_change", "power_change"
PARTS = {"both": 1 + 1j, "p": 1 + 0j, "q": 1j}
STEPS_A_CYCLE = 25  # the fewest with which an engine follows a sine


@dataclass(frozen=True, eq=False)
class Course:
    """level + slope·τ + amplitude·sin(ω·τ), at τ after `start`. It multiplies loads, or adds to a set-point."""

    key: tuple[
        int, int
    ]  # its event's number, and its own in that: it takes the place of the last with this key
    target: str
    where: Array  # buses or units
    part: complex  # one of PARTS
    start: float
    level: float
    slope: float = 0.0
    amplitude: float = 0.0
    omega: float = 0.0

    @property
    def is_steady(self) -> bool:
        return not (self.slope or self.amplitude)

    def at(self, time: float) -> float:
        elapsed = time - self.start
        return self.level + self.slope * elapsed + self.amplitude * math.sin(self.omega * elapsed)


def on_parts(factor: float, part: complex) -> complex:
    """For `by_parts`: the factor where it acts, and 1 where not."""
    return complex(factor if part.real else 1.0, factor if part.imag else 1.0)
