"""Generating units as estimators model them: each on its own library models."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from functools import cache

import numpy as np

from cosim.common.types import Array
from cosim.devices import playback, stiffness
from cosim.devices.fleet import Fleet
from cosim.devices.kinds import KINDS
from cosim.devices.library import Model
from cosim.devices.playback import COMMANDS, Tables
from cosim.devices.programs import Program
from cosim.devices.roles import EXCITER, GOVERNOR, MACHINE, REFERENCE, REFERENCE_GAIN, SIZE, STABILISER, wire
from cosim.devices.signals import ZERO, Signal, where
from cosim.devices.standard import fastest_time_constant
from cosim.devices.wiring import at_rest, in_role, wired
from cosim.estimation.models import slots
from cosim.estimation.models.slots import DELTA, EFD, FURTHER, NO_SLOT, OMEGA, REPORTED, TURBINE, VALVE
from cosim.estimation.models.stand_ins import declared_case
from cosim.estimation.models.terminals import terminal_phasors
from cosim.grid.equipment.case import Case

LONGEST_STEP = 0.02  # s
_SHORTEST_STEP = 2e-4  # s
_FASTEST_LAG = 500.0  # 1/s; a control's faster state is slowed to this, which no frame rate can show
_REACH = 1.5  # the most that an eigenvalue times the step may be; Runge-Kutta 4 is stable up to 2.78
_STATOR = ("ra", "x_d", "x_q")
_V_REF, _P_REF = in_role(EXCITER, REFERENCE), in_role(MACHINE, wire("mechanical_power"))

RECORD = np.dtype([("width", np.int64), *((name, float) for name in (*_STATOR, "omega0", "longest_step"))])
Values = Mapping[str, Array]  # by unit, under names like exciter/KA


def _field_bound(m: Array) -> Array:
    """An Efd safely beyond a DC1A's ceiling, short of where saturation becomes very stiff."""
    efd = np.linspace(0.0, 30.0, 601)[:, None]
    needed = (m["KE"] + m["sat_A"] * np.exp(np.minimum(m["sat_B"] * efd, 50.0))) * efd
    beyond = needed > 2 * np.maximum(m["VRMAX"], -m["VRMIN"])
    return np.where(beyond.any(axis=0), efd[beyond.argmax(axis=0), 0], 1e3)


@cache
def _rest(models: tuple[Model, ...]) -> Program:
    """The slots before FURTHER as they are without a state in them, and then each state."""
    rest, roots = at_rest(*models), [ZERO] * FURTHER
    for node, slot in slots.OF_INPUTS.items():
        roots[slot] = rest.get(node, ZERO)
    roots[VALVE] = roots[slots.P_REF] = roots[TURBINE]
    roots[slots.V_REF] = rest.get(_V_REF, ZERO)
    if (reference := in_role(GOVERNOR, REFERENCE)) in rest:
        gain = in_role(GOVERNOR, REFERENCE_GAIN)
        roots[slots.P_REF] = where(gain == 0, roots[TURBINE], _P_REF + (rest[reference] - reference) / gain)
    return Program([*roots, *(rest[state] for state in wired(*models).rates)])


@cache
def _stabiliser_constants(models: tuple[Model, ...]) -> tuple[list[str], Program]:
    rest = at_rest(*models)
    own = [node for node in rest if node.op == "parameter" and node.name.startswith(f"{STABILISER}/")]
    return [node.name for node in own], Program(rest[node] for node in own)


@cache
def _stator(machine: Model) -> Program:
    return Program(wired(machine).wires[name] for name in _STATOR)


def phasor_values(voltage: Array, current: Array, speed: float = 1.0) -> dict[str, Array]:
    """What `wiring.at_rest` starts from."""
    parts = np.abs(voltage), np.angle(voltage), current.real, current.imag, np.full(len(voltage), speed)
    names = ("magnitude", "angle", "i_real", "i_imag", "speed")
    return {wire(name).name: part for name, part in zip(names, parts, strict=True)}


