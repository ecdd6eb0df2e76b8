"""The units that are made of the same models, as one wired unit with arrays of values."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from functools import cache, cached_property

import numpy as np

from cosim.common.types import Array
from cosim.devices.fleet import Fleet
from cosim.devices.library import Model
from cosim.devices.programs import Program
from cosim.devices.roles import BUS_ROLES, SIZE, wire
from cosim.devices.signals import jacobian, substitute, unlimited
from cosim.devices.wiring import wired
from cosim.grid.equipment.inventory import Equipment

_TERMINAL = (wire("v_real"), wire("v_imag"))
_WEAK_GRID = 0.5  # pu of reactance on the unit's base


@cache
def _slopes(models: tuple[Model, ...]) -> tuple[Array, Program]:
    """Of such a unit's rates and current, by its states and its voltage. Sensors are at its bus."""
    unit = wired(*models)
    own = {sensor: _TERMINAL[sensor.name.endswith("imag")] for sensor in unit.sensors}
    roots = unlimited(substitute([*unit.rates.values(), unit.wires["i_real"], unit.wires["i_imag"]], own))
    entries = jacobian(roots, [*unit.rates, *_TERMINAL])
    return np.array(list(entries)).T, Program(entries.values())


class Bank:
    """`values` has each fleet's, under their own names and under those of the wired unit."""

    def __init__(self, case: Equipment, voltage: Array, fleets: tuple[Fleet, ...], units: list[int]) -> None:
        self.models, self.units, self._case = tuple(fleet.model for fleet in fleets), np.array(units), case
        self.state_names = wired(*self.models).state_names
        self.values: dict[str, Array] = {}
        for fleet in fleets:
            position = {unit: k for k, unit in enumerate(fleet.units.tolist())}
            chosen = [position[unit] for unit in units]
            own = {name: array[chosen] for name, array in fleet.values.items()}
            self.values |= own | {f"{fleet.model.role}/{name}": array for name, array in own.items()}
        voltage = voltage[case.unit_bus[units]]
        self.values |= {_TERMINAL[0].name: voltage.real, _TERMINAL[1].name: voltage.imag}

    def __len__(self) -> int:
        return len(self.units)

    @cached_property
    def states(self) -> Array:
        """(unit, state)."""
        rows = [self.values[state.name] for state in wired(*self.models).rates]
        return np.array(rows).reshape(len(rows), len(self)).T

    def _jacobian_at(self, states: dict[str, Array]) -> Array:
        (rows, columns), program = _slopes(self.models)
        matrix = np.zeros((len(self), (size := self.states.shape[1]) + 2, size + 2))
        matrix[:, rows, columns] = program(self.values | states, len(self)).T
        return np.nan_to_num(matrix, posinf=0, neginf=0)

    @cached_property
    def _jacobian(self) -> Array:
        return self._jacobian_at({})

    @property
    def power(self) -> Array:
        """What each injects at rest."""
        return self.values[wire("electrical_power").name] + 1j * self.values[wire("reactive_power").name]

    @property
    def admittance(self) -> Array:
        """What each draws in a sudden change of its voltage: for a motor, that of its locked rotor."""
        (a, b), (c, d) = self._jacobian[:, -2:, -2:].transpose(1, 2, 0)
        sudden, steady = (
            -((a + d) + 1j * (c - b)) / 2,
            -self.power.conj() / self.values[wire("voltage").name] ** 2,
        )
        return np.where(np.abs(sudden) > np.abs(steady), sudden, steady)

    @property
    def decay_rates(self) -> Array:
        """(unit, state): how fast each state returns by itself, in 1/s."""
        return -np.diagonal(self._jacobian[:, :-2], axis1=1, axis2=2)

    @property
    def fastest_rates(self) -> Array:
        """By unit, in 1/s. A load or a shunt is also tried with its states at their limits, as in a stalled motor."""
        matrices = [self._jacobian]
        if self.models[0].role in BUS_ROLES:
            for state, value in wired(*self.models).values.items():
                bounds = Program(value.args[1:] if value.op == "limit" else ())(self.values, len(self))
                matrices += [self._jacobian_at({state.name: own}) for own in bounds if np.isfinite(own).all()]
        return np.max([self._fastest_of(matrix) for matrix in matrices], axis=0)

    def _fastest_of(self, matrix: Array) -> Array:
        """Its loops close through the grid, so it is tried on a stiff one and on a weak one."""
        (a, b), (c, d) = (np.split(rows, [-2], axis=2) for rows in np.split(matrix, [-2], axis=1))
        if self.models[0].role in BUS_ROLES:
            size = np.maximum(self.values[SIZE.name], np.abs(self.power))
        else:
            size = self._case.rating[self.units]
        grid = np.array([[0, -1], [1, 0]]) * (_WEAK_GRID / size)[:, None, None]
        weak = a + b @ np.linalg.solve(np.eye(2) - grid @ d, grid @ c)
        rates = np.linalg.eigvals(a), np.linalg.eigvals(weak), np.diagonal(a, axis1=1, axis2=2)
        return np.abs(np.hstack(rates)).max(axis=1, initial=0.0)

    def reads(self, command: str) -> Array:
        """Which inverters have such a set-point. A dead band may hide it from the slopes at rest."""
        unit, node = wired(*self.models), wire(command)
        rates = Program([*unit.rates.values()])
        return (
            rates(self.values | {node.name: np.full(len(self), 0.1)}, len(self))
            != rates(self.values, len(self))
        ).any(axis=0)


def banks_of(case: Equipment, voltage: Array, fleets: Iterable[Fleet]) -> list[Bank]:
    of_unit, kinds = defaultdict(list), defaultdict(list)
    for fleet in fleets:
        for unit in fleet.units.tolist():
            of_unit[unit].append(fleet)
    for unit in sorted(of_unit):
        kinds[tuple(of_unit[unit])].append(unit)
    return [Bank(case, voltage, own, units) for own, units in kinds.items()]
