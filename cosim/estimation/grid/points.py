"""The grid's equations at many states at once, as departures from one solution."""

from __future__ import annotations

import numpy as np

from cosim.common.types import Array
from cosim.estimation.grid.dynamics import Dynamics, Solution, Step, as_complex, as_parts
from cosim.estimation.grid.sensors import Sensors
from cosim.grid.equations import PARAMETER

_SOLVED = 1e-6  # pu
_NEAR = 1e-3  # pu; a point whose last correction is larger is taken to have no solution
_MOST_ROUNDS = 8
_REACH = 0.3  # of a parameter. The cubature rule would otherwise ask for negative inertias


class Points:
    """`offsets` are from a solution's z, with a column for each point."""

    def __init__(self, dynamics: Dynamics, sensors: Sensors) -> None:
        self._dynamics, self._sensors, unknowns = dynamics, sensors, dynamics.unknowns
        self._unknowns, equations = unknowns, unknowns.equations
        self._wires = np.array([equations.wire_rows(name) for name in equations.wires])
        self._at_buses = np.eye(equations.buses)[:, equations.unit_bus]
        self._owners = np.array([variable.unit for variable in unknowns.variables[: unknowns.states]], int)
        self._parameters = [k for k, v in enumerate(unknowns.variables) if v.kind == PARAMETER and v.role]

    def _solved(self, solution: Solution, offsets: Array) -> tuple[Array, Array, Array]:
        """The changes of the voltages, the rates and the wires, by the chord method with the solution's Jacobian.

        Every point takes as many rounds as the slowest, so that their differences are smooth. One that is so
        far out that the network has no solution keeps the voltages of the linearisation. Beyond
        `_REACH` the equations go on along a straight line.
        """
        unknowns, buses, online = self._unknowns, len(solution.voltage), solution.circuit.condition.online
        stretch = np.abs(offsets[self._parameters] / _REACH).max(axis=0, initial=1.0)
        offsets, running = np.pad(offsets / stretch, ((0, 0), (1, 0))), np.ones((self._wires.shape[1], 1))
        running[: len(online), 0] = online
        moved = np.where(unknowns.slot < 0, 0.0, unknowns.scale)[:, None] * offsets[unknowns.slot]
        values = unknowns.values(solution.z)[:, None] + moved
        drawn = solution.partial_phasor_slopes[-buses:] @ offsets[unknowns.lines.start : unknowns.dynamic]
        v = linear = (
            as_parts(solution.voltage)[:, None] + solution.voltage_slopes @ offsets[: unknowns.dynamic]
        )

        def outputs_at(v: Array) -> Array:
            outputs = unknowns.equations.at_points(np.vstack([v, values]))[0]
            outputs[self._wires[:2]] *= running
            return outputs

        for _ in range(_MOST_ROUNDS):
            outputs = outputs_at(v)
            injected = np.vstack(self._at_buses @ outputs[self._wires[:2]]) - as_parts(drawn)
            correction = solution.impedance @ (injected - solution.admittances.drawn @ v)
            if ((size := np.abs(correction).max(axis=0)) < _SOLVED).all():
                break
            v = v + correction
        else:
            v = np.where(size < _NEAR, v, linear)
            outputs = outputs_at(v)
        wires = np.vstack(outputs[self._wires[:, : self._dynamics.units]])
        found = as_complex(v), outputs[unknowns.moving] * running[self._owners], wires
        return tuple((part[:, 1:] - part[:, :1]) * stretch for part in found)

    def stepped(self, solution: Solution, step: Step, offsets: Array) -> Array:
        """The offsets after the mean's step. A state that it holds at a limit follows the step's own rate."""
        rates, held = self._solved(solution, offsets)[1], (step.slopes != solution.rate_slopes).any(axis=1)
        rates[held] = step.slopes[held] @ offsets[: self._unknowns.dynamic]
        return np.vstack([offsets[: len(rates)] + step.spread @ rates, offsets[len(rates) :]])

    def phasors(self, solution: Solution, offsets: Array) -> Array:
        """The changes of the sensors' phasors, before their transformers."""
        sensors, unknowns, (voltage, _, wires) = (
            self._sensors,
            self._unknowns,
            self._solved(solution, offsets),
        )
        change = sensors.wiring @ wires[sensors.wires]
        change[sensors.on_network] = (
            solution.admittances.phasors[sensors.sources] @ voltage
            + solution.partial_phasor_slopes[sensors.sources]
            @ offsets[unknowns.lines.start : unknowns.dynamic]
        )
        return change
