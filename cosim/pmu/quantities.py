"""The exact value of each channel, from the phasors of the grid."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cosim._types import Array
from cosim.grid.case import Case
from cosim.pmu.channels import Channels

_Parts = dict[str, Callable[[Array], Array]]
_OF_VOLTAGE: _Parts = {"vm": np.abs, "va": np.angle, "vr": np.real, "vi": np.imag}
_OF_CURRENT: _Parts = {"im": np.abs, "ia": np.angle, "ir": np.real, "ii": np.imag}
_OF_POWER = {"p": np.real, "q": np.imag}
_LEAST_CURRENT = 1e-9  # pu; below this a current is rounding error, and reads as zero


class Phasors:
    """Evaluates the channels that depend on voltages and currents alone."""

    def __init__(self, case: Case, channels: Channels) -> None:
        self._network, self._width = case.network, len(channels)
        self.bus = np.array([channel.bus for channel in channels], int)
        self.index = np.array([channel.index for channel in channels], int)
        self.element = np.array([channel.element for channel in channels], str)
        self._quantity = channels.quantity
        self._columns = {q: np.flatnonzero(self._quantity == q) for q in set(self._quantity.tolist())}
        self.has_current = np.isin(self._quantity, [*_OF_CURRENT, *_OF_POWER])
        self._closed: Array | None = None

    def _terms(self, closed: Array) -> None:
        """A branch's current is own·V[bus] + mutual·V[far]."""
        if closed is self._closed:
            return
        network, (y_ss, y_se, y_es, y_ee) = self._network, self._network.two_port
        self._closed, self._far = closed, self.bus.copy()
        self._own, self._mutual = np.zeros((2, self._width), complex)
        for end, own, mutual, far in (("start", y_ss, y_se, network.end), ("end", y_ee, y_es, network.start)):
            columns = self.element == end
            branch = self.index[columns]
            self._own[columns], self._mutual[columns] = (own * closed)[branch], (mutual * closed)[branch]
            self._far[columns] = far[branch]

    def _current(self, columns: Array, voltage: Array, generated: Array) -> Array:
        current = self._own[columns] * voltage[..., self.bus[columns]]
        current += self._mutual[columns] * voltage[..., self._far[columns]]
        machines = self.element[columns] == "gen"
        current[..., machines] = generated[..., self.index[columns[machines]]]
        current[np.abs(current) < _LEAST_CURRENT] = 0
        return current

    def evaluate(self, voltage: Array, generated: Array, closed: Array) -> Array:
        """(..., channel) from the bus voltages and the generators' currents. Other channels are NaN."""
        self._terms(closed)
        values = np.full((*voltage.shape[:-1], self._width), np.nan)
        currents: dict[bytes, Array] = {}
        for quantity, columns in self._columns.items():
            if quantity in _OF_VOLTAGE:
                values[..., columns] = _OF_VOLTAGE[quantity](voltage[..., self.bus[columns]] + 0.0)  # no -0
            elif quantity in _OF_CURRENT or quantity in _OF_POWER:
                key = (
                    self.bus[columns].tobytes()
                    + self.index[columns].tobytes()
                    + self.element[columns].tobytes()
                )
                if key not in currents:
                    currents[key] = self._current(columns, voltage, generated)
                if quantity in _OF_CURRENT:
                    values[..., columns] = _OF_CURRENT[quantity](currents[key])
                else:
                    values[..., columns] = _OF_POWER[quantity](
                        voltage[..., self.bus[columns]] * currents[key].conj()
                    )
        return values
