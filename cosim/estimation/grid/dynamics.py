"""The grid's equations for the filter: the network solved at a state, their derivatives there, and one time step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from cosim.common.types import Array
from cosim.estimation.base import Diverged
from cosim.estimation.grid.circuit import Admittances, Branches, Circuit
from cosim.estimation.grid.unknowns import Unknowns

LONGEST_STEP = 0.021  # s
_SHORTEST_STEP = 0.003
_STEP_ERROR = 1e-3  # pu of any voltage
_SOLVED = 1e-3  # pu; Newton's next correction of the voltages would be about its square
_MOST_CORRECTION = 0.3  # pu
_MOST_ROUNDS = 25


def as_complex(parts: Array) -> Array:
    return parts[: len(parts) // 2] + 1j * parts[len(parts) // 2 :]


def as_parts(values: Array) -> Array:
    return np.concatenate([values.real, values.imag])


def factorised(matrix: Array) -> tuple[Array, Array]:
    """The LU factors of its transpose, which is how LAPACK finds it in memory. The matrix is used up."""
    factors, pivots, failed = lapack.dgetrf(matrix.T, overwrite_a=True)
    if failed:
        raise Diverged
    return factors, pivots


def inverse_of(factors: tuple[Array, Array]) -> Array:
    return lapack.dgetri(*factors, overwrite_lu=True, lwork=64 * len(factors[1]))[0].T


@dataclass(frozen=True, eq=False)
class Solution:
    """The grid at the state `z`. Slopes are by its dynamic part, and `partial` ones first by the voltages."""

    z: Array
    circuit: Circuit
    admittances: Admittances
    voltage: Array
    voltage_slopes: Array  # of its parts
    impedance: Array  # from the parts of currents that are injected to those of the voltages
    rates: Array
    rate_slopes: Array
    bounds: Array  # of z's states
    wires: Array  # by wire and then by unit
    partial_wire_slopes: Array
    partial_phasor_slopes: Array  # by the unknowns of the lines and the fault alone

    def voltage_at(self, z: Array) -> Array:
        """Taken further in size and angle, since most of a change is a turn."""
        change = as_complex(self.voltage_slopes @ (z - self.z)[: self.voltage_slopes.shape[1]])
        is_small = np.abs(change) < 0.5 * np.abs(self.voltage)
        relative = np.divide(change, self.voltage, where=is_small, out=np.zeros_like(change))
        return np.where(
            is_small, self.voltage * (1 + relative.real) * np.exp(1j * relative.imag), self.voltage + change
        )

    def voltage_change(self, move: Array) -> float:
        """The largest, for this move of the states."""
        return float(np.abs(self.voltage_slopes[:, : len(move)] @ move).max())

    def rates_at(self, z: Array) -> Array:
        return self.rates + self.rate_slopes @ (z - self.z)[: self.rate_slopes.shape[1]]

    def wire_slopes(self, rows: Array) -> Array:
        partial, parts = self.partial_wire_slopes[rows], len(self.impedance)
        return partial[:, parts:] + partial[:, :parts] @ self.voltage_slopes


class _Block:
    """A part of the table of derivatives, filled from the values of all its entries."""

    def __init__(self, rows: Array, columns: Array, down: range, across: range) -> None:
        own = np.flatnonzero(np.isin(rows, down) & np.isin(columns, across))
        self._own, self._shape = own[np.argsort(rows[own], kind="stable")], (len(down), len(across))
        rows, columns = rows[self._own] - down.start, columns[self._own] - across.start
        self._places, starts = rows * len(across) + columns, np.searchsorted(rows, range(len(down) + 1))
        self._sparse = sparse.csr_array((np.zeros(len(rows)), columns, starts), self._shape)

    def dense(self, values: Array) -> Array:
        return (
            np.bincount(self._places, values[self._own], math.prod(self._shape))
            .astype(float, copy=False)
            .reshape(self._shape)
        )

    def sparse(self, values: Array) -> sparse.csr_array:
        """It is good until the next call."""
        self._sparse.data = values[self._own]
        return self._sparse


class Dynamics:
    """The derivatives are one table. Its rows are the buses' balances, the rates and the devices' wires."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns, self.branches, equations = unknowns, Branches(unknowns), unknowns.equations
        parts, self.units = 2 * equations.buses, unknowns.case.injecting
        self._rates = slice(parts, parts + unknowns.states)
        wires = np.array([equations.wire_rows(name) for name in equations.wires])
        self._outputs = np.concatenate([wires[:2].ravel(), unknowns.moving, wires[:, : self.units].ravel()])
        balances = np.append(equations.unit_bus, equations.unit_bus + equations.buses)
        self._rows = np.append(balances, np.arange(parts, parts + len(self._outputs) - len(balances)))
        # What a unit that has tripped no longer has: its current and its rates.
        self._owner = np.concatenate(
            [
                np.tile(np.arange(wires.shape[1]), 2),
                [variable.unit for variable in unknowns.variables[: unknowns.states]],
                *(np.arange(self.units) if k < 2 else np.full(self.units, -1) for k in range(len(wires))),
            ]
        ).astype(int)
        column = np.append(np.arange(parts), np.where(unknowns.slot < 0, -1, parts + unknowns.slot))[
            equations.columns
        ]
        uses, self._entries = np.nonzero((self._outputs[:, None] == equations.rows) & (column >= 0))
        self._entry_owner = self._owner[uses]
        self._scale = np.append(np.ones(parts), unknowns.scale)[equations.columns[self._entries]]
        rows, columns, rates = self._rows[uses], column[self._entries], range(parts, self._rates.stop)
        voltages, slots = range(parts), range(parts, parts + unknowns.dynamic)
        self._balance_by_voltage, self._rates_by_voltage = (
            _Block(rows, columns, own, voltages) for own in (voltages, rates)
        )
        self._balance_by_slot = _Block(columns, rows, slots, voltages)  # transposed
        self._rates_by_slot = _Block(rows, columns, rates, slots)
        self._wires = _Block(rows, columns, range(rates.stop, self._rows[-1] + 1), range(slots.stop))

    def wire_rows(self, name: str) -> Array:
        """By unit, in a solution's wires."""
        return self.unknowns.equations.wires.index(name) * self.units + np.arange(self.units)

    def solve(self, z: Array, circuit: Circuit, voltage: Array) -> Solution:
        """By Newton's method from this voltage."""
        unknowns, parts, v = self.unknowns, self._rates.start, as_parts(voltage)
        admittances, values = self.branches.admittances(circuit, z), unknowns.values(z)
        running = np.ones(len(unknowns.equations.unit_bus) + 1)
        running[: len(circuit.condition.online)] = circuit.condition.online
        for _ in range(_MOST_ROUNDS):
            at = unknowns.equations.evaluate(np.concatenate([v, values]))
            outputs = np.bincount(self._rows, at.outputs[self._outputs] * running[self._owner])
            slopes = at.slopes[self._entries] * self._scale * running[self._entry_owner]
            factors = factorised(admittances.drawn - self._balance_by_voltage.dense(slopes))
            correction = lapack.dgetrs(*factors, outputs[:parts] - admittances.drawn @ v, trans=1)[0]
            if not (size := np.abs(correction).max()) > _SOLVED:
                break
            v = v + correction * min(1.0, _MOST_CORRECTION / size)
        if not size <= _SOLVED:
            raise Diverged
        voltage, impedance = as_complex(v + correction), inverse_of(factors)
        of_phasors, of_drawn = self.branches.slopes(circuit, z, voltage)
        voltage_slopes = np.ascontiguousarray((self._balance_by_slot.sparse(slopes) @ impedance.T).T)
        voltage_slopes[:, unknowns.lines.start :] -= impedance @ as_parts(of_drawn)
        by_voltage, wires = self._rates_by_voltage.sparse(slopes), self._wires.dense(slopes)
        return Solution(
            z,
            circuit,
            admittances,
            voltage,
            voltage_slopes,
            impedance,
            outputs[self._rates] + by_voltage @ correction,
            self._rates_by_slot.dense(slopes) + by_voltage @ voltage_slopes,
            at.bounds[:, unknowns.moving] - unknowns.rest_states,
            outputs[self._rates.stop :] + wires[:, :parts] @ correction,
            wires,
            of_phasors,
        )

    def moved(self, near: Solution, z: Array) -> Solution:
        return self.solve(z, near.circuit, near.voltage_at(z))

    def steps(self, solution: Solution, z: Array, seconds: float) -> Iterator[tuple[Step, Solution]]:
        """Each with where it leads. A step is halved while the rates at its end are far from the linear ones."""
        count = math.ceil(seconds / LONGEST_STEP - 1e-9)
        lengths = [seconds / max(count, 1)] * count
        while lengths:
            step = Step.of(solution, z, length := lengths.pop())
            move = step.spread @ step.rates
            end = self.moved(solution, within_limits(shifted(z, move), solution))
            error = step.spread @ (end.rates - step.rates - step.slopes[:, : len(move)] @ move) / 2
            if length > _SHORTEST_STEP and end.voltage_change(error) > _STEP_ERROR:
                lengths += [length / 2] * 2
            else:
                yield step, end
                solution, z = end, end.z


