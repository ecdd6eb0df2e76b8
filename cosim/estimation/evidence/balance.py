"""A Kalman filter of what keeps the parity from zero in a healthy grid: the loads, and each phasor's fixed gain.

The state is complex: each load's error as a share of itself, then each gain's.
"""

from __future__ import annotations

import copy
from collections import deque

import numpy as np
from scipy.linalg.lapack import zpotrf, ztrtri

from cosim.common.compile import compiled
from cosim.common.types import Array
from cosim.estimation.evidence.circuit import Circuit
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import Channels

ALL_LOADS, EACH_LOAD, EACH_GAIN = 0.3, 0.15, 0.005  # standard deviations at the start
EACH_DROP = (
    0.02  # and of a voltage's gain, which takes in the error of the drop across the unit's transformer
)
GAIN_DRIFT = 1e-4  # in √s
_ANCHOR = 20.0  # s in which a gain that the relations do not show goes back to its prior
RECALL = 0.6  # s for which a drift may have gone unnoticed
_RELINEARISED = 0.2  # the error in a load at which the circuit is made again


@compiled
def _linearised(
    parity: Array, by_load: Array, load_voltages: Array, phasors: Array, variance: Array
) -> tuple[Array, Array]:
    """The relations' slopes by the state, and the lower half of the covariance that the noise gives them."""
    relations, loads = by_load.shape
    slope = np.zeros((relations, loads + len(phasors)), np.complex128)
    spread = np.zeros((relations, relations), np.complex128)
    for load in range(loads):
        voltage = 0j
        for k in range(len(phasors)):
            voltage += load_voltages[load, k] * phasors[k]
        for row in range(relations):
            slope[row, load] = by_load[row, load] * voltage
    for row in range(relations):
        for k in range(len(phasors)):
            slope[row, loads + k] = parity[row, k] * phasors[k]
            for other in range(row + 1):
                spread[row, other] += parity[row, k] * variance[k] * parity[other, k].conjugate()
    return slope, spread


@compiled
def _score_of_noise(
    parity: Array, by_load: Array, load_voltages: Array, variance: Array, whitener: Array, left: Array
) -> Array:
    """The part of the state's score that comes from the noise in the slopes, as the residual shows that noise.

    The slopes are taken at the measured phasors. Left in, this would shrink every gain, to shrink the noise with it.
    """
    loads, weights = len(load_voltages), np.zeros(len(parity), np.complex128)
    score = np.zeros(loads + len(variance), np.complex128)
    for row in range(len(parity)):
        for other in range(len(left)):
            weights[row] += whitener[other, row].conjugate() * left[other]
    for k in range(len(variance)):
        share = 0j
        for row in range(len(parity)):
            share += parity[row, k].conjugate() * weights[row]
        score[loads + k] = variance[k] * abs(share) ** 2
        for load in range(loads):
            score[load] += (load_voltages[load, k] * variance[k] * share).conjugate()
    for load in range(loads):
        share = 0j
        for row in range(len(parity)):
            share += by_load[row, load].conjugate() * weights[row]
        score[load] *= share
    return score


@compiled
def _learnt_parity(parity: Array, by_load: Array, load_voltages: Array, mean: Array) -> Array:
    relations, loads = np.empty_like(parity), len(load_voltages)
    for row in range(len(parity)):
        for k in range(parity.shape[1]):
            relations[row, k] = parity[row, k] * (1 - mean[loads + k])
        for load in range(loads):
            effect = by_load[row, load] * mean[load]
            for k in range(parity.shape[1]):
                relations[row, k] -= effect * load_voltages[load, k]
    return relations


@compiled
def _widen(
    covariance: Array, drift: Array, widest: Array, loads: int, seconds: float, drift_factor: float
) -> None:
    for k in range(len(drift)):
        if covariance[k, k].real < 2 * widest[k]:
            covariance[k, k] += drift[k] * seconds * (drift_factor if k < loads else 1.0)


