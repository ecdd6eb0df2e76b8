"""The `grid` model as functions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cosim.common.types import Array
from cosim.devices.roles import GOVERNOR, SYSTEM_MVA
from cosim.devices.standard import MODELS
from cosim.estimation.base import Diverged, Setup
from cosim.estimation.grid.circuit import Circuit
from cosim.estimation.grid.dynamics import Solution
from cosim.estimation.grid.model import Model
from cosim.estimation.grid.start import start
from cosim.estimation.grid.unknowns import Unknowns
from cosim.estimation.space.base import Form, Interval, Leg
from cosim.estimation.space.stepping import Stepper
from cosim.grid.equations import INPUT, PARAMETER, STATE
from cosim.grid.events.condition import Condition
from cosim.grid.linear import state_names

_NO_PHASOR = 1e-7  # pu; a smaller one has no angle


def _described(unknowns: Unknowns) -> tuple[list[str], Array, Array]:
    """For the equations' own unknowns: their names, and x = rest + scale·z. Governors are on 100 MVA, as in a run."""
    case, equations, count = unknowns.case, unknowns.equations, len(unknowns.variables)
    names, rest, scale = state_names(case, unknowns.variables[: unknowns.states]), *np.zeros((2, count))
    used = np.flatnonzero(unknowns.slot >= 0)[::-1]
    rest[unknowns.slot[used]] = unknowns.values(np.zeros(unknowns.size))[used]
    scale[unknowns.slot[used]] = unknowns.scale[used]
    for k, (kind, unit, role, name) in enumerate(unknowns.variables):
        is_device = unit < case.injecting
        if kind != STATE:
            owner = case.unit_names[unit] if is_device else f"load{case.buses[equations.unit_bus[unit]]}"
            names.append(f"{'loads' if kind == PARAMETER and not role else owner}.{name}")
        elif role == GOVERNOR and (device := case.device(unit, role)) and device.model == MODELS[role]:
            rest[k], scale[k] = (own[k] * device.mva / SYSTEM_MVA for own in (rest, scale))
    return names, rest, scale


