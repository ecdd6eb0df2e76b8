"""InNoVa on the network model, alone and as the first of two stages."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, listing
from cosim.estimation.base import Estimate, Setup
from cosim.estimation.filtered import Filtered
from cosim.estimation.filters.base import Gaussian
from cosim.estimation.filters.inflating import Inflating
from cosim.estimation.filters.kalman import Kalman
from cosim.estimation.filters.linear import spread
from cosim.estimation.filters.rules import Taylor
from cosim.estimation.models.machine import MachineModel
from cosim.estimation.models.network import NetworkModel, phasors_of, real_form
from cosim.estimation.models.terminals import IM, NO_CURRENT, Terminals, terminal_phasors
from cosim.grid.events.condition import Condition
from cosim.pmu.frames import Frame

_SAME_CURRENT = 1e-4  # pu


class Innova(Filtered):
    """Also records √Q of each bus (the larger of its two parts) and √R of each channel, in pu."""

    model: NetworkModel
    filter: Inflating

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, NetworkModel(setup), Inflating(setup.settings.decay))

    def update(self, frame: Frame) -> Estimate:
        estimate, by_channel = super().update(frame), np.full(len(frame.values), np.nan)
        by_channel[self.model.columns[0]] = np.sqrt(self.filter.measurement_variance)
        by_channel[np.isnan(frame.values)] = np.nan
        by_bus = np.sqrt(self.filter.process_variance.reshape(-1, 2).max(axis=1))
        estimate.extras["process_noise_std"] = ("bus", by_bus)
        estimate.extras["measurement_noise_std"] = ("channel", by_channel)
        return estimate


class ImpliedTerminals(Terminals):
    """Terminal phasors from estimated bus voltages: a machine's current is what its bus sends out.

    That does not hold where a load or another machine shares the bus. There the current must be measured.
    """

    def __init__(self, setup: Setup) -> None:
        case = self._case = setup.case
        sent = (case.network.admittance() @ case.initial.voltage)[case.generator_bus]
        alone = np.abs(sent - terminal_phasors(case)[1]) < _SAME_CURRENT
        alone &= np.bincount(case.generator_bus)[case.generator_bus] == 1
        self._meters: Terminals | None
        try:
            self._meters = Terminals(replace(setup, notes=[]), "machine")
        except InputError:
            self._meters = None
        metered = np.isin(np.arange(len(sent)), self._meters.units if self._meters else [])
        self.units = np.flatnonzero((alone | metered) & case.has_rotor)
        if missed := np.array(case.generators)[~alone & ~metered & case.has_rotor].tolist():
            note = f"{listing(missed)} not estimated: a machine that shares its bus needs a PMU there."
            if not self.units.size:
                raise InputError(note)
            setup.notes.append(note)
        self._shared, self._buses = ~alone[self.units], case.generator_bus[self.units]
        self.columns = np.full((len(self.units), 4), -1)
        self._least_current = NO_CURRENT * case.machines["rating"][self.units]
        self._known: Condition | None = None

    def follow(self, belief: Gaussian, unknown: Array, known: Condition) -> None:
        """Take the first stage's result. `unknown` marks the buses that it has no estimate for."""
        if known is not self._known:
            own, sent = (
                np.eye(len(unknown))[self._buses],
                known.tapped(self._case).admittance(known.closed)[self._buses],
            )
            rows = np.stack([own, sent], axis=1).reshape(-1, len(unknown))
            self._known, self._slope, self._touches = known, real_form(rows), rows != 0
        phasor = np.where(self._touches @ unknown, np.nan, phasors_of(self._slope @ belief.mean[0]))
        std = np.sqrt(spread(self._slope, belief.covariance[0]).reshape(-1, 2).mean(axis=1))
        turn = np.minimum(std / np.fmax(np.abs(phasor), 1e-9), 1.0)
        self._values = np.column_stack([np.abs(phasor), np.angle(phasor)]).reshape(-1, 4)
        self._std = np.column_stack([std, turn]).reshape(-1, 4)

    def read(self, frame: Frame) -> tuple[Array, Array]:
        if self._meters and self._shared.any():
            rows = np.searchsorted(self._meters.units, self.units[self._shared])
            for implied, measured in zip((self._values, self._std), self._meters.read(frame), strict=True):
                implied[self._shared, IM:] = measured[rows, IM:]
        return self._values, self._std


def _stage(setup: Setup, network: bool) -> Setup:
    """Keys that begin with bus tune the first stage. All others, and the faults, are the machines'."""
    changes: dict[str, object] = {"faults": ()} if network else {}
    for table in ("process_noise", "start", "start_error", "start_std"):
        changes[table] = {
            key: value
            for key, value in getattr(setup.settings, table).items()
            if key.lower().startswith("bus") == network
        }
    return replace(setup, settings=setup.settings.model_copy(update=changes))


class TwoStage:
    def __init__(self, setup: Setup) -> None:
        self._network, self._terminals = Innova(_stage(setup, network=True)), ImpliedTerminals(setup)
        second = _stage(setup, network=False)
        self._machines = Filtered(second, MachineModel(second, self._terminals), Kalman(Taylor()))

    def update(self, frame: Frame) -> Estimate:
        estimate, belief = self._network.update(frame), self._network.belief
        assert belief is not None
        self._terminals.follow(belief, np.isnan(estimate.voltage), self._network.model.known)
        machines = self._machines.update(frame)
        estimate.states, estimate.std, estimate.further = machines.states, machines.std, machines.further
        assert estimate.misfit is not None and machines.misfit is not None
        estimate.misfit = np.fmax(estimate.misfit, machines.misfit)
        return estimate
