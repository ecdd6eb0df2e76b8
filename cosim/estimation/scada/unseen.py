"""How far the buses that no meter sees may have moved since one did."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from cosim.common.types import Array
from cosim.grid.network.branches import Network


@lru_cache(maxsize=4)
def _transfer_impedances(network: Network, closed: bytes) -> Array:
    """Column j is what a current into bus j does to the voltages, if all buses draw equal shares of it."""
    none = np.zeros_like(network.impedance)
    series = replace(network, shunt=0 * network.shunt, start_shunt=none, end_shunt=none, tap=none + 1)
    return np.linalg.pinv(series.admittance(np.frombuffer(closed, bool)), rtol=1e-10)


@lru_cache(maxsize=64)
def _gains(network: Network, closed: bytes, seen: bytes) -> Array:
    """By bus: the most that a disturbance at any one bus moves it, over the most that it moves a bus that is seen."""
    moves, rows = _transfer_impedances(network, closed), np.frombuffer(seen, bool)
    moves = np.abs(moves - moves[rows].mean(axis=0))
    return (moves / np.maximum(moves[rows].max(axis=0), 1e-12)).max(axis=1)


class Unseen:
    """A held estimate is only as good as the grid is still, and the buses that are seen show how still that is."""

    def __init__(self, network: Network) -> None:
        self._network, size = network, len(network.buses)
        self._then = np.full((size, size), np.nan, complex)  # row k: the buses seen when k last was
        self._moved = np.zeros(size)  # the most that those have moved apart since

    def reach(self, voltage: Array, seen: Array, closed: Array) -> Array:
        """By bus, in pu or rad. It is 0 for those that are seen, and infinite if too few are to show a movement."""
        self._then[seen], self._moved[seen] = np.where(seen, voltage, np.nan), 0.0
        reach, hidden = np.where(seen, 0.0, np.inf), np.flatnonzero(~seen)
        hidden = hidden[np.isfinite(self._then[hidden][:, seen]).sum(axis=1) > 1]
        if hidden.size:
            ratio = voltage[seen] / self._then[hidden][:, seen]
            turn = np.angle(np.nansum(ratio, axis=1, keepdims=True))  # the filter follows this at every bus
            change = ratio * np.exp(-1j * turn) - 1
            level = np.nanmean(change, axis=1)
            apart = np.nanmax(np.abs(change - level[:, None]), axis=1)
            self._moved[hidden] = np.maximum(self._moved[hidden], apart)
            gains = _gains(self._network, closed.tobytes(), seen.tobytes())
            reach[hidden] = (gains * self._moved)[hidden] + np.abs(level)
        return reach
