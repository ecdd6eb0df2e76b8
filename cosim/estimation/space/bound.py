"""The posterior Cramér-Rao bound: the covariance of a Kalman filter that is linearised along the truth."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cosim.common.types import Array
from cosim.devices.states import STATES
from cosim.estimation.base import Setup
from cosim.estimation.grid.circuit import Circuit
from cosim.estimation.grid.dynamics import Solution, as_complex
from cosim.estimation.space.base import Interval, Leg
from cosim.estimation.space.grid import GridForm
from cosim.grid.equations import INPUT, PARAMETER
from cosim.grid.events.condition import Change, Condition

_KNOWN = 1e-10  # the variance of what is given exactly
_LONGEST_PIECE = 0.02  # s for which a drifting load is held
_LEAST_WHITE = 1e-6  # of a coloured noise's variance, so that no measurement is exact


@dataclass(frozen=True)
class LoadNoise:
    """Each load's multiple is straight between knots, where it follows an Ornstein-Uhlenbeck process from zero."""

    deviation: float
    spacing: float
    kept: float  # from one knot to the next
    at: Callable[[float], Array]  # the true multiples, by bus


def updated(covariance: Array, slopes: Array, variance: Array) -> Array:
    """By measurements with independent errors."""
    slopes = slopes / np.sqrt(variance)[:, None]
    cross = slopes @ covariance
    root = linalg.cholesky(cross @ slopes.T + np.eye(len(slopes)), lower=True)
    shared = linalg.solve_triangular(root, cross, lower=True)
    covariance = covariance - shared.T @ shared
    return (covariance + covariance.T) / 2


