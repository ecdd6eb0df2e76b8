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
        self._phasors, quantity = Phasors(case, channels), channels.quantity
        self.usable = np.isin(quantity, PHASOR_QUANTITIES) & [c.element != "gen" for c in channels]
        self._size, self._units = len(case.buses), len(case.rating)
        # Each is 1 for a magnitude, a real part or P, and −j for an angle, an imaginary part or Q.
        self._part = np.where(np.isin(quantity, ("va", "ia", "vi", "ii", "q")), -1j, 1) * self.usable
        self._magnitudes, self._angles, self._powers = (
            np.flatnonzero(np.isin(quantity, names)) for names in (("vm", "im"), ("va", "ia"), ("p", "q"))
        )
        self._closed: Array | None = None
        self._network: Network | None = None

    def _connect(self, closed: Array, network: Network | None) -> None:
        """Each channel's own phasor is a row that multiplies V. Few of its terms are not zero."""
        phasors, unit = self._phasors, np.eye(self._size, dtype=complex)
        self._closed, self._network = closed, network
        self._currents = phasors.currents(unit, np.zeros((self._size, self._units)), closed, network).T
        self._rows = unit[phasors.bus]
        self._rows[phasors.current_of >= 0] = self._currents[phasors.current_of[phasors.current_of >= 0]]
        self._places = np.nonzero(self._rows)

    def evaluate(self, voltage: Array, closed: Array, network: Network | None = None) -> tuple[Array, Array]:
        """The values, and their derivatives by every angle and then every magnitude."""
        if closed is not self._closed or network is not self._network:
            self._connect(closed, network)
        phasors, size, powers = self._phasors, self._size, self._powers
        values = np.where(self.usable, phasors.values(voltage, self._currents @ voltage), np.nan)

        phasor, here = self._rows @ voltage, phasors.bus[powers]
        inverse = np.divide(1, phasor, out=np.zeros_like(phasor), where=np.abs(phasor) > 1e-9)
        # Every derivative is Re(weight·d phasor). S = V·conj(I) has a second term, from dV.
        weight = self._part.copy()
        weight[self._magnitudes] *= (np.abs(phasor) * inverse)[self._magnitudes]
        weight[self._angles] *= inverse[self._angles]
        weight[powers] = (weight[powers] * voltage[here]).conj()
        rows, buses = self._places
        first, second = weight[rows] * self._rows[rows, buses], (self._part * phasor.conj())[powers]
        jacobian = np.zeros((len(phasor), 2 * size))
        for start, change in ((0, 1j * voltage), (size, np.exp(1j * np.angle(voltage)))):  # dV
            jacobian[rows, start + buses] = (first * change[buses]).real
            jacobian[powers, start + here] += (second * change[here]).real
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
