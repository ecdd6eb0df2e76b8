"""What a model of the generators knows apart from the measurements: the clock, and announced changes."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.compile import compiled
from cosim.common.types import Array
from cosim.estimation.base import Estimate
from cosim.estimation.models.slots import FURTHER, REPORTED
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.pmu.frames import Frame


@compiled
def _show(units: Array, shown: Array, values: Array, out: Array) -> None:
    for k in range(len(units)):
        for state in range(shown.shape[1]):
            out[units[k], state] = values[k, state] * shown[k, state]


class Known:
    """`reported` is (unit, state): those of the nine that the model has."""

    def __init__(self, case: Case, units: Array, reported: Array) -> None:
        self._case, self.units, self._reported = case, units, reported
        self._is_every = np.array_equal(units, np.arange(len(case.machines)))
        self.forget()

    def forget(self) -> None:
        self._time = math.nan
        self.learn(Condition.initial(self._case))

    def learn(self, known: Condition) -> None:
        self.condition, self.offline = known, ~known.online[self.units]
        self._offsets = np.array([known.voltage_change + known.stabilising, known.power_change])[
            :, self.units
        ]
        self._shown = np.where(self._reported & known.online[self.units, None], 1.0, np.nan)

    def elapsed(self, frame: Frame) -> float:
        """Seconds since the last frame; zero at the first."""
        start, self._time = self._time, frame.time
        return 0.0 if math.isnan(start) else frame.time - start

    def offsets(self) -> Array:
        """The commanded changes to Vref and Pref: (2, unit)."""
        return self._offsets.copy()

    def hear(self, frame: Frame, dt: float) -> Array:
        """Take in the frame's announcements. Returns the average of `offsets` over the step."""
        offsets = self._offsets
        for change in frame.changes:
            before = self._offsets
            self.learn(change.condition)
            offsets = offsets + (min((frame.time - change.time) / dt, 1.0) if dt else 1.0) * (
                self._offsets - before
            )
        return offsets

    def by_generator(self, by_unit: Array, others: float) -> Array:
        """It may be the same array."""
        if self._is_every:
            return by_unit
        whole = np.full((len(self._case.machines), *by_unit.shape[1:]), others, by_unit.dtype)
        whole[self.units] = by_unit
        return whole

    def estimate(self, mean: Array, std: Array) -> Estimate:
        """From (unit, slot) arrays, which may hold only the first few slots."""
        estimate = Estimate(self._case)
        _show(self.units, self._shown, np.ascontiguousarray(mean), estimate.states)
        _show(self.units, self._shown, np.ascontiguousarray(std), estimate.std)
        if mean.shape[1] > REPORTED:
            estimate.further = self.by_generator(mean[:, FURTHER:] * self._shown[:, :1], np.nan)
        return estimate
