"""What the raw samples show before any model is asked: jumps, frozen values and open breakers."""

from __future__ import annotations

import numpy as np

from cosim._types import Array
from cosim.estimation.models.terminals import IM, VM
from cosim.pmu.channels import wrap

_UNLIKELY = 1e-3
_JUMP = 8.0  # standard deviations of one sample


class Screen:
    """Arrays are (unit, channel)."""

    def __init__(self, units: int) -> None:
        self._last, self._change = np.full((2, units, 4), np.nan)
        self._run, self._repeats, self._samples, self._roughness = np.zeros((4, units, 4))
        self.moved = np.full((units, 4), np.nan)  # how far each sample is from the line through the last two
        self.density = self.moved.copy()  # the log density of each sample, given its channel's past alone
        self.since_jump = np.full((units, 4), np.inf)  # frames
        self.frozen = np.zeros((units, 4), bool)
        self.disconnected = np.zeros(units, bool)
        self._unloaded = np.zeros(units, bool)

    def look(self, values: Array, std: Array, unloaded: Array) -> None:
        change = values - self._last
        change[:, 1::2] = wrap(change[:, 1::2])
        self.moved = np.abs(change - self._change)
        self.since_jump = np.where(self.moved > _JUMP * std, 0, self.since_jump + 1)
        # Student's t with four degrees of freedom, on the scale of the channel's recent moves.
        scale = np.maximum(self._roughness, 5 * std**2)
        self.density = np.log(0.375 / np.sqrt(scale)) - 2.5 * np.log1p(self.moved**2 / (4 * scale))
        self._roughness = np.where(
            np.isnan(self.moved), self._roughness, 0.7 * scale + 0.3 * np.minimum(self.moved**2, 16 * scale)
        )
        # A breaker that opens moves the bus voltage. A current that merely reads zero does not.
        jolted = ~(self.moved[:, :IM] < _JUMP * std[:, :IM]).all(axis=1) & (values[:, VM] > 0.1)
        self.disconnected = unloaded & (self.disconnected | (jolted & ~self._unloaded))
        self._last, self._change = values.copy(), change
        self._unloaded = np.where(np.isnan(values[:, IM]), self._unloaded, unloaded)
        # Rounded or noise-free data repeats itself too, so a run is judged by how often that has happened.
        same = change == 0
        self._run = (self._run + 1) * same
        self.frozen = ((self._repeats + 0.5) / (self._samples + 0.5)) ** self._run < _UNLIKELY
        fresh = np.isfinite(change) & ~self.frozen
        self._repeats += (np.abs(change) < 1e-3 * std) & fresh
        self._samples += fresh
