"""A unit taken out of its grid, at the operating point where an event starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cosim.analysis.calibration import stepping
from cosim.analysis.calibration.events import Event
from cosim.analysis.calibration.stepping import NUDGE, Drive, Model
from cosim.common.types import Array
from cosim.devices.roles import EXCITER, GOVERNOR
from cosim.devices.states import DELTA, EFD, OMEGA, TURBINE
from cosim.estimation.models.slots import P_REF, V_REF
from cosim.estimation.models.units import Units
from cosim.grid.equipment.case import Case
from cosim.grid.network.branches import Network
from cosim.grid.network.powerflow import SLACK, Schedule
from cosim.pmu.channels import wrap

Factors = dict[tuple[str, str], Array]  # by role and name: what a parameter is multiplied by in each variant


def alone(case: Case, unit: int, voltage: complex, current: complex) -> Case:
    """One bus, whose load takes what the unit gives. A control that reads another bus is given this one."""
    bus, none = case.generator_bus[[unit]], np.zeros(0, int)
    branches = (none, none, none, *[none.astype(complex)] * 4, none.astype(bool))
    network = Network(case.name, case.buses[bus], case.network.base_kv[bus], np.zeros(1, complex), *branches)
    power = np.array([voltage * current.conjugate()])
    devices = tuple(
        replace(
            d,
            generator=0,
            parameters={n: v * (not d.declared.parameters[n].is_bus) for n, v in d.parameters.items()},
        )
        for d in case.devices
        if d.generator == unit and d.declared
    )
    schedule = Schedule(np.array([SLACK]), np.array([voltage]), power, power)
    return Case(
        network, schedule, case.frequency, np.zeros(1, int), np.array([1 + 1j]), case.rating[[unit]], devices
    )


def shapes(event: Event, voltage: Array) -> tuple[Array, Array]:
    """A Drive's `shape`, and the doubt in the voltage at the middle of each interval, (interval, 2)."""
    steps, jumps = np.diff(event.time)[:, None], event.jumps[:, None]
    slopes = np.where(jumps, np.nan, np.diff(voltage, axis=0) / steps)
    blank = np.full((1, 2), np.nan)
    curves = np.vstack([blank, np.diff(slopes, axis=0) / (steps[1:] + steps[:-1]), blank])
    before, after = curves[:-1] * steps**2, curves[1:] * steps**2
    both = np.isfinite(before + after)
    bend = np.where(both, (before + after) / 2, np.nan_to_num(np.fmax(before, after)))
    doubt = np.where(both, np.abs(after - before) / 16, np.abs(bend) / 8 + 0.002 * event.near_jump[:, None])
    # Beside another jump the angle goes on as it does nearby, and the magnitude holds.
    known = np.flatnonzero(~event.jumps)
    usual = np.column_stack([0 * steps, np.interp(np.arange(len(steps)), known, slopes[known, 1])])
    sides = (np.vstack([blank, slopes[:-1]]), np.vstack([slopes[1:], blank]))
    left, right = (np.where(np.isnan(side), usual, side) * steps for side in sides)
    shape = np.stack([np.where(jumps, left, bend), right], axis=2)
    return shape, np.where(jumps, 0.02 * event.near_jump[:, None], doubt)


class Driven:
    """`moved` has, by role and name, the factor by which the start has widened each limit that excluded it."""

    def __init__(self, case: Case, unit: int, event: Event) -> None:
        self.event, own = event, alone(case, unit, *event.start[:2])
        self.units, self.notes = Units(own, np.zeros(1, int)), own.initial.notes
        self._groups = {group.model.role: position for position, group in enumerate(self.units.groups)}
        self.moved = {
            (device.role, name): float(now / value)
            for device in own.devices
            for name, value in device.parameters.items()
            if value and (now := self.units.groups[self._groups[device.role]].values[name][0]) != value
        }
        slots = {int(slot) for slot in self.units.tables.slot[0] if slot >= 0}
        slots |= {V_REF if EXCITER in self._groups else EFD, P_REF if GOVERNOR in self._groups else TURBINE}
        self.states, self.record = np.array(sorted(slots)), self.units.records[0]
        self.speed = 1 + event.start[2] / self.record["omega0"]

    def _by_group(self, factors: Factors) -> dict[tuple[int, str], Array]:
        factors = factors | {
            key: (np.maximum if moved > 1 else np.minimum)(factors[key] / moved, 1.0)
            for key, moved in self.moved.items()
            if key in factors
        }
        return {(self._groups[role], name): by[:, None] for (role, name), by in factors.items()}

    def model(self, factors: Factors, variants: int, quickening: float = 1.0) -> Model:
        """`quickening` is the most by which a time constant has shrunk."""
        by_group, step = self._by_group(factors), self.record["longest_step"] / max(quickening / 1.5, 1.0)
        constants, stators = (
            self.units.constants_with(by_group, variants),
            self.units.stators(by_group, variants),
        )
        return Model(self.units.tables, constants[0], stators[0], self.states, step)

    def at_rest(self, voltage: Array, angle: Array, current: Array, factors: Factors) -> Array:
        """(variant, slot), from each variant's |V|, angle and current."""
        phasors = (voltage * np.exp(1j * angle))[:, None], current[:, None]
        state = self.units.at_rest(*phasors, self._by_group(factors), len(current), self.speed)[0]
        state[:, DELTA], state[:, OMEGA] = angle + wrap(state[:, DELTA] - angle), self.speed
        return np.ascontiguousarray(state)

    def drive(self, voltage: Array, instant: Array) -> tuple[Drive, Array]:
        """With the doubt in its path."""
        event, (shape, doubt) = self.event, shapes(self.event, voltage)
        instant = np.where(event.jumps, np.clip(instant, -NUDGE, 1.0), np.nan)
        return Drive(
            np.ascontiguousarray(voltage), np.diff(event.time), instant, shape, event.near_jump > 0
        ), doubt

    def play(
        self, model: Model, factors: Factors, drive: Drive, gains: Array, offset: Array
    ) -> tuple[Array, Array]:
        """From rest, with the first current multiplied by each of `gains`: the first's course, and each current.

        `offset` is added to the first voltage's magnitude and angle.
        """
        voltage, current, _ = self.event.start
        angle = drive.voltage[0, 1] + wrap(np.angle(voltage) - drive.voltage[0, 1])
        size, turn = (np.full(len(gains), part) for part in offset + [abs(voltage), angle])
        return stepping.play(model, drive, self.at_rest(size, turn, current * gains, factors))
