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
_ZERO = 4.0  # standard deviations, within which a flow may be none
_WIDEST_STD = 0.05  # pu or rad; a bus known less well than this is not reported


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
        self._case, self._noise, self._notes, self._network = case, setup.noise, setup.notes, case.network
        self.closed = self._told = case.network.closed
        self._idle, self._noted = np.zeros((2, len(self.closed)), bool)
        self._equations = NetworkEquations(case, self.channels)
        self._known: dict[bytes, Array] = {}
        # For each channel of a line's current or power, those that give its size: both parts, or the magnitude.
        own = self._of_lines = np.flatnonzero([c.element in ("start", "end") for c in self.channels])
        other = np.where(partner[own] >= 0, partner[own], own)
        is_angle = self.channels.is_angle
        self._flows = np.where([is_angle[own], is_angle[other]], [other, own], [own, other])
        ends = [(self.channels[k].element == "end", self.channels[k].index) for k in own]
        self._ends = tuple(np.array(ends, int).reshape(-1, 2).T)
        usual = self._equations.evaluate(phasors(self.start), self.closed, self._network)[0]
        self._usual = np.where(is_angle, 0.0, np.abs(usual))[self._flows].max(axis=0)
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
        """The samples and their standard deviations. Takes note of switchings."""
        for change in frame.changes:
            self._idle &= change.condition.closed == self._told
            self._told = change.condition.closed
            if (network := change.condition.network(self._case)) is not self._network:
                self._network, self._known = network, {}
        values, partner = frame.values[self.columns], self.channels.partner
        # A phasor of no size has no angle.
        values[self.channels.is_angle & (partner >= 0) & (values[partner] == 0)] = np.nan
        deviation = self._noise.deviation(frame.values)[self.columns]
        self._follow_lines(values, deviation, frame.time)
        return values, deviation

    def _lines(self, values: Array, deviation: Array) -> tuple[Array, Array]:
        """By channel of a line: whether its flow has vanished, and whether there clearly is one."""
        size, noise = np.abs(values[self._flows]).max(axis=0), _ZERO * deviation[self._flows].max(axis=0)
        return (size <= noise) & (self._usual > 2 * noise), size > 2 * noise

    def _follow_lines(self, values: Array, deviation: Array, time: float) -> None:
        """A branch whose flow has vanished at both ends counts as open, until either shows one again."""
        dead, live = np.zeros((2, 2, len(self.closed)), bool)
        for by_end, by_channel in zip((dead, live), self._lines(values, deviation), strict=True):
            np.logical_or.at(by_end, self._ends, by_channel)
        self._idle &= ~live.any(axis=0)
        for branch in np.flatnonzero(dead.all(axis=0) & self._told & ~self._idle):
            closed = self._told & ~self._idle
            without = closed & (np.arange(len(closed)) != branch)
            # One that leads to a unit or a load that is off carries nothing, though it is closed.
            self._idle[branch] = self._network.islands(without).max() == self._network.islands(closed).max()
        for branch in np.flatnonzero(self._idle & ~self._noted):
            self._noted[branch], name = True, self._network.branch_names[branch][0]
            self._notes.append(f"line {name} carried nothing at {time:.3f} s, so it was taken to be open.")
        if ((closed := self._told & ~self._idle) != self.closed).any():
            self.closed, self._known = closed, {}

    def unobservable(self, present: Array) -> Array:
        if not present.any() or (self.phased.any() and not self.phased[present].any()):
            return np.ones(self.buses, bool)
        if (key := present.tobytes()) not in self._known:
            if len(self._known) > 256:
                self._known.clear()
            jacobian = self._equations.evaluate(phasors(self.start), self.closed, self._network)[1]
            self._known[key] = unobservable_buses(jacobian[present], bool(self.phased.any()))
        return self._known[key]

    def unseen(self, values: Array, deviation: Array) -> Array:
        """The buses that these samples leave open. A line that has gone dead may be open, and shows no far end."""
        present = np.isfinite(values)
        present[self._of_lines[self._lines(values, deviation)[0]]] = False
        return self.unobservable(present)

    def linearise(self, state: Array, values: Array) -> tuple[Array, Array]:
        """The residual z − h(x), and the Jacobian of h."""
        expected, jacobian = self._equations.evaluate(phasors(state), self.closed, self._network)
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

    def voltage(self, state: Array, covariance: Array, doubt: Array) -> Array:
        """NaN at the buses that are not known well enough. `doubt` is a further standard deviation, by bus."""
        voltage, variance = phasors(state), np.diag(covariance).reshape(2, -1).copy()
        if (k := self.reference) is not None:
            voltage *= np.exp(-1j * state[k])
            variance[0] += covariance[k, k] - 2 * covariance[k, : self.buses]
            doubt = doubt + doubt[k]
        return np.where(variance.max(axis=0) + doubt**2 <= _WIDEST_STD**2, voltage, complex(np.nan, np.nan))