class Balance:
    circuit: Circuit

    def __init__(self, case: Case, firsts: Channels, load_drift: float, drop_std: float) -> None:
        self._case, self._firsts, self.network = case, firsts, case.network
        self._gain_std = np.where(np.isin(firsts.quantity, ("vm", "vr")), drop_std, EACH_GAIN)
        self._pull = 1 / (_ANCHOR * self._gain_std**2)
        self.loads = np.flatnonzero(case.initial.load_admittance)
        self._count = len(self.loads)
        self.connect(case.network.closed, case.initial.load_admittance)
        self._drift = np.repeat([load_drift**2, GAIN_DRIFT**2], [self._count, len(firsts)])
        self._widest = np.repeat([ALL_LOADS**2, EACH_GAIN**2], [self._count, len(firsts)])
        self._age, self._past = 0.0, deque[tuple[float, Array, Array]]()
        self.forget()

    def connect(self, closed: Array, load: Array | None = None) -> None:
        self.circuit = circuit = Circuit(
            self._case, self._firsts, self.network, closed, self.circuit.load if load is None else load
        )
        self._by_load = np.ascontiguousarray(-circuit.injections[:, self.loads] * circuit.load[self.loads])
        self._load_voltages = circuit.voltages[self.loads]

    def switch(self, branches: list[int]) -> None:
        closed = self.circuit.closed.copy()
        closed[branches] ^= True
        self.connect(closed)

    def copy(self) -> Balance:
        twin = copy.copy(self)
        twin._mean, twin._covariance, twin._past = self._mean.copy(), self._covariance.copy(), deque()
        return twin

    def forget(self) -> None:
        self._past.clear()
        counts = [self._count, len(self._firsts)]
        self._mean = np.zeros(sum(counts), complex)
        self._covariance = np.diag(np.append(np.full(self._count, EACH_LOAD), self._gain_std) ** 2 + 0j)
        self._covariance[: self._count, : self._count] += ALL_LOADS**2

    def wait(self, seconds: float, drift_factor: float) -> None:
        """`drift_factor` multiplies the variance of the loads' drift."""
        self._age += seconds
        while self._past and self._past[0][0] < self._age - RECALL:
            self._past.popleft()
        _widen(self._covariance, self._drift, self._widest, self._count, seconds, drift_factor)
        # Over hours the least bias would carry such a gain anywhere. One that they do show is hardly moved.
        pull = self._mean[self._count :] * self._pull
        self._mean = self._mean - self._covariance[:, self._count :] @ pull * min(seconds, 1.0)

    def unlearn(self, drift_factor: float) -> None:
        """Go back to before a slow drift, part of which has been taken for a change in the loads."""
        if self._past:
            now, (self._age, self._mean, self._covariance) = self._age, self._past[0]
            self._past.clear()
            self.wait(now - self._age, drift_factor)

    def widen_load(self, position: int, current: float) -> None:
        """Allow one of the loads a change of about this current."""
        self._past.clear()
        self._covariance[position, position] += (
            min(current / abs(self.circuit.load[self.loads[position]]), 10.0) ** 2
        )

    def relations(self) -> Array:
        """The parity matrix of the grid as it has been learnt."""
        return _learnt_parity(self.circuit.parity, self._by_load, self._load_voltages, self._mean)

    def whitener(self, phasors: Array, variance: Array) -> Array:
        """L⁻¹, where L·Lᴴ is the covariance of the relations' values for about these phasors."""
        slope, spread = _linearised(
            self.circuit.parity, self._by_load, self._load_voltages, phasors, variance
        )
        self._cross, self._variance = slope @ self._covariance, variance
        spread += self._cross @ slope.conj().T
        factor, failed = zpotrf(spread, lower=True)
        return np.full(spread.shape, np.nan + 0j) if failed else ztrtri(factor, lower=True)[0]

    def update(self, whitener: Array, left: Array) -> None:
        """`left` is the innovation after `whitener`, which may also take out some directions."""
        gain = (whitener @ self._cross).conj().T
        self._past.append((self._age, self._mean, self._covariance))
        given = self.circuit.parity, self._by_load, self._load_voltages, self._variance
        bias = self._covariance @ _score_of_noise(*given, whitener, left)
        self._mean, self._covariance = (
            self._mean + gain @ left - bias,
            self._covariance - gain @ gain.conj().T,
        )
        if np.abs(loads := self._mean[: self._count]).max(initial=0.0) > _RELINEARISED:
            load = self.circuit.load.copy()
            load[self.loads] *= 1 + loads
            scale = np.concatenate([1 / (1 + loads), np.ones(len(self._firsts))])
            self._covariance *= np.outer(scale, scale.conj())
            loads[:] = 0.0
            self._past.clear()
            self.connect(self.circuit.closed, load)
