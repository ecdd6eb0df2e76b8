"""The `machine` and `system` models as functions."""

from __future__ import annotations

import numpy as np

from cosim.common.types import Array
from cosim.estimation.base import Setup
from cosim.estimation.models import machine_kernel as kernel
from cosim.estimation.models.machine import MachineBank
from cosim.estimation.models.slots import DELTA, I_D, I_Q
from cosim.estimation.models.system import SystemModel
from cosim.estimation.models.terminals import IM
from cosim.estimation.space.base import Form, Interval
from cosim.grid.events.condition import Condition
from cosim.pmu.frames import Frame

_SLACK = 0.2  # of the rating: how far the current may be from where it is foreseen. The measurement decides.
_JUMP = (
    0.1,
    0.3,
)  # of the rating: a change in one frame is smooth below the first, and a jump above the second
_FURTHER_NAMES = {I_D: "i_d", I_Q: "i_q", -3: "current_noise_1", -2: "current_noise_2", -1: "jump_timing"}


def _blank(setup: Setup, time: float) -> Frame:
    return Frame(time, np.full(len(setup.channels), np.nan), setup.channels)


class MachineForm(Form):
    """Each machine's current is a state, which goes to the measured one if that is given, and otherwise stays.

    Three more states are white noise: two for how far from there it really goes, and one for when a jump came.
    """

    def __init__(self, setup: Setup) -> None:
        self._bank = bank = MachineBank(setup)
        units, self.noise, self.columns = bank.units, setup.noise, bank.terminals.columns.ravel()
        self.is_angle, self._rating = setup.channels.is_angle[self.columns], units.machines["rating"]
        self._is_polar = self.is_angle.reshape(-1, 4)[:, None, [1, 1, 3, 3]]
        terminals = np.column_stack([f(own) for own in units.case_terminals for f in (np.abs, np.angle)])
        start, bank.dt = (
            bank.fresh(*bank.starting_phasors(terminals), np.ones(len(terminals), bool), first=True),
            1 / setup.rate,
        )
        widths, white = ((0, 0), (0, kernel.N_DISTURBANCES)), np.ones((len(terminals), kernel.N_DISTURBANCES))
        names = np.pad(np.where(units.is_used, units.names, "").astype(object), widths, constant_values="")
        for slot, name in _FURTHER_NAMES.items():
            names[:, slot] = [f"{setup.case.generators[unit]}.{name}" for unit in units.indices]
        self._whole, self._slots = np.pad(start.mean, widths), np.nonzero(names != "")
        self.names, self.mean = names[self._slots].tolist(), self._whole[self._slots]
        self.covariance = np.diag(np.hstack([start.std**2, white])[self._slots])
        self.process_noise = np.diag(np.hstack([bank.variance(), white])[self._slots])
        self.variance = self.variance_at(self._observed(self.mean[None])[0])

    def _by_unit(self, points: Array) -> Array:
        whole = np.repeat(self._whole[:, None], len(points), axis=1)
        whole[self._slots[0], :, self._slots[1]] = points.T
        return whole

    def _drives(self, whole: Array, measured: Array | None) -> Array:
        """It also weighs each point's timing by how much its change is like a jump."""
        drives = np.zeros(len(whole), kernel.INPUT)
        drives["mode"], drives["magnitude_std"] = kernel.COASTING, _SLACK * self._rating
        if measured is not None:
            first, second = measured.reshape(-1, 4)[:, IM:].T
            current = np.where(self._is_polar[:, 0, IM], first * np.exp(1j * second), first + 1j * second)
            drives["mode"][np.isfinite(current)] = kernel.BY_CURRENT
            drives["magnitude"], drives["angle"] = np.abs(current), np.angle(current)
            drives["angle_std"] = _SLACK * self._rating / np.fmax(np.abs(current), _SLACK * self._rating)
            before = (whole[..., I_Q] - 1j * whole[..., I_D]) * np.exp(1j * whole[..., DELTA])
            change = np.nan_to_num(np.abs(current[:, None] - before) / self._rating[:, None])
            whole[..., kernel.TIMING_NOISE] *= np.interp(change, _JUMP, (0.0, 1.0))
            drives["lead_std"] = 12**-0.5  # of a jump at a uniformly random instant
        return drives

    def step(self, points: Array, interval: Interval) -> Array:
        units, whole, period = self._bank.units, self._by_unit(points), self._bank.dt
        offsets = sum(leg.seconds * np.array(leg.condition.set_points(leg.time)) for leg in interval.legs)
        units.command(np.asarray(offsets)[:, units.indices] / period)
        tables, drives = units.tables(), self._drives(whole, interval.measured)
        whole[..., : units.width] = kernel.predict(
            tables, tables, units.records, drives, whole, whole, period
        )
        whole[..., units.width :] = 0.0
        return whole[self._slots[0], :, self._slots[1]].T

    def _observed(self, points: Array) -> Array:
        whole = np.ascontiguousarray(self._by_unit(points)[..., : -kernel.N_DISTURBANCES])
        polar = kernel.observe(self._bank.units.tables(), whole, np.zeros((len(whole), 4)))
        rectangular = (polar[..., ::2] * np.exp(1j * polar[..., 1::2])).view(float)
        return np.hstack(np.where(self._is_polar, polar, rectangular))

    def observe(self, points: Array, interval: Interval) -> Array:
        return self._observed(points)


class SystemForm(Form):
    def __init__(self, setup: Setup) -> None:
        self._model = model = SystemModel(setup)
        self.columns, units = model.columns[0], model.devices
        self.is_angle = setup.channels.is_angle[self.columns]
        start = model.begin(_blank(setup, 0.0), None)[0]
        model.begin(_blank(setup, 1 / setup.rate), start)
        self._whole, self._used = (
            start.mean[0],
            np.flatnonzero(np.isin(model.names[0], units.names[units.is_used])),
        )
        own = np.ix_(self._used, self._used)
        self.names, self.mean = model.names[0, self._used].tolist(), self._whole[self._used]
        self.covariance, self.process_noise = start.covariance[0][own], model.process_noise[0][own]
        at_rest = self.observe(self.mean[None], Interval.of(Condition.initial(setup.case), (), 0, 0))[0]
        self.noise, self.unexplained = setup.noise, model.load_variance
        self.variance = self.variance_at(at_rest)

    def _prepared(self, points: Array, interval: Interval) -> Array:
        self._model.plan([leg[:2] for leg in (*interval.legs, interval.end)])
        whole = np.repeat(self._whole[None], len(points), axis=0)
        whole[:, self._used] = points
        return whole[None]

    def step(self, points: Array, interval: Interval) -> Array:
        return self._model.predict(self._prepared(points, interval))[0][:, self._used]

    def observe(self, points: Array, interval: Interval) -> Array:
        return self._model.observe(self._prepared(points, Interval((), interval.end)))[0]
