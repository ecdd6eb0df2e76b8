"""Errors that grow too slowly to surprise any one frame, such as a clock's. They show in a PMU's summed innovations."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import chdtri

from cosim.common.types import Array
from cosim.estimation.grid.filter import Innovation
from cosim.estimation.grid.sensors import Sensors

_MEMORY = 0.7  # s
_FALSE_ALARM = 1e-4  # the chance of one, in each such time


class Creep:
    """The score of a constant error in each channel, and its variance, over the recent frames."""

    def __init__(self, sensors: Sensors) -> None:
        channels = sensors.channels
        self._device = channels.device
        self._pmus = np.unique(channels.device[~channels.is_scada])
        self.reset()

    def reset(self) -> None:
        self._score, self._information = np.zeros(len(self._device)), np.zeros((len(self._device),) * 2)
        self._turn_score, self._turn_information = np.zeros((2, len(self._pmus)))

    def add(self, innovation: Innovation, seconds: float) -> None:
        rows, kept = innovation.rows, math.exp(-seconds / _MEMORY)
        columns, white = rows.columns[innovation.trusted], innovation.whitening
        information = white.T @ white
        score = information @ innovation.value
        turn = -(rows.weights @ rows.phasors).imag[innovation.trusted] * (
            self._device[columns] == self._pmus[:, None]
        )
        self._turn_score = kept * self._turn_score + turn @ score
        self._turn_information = kept**2 * self._turn_information + np.sum(turn @ information * turn, axis=1)
        self._score *= kept
        self._information *= kept**2
        self._score[columns] += score
        self._information[columns[:, None], columns] += information

    def suspect(self) -> Array | None:
        """The channels of the PMU whose innovations lean one way the most, if they do so beyond chance."""
        excess = self._turn_score**2 / np.maximum(self._turn_information, 1e-12) / chdtri(1, _FALSE_ALARM)
        for k, pmu in enumerate(self._pmus):
            if (own := np.flatnonzero((self._device == pmu) & (np.diagonal(self._information) > 0))).size:
                score = self._score[own]
                excess[k] = max(
                    excess[k],
                    score
                    @ np.linalg.solve(self._information[own[:, None], own], score)
                    / chdtri(len(own), _FALSE_ALARM),
                )
        return self._device == self._pmus[excess.argmax()] if excess.max(initial=0.0) > 1 else None