class Units:
    """The generators `indices` of a case. `values` has their devices' parameters; `refresh` follows a change to any.

    `fleets` has each model with the positions of its units, and `machines` are the units' standard records, which
    give the scale of things. `slots` and `scales` say, by each state's name, where and on what base it is kept.
    """

    def __init__(self, case: Case, indices: Array) -> None:
        self.indices, self.machines = indices, case.initial.machines[indices]
        self.records = records = np.zeros(len(indices), RECORD)
        records["width"], records["longest_step"], records["omega0"] = (
            FURTHER,
            LONGEST_STEP,
            self.machines["omega0"],
        )
        self.values, self.slots, self.scales, self._paces = (dict[str, Array]() for _ in range(4))
        self.fleets: list[tuple[Model, Array]] = []
        row_of, models, kinds = np.full(len(case.rating), -1), defaultdict(list), defaultdict(list)
        row_of[indices] = np.arange(len(indices))
        for fleet in sorted(
            declared_case(case).initial.fleets, key=lambda f: list(KINDS).index(f.model.role)
        ):
            if (row_of[fleet.units] >= 0).any():
                self._add(fleet, row_of[fleet.units])
                for row in self.fleets[-1][1].tolist():
                    models[row].append(fleet.model)
        for row, own in models.items():
            kinds[tuple(own)].append(row)
        self.kinds = {own: np.array(rows) for own, rows in kinds.items()}
        # The standard units take one step together, short enough for the fastest.
        standard = ~np.isin(indices, [device.generator for device in case.departures])
        if standard.any():
            records["longest_step"][standard] = min(
                LONGEST_STEP, fastest_time_constant(self.machines[standard])
            )
        self.width = int(records["width"].max())
        self.names = self._name_slots(case)
        self.reported = (self.owned_by("")[:, :REPORTED] | (np.arange(REPORTED) == EFD)) & ~case.infinite[
            indices, None
        ]
        self.case_terminals = np.array(terminal_phasors(case))[:, indices]
        self._set_points = np.nan_to_num(
            [self.values.get(node.name, 0.0 * indices) for node in (_V_REF, _P_REF)]
        )
        self._offsets, self._tables = 0 * self._set_points, dict[tuple[object, ...], Tables]()
        self.refresh()

    def _add(self, fleet: Fleet, rows: Array) -> None:
        model, records, chosen = fleet.model, self.records, rows >= 0
        self.fleets.append((model, rows := rows[chosen]))

        def put(table: dict[str, Array], name: str, values: Array, blank: float) -> None:
            table.setdefault(f"{model.role}/{name}", np.full(len(records), blank))[rows] = values[chosen]

        for name, values in fleet.values.items():
            put(self.values, name, values, np.nan)
        pace, width = np.ones(fleet.states.shape), np.zeros(len(fleet), int)
        if model.role != MACHINE:
            pace = _FASTEST_LAG / np.maximum(stiffness.decay_rates(fleet), _FASTEST_LAG)
        width[chosen] = records["width"][rows]
        for state, moves, own in zip(model.diagram.states, slots.moving_states(fleet).T, pace.T, strict=True):
            named = slots.named_slot(model, state.name[1:])
            put(self.slots, state.name, np.where(moves & (named == NO_SLOT), width, named), NO_SLOT)
            put(self.scales, state.name, fleet.values[SIZE.name] ** (named in (VALVE, TURBINE)), 1.0)
            put(self._paces, state.name, own, 1.0)
            width += moves & (named == NO_SLOT)
        records["width"][rows] = width[chosen]
        fastest = np.abs(stiffness.eigenvalues(fleet, pace)).max(axis=1, initial=1.0)[chosen]
        step = np.maximum(_REACH / fastest, _SHORTEST_STEP)
        records["longest_step"][rows] = np.minimum(records["longest_step"][rows], step)

    def _name_slots(self, case: Case) -> Array:
        """(unit, slot): names such as gen34.delta, or '' for a slot that users do not set."""
        names = [[*slots.NAMES, *[""] * (self.width - FURTHER)] for _ in self.indices]
        for key, places in self.slots.items():
            role, _, state = key.partition("/.")
            for row in np.flatnonzero(places >= FURTHER).tolist():
                names[row][places[row]] = f"{role}_{state}" if state in names[row] else state
        units = (case.generators[unit] for unit in self.indices)
        return np.array(
            [[n and f"{unit}.{n}".lower() for n in own] for unit, own in zip(units, names, strict=True)]
        )

    def owned_by(self, role: str) -> Array:
        """(unit, slot): the slots that hold the states of the device in this role, or with '' in any."""
        owned = np.zeros((len(self.records), self.width + 1), bool)  # the last column takes NO_SLOT
        for places in (places for key, places in self.slots.items() if key.startswith(role)):
            owned[np.arange(len(owned)), places] = True
        return owned[:, :-1]

    @property
    def is_used(self) -> Array:
        """(unit, slot): those that hold a state, or an input that the unit heeds."""
        used, has = (
            self.owned_by(""),
            {role: np.zeros(len(self.indices), bool) for role in (EXCITER, GOVERNOR)},
        )
        for model, rows in (fleet for fleet in self.fleets if fleet[0].role in has):
            has[model.role][rows] = True
        used[:, EFD], used[:, slots.V_REF], used[:, slots.P_REF] = True, has[EXCITER], has[GOVERNOR]
        used[:, TURBINE] |= ~has[GOVERNOR]
        return used

    def tables(self, by_voltage: bool = False) -> Tables:
        """For playback of the current, or of the voltage."""
        if by_voltage not in self._present:
            constants = playback.constants_of(self.kinds, by_voltage, self.values, {}, 0)
            self._present[by_voltage] = self.tables_with(by_voltage, constants[:, 0].copy())
        return self._present[by_voltage]

    def tables_with(self, by_voltage: bool, constants: Array) -> Tables:
        key = (
            by_voltage,
            *(switches for _, switches, _ in playback.structures(self.kinds, by_voltage, constants)),
        )
        if key not in self._tables:
            self._tables[key] = tables = playback.tables_of(self.kinds, by_voltage, constants)
            for models, rows in self.kinds.items():
                for j, node in enumerate(playback.equations(models, by_voltage).variables):
                    self._place(tables.variables[:, j], node, rows)
            # Far past the exciter's ceiling, where bad data can throw it, saturation is too stiff to integrate.
            is_field = tables.variables["slot"] == EFD
            tables.variables["bound"] = np.where(is_field, _field_bound(self.machines)[:, None], np.inf)
            self.command(self._offsets)
        return self._tables[key]._replace(constants=constants)

    def _place(self, variable: Array, node: Signal, rows: Array) -> None:
        if node.op != "state":
            variable["slot"][rows] = slots.OF_INPUTS.get(node, NO_SLOT)
            return
        for field, table in (("slot", self.slots), ("scale", self.scales), ("pace", self._paces)):
            variable[field][rows] = table[node.name][rows]
        variable["shift"][rows] = np.where(variable["slot"] == NO_SLOT, self.values[node.name], 0.0)[rows]

    def command(self, offsets: Array) -> None:
        """(2, unit): the changes to Vref and Pref that have been commanded, beyond the set-points in the slots."""
        self._offsets = offsets
        for tables in self._tables.values():
            tables.variables["shift"][:, COMMANDS : COMMANDS + 2] = (offsets - self._set_points).T

    def refresh(self) -> None:
        self._present: dict[bool, Tables] = {}
        for model, rows in (fleet for fleet in self.fleets if fleet[0].role == MACHINE):
            for name, values in zip(
                _STATOR, _stator(model).differentiated(self.values, {}, rows, 0).T, strict=True
            ):
                self.records[name][rows] = values[0]

    def at_rest(self, voltage: Array, current: Array) -> Array:
        """(unit, slot): the state that these terminal phasors imply if nothing is moving."""
        return self.rest_slopes(self.values | phasor_values(voltage, current), {}, 0)[:, 0]

    def rest_slopes(self, values: Values, seeds: Values, columns: int) -> Array:
        """(unit, 1 + column, slot): the same and its derivatives. `values` has the `phasor_values` too."""
        state = np.zeros((len(self.records), 1 + columns, self.width + 1))  # the last column takes NO_SLOT
        for models, rows in self.kinds.items():
            rest = _rest(models).differentiated(values, seeds, rows, columns)
            state[rows, :, :FURTHER] = rest[..., :FURTHER]
            for k, own in enumerate(wired(*models).rates, FURTHER):
                state[rows, :, self.slots[own.name][rows]] = rest[..., k] * self.scales[own.name][rows, None]
        state[:, 0, OMEGA] = values[wire("speed").name]
        state[~np.isfinite(state[:, 0]).all(axis=1), 0, DELTA] = np.nan
        state[:, 1:] = np.nan_to_num(state[:, 1:], posinf=0, neginf=0)
        return state[..., :-1]

    def settle_at(self, voltage: Array, current: Array, chosen: Array) -> None:
        """A stabiliser's inputs count from the operating point, which for the `chosen` units is now this one."""
        if any(model.role == STABILISER for model, _ in self.fleets):
            values = self.values | phasor_values(voltage, current)
            for models, rows in self.kinds.items():
                (names, program), rows = _stabiliser_constants(models), rows[chosen[rows]]
                for name, own in zip(names, program.differentiated(values, {}, rows, 0).T, strict=True):
                    self.values[name][rows] = own[0]
            self.refresh()
