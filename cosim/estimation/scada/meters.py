"""The meters that see bus voltages, and the fit of a state (all angles, then all magnitudes) to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, at, listing
from cosim.estimation.base import Setup
from cosim.pmu.channels import wrap
from cosim.pmu.equations import MAX_DENSE_BUSES, NetworkEquations, unobservable_buses
from cosim.pmu.frames import Frame

_PHASED = ("va", "ia", "vr", "vi", "ir", "ii")
_LEAST_MAGNITUDE = 1e-6  # pu
_CONVERGED = 1e-5  # pu and rad
_LONGEST_STEP = 0.5
_ITERATIONS = 20


@dataclass(frozen=True, eq=False)
class Fit:
    state: Array
    residual: Array  # measured less fitted; NaN where there is no sample
    jacobian: Array
    converged: bool


def phasors(state: Array) -> Array:
    angle, magnitude = state.reshape(2, -1)
    return np.maximum(magnitude, _LEAST_MAGNITUDE) * np.exp(1j * angle)


class Meters:
    """Refuses a set of channels that leaves any bus unobservable."""

    def __init__(self, setup: Setup) -> None:
        case = setup.case
        if len(case.buses) > MAX_DENSE_BUSES:
            raise InputError(
                f"the pseudo_dynamic model takes up to {MAX_DENSE_BUSES} buses, and {case.name} has "
                f"{len(case.buses)}. Use a method that runs on the machine model."
            )
        self.columns = np.flatnonzero(NetworkEquations(case, setup.channels).usable)
        if setup.settings.channels:
            with at("channels"):
                self.columns = np.intersect1d(self.columns, setup.channels.match(setup.settings.channels))
        self.channels, self.buses = setup.channels.subset(self.columns), len(case.buses)
        self.start = np.concatenate([np.angle(case.initial.voltage), np.abs(case.initial.voltage)])
        self.phased = np.isin(self.channels.quantity, _PHASED)
        quantity, partner = self.channels.quantity, self.channels.partner
        self._polar = np.isin(quantity, ("im", "ia"))
        self._real = np.flatnonzero(np.isin(quantity, ("vr", "ir")) & (partner >= 0))
        self._case, self._noise, self._branches = case, setup.noise, (case.network.closed, case.network)
        self._equations = NetworkEquations(case, self.channels)
        self._known: dict[bytes, Array] = {}
        if (hidden := self.unobservable(np.ones(len(self.columns), bool))).any():
            raise InputError(
                f"the measurements leave {'bus' if hidden.sum() == 1 else 'buses'} "
                f"{listing(case.buses[hidden])} unobservable. Add PMUs or [scada] channels at or next to them."
            )
        self.reference = None if self.phased.any() else int(np.abs(self.start[: self.buses]).argmin())
        if self.reference is not None:
            setup.notes.append(
                f"No angle is measured, so angles are relative to bus {case.buses[self.reference]}."
            )

    def read(self, frame: Frame) -> tuple[Array, Array]:
        """The samples and their standard deviations. Takes note of announced switchings."""
        for change in frame.changes:
            self._branches, self._known = (change.condition.closed, change.condition.tapped(self._case)), {}
        values, partner = frame.values[self.columns], self.channels.partner
        # A phasor of no size has no angle.
        values[self.channels.is_angle & (partner >= 0) & (values[partner] == 0)] = np.nan
        return values, self._noise.deviation(frame.values)[self.columns]

    def unobservable(self, present: Array) -> Array:
        if not present.any() or (self.phased.any() and not self.phased[present].any()):
            return np.ones(self.buses, bool)
        if (key := present.tobytes()) not in self._known:
            if len(self._known) > 256:
                self._known.clear()
            jacobian = self._equations.evaluate(phasors(self.start), *self._branches)[1]
            self._known[key] = unobservable_buses(jacobian[present], bool(self.phased.any()))
        return self._known[key]

    def linearise(self, state: Array, values: Array) -> tuple[Array, Array]:
        """The residual z − h(x), and the Jacobian of h."""
        expected, jacobian = self._equations.evaluate(phasors(state), *self._branches)
        residual = values - expected
        return np.where(self.channels.is_angle, wrap(residual), residual), jacobian

    def aligned(self, state: Array, values: Array) -> Array:
        """Off nominal frequency all angles turn together. This turns the state to face the PMUs."""
        residual, real, partner = self.linearise(state, values)[0], self._real, self.channels.partner
        measured, expected = (v[real] + 1j * v[partner[real]] for v in (values, values - residual))
        turns = np.concatenate([residual[self.channels.is_angle], np.angle(measured * expected.conj())])
        return state + np.repeat([np.angle(np.nansum(np.exp(1j * turns))), 0.0], self.buses)

    def fit(self, start: Array, values: Array, deviation: Array, information: Array, centre: Array) -> Fit:
        """Gauss-Newton on the weighted residuals and a prior of this `information` about `centre`."""
        # A current's magnitude and angle are far from linear in the state, so they join once it is near.
        state, converged = start, False
        for waiting, tolerance in ((self._polar, 1e-2), (np.zeros_like(self._polar), _CONVERGED)):
            rows = np.isfinite(values) & ~waiting
            for _ in range(_ITERATIONS):
                residual, jacobian = self.linearise(state, values)
                slope = jacobian[rows] / deviation[rows, None]
                pull = slope.T @ (residual / deviation)[rows] + information @ (centre - state)
                step = np.linalg.solve(slope.T @ slope + information, pull)
                size = np.abs(step).max()
                if converged := bool(size < tolerance):
                    state, residual = state + step, residual - jacobian @ step
                    break
                state = state + step * min(1.0, _LONGEST_STEP / size)
                state[self.buses :] = np.maximum(state[self.buses :], _LEAST_MAGNITUDE)
            else:
                residual, jacobian = self.linearise(state, values)
        return Fit(state, residual, jacobian, converged)

    def voltage(self, state: Array, unknown: Array) -> Array:
        voltage = phasors(state)
        if self.reference is not None:
            voltage *= np.exp(-1j * state[self.reference])
            unknown = unknown | unknown[self.reference]
        return np.where(unknown, complex(np.nan, np.nan), voltage)
