"""The first estimate: the grid at rest, as near to the case's dispatch as the first frame allows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cosim.common.types import Array
from cosim.estimation.base import Diverged
from cosim.estimation.grid.circuit import Circuit
from cosim.estimation.grid.dynamics import Dynamics, Solution, within_limits
from cosim.estimation.grid.sensors import Rows, Sensors
from cosim.grid.network.powerflow import SLACK
from cosim.pmu.channels import Channel, Channels

_VOLTAGE_STD = 0.02  # pu, of a generator's from its schedule
_REACTIVE_STD = 0.5  # of its rating; this only shares a bus's Mvar among its units
_FREQUENCY_STD = 2e-3  # pu off nominal
_UNREST = 2e-5  # pu; how far any state may be from where it would rest
_MOST_ROUNDS = 12
_CONVERGED = 1e-4  # pu


@dataclass(frozen=True, eq=False)
class Start:
    mean: Array
    covariance: Array
    solution: Solution
    rows: Rows  # of the frame
    cost: float  # the χ² of all that it departs from


class Schedule:
    """What the case says of each generator, as measurements: its power, and its voltage."""

    def __init__(self, dynamics: Dynamics) -> None:
        case, self._dynamics = dynamics.unknowns.case, dynamics
        buses, start = case.generator_bus, case.initial
        channels = Channels(
            Channel(f"scada.{name}.{quantity}", quantity, int(buses[unit]), "gen", unit)
            for quantity in ("p", "q", "vm")
            for unit, name in enumerate(case.generators)
        )
        self._sensors = Sensors(case, channels)
        self._sensors.connect(dynamics)
        self._values = np.concatenate([start.power.real, start.power.imag, np.abs(start.voltage[buses])])
        self._is_slack = case.schedule.kind[case.plant_bus] == SLACK

    def rows(self, solution: Solution, widening: float) -> tuple[Array, Array]:
        """The residuals of the schedule and of the rest, and their slopes, each over its standard deviation."""
        unknowns, case = self._dynamics.unknowns, self._dynamics.unknowns.case
        active = widening * unknowns.power_std
        deviation = [np.where(self._is_slack, case.rating, active), _REACTIVE_STD * case.rating]
        deviation.append(np.full(len(active), _VOLTAGE_STD * np.sqrt(widening)))
        given = self._sensors.linearise(
            solution, np.arange(len(self._values)), self._values, np.concatenate(deviation)
        )
        count, slopes = unknowns.states, np.zeros((unknowns.states, unknowns.size + 1))
        slopes[:, : unknowns.dynamic] = solution.rate_slopes
        rest, size = -solution.rates, np.abs(solution.rate_slopes).max(axis=1)
        # A state that nothing moves just now, such as a relay's timer, is where the case has it.
        idle = np.flatnonzero(size == 0)
        rest[idle], slopes[idle, idle], size[idle] = -solution.z[idle], 1.0, 1.0
        # Off the nominal frequency all rotors turn together, by a last unknown.
        turning = [k for k in range(count) if unknowns.variables[k].name == "delta"]
        slopes[turning, -1] = -2 * np.pi * case.frequency
        spread = np.append(np.sqrt(given.variance), _UNREST * size)
        slopes = np.vstack([np.pad(given.slopes, ((0, 0), (0, 1))), slopes])
        return np.append(given.residual, rest) / spread, slopes / spread[:, None]


def start(
    dynamics: Dynamics,
    sensors: Sensors,
    circuit: Circuit,
    columns: Array,
    values: Array,
    deviation: Array,
    widening: float,
) -> Start:
    """By Gauss-Newton. `widening` multiplies the spread of the dispatch."""
    unknowns, schedule = dynamics.unknowns, Schedule(dynamics)
    prior = linalg.block_diag(unknowns.prior(widening), _FREQUENCY_STD**2)
    free = np.flatnonzero(np.diagonal(prior))
    factor = linalg.cholesky(prior[np.ix_(free, free)], lower=True)
    z, standard, voltage = np.zeros(unknowns.size + 1), np.zeros(len(free)), unknowns.case.initial.voltage
    for _ in range(_MOST_ROUNDS):
        solution = dynamics.solve(z[:-1], circuit, voltage)
        rows, (residual, slopes) = (
            sensors.linearise(solution, columns, values, deviation),
            schedule.rows(solution, widening),
        )
        spread = np.sqrt(rows.variance)
        residual = np.append(residual - slopes[:, -1] * z[-1], rows.residual / spread)
        slopes = (
            np.vstack([slopes, np.pad(rows.slopes, ((0, 0), (0, 1))) / spread[:, None]])[:, free] @ factor
        )
        if not np.isfinite(slopes.sum() + residual.sum()):
            raise Diverged
        information = linalg.cho_factor(slopes.T @ slopes + np.eye(len(free)), lower=True)
        change = linalg.cho_solve(information, slopes.T @ residual - standard)
        cost, goal = np.sum((residual - slopes @ change) ** 2) + np.sum((standard + change) ** 2), z.copy()
        goal[free] += factor @ change
        size = np.abs(solution.voltage_at(goal[:-1]) - solution.voltage).max()
        z = within_limits(z + (goal - z) * min(1.0, 0.3 / max(size, 1e-9)), solution)
        standard, voltage = linalg.solve_triangular(factor, z[free], lower=True), solution.voltage_at(z[:-1])
        if size < _CONVERGED:
            break
    root, covariance = linalg.solve_triangular(information[0], factor.T, lower=True), np.zeros(prior.shape)
    covariance[np.ix_(free, free)] = root.T @ root
    return Start(z[:-1], covariance[:-1, :-1].copy(), solution, rows, float(cost))
