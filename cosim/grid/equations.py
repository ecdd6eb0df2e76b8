"""The equations of every device on a grid, and their exact derivatives at any point.

    dx/dt = f(x, v, u, θ)        x: the states        u: the inputs that no device drives, such as set-points
        0 = i(x, v, u, θ) − Y·v  v: the bus voltages  θ: the parameters that are asked for

A point is one vector: the real parts of v, its imaginary parts, and then x, u and θ. A load with no model of
its own is a unit too, after those of the case.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.common.types import Array
from cosim.devices.fleet import sensed_buses
from cosim.devices.kinds.bus import SCALES
from cosim.devices.library import Model
from cosim.devices.programs import Program, Split
from cosim.devices.roles import wire
from cosim.devices.signals import ZERO, hypot, jacobian, leaf, leaves, maximum, substitute, unlimited
from cosim.devices.wiring import WiredUnit, wired
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.wired_units import banks_of
from cosim.grid.network.loads import admittance_factor, load_values

CURRENT, TERMINAL = ("i_real", "i_imag"), (wire("v_real"), wire("v_imag"))
STATE, INPUT, PARAMETER = range(3)


class Variable(NamedTuple):
    """An input has no role, and nor has a parameter of a load with no model."""

    kind: int
    unit: int
    role: str
    name: str


@cache
def _static_load() -> WiredUnit:
    (real, imaginary), given = TERMINAL, lambda name: leaf("parameter", name)
    ratio = given("first") / maximum(hypot(real, imaginary), given("lowest"))
    g, b = (
        given(name) * wire(scale) * admittance_factor(given(f"current_{part}"), given(f"power_{part}"), ratio)
        for name, scale, part in zip("gb", SCALES, "pq", strict=True)
    )
    return WiredUnit({}, {}, {"i_real": b * imaginary - g * real, "i_imag": -(b * real + g * imaginary)})


_by_voltage = cache(lambda models: wired(*models).driven_by_voltage())


class _Form:
    """One kind of unit: its rates and `wires`, their derivatives by `own` and `voltages`, and its states' bounds."""

    def __init__(
        self, unit: WiredUnit, wires: tuple[str, ...], varied: tuple[str, ...], limits: bool
    ) -> None:
        read = {node.name: node for node in leaves([*unit.rates.values(), *unit.wires.values()], "input")}
        roots = [*unit.rates.values(), *(unit.wires.get(n, read.get(wire(n).name, ZERO)) for n in wires)]
        roots = roots if limits else unlimited(roots)
        bounds = [
            v.args[1:] if v.op == "limit" else (ZERO - np.inf, ZERO + np.inf) for v in unit.values.values()
        ]
        # The orders of an inverter that has no control above it are inputs too.
        freed = {
            node: leaf("input", node.name)
            for node in leaves(roots, "parameter")
            if node.name in varied or node.name.startswith("<")
        }
        roots = substitute([*roots, *(side for pair in bounds for side in pair)], freed)
        self.rows, self.voltages = len(unit.rates) + len(wires), [*TERMINAL, *unit.sensors]
        self.own = [*unit.rates, *(node for node in leaves(roots, "input") if node not in set(self.voltages))]
        entries = jacobian(roots[: self.rows], [*self.own, *self.voltages])
        self.entries, split = np.array(list(entries)).T, Split([*roots, *entries.values()])
        self.constants = split.constants
        self.programs = Program(split.roots[: len(roots)]), Program(split.roots)


_form = cache(_Form)


class Evaluation(NamedTuple):
    outputs: Array  # the rates, and then each wire for every unit
    bounds: Array  # (2, state): the lowest and the highest
    slopes: Array  # of outputs by the point, at `rows` and `columns`. Those at one place add up.