class Bound:
    """Its unknowns are the states, the doubted parameters and gains, two knots of each load, and coloured noise.

    All else is known: the models, the dispatch and every event.
    """

    def __init__(self, setup: Setup, columns: Array, loads: LoadNoise) -> None:
        self._form = form = GridForm(setup, columns)
        self._setup, self._loads, unknowns = setup, loads, form.model.unknowns
        self._states, self._load_slots = unknowns.states, unknowns.loads
        self._parameters = [k for k, v in enumerate(unknowns.variables) if v.kind == PARAMETER and v.role]
        self._slots = np.array(
            [*range(self._states), *self._parameters, *range(unknowns.size)[unknowns.gains]]
        )
        self._memory = np.zeros(len(setup.channels))
        for distribution, own in setup.noise.groups.values():
            if distribution.correlation_time:
                self._memory[own] = math.exp(-1 / (setup.rate * distribution.correlation_time))
        self._memory = self._memory[form.columns]
        self._coloured, count = np.flatnonzero(self._memory), len(unknowns.loads)
        self._knots = len(self._slots) + np.arange(2 * count).reshape(2, count)
        self._noises = len(self._slots) + 2 * count + np.arange(len(self._coloured))
        self._size = len(self._slots) + 2 * count + len(self._coloured)
        places = {name: k for k, name in enumerate(form.names[: self._states])}
        self._nine = np.array([[places.get(f"{g}.{s}", -1) for s in STATES] for g in setup.case.generators])

    def _first(self, rest: Solution) -> Array:
        """The grid is at rest at the case's voltages, so the states depend on the parameters alone."""
        form, unknowns, covariance = self._form, self._form.model.unknowns, np.zeros((self._size, self._size))
        count = len(self._slots)
        covariance[:count, :count] = np.diag(unknowns.std[self._slots] ** 2 * (self._slots >= self._states))
        if self._parameters:
            dynamic, prior = unknowns.dynamic, np.zeros((unknowns.size, unknowns.size))
            prior[np.ix_(form.free, form.free)] = form.covariance / np.outer(form.scale, form.scale)
            fixed = [
                k
                for k, v in enumerate(unknowns.variables)
                if v.name == "omega" or v.kind == PARAMETER and not v.role
            ]
            currents = np.concatenate([form.model.dynamics.wire_rows(name) for name in ("i_real", "i_imag")])
            given = [
                np.eye(dynamic)[[*fixed, *unknowns.loads.ravel()]],
                rest.voltage_slopes,
                rest.wire_slopes(currents),
            ]
            prior = updated(prior[:dynamic, :dynamic], rows := np.vstack(given), np.full(len(rows), _KNOWN))
            own = np.ix_(self._parameters, self._parameters)
            self._by_parameter = np.linalg.solve(prior[own], prior[self._parameters]).T
            moved = np.eye(count)
            moved[: self._states, self._states : self._states + len(self._parameters)] = self._by_parameter[
                : self._states
            ]
            covariance[:count, :count] = moved @ covariance[:count, :count] @ moved.T
        covariance[self._knots[1], self._knots[1]] = self._loads.deviation**2 * (1 - self._loads.kept**2)
        covariance[self._noises, self._noises] = 1.0
        return covariance

    def _own(self, slopes: Array, time: float, knot: int) -> Array:
        """From slopes by z, or by its first slots, to those by the unknowns here."""
        slopes = np.pad(slopes, ((0, 0), (0, self._form.model.unknowns.size - slopes.shape[1])))
        own, share = np.zeros((len(slopes), self._size)), time / self._loads.spacing - knot
        own[:, : len(self._slots)], by_load = slopes[:, self._slots], slopes[:, self._load_slots].sum(axis=2)
        own[:, self._knots[0]], own[:, self._knots[1]] = (1 - share) * by_load, share * by_load
        if self._parameters:  # the set-points are those that make the grid rest
            inputs = [k for k, v in enumerate(self._form.model.unknowns.variables) if v.kind == INPUT]
            own[:, self._states : self._states + len(self._parameters)] += (
                slopes[:, inputs] @ self._by_parameter[inputs]
            )
        return own

    def _solved(self, z: Array, leg: Leg, voltage: Array) -> tuple[Solution, Array]:
        z[self._load_slots] = self._loads.at(leg.time)[self._form.load_buses, None] - 1
        told, factor = self._form.told(z[:, None], leg)
        return self._form.model.dynamics.solve(told[:, 0], Circuit(leg.condition), voltage), factor

    def _pieces(self, interval: Interval) -> Iterator[Leg]:
        """Its legs, cut at the knots."""
        for leg in interval.legs:
            start, end, spacing = leg.time - leg.seconds / 2, leg.time + leg.seconds / 2, self._loads.spacing
            while end - start > 1e-9:
                until = min(end, start + _LONGEST_PIECE, (int(start / spacing + 1e-6) + 1) * spacing)
                yield Leg(until - start, leg.condition, (start + until) / 2)
                start = until

    def _next_knot(self, covariance: Array) -> None:
        (before, after), kept = self._knots, self._loads.kept
        for matrix in (covariance, covariance.T):
            matrix[before] = matrix[after]
            matrix[after] *= kept
        covariance[after, after] += self._loads.deviation**2 * (1 - kept**2)

    def _spread(self, solution: Solution, factor: Array, covariance: Array, time: float, knot: int) -> Array:
        relative = (
            as_complex(solution.voltage_slopes)
            / np.where(solution.voltage == 0, 1, solution.voltage)[:, None]
        )
        parts = (
            self._form.model.view.slopes(solution),
            relative.real * np.abs(solution.voltage)[:, None],
            relative.imag,
        )
        slopes = self._own(np.vstack(parts) * factor[: relative.shape[1]], time, knot)
        return np.sqrt(np.maximum(np.sum(slopes @ covariance * slopes, axis=1), 0.0))

    def along(self, times: Array, truth: Array, arrived: Array, history: Sequence[Change]) -> Iterator[Array]:
        """For each frame, the least standard deviation of the generators' nine states, of each |V| and of each angle.

        The states that `truth` lacks follow from the equations. `arrived` is by frame and channel.
        """
        form, case, count = self._form, self._setup.case, self._states
        z, condition, changes = (
            np.zeros(form.model.unknowns.size),
            Condition.initial(case),
            list(history)[::-1],
        )
        solution = form.model.dynamics.solve(z, Circuit(condition), case.initial.voltage)
        covariance, knot, last = self._first(solution), 0, 0.0
        for time, states, present in zip(times.tolist(), truth, arrived[:, form.columns], strict=True):
            news = []
            while changes and changes[-1].time <= time + 1e-9:
                news.append(changes.pop())
            interval = Interval.of(condition, news, last, time)
            for leg in self._pieces(interval):
                if leg.time > (knot + 1) * self._loads.spacing:
                    self._next_knot(covariance)
                    knot += 1
                solution, factor = self._solved(z, leg, solution.voltage)
                for step, end in form.model.dynamics.steps(solution, solution.z, leg.seconds):
                    slopes = self._own(step.transition * factor[: step.slopes.shape[1]], leg.time, knot)
                    covariance[:count] = slopes @ covariance
                    covariance[:, :count], solution = covariance @ slopes.T, end
                z[:count] = solution.z[:count]
            condition, last, known = interval.end.condition, time, (self._nine >= 0) & np.isfinite(states)
            slots = self._nine[known]
            z[slots] = (states[known] - form.rest[slots]) / form.scale[slots]
            solution, factor = self._solved(z, interval.end, solution.voltage)
            values, slopes = form.linearised(solution)
            slopes, deviation = (
                self._own(slopes * factor, time, knot),
                self._setup.noise.deviation(values)[form.columns],
            )
            slopes[self._coloured, self._noises] = deviation[self._coloured]
            variance = deviation**2 * np.where(self._memory, _LEAST_WHITE, 1.0)
            covariance = updated(covariance, slopes[present], variance[present])
            yield self._spread(solution, factor, covariance, time, knot)
            memory = self._memory[self._coloured]
            covariance[self._noises] *= memory[:, None]
            covariance[:, self._noises] *= memory
            covariance[self._noises, self._noises] += 1 - memory**2
