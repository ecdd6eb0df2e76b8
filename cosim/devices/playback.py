"""Playback: a wired unit of any roles, driven by a given voltage or current, with its sensitivities.

A unit is worked on in an array, `work`, with a row for each of its variables, constants and operations. The columns
are either many points, or one point and then its derivatives by whatever the caller has seeded.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cosim.common.compile import leaf
from cosim.common.rows import copy, take_runge_kutta
from cosim.common.types import Array
from cosim.devices import signals
from cosim.devices.derivatives import differentiate
from cosim.devices.interpreter import TARGET, WHERE, evaluate
from cosim.devices.library import Model
from cosim.devices.programs import Program, Split
from cosim.devices.roles import wire
from cosim.devices.signals import ZERO, cos, leaves, sin
from cosim.devices.wiring import terminal_current, wired

# The first variables. The drive is (Id, Iq), or (|V|, θ). While s goes from 0 to 1, which takes DURATION seconds,
# it is DRIVE + CHANGE·s + BEND·s²/2. Each of those three has two rows, and so have the changes of the set-points
# and a machine's Efd and Tm, which are held unless its controls drive them.
DRIVE, CHANGE, BEND, DURATION, COMMANDS, HELD = 0, 2, 4, 6, 7, 9
_PATH = ("change_1", "change_2", "bend_1", "bend_2", "duration", "voltage_change", "power_change")
_OF_A_MACHINE = ("field_voltage", "mechanical_power", "i_d", "i_q")
OUTPUTS = ("delta", "e_d", "e_q", "v_d", "v_q", "i_real", "i_imag")  # zero for a unit that lacks one
# How far to work a unit out: to δ and the voltage behind the stator, to its terminal voltage, to each variable as
# it acts within its limits, to its rates, or to its current too.
SOURCE, TERMINAL, ACTING, MOTION, EVERYTHING = range(5)

UNIT = np.dtype(
    [
        *((name, np.int64) for name in ("kind", "variables", "first_step")),
        ("steps", np.int64, EVERYTHING + 1),  # by how far
        *((name, np.int64) for name in OUTPUTS),  # their rows
    ]
)
VARIABLE = np.dtype(
    [
        *(
            (name, np.int64) for name in ("rate", "value")
        ),  # the rows of its rate, or -1, and of itself as it acts
        # The caller keeps it in this `slot` of a point, as (variable - shift)·scale. With -1 it starts at `shift`.
        ("slot", np.int64),
        *((name, float) for name in ("shift", "scale")),
        ("bound", float),  # on its size as it is loaded
        ("pace", float),  # below 1 for a lag that is too short to step
    ]
)
Kinds = Mapping[tuple[Model, ...], Array]  # the positions of the units that are made of these models


class Tables(NamedTuple):
    units: Array
    variables: Array  # (unit, variable)
    constants: Array  # (unit, constant)
    steps: Array  # (kind, step, 5)
    height: int  # of a `work` that any of the units can use


class Equations:
    """The `variables` are the drive, the other inputs and the states. Only a machine can be driven by its current.

    A control that reads a bus is given the unit's own.
    """

    def __init__(self, models: tuple[Model, ...], by_voltage: bool) -> None:
        unit = wired(*models)
        is_machine = "delta" in unit.wires
        first, second = drive = [wire(n) for n in (("magnitude", "angle") if by_voltage else ("i_d", "i_q"))]
        if by_voltage:
            voltage = first * cos(second), first * sin(second)
            changes = {wire("v_real"): voltage[0], wire("v_imag"): voltage[1]}
        if is_machine:
            delta, v_d, v_q = (unit.wires[name] for name in ("delta", "v_d", "v_q"))
            i_d, i_q = drive
            if by_voltage:
                current = terminal_current(unit.wires | {"delta": delta - second}, first, ZERO)
                i_d, i_q = current["i_d"], current["i_q"]
            else:
                voltage = v_d * sin(delta) + v_q * cos(delta), v_q * sin(delta) - v_d * cos(delta)
            changes = {wire("i_d"): i_d, wire("i_q"): i_q}
            turned = {
                "i_real": i_d * sin(delta) + i_q * cos(delta),
                "i_imag": i_q * sin(delta) - i_d * cos(delta),
            }
        unit = unit.substituted(
            changes | {node: voltage[node.name.endswith("imag")] for node in unit.sensors}
        )
        wires = unit.wires | ({"i_d": i_d, "i_q": i_q} | turned if is_machine else {})
        outputs = [wires.get(name, ZERO) for name in OUTPUTS]
        path, held = list(map(wire, _PATH)), _OF_A_MACHINE * is_machine
        inputs = leaves([*outputs, *unit.rates.values(), *unit.values.values()], "input")
        self.variables = list(dict.fromkeys([*drive, *path, *map(wire, held), *inputs, *unit.rates]))
        rates = {state: rate * wire("duration") for state, rate in unit.rates.items() if rate is not ZERO}
        values = unit.values | {wire(name): wires[name] for name in held if name in wires}
        acting, motion = ([each.get(node, node) for node in self.variables] for each in (values, rates))
        parts = outputs[:3], outputs[3:5], acting, motion, outputs[5:]
        self.wires, self.values = wires, values
        self.split = Split(root for part in parts for root in part)
        constants = [signals.leaf("parameter", f"#{k}") for k in range(self.split.width)]
        self.program = Program([*self.variables, *constants, *self.split.roots])
        self.first_step = len(self.program.names) + len(self.program.numbers)
        self.height = self.first_step + len(self.program.steps) + 2 * len(self.variables)
        self._roots = np.split(
            self.program.rows[-len(self.split.roots) :], np.cumsum([len(part) for part in parts[:-1]])
        )
        self._is_held = [node not in rates for node in self.variables]
        chosen_by = self.program.steps[self.program.steps[:, 0] == WHERE, 1].astype(int) - len(self.variables)
        # The constants that choose a branch, as a time constant of zero does.
        self.switches = np.unique(chosen_by[(chosen_by >= 0) & (chosen_by < self.split.width)])

    def pruned(self, is_on: Array) -> tuple[list[list[int]], tuple[Any, ...], Array]:
        """With its switches so: the steps that it needs, its UNIT but for the kind, and its variables' two rows."""
        switches = dict(zip((self.switches + len(self.variables)).tolist(), is_on, strict=True))
        same, steps = list(range(self.height)), []
        for code, a, b, c, target in self.program.steps.tolist():
            if code == WHERE and a in switches:
                same[target] = same[b if switches[a] else c]
            else:
                steps.append([code, same[a], same[b], same[c], target])
        roots = [[same[row] for row in part.tolist()] for part in self._roots]
        needed, kept = {row for part in roots for row in part}, list[list[int]]()
        for step in reversed(steps):
            if step[TARGET] in needed:
                needed.update(step[1:])
                kept.insert(0, step)
        ends = np.searchsorted(
            [step[TARGET] for step in kept], np.maximum.accumulate(list(map(max, roots))), "right"
        )
        rows = np.array([roots.pop(MOTION), roots.pop(ACTING)])
        rows[0, self._is_held] = -1
        return (
            kept,
            (len(self.variables), self.first_step, ends, *(row for part in roots for row in part)),
            rows,
        )


