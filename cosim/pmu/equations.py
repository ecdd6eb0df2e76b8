"""Channels as functions of the bus voltages alone, with their Jacobian."""

from __future__ import annotations

import numpy as np

from cosim.common.types import Array
from cosim.grid.equipment.case import Case
from cosim.grid.network.branches import Network
from cosim.pmu.channels import Channels
from cosim.pmu.quantities import PHASOR_QUANTITIES, Phasors

MAX_DENSE_BUSES = 3000  # the Jacobian is dense, so whatever evaluates it must refuse a larger grid


class NetworkEquations:
    """`usable` marks the channels that have such a function. The others' values are NaN, and their rows zero."""

    def __init__(self, case: Case, channels: Channels) -> None:
        self._phasors, self._quantity = Phasors(case, channels), channels.quantity
        self.usable = np.isin(channels.quantity, PHASOR_QUANTITIES) & [c.element != "gen" for c in channels]
        self._size, self._units = len(case.buses), len(case.rating)
        self._closed: Array | None = None
        self._network: Network | None = None

    def evaluate(self, voltage: Array, closed: Array, network: Network | None = None) -> tuple[Array, Array]:
        """The values, and their derivatives by every angle and then every magnitude."""
        phasors, size, quantity = self._phasors, self._size, self._quantity
        if closed is not self._closed or network is not self._network:
            self._closed, self._network = closed, network
            self._currents = phasors.currents(
                np.eye(size, dtype=complex), np.zeros((size, self._units)), closed, network
            ).T
            # Each channel's own phasor, as a row that multiplies V.
            self._rows = np.eye(size, dtype=complex)[phasors.bus]
            self._rows[phasors.current_of >= 0] = self._currents[phasors.current_of[phasors.current_of >= 0]]
        values = np.where(self.usable, phasors.values(voltage, self._currents @ voltage), np.nan)

        by_state = np.concatenate([1j * voltage, np.exp(1j * np.angle(voltage))])  # dV
        phasor, here = self._rows @ voltage, voltage[phasors.bus]
        with np.errstate(divide="ignore", invalid="ignore"):
            inverse = np.where(np.abs(phasor) > 1e-9, 1 / phasor, 0)
        # Every derivative is Re(weight·d phasor). S = V·conj(I) has a second term, from dV.
        weights = {"m": np.abs(phasor) * inverse, "a": -1j * inverse, "r": 1, "i": -1j}
        weights = {kind + part: weight for part, weight in weights.items() for kind in "vi"}
        weights |= {"p": here.conj(), "q": 1j * here.conj()}
        weight = np.select([quantity == name for name in weights], list(weights.values())) * self.usable
        jacobian = (weight[:, None] * np.tile(self._rows, 2) * by_state).real
        second = (
            np.select([quantity == "p", quantity == "q"], [phasor.conj(), -1j * phasor.conj()]) * self.usable
        )
        for columns in (phasors.bus, phasors.bus + size):
            jacobian[np.arange(len(quantity)), columns] += (second * by_state[columns]).real
        return values, jacobian


def unobservable_buses(jacobian: Array, has_angle_reference: bool) -> Array:
    """Which buses' voltages these rows leave open. With no measured angle, the largest group sets the reference."""
    size = jacobian.shape[1] // 2
    rows = jacobian / np.maximum(np.linalg.norm(jacobian, axis=1, keepdims=True), 1e-12)
    strengths, directions = np.linalg.eigh(rows.T @ rows)
    free = directions[:, strengths < 1e-12 * max(strengths[-1], 1.0)]
    angles, magnitudes = free[:size], free[size:]
    if not has_angle_reference and free.size:
        blend = angles @ np.cos(np.arange(free.shape[1]))  # equal for buses whose angles move as one
        angles = angles - angles[(np.abs(blend[:, None] - blend) < 1e-6).sum(axis=1).argmax()]
    return np.hypot(np.linalg.norm(angles, axis=1), np.linalg.norm(magnitudes, axis=1)) > 1e-5
