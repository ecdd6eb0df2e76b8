"""The `grid` model for any filter: one Gaussian belief, which follows only the events that are announced."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError
from cosim.estimation.base import Estimate, Setup
from cosim.estimation.filters.base import Gaussian, Observation
from cosim.estimation.grid.announcements import Announcements
from cosim.estimation.grid.circuit import Circuit
from cosim.estimation.grid.dynamics import Solution, Step, within_limits
from cosim.estimation.grid.filter import Filter, Samples
from cosim.estimation.grid.hypothesis import Hypothesis
from cosim.estimation.grid.model import Model
from cosim.estimation.grid.points import Points
from cosim.estimation.grid.smoothing import Smoother, Stage
from cosim.estimation.grid.start import start
from cosim.grid.events.condition import Condition
from cosim.pmu.frames import Frame

_JUMP = 3.0  # a frame whose mean misfit is so many times the last one's may hold a switching
_ENSEMBLES = ("enkf", "eakf")
_MEMBERS = 10  # of an ensemble, for each state


class PlainModel:
    """Its state is z without the slots that only `robust` fills: a fault that it has found, and a window's blend.

    `begin` takes the mean through the step. Other points follow as offsets from it.
    """

    disturbances = 0

    def __init__(self, setup: Setup) -> None:
        if setup.settings.topology == "infer":
            raise InputError('topology: on the grid model only method = "robust" finds events by itself.')
        if setup.settings.smooth and setup.settings.method in _ENSEMBLES:
            raise InputError(
                "smooth: an ensemble's covariance is too rough to smooth with. Use ekf or robust."
            )
        self._setup, self._model = setup, Model(setup)
        dynamics, sensors, unknowns = self._model.dynamics, self._model.sensors, self._model.unknowns
        self._filter, self._points = Filter(dynamics, sensors, setup.window_length), Points(dynamics, sensors)
        self._announcements, self._free = Announcements(self._filter), np.flatnonzero(unknowns.std)
        self.names, self.columns = unknowns.names[self._free][None], self._model.columns[None]
        self.speed_limit = np.full(self.names.shape, np.inf)
        self._told, self._has_data = Condition.initial(setup.case), False
        self._time = self._switched = self._jumped = -math.inf
        self._misfit, self._smoother, self._stage = (
            1.0,
            Smoother(self._model) if setup.settings.smooth else None,
            -1,
        )
        members, count = setup.settings.members, len(self._free)
        if setup.settings.method in _ENSEMBLES and members < _MEMBERS * count:
            setup.notes.append(
                f"{members} members are few for the {count} states of the grid model, so its band is too narrow "
                f"and it may diverge. Use members = {_MEMBERS * count} or more, or ekf."
            )

    def _whole(self, mean: Array) -> Array:
        """From (state, ...) to (slot, ...)."""
        z = np.zeros((self._model.unknowns.size, *mean.shape[1:]))
        z[self._free] = mean
        return z

    def _own(self, covariance: Array) -> Array:
        return covariance[self._free[:, None], self._free][None]

    def begin(self, frame: Frame, belief: Gaussian | None) -> tuple[Gaussian, Observation]:
        self._steps: list[tuple[Solution, Step]] = []
        self._noise = 1e-20 * np.eye(self._model.unknowns.size)
        if belief is None or not self._has_data:
            belief, samples = self._first(frame)
        else:
            samples = self._model.samples(frame, frame.time - self._time)
            belief = Gaussian(self._solution.z[self._free][None], belief.covariance)
            self._follow(frame)
        self._predicted = self._solution
        self._time, self._from, self.process_noise = frame.time, belief.mean, self._own(self._noise)
        return belief, self._observation(samples, belief)

    def _first(self, frame: Frame) -> tuple[Gaussian, Samples]:
        """The start uses up its frame. Until one has data, the estimate is the case."""
        model, self._told = self._model, frame.changes[-1].condition if frame.changes else self._told
        model.align(frame)
        samples = model.samples(frame, 1 / self._setup.rate)
        given = samples.columns, samples.values, samples.deviation
        first = start(model.dynamics, model.sensors, Circuit(self._told), *given, 1.0)
        mean, covariance = model.tuned_start(first.mean, first.covariance)
        if samples.columns.size:
            self._has_data = True
            self._setup.notes.extend(model.notes_on(model.hardly_seen(first.covariance, first.solution)))
        self._solution = self._model.dynamics.moved(first.solution, mean)
        return Gaussian(mean[self._free][None], self._own(covariance)), replace(samples, columns=given[0][:0])

    def _follow(self, frame: Frame) -> None:
        """The step is split at a switching. A set-point that changes within it counts for the nearer half."""
        none = np.zeros(0)
        for change in frame.changes:
            if not change.condition.same_network(self._told):
                self._advance(change.time)
                self._switched = change.time
            elif 2 * change.time > self._time + frame.time:
                self._advance(frame.time)
            before = Hypothesis(self._solution.z, none, self._solution, 0.0, (), (), none, none, none)
            after = self._announcements.applied(before, self._told, change)
            self._solution, self._told = (
                self._model.dynamics.moved(after.solution, after.mean),
                change.condition,
            )
        self._advance(frame.time)

    def _advance(self, until: float) -> None:
        if (seconds := until - self._time) < 1e-9:
            return
        first, unknowns, self._time = self._solution.z, self._model.unknowns, until
        for step, end in self._model.dynamics.steps(self._solution, first, seconds):
            self._steps.append((self._solution, step))
            self._solution = end
        rates = (self._solution.z - first)[: unknowns.states] / seconds
        unknowns.add_process_noise(self._noise, rates, self._solution.voltage, seconds)

    def _observation(self, samples: Samples, belief: Gaussian) -> Observation:
        columns = np.intersect1d(samples.columns, self.columns)
        self._rows = rows = self._model.sensors.linearise(
            self._solution, columns, samples.values, samples.deviation
        )
        self._present = np.isin(self.columns[0], columns)
        # The sensors compare a phasor's angle by the distance across it.
        self._scale = np.where(self._setup.channels.is_angle[columns], rows.size, 1.0)
        self._expected = samples.values[columns] - rows.residual / self._scale
        values, variance = np.full(self.columns.shape, np.nan), np.ones(self.columns.shape)
        if columns.size and not self._is_blended(belief):
            values[0, self._present] = samples.values[columns]
            variance[0, self._present] = rows.variance / self._scale**2
        return Observation(values, variance)

    def _is_blended(self, belief: Gaussian) -> bool:
        """Whether a switching may be in the PMUs' window. It shows there before it is announced, as a jump."""
        if not (reach := self._setup.window_length / 2):
            return False
        slopes = self._rows.slopes[:, self._free]
        spread = np.sum(slopes @ (belief.covariance + self.process_noise)[0] * slopes, axis=1)
        misfit = np.mean(self._rows.residual**2 / (spread + self._rows.variance))
        if self._time - self._switched < reach - 1e-9:
            self._misfit, self._jumped = 1.0, -math.inf
            return True
        if misfit > _JUMP * self._misfit:
            self._jumped = self._time
        self._misfit = max(misfit, 1.0)
        return self._time - self._jumped < reach - 1e-9

    def predict(self, points: Array) -> Array:
        offsets = self._whole((points[0] - self._from).T)
        for solution, step in self._steps:
            offsets = self._points.stepped(solution, step, offsets)
        return (self._predicted.z + offsets.T)[None, :, self._free]

    def observe(self, points: Array) -> Array:
        """The phasors are exact at each point. What is made of them is linearised, as it is for `robust`."""
        rows, gains = self._rows, self._model.unknowns.gains
        offsets = self._whole(points[0].T) - self._predicted.z[:, None]
        change = (rows.weights @ self._points.phasors(self._predicted, offsets)).real
        change += rows.slopes[:, gains] @ offsets[gains]
        is_frequency = ~rows.weights.any(axis=1)
        change[is_frequency] = rows.slopes[is_frequency] @ offsets
        values = np.zeros((*points.shape[:2], len(self._present)))
        values[0][:, self._present] = self._expected + change.T / self._scale
        return values

    def keep(self, prior: Gaussian, posterior: Gaussian) -> None:
        """For the smoother, if there is one."""
        if self._smoother:
            before, after = (
                Gaussian(self._whole(own.mean[0]), self._whole(self._whole(own.covariance[0]).T))
                for own in (prior, posterior)
            )
            transitions, solution = tuple(step.transition for _, step in self._steps), self._solution
            stage = Stage(
                self._stage, self._time, transitions, before, after, None, solution.circuit, solution.voltage
            )
            self._stage = self._smoother.add(stage)
            self._smoother.make_room([self._stage])

    def smoothed(self) -> dict[float, Estimate]:
        """By time."""
        return self._smoother.estimates(self._stage) if self._smoother else {}

    def estimate(self, belief: Gaussian) -> Estimate:
        model, mean = self._model, within_limits(self._whole(belief.mean[0]), self._solution)
        self._solution = solution = self._model.dynamics.moved(self._solution, mean)
        covariance = self._whole(self._whole(belief.covariance[0]).T)
        outputs = model.view.outputs(mean, covariance, solution)
        estimate = model.turned_back(model.view.estimate(*outputs, solution.voltage))
        estimate.rates = model.view.rates(mean, solution, self._told.stabilising)
        return estimate
