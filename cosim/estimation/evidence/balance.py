"""A Kalman filter of what keeps the parity from zero in a healthy grid: the loads, and each phasor's fixed gain.

The state is complex: each load's error as a share of itself, then each gain's.
"""

from __future__ import annotations

import copy
import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import zpotrf, ztrtri

from cosim.common.compile import compiled, inlined
from cosim.common.loops import add, squared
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


class _Relations(NamedTuple):
    """The circuit's, by phasor and by load. They are zero for the true phasors if every error is."""

    by_phasor: Array  # (phasor, relation)
    by_load: Array  # (load, relation), for each pu of its voltage
    load_voltages: Array  # (load, phasor)


@compiled
def _linearised(relations: _Relations, phasors: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The relations' slopes by the state, and two factors of their covariance, each (state and phasor, relation).

    The first factor's rows for the state are left for the caller to fill with Pᵀ times the slopes.
    """
    (loads, width), count = relations.by_load.shape, len(phasors)
    slope = np.empty((loads + count, width), np.complex128)
    left = np.empty((loads + 2 * count, width), np.complex128)
    right = np.empty((loads + 2 * count, width), np.complex128)
    for load in range(loads):
        voltage = _dot(relations.load_voltages[load], phasors)
        for row in range(np.uint64(width)):
            slope[load, row] = relations.by_load[load, row] * voltage
    for k in range(count):
        own, weighed, noise = relations.by_phasor[k], left[loads + count + k], right[loads + count + k]
        for row in range(np.uint64(width)):
            slope[loads + k, row] = own[row] * phasors[k]
            weighed[row], noise[row] = own[row] * variance[k], own[row].conjugate()
    for state in range(np.uint64(len(slope))):
        for row in range(np.uint64(width)):
            right[state, row] = slope[state, row].conjugate()
    return slope, left, right


@inlined
def _dot(first: Array, second: Array) -> complex:
    total = 0j
    for k in range(np.uint64(len(first))):
        total += first[k] * second[k]
    return total


@compiled
def _corrected(
    relations: _Relations,
    mean: Array,
    covariance: Array,
    variance: Array,
    whitener: Array,
    left: Array,
    gain: Array,
) -> tuple[Array, float]:
    """The new mean, and its largest error of a load.

    The slopes are taken at the measured phasors, so part of the state's score comes from their noise, as the
    residual shows it. Left in, that part would shrink every gain, to shrink the noise with it.
    """
    loads, weights = len(relations.by_load), np.zeros(whitener.shape[1], np.complex128)
    score, moved, largest = np.zeros(len(mean), np.complex128), np.empty_like(mean), 0.0
    for other in range(len(left)):
        for row in range(np.uint64(len(weights))):
            weights[row] += whitener[other, row] * left[other].conjugate()
    shares = np.empty(len(variance), np.complex128)
    for k in range(len(variance)):
        share = _dot(relations.by_phasor[k], weights)
        score[loads + k], shares[k] = variance[k] * squared(share), variance[k] * share.conjugate()
    for load in range(loads):
        score[load] = (
            _dot(relations.load_voltages[load], shares) * _dot(relations.by_load[load], weights)
        ).conjugate()
    for state in range(len(mean)):
        moved[state] = mean[state] + _dot(gain[state], left) - _dot(covariance[state], score)
        largest = max(largest, squared(moved[state]) if state < loads else 0.0)
    return moved, math.sqrt(largest)


@compiled
def _learnt_parity(relations: _Relations, mean: Array) -> Array:
    learnt, loads = np.zeros_like(relations.by_phasor), len(relations.by_load)
    for k in range(len(learnt)):
        add(learnt[k], 1 - mean[loads + k], relations.by_phasor[k])
        for load in range(loads):
            add(learnt[k], -mean[load] * relations.load_voltages[load, k], relations.by_load[load])
    return learnt


@compiled
def _waited(
    mean: Array,
    covariance: Array,
    drift: Array,
    widest: Array,
    pull: Array,
    seconds: float,
    drift_factor: float,
) -> Array:
    """It widens the covariance, and returns the new mean.

    Over hours the least bias would carry a gain that the relations do not show anywhere, so each is pulled back to
    its prior. One that they do show is hardly moved.
    """
    loads, moved = len(mean) - len(pull), mean.copy()
    for k in range(len(drift)):
        if covariance[k, k].real < 2 * widest[k]:
            covariance[k, k] += drift[k] * seconds * (drift_factor if k < loads else 1.0)
    forces = np.empty(len(pull), np.complex128)
    for k in range(len(pull)):
        forces[k] = mean[loads + k] * (pull[k] * min(seconds, 1.0))
    for state in range(len(mean)):
        moved[state] -= _dot(covariance[state, loads:], forces)
    return moved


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
        by_load = -circuit.injections[self.loads] * circuit.load[self.loads, None]
        self._relations = _Relations(circuit.parity.T.copy(), by_load, circuit.voltages[self.loads])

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
        traits = self._drift, self._widest, self._pull
        self._mean = _waited(self._mean, self._covariance, *traits, seconds, drift_factor)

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
        """(phasor, relation): the parity matrix of the grid as it has been learnt."""
        return _learnt_parity(self._relations, self._mean)

    def whitener(self, phasors: Array, variance: Array) -> Array:
        """L⁻¹, where L·Lᴴ is the covariance of the relations' values for about these phasors."""
        slope, left, right = _linearised(self._relations, phasors, variance)
        self._cross, self._variance = self._covariance.T.dot(slope, left[: len(slope)]), variance
        factor, failed = zpotrf(right.T.dot(left).T, lower=True, overwrite_a=True)
        return (
            np.full(factor.shape, np.nan + 0j) if failed else ztrtri(factor, lower=True, overwrite_c=True)[0]
        )

    def update(self, whitener: Array, left: Array) -> None:
        """`left` is the innovation after `whitener`, which may also take out some directions."""
        conjugate = self._cross.dot(whitener.T)
        gain, before = conjugate.conj(), (self._mean, self._covariance)
        self._past.append((self._age, *before))
        self._mean, largest = _corrected(self._relations, *before, self._variance, whitener, left, gain)
        learnt = gain.dot(conjugate.T)
        self._covariance = np.subtract(self._covariance, learnt, learnt)
        if largest > _RELINEARISED:
            load, loads = self.circuit.load.copy(), self._mean[: self._count]
            load[self.loads] *= 1 + loads
            scale = np.concatenate([1 / (1 + loads), np.ones(len(self._firsts))])
            self._covariance *= np.outer(scale, scale.conj())
            loads[:] = 0.0
            self._past.clear()
            self.connect(self.circuit.closed, load)
