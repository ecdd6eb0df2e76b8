"""Errors that grow too slowly to surprise any one frame, such as a clock's. They show in a PMU's summed innovations."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.estimation.grid.filter import Innovation
from cosim.estimation.grid.sensors import Sensors

_MEMORY = 0.7  # s
_FALSE_ALARM = 1e-4  # the chance of one, in each such time
_SIZES = np.geomspace(1e-3, 0.3, 6)[:, None]  # pu or rad, of an error


class Suspicion(NamedTuple):
    channels: Array  # of the PMU whose innovations lean one way the most
    is_loads: bool  # whether loads that have moved explain it better


def _log_evidence(score: Array, information: Array) -> float:
    """For constant errors of the likeliest typical size, against none."""
    values, vectors = np.linalg.eigh(information)
    grown = 1 + _SIZES**2 * np.maximum(values, 0)
    return float(np.sum((_SIZES * (score @ vectors)) ** 2 / grown - np.log(grown), axis=1).max() / 2)


class Creep:
    """The score of a constant error, and its variance, over the recent frames.

    The errors are one in each channel, a turn of each PMU, and one in each of the `loads`' slots.
    """

    def __init__(self, sensors: Sensors, loads: Array) -> None:
        channels, self._loads = sensors.channels, loads.ravel()
        self._device = channels.device
        self._pmus = np.unique(channels.device[~channels.is_scada])
        self.reset()

    def reset(self) -> None:
        count = len(self._device) + len(self._pmus) + len(self._loads)
        self._score, self._information = np.zeros(count), np.zeros((count, count))

    def add(self, innovation: Innovation, seconds: float) -> None:
        rows, trusted, kept = innovation.rows, innovation.trusted, math.exp(-seconds / _MEMORY)
        columns, white = rows.columns[trusted], innovation.whitening
        turns = -(rows.weights @ rows.phasors).imag[trusted, None] * (
            self._device[columns, None] == self._pmus
        )
        effects = np.zeros((len(columns), len(self._score)))
        effects[:, columns] = white
        effects[:, len(self._device) :] = white @ np.hstack([turns, rows.slopes[:, self._loads][trusted]])
        # More noise than was thought is no lean.
        scale = max(innovation.squared / max(len(columns), 1), 1.0)
        self._score *= kept
        self._information *= kept**2
        self._score += (white @ innovation.value) @ effects / scale
        self._information += effects.T @ (effects / scale)

    def suspicion(self) -> Suspicion | None:
        """If some PMU's innovations lean beyond chance."""
        is_seen, first = np.diagonal(self._information) > 0, len(self._device)
        groups = [
            (pmu, own[is_seen[own]])
            for k, pmu in enumerate(self._pmus)
            for own in (np.flatnonzero(self._device == pmu), np.array([first + k]))
            if is_seen[own].any()
        ]

        def part(own: Array) -> tuple[Array, Array]:
            return self._score[own], self._information[own[:, None], own]

        def excess(own: Array) -> float:
            score, information = part(own)
            from scipy.special import chdtri

            return float(score @ np.linalg.solve(information, score) / chdtri(len(own), _FALSE_ALARM))

        pmu, worst = max(groups, key=lambda group: excess(group[1]), default=(-1, np.zeros(0, int)))
        if not worst.size or excess(worst) <= 1:
            return None
        as_sensor = max(_log_evidence(*part(own)) for other, own in groups if other == pmu)
        as_loads = _log_evidence(*part(np.arange(first + len(self._pmus), len(self._score))))
        return Suspicion(self._device == pmu, as_loads > as_sensor)
