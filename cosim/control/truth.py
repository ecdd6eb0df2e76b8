"""The true state, in the place of an estimator, for a controller with `estimator = "truth"`."""

from __future__ import annotations

from collections import deque

import numpy as np

from cosim.common.types import Array
from cosim.devices.states import N_STATES
from cosim.estimation.base import Estimate
from cosim.estimation.models.slots import FURTHER
from cosim.estimation.models.units import Units
from cosim.grid.equipment.case import Case
from cosim.plant.readout import Place

TRUTH = "truth"


class Truth:
    """The plant must also read its `places`: the states beyond the nine, if it is to be `whole`."""

    name, status, gives_voltages = TRUTH, "ok", True

    def __init__(self, case: Case, whole: bool) -> None:
        self._case, self._waiting = case, deque[Array]()
        self.places: list[Place] = []
        self._slots: list[tuple[int, int]] = []
        if whole and case.is_declared and case.has_rotor.any():
            units = Units(case, np.flatnonzero(~case.is_inverter))
            for key, slots in units.slots.items():
                for row in np.flatnonzero(slots >= FURTHER):
                    self.places.append(Place(int(units.indices[row]), *key.split("/.")))  # type: ignore[arg-type]
                    self._slots.append((int(units.indices[row]), int(slots[row]) - FURTHER))

    def provided(self) -> Array:
        turns = ~self._case.following
        return np.column_stack([turns, turns, *[~self._case.is_inverter] * (N_STATES - 1)])

    def keep(self, signals: Array) -> None:
        """Those of frames that are still to come. Its own are the last columns."""
        self._waiting.extend(signals[:, signals.shape[1] - len(self.places) :])

    def estimate(self, states: Array, voltage: Array) -> Estimate:
        """Of the next frame."""
        estimate, further = Estimate(self._case), self._waiting.popleft()
        estimate.states, estimate.std, estimate.voltage = states.copy(), 0 * states, voltage
        if self.places:
            units, slots = np.transpose(self._slots)
            estimate.further = np.full((len(states), slots.max() + 1), np.nan)
            estimate.further[units, slots] = further
        return estimate
