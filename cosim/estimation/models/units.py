"""Generating units as estimators model them: each on its own library models."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.devices import stiffness
from cosim.devices.fleet import Fleet, resting, terminal_wires
from cosim.devices.kernels import kernel_of, sensors
from cosim.devices.library import Model
from cosim.devices.roles import (
    EXCITER,
    GOVERNOR,
    MACHINE,
    REFERENCE,
    REFERENCE_GAIN,
    SIZE,
    STABILISER,
    SYSTEM_MVA,
    wire,
)
from cosim.devices.standard import FIELDS, MODELS, fastest_time_constant
from cosim.devices.states import DELTA, EFD, N_STATES, STATES, TURBINE, VALVE
from cosim.estimation.models.slots import FURTHER, I_D, I_Q, NO_SLOT, P_REF, V_REF, moving_states, named_slot
from cosim.estimation.models.stand_ins import declared_case
from cosim.estimation.models.terminals import terminal_phasors
from cosim.estimation.models.unit_kernel import ORDER, UNIT, Tables
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.start import MACHINE_WIRES

LONGEST_STEP = 0.02  # s
_SHORTEST_STEP = 2e-4  # s
_FASTEST_LAG = 500.0  # 1/s; a control's faster state is slowed to this, which no frame rate can show
_REACH = 1.5  # the most that an eigenvalue times the step may be; Runge-Kutta 4 is stable up to 2.78
_STATOR = ("ra", "x_d", "x_q")

Factors = dict[tuple[int, str], Array]  # by group and parameter: what it is multiplied by, (variant, device)


@dataclass(eq=False)
class Group:
    """The devices of one model. `rows` are their units' positions, and `values` are as a fleet's."""

    model: Model
    rows: Array
    values: dict[str, Array]
    slots: Array = field(init=False)  # (device, state)
    scale: Array = field(init=False)

    @property
    def role(self) -> int:
        return ORDER.index(self.model.role)


@cache
def _addresses(models: tuple[Model, ...]) -> Array:
    """They are good only in this process, so nothing that can be pickled keeps them."""
    return np.array([kernel_of(model).address for model in models], np.int64)


def field_bound(m: Array) -> Array:
    """An Efd safely beyond a DC1A's ceiling, short of where saturation becomes very stiff."""
    efd = np.linspace(0.0, 30.0, 601)[:, None]
    needed = (m["KE"] + m["sat_A"] * np.exp(np.minimum(m["sat_B"] * efd, 50.0))) * efd
    beyond = needed > 2 * np.maximum(m["VRMAX"], -m["VRMIN"])
    return np.where(beyond.any(axis=0), efd[beyond.argmax(axis=0), 0], 1e3)


