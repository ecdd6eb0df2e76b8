"""One frame's parity residual, whitened, and what follows from it if some candidates are its cause."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.common.compile import compiled
from cosim.common.loops import add, copy, squared
from cosim.common.types import Array
from cosim.estimation.evidence.balance import Balance
from cosim.estimation.evidence.candidates import Candidates
from cosim.estimation.evidence.circuit import Branches
from cosim.estimation.evidence.isolation import Evidence, Suspects
from cosim.estimation.evidence.sensors import Phasors

_TOLERANCE = 0.02  # of a change in the grid: how well the circuit predicts its effect
_FLOW_STD, _LEAST_FLOW_STD = 0.1, 0.3  # of a branch's flow, as a share and in pu
_FAULT_CURRENT = 10.0  # pu; nothing but a fault is expected at a bus that has no load
_LEAST_STD = 1e-4  # pu
_MOST_COLOUR = 10.0  # the most by which coloured noise counts as stronger white noise
_DIP = 0.15  # of a bus's voltage; an injection that moves it by more is a fault


class Reconstructed(NamedTuple):
    """By phasor. The variances are of complex numbers."""

    phasors: Array
    change_variance: Array
    variance: Array


class Shunt(NamedTuple):
    admittance: complex
    is_fault: bool


@compiled
def _rectangular(values: Array, std: Array, correlation: Array, is_zero: Array) -> tuple[Array, Array, Array]:
    """The phasors, the variance of a round white noise that covers theirs, and which are missing."""
    phasors, variance = np.zeros(len(values), np.complex128), np.empty(len(values))
    missing = np.empty(len(values), np.bool_)
    for k in range(len(values)):
        size, angle, colour = values[k, 0], values[k, 1], max(correlation[k, 0], correlation[k, 1])
        missing[k], spread = math.isnan(size + angle) and not is_zero[k], _LEAST_STD
        if not (missing[k] or is_zero[k]):
            phasors[k] = size * complex(math.cos(angle), math.sin(angle))
            spread = max(std[k, 0], std[k, 1] * abs(size), spread)
        variance[k] = 2 * spread**2 * min((1 + colour) / (1 - colour), _MOST_COLOUR)
    return phasors, variance, missing


@compiled
def _effects(
    relations: Array,
    phasors: Array,
    touches: Array,
    unloaded: Array,
    injections: Array,
    branches: Branches,
    voltage: Array,
) -> tuple[Array, Array]:
    """Each candidate's effect on the relations, and the variance of its size, unless that is free."""
    first_branch = len(touches) + len(voltage)
    effects = np.zeros((first_branch + len(branches.ends), relations.shape[1]), np.complex128)
    variance = np.zeros(len(effects))
    for sensor in range(len(touches)):
        for k in range(len(phasors)):
            if touches[sensor, k]:
                add(effects[sensor], phasors[k] if sensor >= len(phasors) else 1 + 0j, relations[k])
    for bus in range(len(voltage)):
        copy(effects[len(touches) + bus], injections[bus])
    for k in range(len(branches.ends)):
        start, end, own = voltage[branches.ends[k, 0]], voltage[branches.ends[k, 1]], branches.switching[k]
        add(effects[first_branch + k], start, own[0])
        add(effects[first_branch + k], end, own[1])
        flow = math.sqrt(squared(branches.flow[k, 0] * start + branches.flow[k, 1] * end))
        variance[first_branch + k] = min(_FLOW_STD**2 + (_LEAST_FLOW_STD / (flow + 1e-9)) ** 2, 4.0)
    for candidate in unloaded:
        variance[candidate] = _FAULT_CURRENT**2
    return effects, variance


def is_noise(left: Array) -> bool:
    """Whether noise alone could have left this much of a whitened residual."""
    return bool(np.vdot(left, left).real < len(left) + 5 * math.sqrt(len(left)) + 10)


