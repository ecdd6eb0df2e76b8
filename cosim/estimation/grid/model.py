"""The `grid` model of a run: its unknowns, its equations and its sensors, built from what the estimator is told."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cosim.common.types import Array
from cosim.devices.fleet import Device
from cosim.devices.roles import GOVERNOR
from cosim.devices.states import DELTA
from cosim.errors import InputError, at, listing
from cosim.estimation.base import Estimate, Setup
from cosim.estimation.grid.dynamics import Dynamics, Solution
from cosim.estimation.grid.filter import Samples
from cosim.estimation.grid.sensors import Sensors
from cosim.estimation.grid.unknowns import Uncertainty, Unknowns
from cosim.estimation.grid.view import View
from cosim.estimation.models.base import Tuning
from cosim.estimation.models.stand_ins import declared_case
from cosim.grid.equipment.case import Case
from cosim.pmu.frames import Frame

_LEARNT = 0.8  # a spread that the first frame leaves above this share of its prior has hardly fallen


def colouring(setup: Setup) -> Array:
    """By channel. Over many frames, noise with a memory weighs as white noise that is so many times larger."""
    factors = np.ones(len(setup.channels))
    for distribution, columns in setup.noise.groups.values():
        if distribution.correlation_time:
            factors[columns] = math.tanh(0.5 / setup.rate / distribution.correlation_time) ** -0.5
    return factors


def _loosened(case: Case, parameter_std: float, exact: Collection[str]) -> Case:
    """A unit may run so near its governor's limit that a wrong one would forbid its true power.

    So each upper limit is put at the far end of its doubt.
    """

    def loosened(device: Device) -> Device:
        if device.role != GOVERNOR or not device.declared:
            return device
        values, declared = device.parameters, device.declared.parameters
        partners = {
            name: getattr(declared[name], "partner", None) for name in declared if name.lower() not in exact
        }
        upper = [
            name
            for name, other in partners.items()
            if other is not None and values[name] > max(values[other.name], 0)
        ]
        return replace(
            device, parameters=values | {name: values[name] * (1 + 3 * parameter_std) for name in upper}
        )

    return replace(case, devices=tuple(map(loosened, case.devices))) if parameter_std else case


class Model:
    """Inside it, angles count from the case's own. `turn` is how far the PMUs' clock leads that."""

    def __init__(self, setup: Setup) -> None:
        self._setup, settings = setup, setup.settings
        case = _loosened(declared_case(setup.case), setup.parameter_std, setup.exact)
        if not setup.case.is_declared:
            setup.notes.append(
                "a plain ANDES machine is reduced to two axes here, and such a control is left out."
            )
        if settings.faults:
            raise InputError("faults: the grid model takes none. Make its model wrong in [assumed].")
        self.sensors = Sensors(case, setup.channels, setup.accuracy_class)
        uncertainty = Uncertainty(setup.parameter_std, setup.dispatch_std, setup.line_std, setup.exact)
        wires = [wire for _, _, _, wire, *_ in setup.signals if wire]
        with at("model"):
            self.unknowns = Unknowns(case, uncertainty, self.sensors.gain_std, wires)
        self.dynamics, self.colouring, self.turn = Dynamics(self.unknowns), colouring(setup), 0.0
        self.sensors.connect(self.dynamics)
        self.view, self._tuning = View(self.dynamics, setup.signals), Tuning.of(setup, self.unknowns.names)
        self.unknowns.set_drift(self._tuning.process_noise * math.sqrt(setup.rate))
        present = np.zeros(len(setup.channels))
        if settings.channels:
            with at("channels"):
                present[np.setdiff1d(np.arange(len(present)), setup.channels.match(settings.channels))] = (
                    np.nan
                )
        self.columns = self.sensors.chosen(present)
        self._angles = np.flatnonzero([state == "delta" for _, _, state, *_ in setup.signals])

    def align(self, frame: Frame) -> None:
        """A simulation's clock is the case's, and then nothing is turned. A real one can have any angle."""
        lead = self.sensors.lead(frame.values, self.unknowns.case.initial.voltage)
        self.turn = lead if abs(lead) > 0.1 else 0.0

    def samples(self, frame: Frame, seconds: float) -> Samples:
        values = self.sensors.turned(frame.values, -self.turn) if self.turn else frame.values
        deviation = self._setup.noise.deviation(values) * self.colouring
        return Samples(frame.time, seconds, self.sensors.chosen(values), values, deviation)

    def turned_back(self, estimate: Estimate) -> Estimate:
        estimate.states[:, DELTA] += self.turn
        estimate.voltage = estimate.voltage * np.exp(1j * self.turn)
        if self._angles.size:
            estimate.extras["estimate_signal"][1][self._angles] += self.turn
        return estimate

    def flags(self, distrusted: Array, samples: Samples) -> Array:
        """With the channels that a PMU works out from a distrusted phasor."""
        return self.sensors.following(distrusted) & np.isfinite(samples.values)

    def tuned_start(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """With the user's `start`, `start_error` and `start_std`."""
        tuning, rest = self._tuning, np.zeros(len(mean))
        rest[: self.unknowns.states] = self.unknowns.rest_states
        moved = np.where(np.isnan(tuning.start), mean, tuning.start - rest) + np.nan_to_num(
            tuning.start_error
        )
        variance = np.where(np.isnan(tuning.start_std), (moved - mean) ** 2, tuning.start_std**2)
        return moved, covariance + np.diag(variance)

    def notes_on(self, unseen: list[str]) -> list[str]:
        are_most = len(unseen) > 0.7 * len(self._setup.case.rating)
        return [
            f"the channels say little of {listing(unseen, most=6)}, "
            + "whose estimates rest mainly on the case's dispatch."
            + " Likely cause: too few PMUs. Do not trust these estimates beyond their bands." * are_most
        ] * bool(unseen)

    def hardly_seen(self, covariance: Array, solution: Solution) -> list[str]:
        """The generators whose power the first frame has left about as uncertain as the case had it."""
        case, units = self.unknowns.case, np.flatnonzero(~self.unknowns.case.infinite)
        real, imaginary = (
            solution.wire_slopes(self.dynamics.wire_rows(name)[units]) for name in ("i_real", "i_imag")
        )
        current = [
            solution.wires[self.dynamics.wire_rows(name)[units], None] for name in ("i_real", "i_imag")
        ]
        buses, voltage = case.generator_bus[units], solution.voltage[case.generator_bus[units], None]
        slopes = voltage.real * real + voltage.imag * imaginary
        slopes += (
            current[0] * solution.voltage_slopes[buses]
            + current[1] * solution.voltage_slopes[buses + len(case.buses)]
        )
        std = np.sqrt(np.sum(slopes @ covariance[: slopes.shape[1], : slopes.shape[1]] * slopes, axis=1))
        return [case.generators[unit] for unit in units[std > _LEARNT * self.unknowns.power_std[units]]]