class Equations:
    """`wires` are given beside the currents. `varied` names the parameters of a model, or with None of a static load.

    Without `limits`, no limit or dead band is in force.
    """

    def __init__(
        self,
        case: Case,
        wires: Sequence[str] = (),
        varied: Callable[[Model | None], Collection[str]] = lambda model: (),
        limits: bool = True,
    ) -> None:
        start, self.wires, self.buses = case.initial, (*CURRENT, *wires), len(case.buses)
        loaded = np.flatnonzero(start.own_load)
        self.unit_bus = np.append(case.unit_bus[: case.injecting], loaded)
        parts = []
        for bank in (*banks_of(case, start.voltage, start.fleets), *start.injectors):
            names = tuple(f"{model.role}/{name}" for model in bank.models for name in varied(model))
            parts.append(
                (_form(_by_voltage(bank.models), self.wires, names, limits), bank.units, bank.values)
            )
        values = load_values(case.loads, start.voltage) | {"g": start.own_load.real, "b": start.own_load.imag}
        values = {name: own[loaded] for name, own in values.items()}
        values |= {wire(scale).name: np.ones(len(loaded)) for scale in SCALES}
        loads = _form(_static_load(), self.wires, tuple(varied(None)), limits)
        parts.append((loads, case.injecting + np.arange(len(loaded)), values))

        found = {
            _variable(node.op, unit, node.name): own[node.name][k] if node.name in own else 0.0
            for form, units, own in parts
            for k, unit in enumerate(units.tolist())
            for node in form.own
        }
        self.variables = sorted(found, key=lambda variable: variable.kind)
        self.states = sum(variable.kind == STATE for variable in found)
        self.rest = np.concatenate(
            [start.voltage.real, start.voltage.imag, [*map(found.get, self.variables)]]
        )
        self._lay_out(parts)

    def _lay_out(self, parts: list[tuple[_Form, Array, dict[str, Array]]]) -> None:
        """The programs read their leaves from one pool: the point, and after it the constants."""
        position = {variable: k for k, variable in enumerate(self.variables, 2 * self.buses)}
        pool, rows, columns, self._parts = [self.rest], [], [], []
        for form, units, values in parts:
            own = [[position[_variable(n.op, unit, n.name)] for unit in units.tolist()] for n in form.own]
            for node in form.voltages:
                at = self.unit_bus[units] if node in set(TERMINAL) else sensed_buses(values, node)
                own.append((at + self.buses * node.name.endswith("imag")).tolist())
            places, constants = np.array(own, int), form.constants(values, len(units))
            by_name = dict(zip((node.name for node in (*form.own, *form.voltages)), places, strict=True))
            fixed = sum(map(len, pool)) + np.arange(constants.size).reshape(constants.shape)
            by_name |= {f"#{k}": row for k, row in enumerate(fixed)}
            pool.append(constants.ravel())
            states = places[: form.rows - len(self.wires)] - 2 * self.buses
            outputs = np.vstack([states, *(self.wire_rows(name)[units] for name in self.wires)])
            rows.append(outputs[form.entries[0]].ravel())
            columns.append(places[form.entries[1]].ravel())
            reads = [np.array([by_name[name] for name in program.names]) for program in form.programs]
            self._parts.append((form.programs, reads, outputs, states))
        self._pool, self.rows, self.columns = map(np.concatenate, (pool, rows, columns))

    def wire_rows(self, name: str) -> Array:
        """By unit, among the outputs."""
        return self.states + self.wires.index(name) * len(self.unit_bus) + np.arange(len(self.unit_bus))

    def evaluate(self, point: Array, with_slopes: bool = True) -> Evaluation:
        self._pool[: len(point)], slopes = point, []
        outputs, bounds = (
            np.empty(self.states + len(self.wires) * len(self.unit_bus)),
            np.empty((2, self.states)),
        )
        for programs, reads, rows, states in self._parts:
            results, end = (
                programs[with_slopes].on_rows(self._pool[reads[with_slopes]]),
                len(rows) + 2 * len(states),
            )
            outputs[rows] = results[: len(rows)]
            bounds[0, states], bounds[1, states] = (
                results[len(rows) : end : 2],
                results[len(rows) + 1 : end : 2],
            )
            slopes.append(results[end:].ravel())
        return Evaluation(outputs, bounds, np.concatenate(slopes))

    def at_points(self, points: Array) -> tuple[Array, Array]:
        """The outputs and the bounds of `evaluate`, with a column for each point."""
        count, constants = points.shape[1], self._pool[len(points) :, None]
        pool = np.vstack([points, np.broadcast_to(constants, (len(constants), count))])
        outputs = np.empty((self.states + len(self.wires) * len(self.unit_bus), count))
        bounds = np.empty((2, self.states, count))
        for programs, reads, rows, states in self._parts:
            results = programs[0].on_rows(pool[reads[0]].reshape(len(reads[0]), rows.shape[1] * count))
            outputs[rows] = results[: len(rows)].reshape(*rows.shape, count)
            limits = results[len(rows) : len(rows) + 2 * len(states)]
            bounds[:, states] = limits.reshape(len(states), 2, rows.shape[1], count).swapaxes(0, 1)
        return outputs, bounds

    def linearised(
        self, point: Array, admittance: sparse.sparray
    ) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
        """The derivatives by the point of the rates, each bus's balance of current (real first), and the wires."""
        at, y, units = self.evaluate(point), admittance, len(self.unit_bus)
        whole = sparse.csr_array((at.slopes, (self.rows, self.columns)), (len(at.outputs), len(point)))
        buses = np.append(self.unit_bus, self.unit_bus + self.buses)
        gathered = sparse.csr_array(
            (np.ones(2 * units), (buses, range(2 * units))), (2 * self.buses, 2 * units)
        )
        drawn = sparse.block_array([[y.real, -y.imag], [y.imag, y.real]], format="csr")
        drawn.resize(2 * self.buses, len(point))
        wires = whole[self.states :]
        return whole[: self.states], gathered @ wires[: 2 * units] - drawn, wires


def _variable(op: str, unit: int, name: str) -> Variable:
    role, _, own = name.rpartition("/")
    return Variable(
        STATE if op == "state" else INPUT if own[0] == "<" else PARAMETER, unit, role, own.lstrip(".<")
    )
