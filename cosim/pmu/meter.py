"""From the truth to measurements."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cosim._types import Array
from cosim.grid.case import Case
from cosim.grid.devices import DELTA, EFD, OMEGA
from cosim.plant.base import Snapshots
from cosim.pmu.channels import Channels, wrap
from cosim.pmu.distributions import Source
from cosim.pmu.noise import NoiseSpecification
from cosim.pmu.quantities import Phasors
from cosim.pmu.settings import Pmu


@dataclass(frozen=True, eq=False)
class Readings:
    """Each is (time, channel)."""

    clean: Array
    measured: Array
    corrupted: Array


class Meter:
    def __init__(
        self, case: Case, pmu: Pmu, channels: Channels, noise: NoiseSpecification, seed: int
    ) -> None:
        self._channels, self._noise, self._rate = channels, noise, pmu.rate
        self._phasors = Phasors(case, channels)
        self._sources = [
            (Source(distribution, len(columns), pmu.rate, seed, "noise", name), columns)
            for name, (distribution, columns) in noise.groups.items()
        ]
        self._last_frequency = np.full((1, len(case.buses)), case.frequency)

    def _exact(self, truth: Snapshots, closed: Array) -> Array:
        values = self._phasors.evaluate(truth.voltage, truth.current, closed)
        rocof = np.diff(truth.frequency, axis=0, prepend=self._last_frequency) * self._rate
        self._last_frequency = truth.frequency[-1:]
        others = {"freq": truth.frequency, "rocof": rocof, "tm": truth.torque}
        others |= {
            name: truth.states[..., k] for name, k in (("delta", DELTA), ("omega", OMEGA), ("efd", EFD))
        }
        for quantity, source in others.items():
            if group := self._noise.groups.get(f"pmu.{quantity}"):
                values[:, group[1]] = source[:, self._phasors.index[group[1]]]
        return values

    def measure(self, truth: Snapshots, closed: Array) -> Readings:
        clean = self._exact(truth, closed)
        errors = np.empty(clean.shape)
        for source, columns in self._sources:
            errors[:, columns] = source.draw(len(clean))
        measured = clean + errors * self._noise.size(clean)
        angles = self._channels.is_angle
        clean[:, angles], measured[:, angles] = wrap(clean[:, angles]), wrap(measured[:, angles])
        return Readings(clean, measured, np.zeros(clean.shape, bool))
