"""A unit taken out of its grid, at the operating point where an event starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cosim.analysis.calibration.events import Event
from cosim.analysis.calibration.stepping import Drive, Model
from cosim.analysis.calibration.unknowns import Unknowns
from cosim.common.types import Array
from cosim.devices.playback import constants_of
from cosim.devices.roles import EXCITER, GOVERNOR, wire
from cosim.estimation.models.slots import EFD, P_REF, TURBINE, V_REF
from cosim.estimation.models.units import Units, phasor_values
from cosim.grid.equipment.case import Case
from cosim.grid.network.branches import Network
from cosim.grid.network.powerflow import SLACK, Schedule
from cosim.pmu.channels import wrap

_PHASORS = [wire(name).name for name in ("magnitude", "angle", "i_real", "i_imag")]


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
        self.roles = {device.role for device in own.devices}
        self.moved = {
            (device.role, name): float(now / value)
            for device in own.devices
            for name, value in device.parameters.items()
            if value and (now := self.units.values[f"{device.role}/{name}"][0]) != value
        }
        slots = set(np.flatnonzero(self.units.owned_by("")).tolist())
        slots |= {V_REF if EXCITER in self.roles else EFD, P_REF if GOVERNOR in self.roles else TURBINE}
        self.states, self.record = np.array(sorted(slots)), self.units.records[0]
        self.speed = 1 + event.start[2] / self.record["omega0"]

    def _varied(
        self, unknowns: Unknowns, theta: Array, places: Array
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The unit's values at θ, and their derivatives by these `places` of it."""
        values, seeds = dict(self.units.values), {}
        for q in (q for q in unknowns.quantities if q.place >= 0):
            key, moved = f"{q.device.role}/{q.name}", self.moved.get((q.device.role, q.name), 1.0)
            factor = np.exp(theta[q.place]) / moved
            if (factor - 1) * (moved - 1) >= 0:  # a limit that was widened acts only beyond that
                values[key] = values[key] * factor
                seeds[key] = np.where(places == q.place, values[key][:, None], 0.0)
        return values, seeds

    def model(self, unknowns: Unknowns, theta: Array, places: Array) -> Model:
        quickening = np.exp(
            np.max(-theta[unknowns.is_time], initial=0.0)
        )  # the most that a time constant has shrunk
        constants = constants_of(self.units.kinds, True, *self._varied(unknowns, theta, places), len(places))
        step = self.record["longest_step"] / max(quickening / 1.5, 1.0)
        return Model(self.units.tables_with(True, constants[:, 0].copy()), constants[0], self.states, step)

    def at_rest(
        self, unknowns: Unknowns, theta: Array, places: Array | None, voltage: Array, current: complex
    ) -> Array:
        """(column, slot), from |V|, its angle and the current.

        With `places`, its derivatives follow: by those, by the voltage's two parts, and by the current's.
        """
        values, seeds = self._varied(
            unknowns, theta, np.zeros(0) if places is None else np.append(places, [-1] * 4)
        )
        values |= phasor_values(voltage[:1], np.array([current]), self.speed) | {_PHASORS[1]: voltage[1:]}
        columns = 0 if places is None else len(places) + 4
        seeds |= {name: np.eye(1, columns, columns - 4 + k) for k, name in enumerate(_PHASORS)}
        return self.units.rest_slopes(values, seeds, columns)[0]

    def drive(self, voltage: Array, instant: Array) -> tuple[Drive, Array]:
        """With the doubt in its path."""
        event, (shape, doubt) = self.event, shapes(self.event, voltage)
        instant = np.where(event.jumps, np.clip(instant, 1e-6, 1.0), np.nan)
        return Drive(
            np.ascontiguousarray(voltage), np.diff(event.time), instant, shape, event.near_jump > 0
        ), doubt

    def starts(self, unknowns: Unknowns, theta: Array, drive: Drive, gains: Array, offset: Array) -> Array:
        """At rest, with the first current multiplied by each of `gains`, and `offset` added to |V| and its angle."""
        voltage, current, _ = self.event.start
        polar = offset + [abs(voltage), drive.voltage[0, 1] + wrap(np.angle(voltage) - drive.voltage[0, 1])]
        return np.vstack([self.at_rest(unknowns, theta, None, polar, current * gain) for gain in gains])
