"""From the filter's state to what a run keeps: nine states for each generator, and the signals that it records."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cosim.common.types import Array
from cosim.devices.roles import EXCITER, GOVERNOR, INVERTER, MACHINE, SYSTEM_MVA
from cosim.devices.standard import MODELS
from cosim.devices.states import N_STATES, STATES
from cosim.estimation.base import Estimate, Source
from cosim.estimation.grid.dynamics import Dynamics, Solution
from cosim.grid.equations import INPUT, PARAMETER, STATE, Variable
from cosim.grid.equipment.case import Case


def _nine_of(case: Case, unit: int) -> list[Source | None]:
    if case.is_inverter[unit]:
        turning: list[Source] = [
            (unit, INVERTER, "delta", "", 1.0, ""),
            (unit, INVERTER, "", "speed", 1.0, ""),
        ]
        return [*turning * (not case.following[unit]), *[None] * N_STATES][:N_STATES]
    if case.infinite[unit]:
        return [None] * N_STATES
    sources: list[Source | None] = [(unit, MACHINE, name, "", 1.0, "") for name in STATES[:4]]
    sources.append((unit, MACHINE, "", "field_voltage", 1.0, ""))
    for role, names in zip(list(MODELS)[1:], (STATES[5:7], STATES[7:]), strict=True):
        device = case.device(unit, role)
        size = device.mva / SYSTEM_MVA if device and role == GOVERNOR else 1.0
        sources += [
            (unit, role, name, "", size, "") if device and device.model == MODELS[role] else None
            for name in names
        ]
    return sources


class View:
    """Its outputs are the nine states of each generator, and then the `signals`. Some are not estimated."""

    def __init__(self, dynamics: Dynamics, signals: Sequence[Source]) -> None:
        self._dynamics, unknowns, case = dynamics, dynamics.unknowns, dynamics.unknowns.case
        sources = [*(source for unit in range(len(case.rating)) for source in _nine_of(case, unit)), *signals]
        rests = dict(zip(unknowns.equations.variables, unknowns.values(np.zeros(unknowns.size)), strict=True))
        self._rest, self._factor = np.full(len(sources), np.nan), np.ones(len(sources))
        self._unit, slots, wires = np.zeros(len(sources), int), *np.full((2, len(sources)), -1)
        for k, source in enumerate(sources):
            if source and source[0] < case.injecting:
                self._unit[k], role, state, wire, self._factor[k], parameter = source
                if parameter:  # its unknown is a relative error
                    slots[k] = unknowns.slot_of(PARAMETER, source[0], role, parameter)
                    self._rest[k], self._factor[k] = (
                        1.0,
                        rests.get(Variable(PARAMETER, source[0], role, parameter), np.nan),
                    )
                    continue
                self._rest[k] = 0.0 if wire else rests.get(Variable(STATE, source[0], role, state), np.nan)
                slots[k] = unknowns.slot_of(STATE, source[0], role, state)
                wires[k] = dynamics.wire_rows(wire)[source[0]] if wire else -1
                if state and slots[k] < 0 and k >= len(sources) - len(signals):
                    self._rest[k] = np.nan  # a block with no time constant passes its input on
        self._of_states, self._of_wires = np.flatnonzero(slots >= 0), np.flatnonzero(wires >= 0)
        # An exciter's inner states are its Efd scaled by parameters that nothing measures, such as KF / TF.
        is_inner = [
            bool(source and source[1] == EXCITER and source[2] not in ("", "efd")) for source in sources
        ]
        self._scale_variance = 2 * unknowns.uncertainty.parameters**2 * np.array(is_inner)
        self._slots, self._wires = slots[self._of_states], wires[self._of_wires]
        self._references = np.array(
            [unknowns.slot_of(INPUT, u, "", "voltage_change") for u in range(len(case.rating))]
        )
        self._keys = [variable[1:] for variable in unknowns.variables[: unknowns.states]]

    def slopes(self, solution: Solution) -> Array:
        """Of the outputs, by the dynamic part of z."""
        slopes = np.zeros((len(self._rest), self._dynamics.unknowns.dynamic))
        slopes[self._of_states, self._slots], slopes[self._of_wires] = 1.0, solution.wire_slopes(self._wires)
        return slopes * self._factor[:, None]

    def outputs(self, mean: Array, covariance: Array, solution: Solution) -> tuple[Array, Array]:
        """And their variances. Those of a unit that has tripped are NaN."""
        values, variance, slopes = self._rest.copy(), self._rest * 0, solution.wire_slopes(self._wires)
        values[self._of_states] += mean[self._slots]
        values[self._of_wires] = solution.wires[self._wires] + slopes @ (mean - solution.z)[: slopes.shape[1]]
        variance[self._of_states] = np.diagonal(covariance)[self._slots]
        used = np.flatnonzero(slopes.any(axis=0))
        variance[self._of_wires] = np.sum(
            slopes[:, used] @ covariance[used[:, None], used] * slopes[:, used], axis=1
        )
        factor = np.where(
            solution.circuit.condition.running(self._dynamics.unknowns.case)[self._unit], self._factor, np.nan
        )
        return values * factor, (variance + self._scale_variance * values**2) * factor**2

    def estimate(self, values: Array, variance: Array, voltage: Array) -> Estimate:
        estimate, std = Estimate(self._dynamics.unknowns.case), np.sqrt(np.maximum(variance, 0.0))
        end, estimate.voltage = estimate.states.size, voltage
        estimate.states[:], estimate.std[:] = (part[:end].reshape(-1, N_STATES) for part in (values, std))
        if len(values) > end:
            estimate.extras["estimate_signal"] = "signal_name", values[end:]
            estimate.extras["estimate_signal_std"] = "signal_name", std[end:]
        return estimate

    def rates(self, mean: Array, solution: Solution, stabilising: Array) -> dict[tuple[int, str, str], float]:
        """Of the devices' states, as they would be without these stabilising signals."""
        z, has_slot = mean.copy(), self._references >= 0
        z[self._references[has_slot]] -= stabilising[has_slot]
        return dict(zip(self._keys, solution.rates_at(z).tolist(), strict=True))