class GridForm(Form):
    """Announced commands and steps of load are inputs, so the set-points and loads in the state leave them out."""

    def __init__(self, setup: Setup, columns: Array | None = None) -> None:
        self.model = model = Model(setup)
        unknowns, sensors, case = model.unknowns, model.sensors, model.unknowns.case
        self.stepper, self.free = Stepper(model.dynamics), np.flatnonzero(unknowns.std)
        columns = model.columns if columns is None else columns
        self.columns = columns[setup.channels.quantity[columns] != "freq"]
        self.is_angle = setup.channels.is_angle[self.columns]
        names, rest, scale = _described(unknowns)
        lines = [f"line{name}.admittance_error" for name, _ in case.network.branch_names]
        gains = [f"{name}_gain_{part}" for part in ("real", "imag") for name in sensors.gained]
        names += [*lines[: len(range(unknowns.size)[unknowns.lines])], *[""] * 3, *gains]
        self.names, others = [names[k] for k in self.free], unknowns.size - len(rest)
        self.rest, self.scale = (
            np.pad(rest, (0, others))[self.free],
            np.append(scale, np.ones(others))[self.free],
        )
        self._set_points = np.array(
            [
                [unknowns.slot_of(INPUT, unit, "", f"{name}_change") for unit in range(len(case.rating))]
                for name in ("voltage", "power")
            ]
        )
        self.load_buses, self._setup = unknowns.equations.unit_bus[unknowns.load_units], setup
        blank, condition = np.ones(len(setup.channels)), Condition.initial(case)
        first = start(model.dynamics, sensors, Circuit(condition), np.zeros(0, int), blank, blank, 1.0)
        mean, covariance = model.tuned_start(first.mean, first.covariance)
        noise = np.zeros(covariance.shape)
        unknowns.add_process_noise(noise, np.zeros(unknowns.states), case.initial.voltage, 1 / setup.rate)
        self.mean = self.rest + self.scale * mean[self.free]
        self.covariance, self.process_noise = (
            own[np.ix_(self.free, self.free)] * np.outer(self.scale, self.scale)
            for own in (covariance, noise)
        )
        values = self._values(self._whole(self.rest[None]), Leg(0.0, condition, 0.0))[0]
        self.noise, self.colouring = setup.noise, model.colouring
        self.variance = self.variance_at(values[self.columns])

    def _whole(self, points: Array) -> Array:
        z = np.zeros((self.model.unknowns.size, len(points)))
        z[self.free] = ((points - self.rest) / self.scale).T
        return z

    def told(self, z: Array, leg: Leg) -> tuple[Array, Array]:
        """With the commands and the loads' multiples, and the derivative of each slot by itself."""
        loads, multiple = self.model.unknowns.loads, leg.condition.load_multiple(leg.time)[self.load_buses]
        factor, shift = np.ones(len(z)), np.zeros(len(z))
        factor[loads] = np.column_stack([multiple.real, multiple.imag])
        has = self._set_points >= 0
        shift[self._set_points[has]] = np.array(leg.condition.set_points(leg.time))[has]
        return z * factor[:, None] + (shift + factor - 1)[:, None], factor

    def _each(self, function: Callable[[Array], Array], points: Array, width: int) -> Array:
        """All at once if it can be. A point at which the network has no solution gives NaN."""
        z = self._whole(points)
        lines = z[self.model.unknowns.lines]
        try:
            if (lines == lines[:, :1]).all():
                return function(z)
        except Diverged:
            if len(points) == 1:
                return np.full((1, width), np.nan)
        return np.vstack([self._each(function, point[None], width) for point in points])

    def _stepped(self, z: Array, interval: Interval, slopes: Array | None = None) -> Array:
        """`slopes` is changed in place."""
        z, count = z.copy(), self.model.unknowns.states
        for leg in interval.legs:
            told, factor = self.told(z, leg)
            given = None if slopes is None else slopes * factor[:, None]
            z[:count], moved = self.stepper.advance(told, leg.condition, leg.seconds, given)
            if slopes is not None:
                slopes[:count] = moved
        return self.rest + self.scale * z[self.free].T

    def step(self, points: Array, interval: Interval) -> Array:
        return self._each(lambda z: self._stepped(z, interval), points, len(self.free))

    def step_slopes(self, point: Array, interval: Interval) -> Array:
        slopes = np.eye(self.model.unknowns.size)[:, self.free]
        self._stepped(self._whole(point[None]), interval, slopes)
        return slopes[self.free] * self.scale[:, None] / self.scale

    def _values(self, z: Array, leg: Leg) -> Array:
        """Of every channel."""
        z = self.told(z, leg)[0]
        solved = self.stepper.solve(z, leg.condition)
        return self.model.sensors.values(solved.near.admittances, z, solved.voltage, solved.wires).T

    def observe(self, points: Array, interval: Interval) -> Array:
        return self._each(lambda z: self._values(z, interval.end)[:, self.columns], points, len(self.columns))

    def linearised(self, solution: Solution) -> tuple[Array, Array]:
        """Every channel's value, and the slopes of the columns by z."""
        sensors, parts = self.model.sensors, (solution.z, solution.voltage, solution.wires)
        values = sensors.values(solution.admittances, *(part[:, None] for part in parts))[:, 0]
        rows = sensors.linearise(solution, self.columns, values, values)
        # The sensors compare a phasor's angle by the distance across it.
        is_across = np.isin(self._setup.channels.quantity[self.columns], ("va", "ia"))
        size = np.where(is_across, np.abs(rows.weights @ rows.phasors), 1.0)
        return values, rows.slopes / np.where(size < _NO_PHASOR, np.inf, size)[:, None]

    def observe_slopes(self, point: Array, interval: Interval) -> Array:
        z, factor = self.told(self._whole(point[None]), interval.end)
        slopes = self.linearised(self.stepper.exact(z[:, 0], interval.end.condition))[1]
        return (slopes * factor)[:, self.free] / self.scale