equations = cache(Equations)


def constants_of(
    kinds: Kinds, by_voltage: bool, values: Mapping[str, Array], seeds: Mapping[str, Array], columns: int
) -> Array:
    """(unit, 1 + column, constant): the constants and their derivatives, given those of some parameters.

    `values` are by unit, under the wired unit's names, and `seeds` are (unit, column).
    """
    every = {equations(models, by_voltage): rows for models, rows in kinds.items()}
    most = max(own.first_step - len(own.variables) for own in every)
    table = np.zeros((sum(map(len, every.values())), 1 + columns, most))
    for own, rows in every.items():
        width, numbers = own.split.width, own.program.numbers
        table[rows, :, :width] = own.split.constants.differentiated(values, seeds, rows, columns)
        table[rows, 0, width : width + len(numbers)] = numbers
    table[:, 1:] = np.nan_to_num(table[:, 1:], posinf=0, neginf=0)
    return table


def structures(kinds: Kinds, by_voltage: bool, constants: Array) -> list[tuple[Equations, bytes, int]]:
    """Each unit's equations, switches and position. Tables hold for any constants that leave these as they are."""
    every = ((equations(models, by_voltage), rows) for models, rows in kinds.items())
    return [
        (own, (constants[k, own.switches] != 0).tobytes(), k) for own, rows in every for k in rows.tolist()
    ]


