"""What may be behind a broken parity: a sensor, a current injected at a bus, or a switching."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.types import Array
from cosim.estimation.events import EVENT_PENALTY
from cosim.estimation.evidence.sensors import Phasors
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import Channels

# Minus the log of the chance that one begins in a given frame.
SENSOR_PENALTY, GRID_PENALTY = 12.0, EVENT_PENALTY + math.log(55)  # of about so many places
JUMP_CREDIT = 5.0  # if what it would move did jump


class Candidates:
    """In order: each phasor; each PMU's clock; each PMU's currents together; each bus; each branch.

    `touches` is (sensor, phasor): what each sensor's error would be in.
    """

    def __init__(self, case: Case, firsts: Channels) -> None:
        own = firsts.device[:, None] == np.unique(firsts.device)
        currents = own & np.isin(firsts.quantity, ("im", "ir"))[:, None]
        self._phasors = len(firsts)
        clocks, currents = (group[:, group.sum(axis=0) > 1].T for group in (own, currents))
        self.touches = np.vstack([np.eye(len(firsts), dtype=bool), clocks, currents])
        self.first_bus = len(self.touches)
        self.first_branch = self.first_bus + len(case.buses)
        self.count = self.first_branch + len(case.network.start)
        self._alongside = self.touches @ own @ own.T
        number = np.arange(self.count)
        self.is_turn = (number >= len(firsts)) & (number < len(firsts) + len(clocks))
        self.is_voltage = np.isin(firsts.quantity, ("vm", "vr"))
        self.unloaded = self.first_bus + np.flatnonzero(case.initial.load_admittance == 0)
        self._is_sensor = number < self.first_bus
        self._penalties = np.append(np.where(self._is_sensor, SENSOR_PENALTY, GRID_PENALTY), 0.0)
        self._sensor_led_penalties = self._penalties.copy()
        self._sensor_led_penalties[self.first_branch : self.count] = np.inf
        # A wrong transformer looks exactly like a wrong voltage behind it.
        self.lines = np.where(case.network.is_transformer, np.inf, 0.0)
        self._of_wrong_lines = {True: self.lines + EVENT_PENALTY, False: self.lines + (GRID_PENALTY + 1)}

    def patterns(self, phasors: Array, sensors: list[int]) -> Array:
        """(sensor, phasor): its error at a size of 1. Several phasors share one wrong gain."""
        return self.touches[sensors] * np.where(np.array(sensors)[:, None] < self._phasors, 1.0, phasors)

    def penalties(self, phasors: Phasors, suspects: tuple[int, ...]) -> Array:
        """A drifting sensor can pass through the look of a switching, which would have begun with a jump."""
        if not (phasors.grid_jumped or np.count_nonzero(phasors.jumped)):
            return self._sensor_led_penalties if self.sensors(suspects) else self._penalties
        penalties = self._penalties.copy()
        if phasors.grid_jumped:
            # A sensor that fails just then is a second event.
            penalties[:-1] += np.where(self._is_sensor, GRID_PENALTY, -JUMP_CREDIT)
        else:
            penalties[: self.first_bus] -= JUMP_CREDIT * (self.touches <= phasors.jumped).all(axis=1)
        return penalties

    def with_wrong_lines(self, penalties: Array, is_new: bool) -> Array:
        """Where a line and a sensor explain it alike, the sensor is to blame, unless the grid's state `is_new`."""
        changed = penalties.copy()
        changed[self.first_branch : -1] = self._of_wrong_lines[is_new]
        return changed

    def on(self, phasor: int) -> Array:
        """Marks the candidates that would make this phasor wrong."""
        return np.concatenate([self.touches[:, phasor], np.zeros(self.count - self.first_bus, bool)])

    def alongside(self, suspects: tuple[int, ...]) -> Array:
        """Marks every phasor of the suspect PMUs."""
        return self._alongside[self.sensors(suspects)].any(axis=0)

    def sensors(self, suspects: tuple[int, ...]) -> list[int]:
        return [suspect for suspect in suspects if suspect < self.first_bus] if suspects else []

    def buses(self, suspects: tuple[int, ...]) -> list[int]:
        return [
            suspect - self.first_bus for suspect in suspects if self.first_bus <= suspect < self.first_branch
        ]

    def branches(self, suspects: tuple[int, ...]) -> list[int]:
        return [suspect - self.first_branch for suspect in suspects if suspect >= self.first_branch]
