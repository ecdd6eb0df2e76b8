"""The `robust` estimator: frames in, estimates and flags out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cosim.common.compile import compiled
from cosim.common.types import Array
from cosim.estimation.base import Estimate, Setup
from cosim.estimation.events import line_named
from cosim.estimation.evidence.breakers import Breakers
from cosim.estimation.evidence.circuit import MAX_BUSES, circuit_notes
from cosim.estimation.evidence.parity import ParityCheck
from cosim.estimation.evidence.reconstruction import Reconstruction
from cosim.estimation.evidence.sensors import Phasors, Sensors, phasor_columns
from cosim.estimation.models.inverter import measured_inverters
from cosim.estimation.models.signals import Signals
from cosim.estimation.models.terminals import IA
from cosim.estimation.robust.diagnosis import STRAINED, Diagnosis
from cosim.estimation.robust.filters import Filters
from cosim.estimation.robust.opening import Opening
from cosim.estimation.robust.recall import Recall
from cosim.pmu.frames import Frame

MOST_PHASORS = 150  # that the parity check takes; its cost grows with their cube
_ENOUGH_PHASORS = 80  # beyond which it takes only the machines' own PMUs
LEAST_PMUS = 2
_UNEXPECTED = 3.0  # a factor between the learnt noise and the stated one


def _checked(setup: Setup, terminals: Array) -> Array | None:
    """Every phasor, or those of the machines' own PMUs, or none if even they are too many."""
    columns, device = phasor_columns(setup), setup.channels.device
    if len(np.unique(device[columns])) < LEAST_PMUS:
        return None
    if len(columns) > _ENOUGH_PHASORS:
        columns = columns[np.isin(device[columns[:, 0]], device[terminals])]
    if len(columns) <= MOST_PHASORS and len(setup.case.buses) <= MAX_BUSES:
        return columns
    setup.notes.append(
        f"each machine is estimated alone. The network is used as evidence on up to {MAX_BUSES} buses, "
        f"with up to {MOST_PHASORS} phasors at the generators."
    )
    return None


@compiled
def _fill(
    samples: Array, rows: Array, phasors: Phasors, consistent: Array, pseudos: Array, unloaded: Array
) -> None:
    """Hand each machine its two phasors, which `rows` finds, and what the network says of them."""
    for k in range(len(samples)):
        own, pseudo = samples[k], pseudos[rows[k, 1]]
        for channel in range(4):
            at = rows[k, channel // 2], channel % 2
            own.value[channel], own.std[channel] = phasors.values[at], phasors.std[at]
            own.correlation[channel], own.density[channel] = phasors.correlation[at], phasors.density[at]
            own.moved[channel], own.consistent[channel] = phasors.moved[at], consistent[at]
        for part in range(2):
            own.pseudo[part], own.pseudo_std[part] = pseudo.value[part], pseudo.std[part]
        own.pseudo_odds = pseudo.odds
        if unloaded[k]:
            own.value[IA] = np.nan


@compiled
def _add_flags(flags: Array, rows: Array, bad: Array, idle: Array) -> None:
    """Flag what a machine's bank distrusts, and nothing of an idle machine."""
    for k in range(len(rows)):
        for channel in range(4):
            flags[rows[k, channel // 2], channel % 2] |= bad[k, channel] > 0.5
    for k in range(len(rows)):
        for channel in range(4 * idle[k]):
            flags[rows[k, channel // 2], channel % 2] = False


class Robust:
    """`columns` is (phasor, 2): the channels that it reads."""

    def __init__(self, setup: Setup) -> None:
        self._filters = Filters(setup)
        model, self._opening, self._recall = (
            self._filters.model,
            Opening(self._filters),
            Recall(self._filters),
        )
        terminals = model.terminals.columns.reshape(-1, 2)
        checked = _checked(setup, terminals)
        self.columns, rows = np.unique(
            terminals if checked is None else np.vstack([terminals, checked]), axis=0, return_inverse=True
        )
        self._rows = rows.ravel()[: len(terminals)].reshape(-1, 2)
        self._voltages, self._currents = self._rows.T.copy()
        self._sensors = Sensors(setup, self.columns)
        self._breakers = Breakers(model.units.machines["rating"], self._rows)
        self._check = None
        if checked is not None:
            setup.notes.extend(circuit_notes(setup.case))
            self._check = ParityCheck(
                setup.case,
                setup.channels.subset(self.columns[:, 0]),
                setup.window_length,
                finds_wrong_lines=True,
            )
        self._network, self.diagnosis = setup.case.network, Diagnosis(setup, self._filters)
        units, self._inverters = model.units, measured_inverters(setup)
        self._signals = Signals(
            setup.signals, units.indices, units.kinds, False, self._filters.parameters.places
        )

    def update(self, frame: Frame) -> Estimate:
        filters, breakers, rows = self._filters, self._breakers, self._rows
        voltages, currents = self._voltages, self._currents
        phasors, known = self._sensors.look(frame), filters.model.known
        filters.begin(frame)
        breakers.look(phasors)
        if self._check:
            self._check.update(frame, phasors)
        reconstruction = Reconstruction(self._check, phasors, voltages, currents)
        if self._check:
            self._check.adopt_changes()
        _fill(
            filters.samples,
            rows,
            phasors,
            reconstruction.consistent,
            reconstruction.pseudo,
            breakers.unloaded,
        )
        idle, flags = breakers.opened | known.offline, reconstruction.flags
        is_flagged = bool(np.count_nonzero(flags))
        self._opening.retake(frame, idle, not (phasors.grid_jumped or is_flagged))
        if is_flagged:
            self._recall.retake(frame.time, (flags & ~phasors.frozen)[voltages], phasors.jumped[voltages])
        result = filters.step(idle)
        if self._check:
            self._recall.keep(
                frame.time, self._opening.is_over and not (phasors.grid_jumped or frame.changes)
            )
        estimate = known.estimate(result.mean, np.sqrt(result.variance))
        estimate.misfit = known.by_generator(result.misfit.copy(), np.nan)
        estimate.strained = known.by_generator(result.strain > STRAINED, False)
        estimate.confirmed = known.by_generator(reconstruction.consistent[:, 1].take(currents), False)
        self.diagnosis.follow(result, frame.time)
        if self._signals.rows:
            self._signals.write(estimate, *filters.joint(self._signals.rows))
        for inverters in self._inverters:
            inverters.update(frame, estimate)
        _add_flags(flags, rows, result.bad, idle)
        estimate.flagged = self._sensors.channel_flags(flags, frame)
        return estimate

    def notes(self) -> Iterator[str]:
        """What it has learnt that its user would not expect."""
        yield from self.diagnosis.notes()
        for branch, time in list(self._check.wrong_lines.items())[:1] if self._check else ():
            yield (
                f"the phasors do not fit the case's network near {line_named(self._network, branch)[1]}, first at "
                f"{time:.1f} s. Likely cause: a line that is open or wrong, loads that are not impedances, "
                "several bad clocks, or a sensor that failed just as the grid changed."
            )
        if (
            ratio := self._sensors.over_stated(self._rows.ravel())
        ) and not 1 / _UNEXPECTED < ratio < _UNEXPECTED:
            size = f"{ratio:.0f}" if ratio > 10 else f"{ratio:.2g}"
            yield f"it has learnt a noise about {size} times the one that it started from, and has used that."