class Units:
    """The generators `indices` of a case.

    `machines` are their standard records, which give the scale of things. A change to one reaches the
    models through `follow_records`.
    """

    def __init__(self, case: Case, indices: Array) -> None:
        self.indices, self.machines = indices, case.initial.machines[indices]
        self._given, self._followed = self.machines.copy(), self.machines.tobytes()
        self.records = records = np.zeros(len(indices), UNIT)
        records["kernel"], records["width"], records["longest_step"] = -1, FURTHER, LONGEST_STEP
        records["omega0"], records["efd_bound"] = self.machines["omega0"], field_bound(self.machines)
        row_of = np.full(len(case.rating), -1)
        row_of[indices] = np.arange(len(indices))
        fleets = sorted(declared_case(case).initial.fleets, key=lambda fleet: ORDER.index(fleet.model.role))
        fleets = [fleet for fleet in fleets if (row_of[fleet.units] >= 0).any()]
        self.groups: list[Group] = []
        paces = [self._add(fleet, row_of[fleet.units]) for fleet in fleets]
        self._models, self._unchanged = tuple(f.model for f in fleets), [dict(g.values) for g in self.groups]
        self._lay_out(paces)
        # The standard units take one step together, short enough for the fastest.
        standard = ~np.isin(indices, [device.generator for device in case.departures])
        if standard.any():
            records["longest_step"][standard] = min(
                LONGEST_STEP, fastest_time_constant(self.machines[standard])
            )
        self.width = int(records["width"].max())
        self.names, self.reported = self._name_slots(case), self._reported() & ~case.infinite[indices, None]
        self.case_terminals = np.array(terminal_phasors(case))[:, indices]

    def _add(self, fleet: Fleet, rows: Array) -> Array:
        """Returns the pace of each state."""
        model, records, chosen = fleet.model, self.records, rows >= 0
        group = Group(model, rows[chosen], {name: values[chosen] for name, values in fleet.values.items()})
        named = np.array([named_slot(model, state) for state in model.diagram.rates], int)
        further = moving_states(fleet)[chosen] & (named == NO_SLOT)
        group.slots = np.where(
            further, records["width"][group.rows, None] + further.cumsum(axis=1) - 1, named
        )
        group.scale = np.where(np.isin(named, (VALVE, TURBINE)), group.values[SIZE.name][:, None], 1.0)
        records["width"][group.rows] += further.sum(axis=1)
        records["kernel"][group.rows, group.role] = len(self.groups)
        records["first_state"][group.rows, group.role + 1 :] += len(named)
        records["first_constant"][group.rows, group.role + 1 :] += kernel_of(model).split.width
        records["senses"][group.rows] |= bool(sensors(model))
        if model.role == EXCITER:
            records["v_ref"][group.rows] = group.values[REFERENCE.name]
        if model.role == MACHINE:
            records["p_ref"][group.rows] = group.values[wire("mechanical_power").name]
        pace = np.ones(fleet.states.shape)
        if model.role != MACHINE:
            pace = _FASTEST_LAG / np.maximum(stiffness.decay_rates(fleet), _FASTEST_LAG)
        fastest = np.abs(stiffness.eigenvalues(fleet, pace)).max(axis=1, initial=1.0)[chosen]
        step = np.maximum(_REACH / fastest, _SHORTEST_STEP)
        records["longest_step"][group.rows] = np.minimum(records["longest_step"][group.rows], step)
        self.groups.append(group)
        return pace[chosen]

    def _lay_out(self, paces: list[Array]) -> None:
        shape = len(self.records), self.records["first_state"].max()
        self._by_state = np.full(shape, NO_SLOT), np.ones(shape), np.zeros(shape), np.ones(shape)
        for group, pace in zip(self.groups, paces, strict=True):
            rest = np.array([group.values[state.name] for state in group.model.diagram.states]).T
            columns = self.records["first_state"][group.rows, group.role, None] + np.arange(pace.shape[1])
            for table, values in zip(self._by_state, (group.slots, group.scale, rest, pace), strict=True):
                table[group.rows[:, None], columns] = values.reshape(pace.shape)
        self.refresh()

    def _name_slots(self, case: Case) -> Array:
        """(unit, slot): names such as gen34.delta, or '' for a slot that users do not set."""
        names = [[*STATES, "v_ref", "p_ref", *[""] * (self.width - I_D)] for _ in self.indices]
        for group in self.groups:
            for row, slots in zip(group.rows.tolist(), group.slots.tolist(), strict=True):
                for state, slot in zip(group.model.diagram.rates, slots, strict=True):
                    if slot >= FURTHER:
                        names[row][slot] = f"{group.model.role}_{state}" if state in names[row] else state
        generators = (case.generators[unit] for unit in self.indices)
        return np.array(
            [
                [name and f"{unit}.{name}".lower() for name in own]
                for unit, own in zip(generators, names, strict=True)
            ]
        )

    def _reported(self) -> Array:
        """(unit, state): which of the nine states the unit has."""
        reported = (self._by_state[0][:, :, None] == np.arange(N_STATES)).any(axis=1)
        reported[:, EFD] = True
        return reported

    def owned_by(self, role: str) -> Array:
        """(unit, slot): the slots that hold the states of the device in this role."""
        owned = np.zeros((len(self.records), self.width + 1), bool)  # the last column takes NO_SLOT
        for group in (group for group in self.groups if group.model.role == role):
            owned[group.rows[:, None], group.slots] = True
        return owned[:, :-1]

    @property
    def tables(self) -> Tables:
        return Tables(self.records, _addresses(self._models), self.constants, *self._by_state)

    def _varied(self, position: int, factors: Factors) -> dict[str, Array]:
        values = self.groups[position].values
        return values | {name: values[name] * by for (own, name), by in factors.items() if own == position}

    def constants_with(self, factors: Factors, variants: int) -> Array:
        """(unit, variant, constant): what the kernels need of the parameters."""
        table = np.zeros((len(self.records), variants, self.records["first_constant"].max()))
        for position, group in enumerate(self.groups):
            own = kernel_of(group.model).split.constants(
                self._varied(position, factors), (variants, len(group.rows))
            )
            columns = self.records["first_constant"][group.rows, group.role, None] + np.arange(len(own))
            table[group.rows[:, None], :, columns] = own.transpose(2, 0, 1)
        return table

    def refresh(self) -> None:
        """After a change to any group's values."""
        self.constants = self.constants_with({}, 1)[:, 0].copy()
        for name, values in zip(_STATOR, self.stators({}, 1)[:, 0].T, strict=True):
            self.records[name] = values

    def stators(self, factors: Factors, variants: int) -> Array:
        """(unit, variant, 3): Ra, and the reactance of each axis."""
        table = np.zeros((len(self.records), variants, len(_STATOR)))
        for position, group in enumerate(self.groups):
            if group.model.role == MACHINE:
                values = resting(group.model, self._varied(position, factors), (variants, len(group.rows)))
                table[group.rows] = np.transpose([values[wire(name).name] for name in _STATOR])
        return table

    def follow_records(self) -> None:
        """A parameter that differs in `machines` from the case's changes by the same factor in its device."""
        if self._followed == self.machines.tobytes():
            return
        self._followed = self.machines.tobytes()
        for group, unchanged in zip(self.groups, self._unchanged, strict=True):
            model = group.model
            is_recorded = model.role == MACHINE or model.name == MODELS.get(model.role)
            for name in set(FIELDS[model.role] if is_recorded else ()) & set(model.parameters):
                given, now = self._given[name][group.rows], self.machines[name][group.rows]
                rebase: Any = model.parameters[name].rebased
                rebased = rebase(now, SYSTEM_MVA, SYSTEM_MVA * unchanged[SIZE.name])
                group.values[name] = np.where(
                    given == 0, rebased, unchanged[name] * now / np.where(given == 0, 1, given)
                )
        self.refresh()

    def at_rest(
        self,
        voltage: Array,
        current: Array,
        factors: Factors | None = None,
        variants: int = 1,
        speed: float = 1.0,
    ) -> Array:
        """(unit, variant, slot): the state that these terminal phasors imply if nothing is moving.

        The phasors may have a row for each variant. The controls rest at this `speed`.
        """
        state = np.zeros((len(self.records), variants, self.width + 1))  # the last column takes NO_SLOT
        for group, values in zip(
            self.groups, self._rests(voltage, current, factors or {}, variants, speed), strict=True
        ):
            rows, role = group.rows, group.model.role
            if role == MACHINE:
                for slot, name in ((EFD, "field_voltage"), (I_D, "i_d"), (I_Q, "i_q")):
                    state[rows, :, slot] = values[wire(name).name].T
                for slot in (VALVE, TURBINE, P_REF):
                    state[rows, :, slot] = values[wire("mechanical_power").name].T
            elif role == EXCITER:
                state[rows, :, V_REF] = values[REFERENCE.name].T
            elif role == GOVERNOR:
                gain = group.values[REFERENCE_GAIN.name]
                change = (values[REFERENCE.name] - group.values[REFERENCE.name]) / np.where(
                    gain == 0, 1, gain
                )
                state[rows[gain != 0], :, P_REF] = (self.records["p_ref"][rows] + change).T[gain != 0]
            for k, own in enumerate(group.model.diagram.states):
                state[rows, :, group.slots[:, k]] = (values[own.name] * group.scale[:, k]).T
        state[..., DELTA] = np.where(np.isfinite(state).all(axis=2), state[..., DELTA], np.nan)
        return state[..., :-1]

    def settle_at(self, voltage: Array, current: Array, chosen: Array) -> None:
        """A stabiliser's inputs count from the operating point, which for the `chosen` units is now this one."""
        if any(group.model.role == STABILISER for group in self.groups):
            for group, values in zip(self.groups, self._rests(voltage, current, {}, 1), strict=True):
                for name in group.model.diagram.constants if group.model.role == STABILISER else ():
                    group.values[name] = np.where(chosen[group.rows], values[name][0], group.values[name])
            self.refresh()

    def _rests(
        self, voltage: Array, current: Array, factors: Factors, variants: int, speed: float = 1.0
    ) -> list[dict[str, Array]]:
        """Each group's values at rest, (variant, device)."""
        terminal, rests = terminal_wires(voltage, voltage * current.conj()), []
        wires = {name: np.zeros((variants, voltage.shape[-1])) for name in MACHINE_WIRES}
        for position, group in enumerate(self.groups):
            given = dict(terminal if group.model.role == MACHINE else wires)
            for bus in sensors(group.model):
                given |= {f"{bus}.real": voltage.real, f"{bus}.imag": voltage.imag}
            values = self._varied(position, factors) | {
                wire(n).name: v[..., group.rows] for n, v in given.items()
            }
            rests.append(resting(group.model, values, (variants, len(group.rows))))
            for name in MACHINE_WIRES if group.model.role == MACHINE else ():
                wires[name][:, group.rows] = rests[-1][wire(name).name] * (speed if name == "speed" else 1.0)
        return rests
