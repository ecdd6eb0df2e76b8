"""Out-of-step tripping and under-frequency load shedding."""

from __future__ import annotations

import math

import numpy as np

from cosim.control.base import Wiring, address
from cosim.control.settings import LoadShedding, OutOfStep, Stage
from cosim.devices.states import DELTA, OMEGA
from cosim.errors import InputError, at
from cosim.estimation.base import Estimate
from cosim.grid.events.commands import LoadShed
from cosim.grid.events.condition import Condition
from cosim.grid.events.switching import Event, GeneratorTrip, after
from cosim.pmu.channels import wrap

_USUAL_STAGES = ((0.5, 0.05), (0.8, 0.10), (1.1, 0.10))  # Hz below nominal, and the fraction shed
_OUTLYING = 0.03  # pu from the median speed: such a machine is no longer part of the grid


class OutOfStepRelay:
    """Trips a machine that is too far from the others' centre of inertia, and still moving away."""

    def __init__(self, settings: OutOfStep, wiring: Wiring) -> None:
        self._settings, self._case = settings, wiring.case
        self._watched = (
            wiring.require([DELTA, OMEGA], 1 if wiring.case.infinite.any() else 2) | wiring.case.infinite
        )
        self._angles = np.full(len(self._watched), np.nan)

    def update(self, time: float, estimate: Estimate) -> list[Event]:
        case = self._case
        delta, omega = np.where(case.infinite[:, None], case.initial.states, estimate.states).T[
            [DELTA, OMEGA]
        ]
        known = self._watched & np.isfinite(delta + omega)
        if known.sum() < 2:
            return []
        # Each angle is followed from frame to frame. At first it is taken to be within half a turn of the others.
        anchor = (case.machines["H"] * known).argmax()
        near = np.where(
            np.isnan(self._angles), np.nan_to_num(self._angles[anchor], nan=delta[anchor]), self._angles
        )
        self._angles = np.where(known, near + wrap(delta - near), np.nan)
        units, inertia = np.flatnonzero(known), case.machines["H"][known]
        others = inertia - np.diag(inertia)
        angle, speed = (x - others @ x / others.sum(axis=1) for x in (self._angles[known], omega[known]))
        slipping = (np.abs(angle) > self._settings.angle) & (speed * np.sign(angle) > self._settings.speed)
        if not slipping.any():
            return []
        unit = units[slipping][inertia[slipping].argmin()]  # of two parting groups, give up the lighter
        self._watched[unit] = False
        return [GeneratorTrip(**address(case, unit))]


class LoadShedder:
    """Each stage acts once, when the estimated speed of the centre of inertia has stayed below its frequency."""

    def __init__(self, settings: LoadShedding, wiring: Wiring) -> None:
        self._settings, case = settings, wiring.case
        self._case = case
        wiring.require([OMEGA], 1)
        usual = [Stage(frequency=case.frequency - drop, fraction=share) for drop, share in _USUAL_STAGES]
        self._stages = dict(enumerate(settings.stages or usual))
        if any(stage.frequency >= case.frequency for stage in self._stages.values()):
            raise InputError(f"stages: each frequency must be below the nominal {case.frequency:g} Hz.")
        self._last_above = dict.fromkeys(self._stages, 0.0)
        with at("buses", "."):
            for command in self._shed(0.0):
                after(command, case, Condition.initial(case))

    def _shed(self, fraction: float) -> list[Event]:
        return [LoadShed(bus=bus, fraction=fraction) for bus in self._settings.buses or [None]]  # type: ignore[list-item]

    def update(self, time: float, estimate: Estimate) -> list[Event]:
        omega, frequency = estimate.states[:, OMEGA], math.inf
        if (known := np.isfinite(omega)).any():
            known &= np.abs(omega - np.sort(omega[known])[(known.sum() - 1) // 2]) < _OUTLYING
            frequency = self._case.frequency * np.average(
                omega[known], weights=self._case.machines["H"][known]
            )
        commands: list[Event] = []
        for number, stage in list(self._stages.items()):
            if frequency >= stage.frequency:
                self._last_above[number] = time
            elif time - self._last_above[number] > self._settings.hold:
                commands += self._shed(self._stages.pop(number).fraction)
        return commands