def tables_of(kinds: Kinds, by_voltage: bool, constants: Array) -> Tables:
    """Each variable has its own slot, in the order of `Equations.variables`, until the caller says otherwise."""
    alike = defaultdict(list)
    for own, switches, k in structures(kinds, by_voltage, constants):
        alike[own, switches].append(k)
    most, longest, height = np.max(
        [(len(own.variables), len(own.program.steps), own.height) for own, _ in alike], 0
    )
    units, variables = np.zeros(len(constants), UNIT), np.zeros((len(constants), most), VARIABLE)
    variables["slot"], variables["scale"], variables["bound"], variables["pace"] = range(most), 1, math.inf, 1
    steps = np.zeros((len(alike), longest, 5), np.uint32)
    for kind, ((own, switches), rows) in enumerate(alike.items()):
        kept, record, (rate, value) = own.pruned(np.frombuffer(switches, bool))
        units[rows], steps[kind, : len(kept)] = (kind, *record), kept
        variables["rate"][rows, : len(rate)], variables["value"][rows, : len(rate)] = rate, value
    return Tables(units, variables, np.ascontiguousarray(constants), steps, int(height))


@leaf
def set_constants(tables: Tables, k: int, constants: Array, work: Array, has_slopes: bool) -> None:
    """For every point of unit k, or for the one point, with derivatives of zero."""
    unit = tables.units[k]
    own = work[unit.variables : unit.first_step]
    if has_slopes:
        own[:] = 0.0
    for j in range(len(own)):
        for column in range(np.uint64(1 if has_slopes else own.shape[1])):
            own[j, column] = constants[j]


@leaf
def seed_constants(tables: Tables, k: int, slopes: Array, work: Array) -> None:
    """The last columns become the derivatives by parameters, of which `slopes` has the constants'."""
    unit, first = tables.units[k], work.shape[1] - len(slopes)
    for j in range(np.uint64(unit.first_step - unit.variables)):
        for column in range(np.uint64(len(slopes))):
            work[np.uint64(unit.variables) + j, np.uint64(first) + column] = slopes[column, j]


@leaf
def load(tables: Tables, k: int, points: Array, work: Array, has_slopes: bool) -> None:
    """`points` is (column, slot)."""
    for j in range(tables.units[k].variables):
        variable, row = tables.variables[k, j], work[j]
        slot, bound, factor = variable.slot, variable.bound, 1 / variable.scale
        if slot < 0:
            row[:] = 0.0
        for column in range(np.uint64(len(row) if slot >= 0 else 0)):
            row[column] = points[column, np.uint64(slot)] * factor
        if has_slopes and abs(row[0] + variable.shift) > bound:
            row[1:] = 0.0
        for column in range(np.uint64(1 if has_slopes else len(row))):
            row[column] = min(max(row[column] + variable.shift, -bound), bound)


@leaf
def work_out(tables: Tables, k: int, work: Array, has_slopes: bool, how_far: int) -> None:
    unit = tables.units[k]
    steps = tables.steps[unit.kind, : unit.steps[how_far]]
    if has_slopes:
        differentiate(steps, work)
    else:
        evaluate(steps, work)


@leaf
def store(tables: Tables, k: int, points: Array, work: Array, has_slopes: bool) -> None:
    """Each variable as it acts, once that is worked out. Other slots are left alone."""
    for j in range(tables.units[k].variables):
        variable = tables.variables[k, j]
        row, slot, scale = work[variable.value], np.uint64(variable.slot), variable.scale
        for column in range(np.uint64(len(row) if variable.slot >= 0 else 0)):
            points[column, slot] = (row[column] - (0.0 if has_slopes and column else variable.shift)) * scale


@leaf
def take_stage(tables: Tables, k: int, stage: int, h: float, work: Array) -> None:
    """Of Runge-Kutta's four, once the MOTION is worked out. A step begins from each state as it acts."""
    for part in range(2 if stage % 2 == 0 else 0):  # the next stage is half a step further along the path
        drive, change, bend = work[DRIVE + part], work[CHANGE + part], work[BEND + part]
        for column in range(np.uint64(len(drive))):
            drive[column] += h / 2 * (change[column] + h / 4 * bend[column])
            change[column] += h / 2 * bend[column]
    for j in range(tables.units[k].variables):
        if stage == 0 and tables.variables[k, j].rate >= 0:
            copy(work[len(work) - 1 - 2 * j], work[tables.variables[k, j].value])
    for j in range(tables.units[k].variables):
        variable = tables.variables[k, j]
        if variable.rate >= 0:
            x, slope, step = work[j], work[variable.rate], h * variable.pace
            start, total = work[len(work) - 1 - 2 * j], work[len(work) - 2 - 2 * j]
            take_runge_kutta(stage, step, start, slope, total, x)


@leaf
def play(tables: Tables, k: int, work: Array, has_slopes: bool, steps: int) -> None:
    """Take the loaded unit to the end of its drive's path."""
    for stage in range(4 * steps):
        work_out(tables, k, work, has_slopes, MOTION)
        take_stage(tables, k, stage % 4, 1 / steps, work)
