"""The `network` model: every bus voltage in rectangular parts, expected to stay where it was.

The measurements are linear in the state. So is a polar phasor, in axes turned to its measured
angle: the part along that angle is the magnitude, and the part across it is zero.
"""

from __future__ import annotations

import math

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, at, listing
from cosim.estimation.base import Estimate, Setup
from cosim.estimation.filters.base import Gaussian, Observation, diagonal
from cosim.estimation.models.base import Tuning
from cosim.grid.events.condition import Condition
from cosim.pmu.frames import Frame
from cosim.pmu.quantities import Phasors

MAX_BUSES = 500  # the matrices are dense
LONGEST_UNSEEN = 0.25  # s; after this a bus that no measurement reaches has no estimate
_DRIFT = 0.35  # pu/√s: 0.05 a frame at 50 frames a second
_START_STD = 1.0  # pu; the first frame decides
_LEAST_STD = 1e-5  # pu; keeps the information matrix well conditioned


def _phasor_columns(setup: Setup) -> Array:
    """(phasor, 2): the bus voltages and line currents that have both parts among the chosen channels."""
    channels = setup.channels
    usable = ~channels.is_scada & np.array([c.element != "gen" for c in channels], bool)
    if setup.settings.channels:
        with at("channels"):
            usable &= np.isin(np.arange(len(channels)), channels.match(setup.settings.channels))
    first = usable & np.isin(channels.quantity, ("vm", "vr", "im", "ir"))
    first &= (channels.partner >= 0) & usable[channels.partner]
    return np.column_stack([np.flatnonzero(first), channels.partner[first]])


class NetworkModel:
    """The state is vr and vi of the first bus, then of the second, and so on. `slope` is H."""

    disturbances = 0

    def __init__(self, setup: Setup) -> None:
        case = self._case = setup.case
        if len(case.buses) > MAX_BUSES:
            raise InputError(f"the network model takes up to {MAX_BUSES} buses. Use the machine model.")
        self._noise, self._rate = setup.noise, setup.rate
        self.names = np.array([[f"bus{bus}.{part}" for bus in case.buses for part in ("vr", "vi")]])
        self._tuning, self._pairs = Tuning.of(setup, self.names), _phasor_columns(setup)
        self.columns = self._pairs.reshape(1, -1)
        self.speed_limit = np.full(self.names.shape, np.inf)
        firsts = setup.channels.subset(self._pairs[:, 0])
        self._polar, self._phasors = np.isin(firsts.quantity, ("vm", "im")), Phasors(case, firsts)
        self._connect(Condition.initial(case))
        if (unseen := case.buses[~self._reached(self._in_service)]).size:
            raise InputError(
                f"the network model cannot observe bus{'es' * (unseen.size > 1)} {listing(unseen, most=60)}. "
                "Each bus needs both parts of its own voltage, or of the current in a line to an observed bus. "
                'Add PMUs or channels, or use buses = "all" under [pmu].'
            )
        self._time, self._last_seen = math.nan, np.full(len(case.buses), -np.inf)
        self.elapsed = 0.0

    def _connect(self, known: Condition) -> None:
        """Each measured phasor is a row of `_rows` times the bus voltages."""
        case, phasors = self._case, self._phasors
        self.known, unit = known, np.eye(len(case.buses), dtype=complex)
        currents = phasors.currents(
            unit, np.zeros((len(unit), len(case.machines))), known.closed, known.tapped(case)
        ).T
        is_current = phasors.current_of >= 0
        self._rows = unit[phasors.bus]
        self._rows[is_current] = currents[phasors.current_of[is_current]]
        self._touches = (self._rows != 0).astype(float)
        self._in_service = self._touches.any(axis=1)
        self._reach: tuple[bytes, Array] | None = None
        self.slope = real_form(self._rows)

    def _reached(self, arrived: Array) -> Array:
        """The buses that these phasors fix: one with a single unknown voltage in it gives that voltage."""
        if self._reach is None or self._reach[0] != arrived.tobytes():
            touches, known = self._touches[arrived], np.zeros(len(self._case.buses), bool)
            while (solvable := touches @ ~known == 1).any():
                known |= touches[solvable].any(axis=0)
            self._reach = arrived.tobytes(), known
        return self._reach[1]

    def begin(self, frame: Frame, belief: Gaussian | None) -> tuple[Gaussian, Observation]:
        if frame.changes and not frame.changes[-1].condition.same_branches(self.known):
            self._connect(frame.changes[-1].condition)
        self.elapsed, self._time = 0.0 if belief is None else frame.time - self._time, frame.time
        if belief is None:
            start = self._case.initial.voltage.astype(complex).view(float)[None]
            belief = self._tuning.first(start, np.full(start.shape, _START_STD))
        drift = np.full(self.names.shape, _DRIFT**2 * self.elapsed)
        self.process_noise = diagonal(self._tuning.variance(drift, self.elapsed * self._rate))
        values, polar = frame.values[self._pairs], self._polar
        std = self._deviation(frame, self._rows @ phasors_of(belief.mean[0]))
        if polar.any():
            turn = np.exp(-1j * np.where(polar, np.nan_to_num(values[:, 1]), 0.0))
            self.slope = real_form(self._rows * turn[:, None])
            values[polar & np.isnan(values).any(axis=1)] = np.nan
            values[polar, 1] *= 0.0
        values[~self._in_service] = np.nan
        self._last_seen[self._reached(np.isfinite(values.sum(axis=1)))] = frame.time
        return belief, Observation(values.reshape(1, -1), std.reshape(1, -1) ** 2)

    def _deviation(self, frame: Frame, expected: Array) -> Array:
        """(phasor, 2), in pu. Relative noise follows the larger of the sample and its prediction.

        By the sample alone, a channel that has failed to zero would be the most trusted of all.
        """
        pairs, polar, predicted = self._pairs, self._polar, frame.values.copy()
        predicted[pairs[:, 0]] = np.where(polar, np.abs(expected), expected.real)
        predicted[pairs[:, 1]] = expected.imag
        std = np.maximum(self._noise.deviation(frame.values), self._noise.deviation(predicted))[pairs]
        size = np.fmax(np.abs(frame.values[pairs[:, 0]]), np.abs(expected))
        std[polar, 1] *= np.hypot(size, std[:, 0])[polar]
        return np.maximum(std, _LEAST_STD)

    def predict(self, points: Array) -> Array:
        return points

    def observe(self, points: Array) -> Array:
        return points @ self.slope.T

    def estimate(self, belief: Gaussian) -> Estimate:
        estimate, seen = Estimate(self._case), self._time - self._last_seen <= LONGEST_UNSEEN
        estimate.voltage[seen] = phasors_of(belief.mean[0])[seen]
        return estimate


def phasors_of(parts: Array) -> Array:
    return parts[::2] + 1j * parts[1::2]


def real_form(matrix: Array) -> Array:
    """The real matrix that does to interleaved real and imaginary parts what `matrix` does to phasors."""
    real = np.empty((2 * matrix.shape[0], 2 * matrix.shape[1]))
    real[::2, ::2] = real[1::2, 1::2] = matrix.real
    real[1::2, ::2], real[::2, 1::2] = matrix.imag, -matrix.imag
    return real