class Residual:
    """A missing phasor counts as zero, and its direction is always taken out.

    `suspects` are the last frame's, and `last` its reconstructed phasors. `noise_factor` is on the variance.
    """

    def __init__(
        self,
        balance: Balance,
        candidates: Candidates,
        phasors: Phasors,
        suspects: Suspects,
        last: Array,
        noise_factor: float,
    ) -> None:
        circuit = self._circuit = balance.circuit
        polar = phasors.values, phasors.std, phasors.correlation, phasors.is_zero
        self.measured, self.variance, missing = _rectangular(*polar)
        self._candidates, self.missing = candidates, missing.nonzero()[0].tolist()
        sensors = candidates.sensors(suspects)
        guess = self._guess(sensors, last) if sensors or self.missing else self.measured
        self.whitener = balance.whitener(
            guess, self.variance * noise_factor if noise_factor > 1 else self.variance
        )
        self._voltage = circuit.voltages.dot(guess)
        given = (
            self.measured,
            candidates.touches,
            candidates.unloaded,
            circuit.injections,
            circuit.branches,
            self._voltage,
        )
        effects, self._size_variance = _effects(balance.relations(), *given)
        self.directions = effects.dot(self.whitener.T)
        self.value = self.measured.dot(self.directions[: len(guess)])
        left = self.without(sensors, self.value)
        self.slack = 1 + _TOLERANCE**2 * float(np.vdot(left, left).real) / len(left)

    def _guess(self, sensors: list[int], last: Array) -> Array:
        """The phasors, with each missing or suspect one as it last was, turned with the grid."""
        suspect = self._candidates.touches[self._freed(sensors)].any(axis=0)
        sound = self._candidates.is_voltage & ~suspect
        turn = np.exp(1j * np.angle(np.vdot(last[sound], self.measured[sound])))
        return np.where(suspect, last * turn, self.measured)

    def evidence(self, factor: float, lines_may_be_wrong: bool) -> Evidence:
        """`factor` multiplies the residual's whole variance. If `lines_may_be_wrong`, a branch has any size.

        One with next to no flow does not, since its direction is made of this frame's noise.
        """
        if lines_may_be_wrong:
            branches = self._size_variance[self._candidates.first_branch :]
            np.putmask(branches, branches < 1, 0.0)
        self.slack *= factor
        scale = complex(1 / math.sqrt(self.slack))
        value, directions = self.without((), self.value) * scale, self.without((), self.directions) * scale
        return Evidence(value, directions, self._size_variance, self._candidates.is_turn)

    def _freed(self, suspects: Sequence[int]) -> list[int]:
        return [*dict.fromkeys([*suspects, *self.missing])]

    def _solver(self, freed: list[int]) -> tuple[Array, Array]:
        """Least squares: a residual times the first is these candidates' sizes. The second is their covariance."""
        directions = self.directions[freed]
        normal = directions.conj() @ directions.T
        covariance = np.linalg.inv(normal + np.diag(1e-12 * normal.diagonal() + 1e-9))
        return (covariance @ directions.conj()).T, covariance

    def without(self, suspects: Sequence[int], rows: Array) -> Array:
        """Each row, less its part along the suspects' directions."""
        if not (suspects or self.missing):
            return rows
        freed = self._freed(suspects)
        return rows - rows @ self._solver(freed)[0] @ self.directions[freed]

    def left_by_each(self, sensors: list[int]) -> Array:
        """By candidate: about the power that it would leave of the residual. A switching's size is near 1."""
        value, directions = self.without(sensors, self.value), self.without(sensors, self.directions)
        is_branch = np.arange(len(directions)) >= self._candidates.first_branch
        left = value - directions * is_branch[:, None]
        power = (np.abs(directions) ** 2).sum(axis=1) + 1e-12
        power[is_branch] += 1 / self._size_variance[is_branch]
        return (np.abs(left) ** 2).sum(axis=1) - np.abs((directions.conj() * left).sum(axis=1)) ** 2 / power

    def reconstructed(self, suspects: Suspects) -> Reconstructed:
        """The phasors, if these are what is wrong."""
        freed = self._freed(suspects)
        own = [k for k, candidate in enumerate(freed) if candidate < self._candidates.first_bus]
        if not own:
            return Reconstructed(self.measured, 0 * self.variance, self.variance)
        solver, covariance = self._solver(freed)
        patterns, solver = self._candidates.patterns(self.measured, [freed[k] for k in own]), solver[:, own]
        change = self.slack * ((covariance[own][:, own].T @ patterns) * patterns.conj()).sum(axis=0).real
        noise_removed = ((self.directions[: len(self.measured)] @ solver) * patterns.T).sum(axis=1).real
        left = np.maximum(change + self.variance * (1 - 2 * noise_removed), change / 10)
        return Reconstructed(self.measured - self.value @ solver @ patterns, change, left)

    def shunts(self, suspects: Suspects) -> dict[int, Shunt]:
        """By suspect bus: the admittance that would draw its injection."""
        if not (buses := self._candidates.buses(suspects)):
            return {}
        freed = self._freed(suspects)
        sizes = self.value @ self._solver(freed)[0]
        injected = sizes[[freed.index(self._candidates.first_bus + bus) for bus in buses]]
        before = self._voltage[buses]
        after = before + self._circuit.impedance[np.ix_(buses, buses)] @ injected
        is_fault = (np.abs(after - before) > _DIP * np.abs(before)) | (np.abs(after) < 1 - 2 * _DIP)
        return dict(zip(buses, map(Shunt, -injected / (after + 1e-9), is_fault), strict=True))

    def likest(self, candidate: int, others: Array) -> int:
        """The position in `others` of the one whose direction is nearest to the candidate's."""
        directions = self.directions[others]
        match = np.abs(directions @ self.directions[candidate].conj())
        return int((match / (np.linalg.norm(directions, axis=1) + 1e-12)).argmax())
