"""The whole grid's equations at many states, each solved exactly, and their Runge-Kutta step with its derivative."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cosim.common.types import Array
from cosim.estimation.base import Diverged
from cosim.estimation.grid.circuit import Circuit
from cosim.estimation.grid.dynamics import LONGEST_STEP, Dynamics, Solution, as_complex, as_parts
from cosim.grid.events.condition import Condition

_SOLVED = 1e-12  # pu
_MOST_ROUNDS = 12
_REACH = 1.5  # the most that an eigenvalue times the step may be; Runge-Kutta 4 is stable up to 2.78
_STAGES = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))  # how far each looks ahead, and its weight


@dataclass(frozen=True, eq=False)
class Solved:
    """Each has a last axis of points. `near` is the solution of the first."""

    voltage: Array
    rates: Array
    bounds: Array
    wires: Array
    near: Solution


class Stepper:
    """States are z of the filter, with a column for each point. All points have the same lines."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._unknowns = dynamics, dynamics.unknowns
        equations, case, states = self._unknowns.equations, self._unknowns.case, self._unknowns.states
        self._wires = np.array([equations.wire_rows(name) for name in equations.wires])
        self._at_buses = np.eye(equations.buses)[:, equations.unit_bus]
        self._owners = np.array([variable.unit for variable in self._unknowns.variables[:states]], int)
        self._angles = np.flatnonzero([v.name == "delta" for v in self._unknowns.variables[:states]])
        rest = dynamics.solve(
            np.zeros(self._unknowns.size), Circuit(Condition.initial(case)), case.initial.voltage
        )
        fastest = np.abs(np.linalg.eigvals(rest.rate_slopes[:, :states])).max(initial=1.0)
        self._longest = min(LONGEST_STEP, _REACH / fastest)

    def _guess(self, z: Array, condition: Condition) -> Array:
        case = self._unknowns.case
        turning = self._angles[condition.running(case)[self._owners[self._angles]]]
        turn = z[turning].mean() if turning.size and not case.infinite.any() else 0.0
        return case.initial.voltage * np.exp(1j * turn)

    def solve(self, z: Array, condition: Condition, guess: Array | None = None) -> Solved:
        """By the chord method with the first point's Jacobian. A point too far off for that gets its own.

        One for which the network has no solution is NaN.
        """
        unknowns, guess = self._unknowns, self._guess(z[:, 0], condition) if guess is None else guess
        near = self._dynamics.solve(z[:, 0], Circuit(condition), guess)
        running = np.ones((self._wires.shape[1], 1))
        running[: len(condition.online), 0] = condition.online
        moved = np.where(unknowns.slot < 0, 0.0, unknowns.scale)[:, None] * (z - z[:, :1])[unknowns.slot]
        values = unknowns.values(z[:, 0])[:, None] + moved
        v = as_parts(near.voltage)[:, None] + near.voltage_slopes @ (z - z[:, :1])[: unknowns.dynamic]
        for _ in range(_MOST_ROUNDS):
            outputs, bounds = unknowns.equations.at_points(np.vstack([v, values]))
            outputs[self._wires[:2]] *= running
            injected = np.vstack(self._at_buses @ outputs[self._wires[:2]])
            correction = near.impedance @ (injected - near.admittances.drawn @ v)
            if not (is_off := ~(np.abs(correction).max(axis=0) < _SOLVED)).any():
                break
            v = v + correction
        found = (
            as_complex(v),
            outputs[unknowns.moving] * running[self._owners],
            bounds[:, unknowns.moving] - unknowns.rest_states[:, None],
            np.vstack(outputs[self._wires[:, : self._dynamics.units]]),
        )
        for point in np.flatnonzero(is_off[1:]) + 1:
            try:
                alone = vars(self.solve(z[:, [point]], condition)).values()
            except Diverged:
                alone = [np.full(1, np.nan)] * len(found)  # type: ignore[assignment]
            for whole, own in zip(found, alone, strict=False):
                whole[..., point] = own[..., 0]
        return Solved(*found, near)

    def exact(self, z: Array, condition: Condition) -> Solution:
        """Of one state, with derivatives that are at the solved voltages."""
        voltage = self.solve(z[:, None], condition).voltage[:, 0]
        return self._dynamics.solve(z, Circuit(condition), voltage)

    def advance(
        self, z: Array, condition: Condition, seconds: float, slopes: Array | None = None
    ) -> tuple[Array, Array | None]:
        """The devices' states so much later. `slopes`, of the first point's z by anything, move with it."""
        count, states, dynamic = (
            math.ceil(seconds / self._longest - 1e-9),
            self._unknowns.states,
            self._unknowns.dynamic,
        )
        h, z, guess = seconds / count, z.copy(), None
        slopes = None if slopes is None else slopes.copy()
        for _ in range(count):
            start, first = z[:states].copy(), np.zeros(0) if slopes is None else slopes[:states].copy()
            (rates, total), (rate_slopes, total_slopes) = (
                np.zeros((2, *own.shape)) for own in (start, first)
            )
            for ahead, weight in _STAGES:
                z[:states] = start + ahead * h * rates
                solved = self.solve(z, condition, guess)
                guess, rates = solved.voltage[:, 0], solved.rates
                total = total + weight * rates
                if slopes is not None:
                    slopes[:states] = first + ahead * h * rate_slopes
                    near = self._dynamics.solve(z[:, 0], solved.near.circuit, guess)
                    rate_slopes = near.rate_slopes @ slopes[:dynamic]
                    total_slopes = total_slopes + weight * rate_slopes
            z[:states] = np.clip(free := start + h * total, *solved.bounds)
            if slopes is not None:
                slopes[:states] = (first + h * total_slopes) * (z[:states] == free)[:, :1]
        return z[:states], None if slopes is None else slopes[:states]