@dataclass(frozen=True, eq=False)
class Step:
    """The states move by `spread` times their `rates`. Those that reach a limit have other rates than their own."""

    spread: Array
    rates: Array
    slopes: Array

    @classmethod
    def of(cls, solution: Solution, z: Array, seconds: float) -> Step:
        """The exponential integrator h·φ(hA)·f, by its L-stable Padé approximant. Stiff states do not limit it."""
        rates, slopes, count = solution.rates_at(z), solution.rate_slopes, len(solution.rates)
        room = np.where(rates < 0, solution.bounds[0], solution.bounds[1]) - z[:count]
        decay = np.maximum(-np.diagonal(slopes), 1e-6)
        alone = rates * -np.expm1(-decay * seconds) / decay
        if (held := np.flatnonzero((alone - room) * np.sign(rates) > 0)).size:
            lag, slopes = np.maximum(room[held] / rates[held] / 2, 1e-3 * seconds), slopes.copy()
            rates[held], slopes[held] = room[held] / lag, 0.0
            slopes[held, held] = -1 / lag
        a, identity = seconds * slopes[:, :count], np.eye(count)
        spread = inverse_of(factorised(identity + a @ (a / 6 - 2 / 3 * identity))) @ (
            seconds * (identity - a / 6)
        )
        return cls(spread, rates, slopes)

    @property
    def transition(self) -> Array:
        """The derivative of the new states by the dynamic part of the old z."""
        matrix = self.spread @ self.slopes
        matrix[np.diag_indices(len(matrix))] += 1
        return matrix


def shifted(z: Array, move: Array) -> Array:
    """With its states moved."""
    return np.concatenate([z[: len(move)] + move, z[len(move) :]])


def within_limits(z: Array, solution: Solution) -> Array:
    return np.concatenate([np.clip(z[: len(solution.rates)], *solution.bounds), z[len(solution.rates) :]])
