"""The iterated extended Kalman filter of one hypothesis."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from cosim.common.types import Array
from cosim.estimation.base import Diverged
from cosim.estimation.grid.dynamics import Dynamics, Solution, Step, shifted, within_limits
from cosim.estimation.grid.hypothesis import Hypothesis, Switching
from cosim.estimation.grid.sensors import Rows, Sensors
from cosim.estimation.grid.unknowns import SMEARS

_LINEAR = 0.01  # pu; an update that moves a voltage by more is linearised again
_MOST_ITERATIONS = 4
_LINEARISING_GAIN = 40.0  # the most that a log likelihood is taken to gain from further iterations
_FREEDOM = 100  # of the Student distribution that weighs innovations, so that no one frame decides all
_GROSS = 2.0  # of `surprise`
_INSTANTS = 4
_PATH_ERROR = 0.3  # of what a state moves after one, since each limit is met at an instant of its own
_BLEND_ERROR = 0.02  # of a jump, in a frame whose window holds it

_SHALLOW_ERROR = 0.1  # of a jump, where a blend is taken for a shallower fault: loads are not linear
_BAD_SAMPLE_SCALE = (
    3.0  # standard deviations by which the error of a bad channel typically changes in a frame
)


@dataclass(frozen=True, eq=False)
class Samples:
    """One frame. `columns` are those that are used."""

    time: float
    seconds: float  # since the last
    columns: Array
    values: Array
    deviation: Array


class Jump(NamedTuple):
    """The sensors' phasors on each side of a switching that is in their window."""

    before: Array
    after: Array
    is_blended: bool  # by a share of its own, and not by the event's size


@dataclass(frozen=True, eq=False)
class Innovation:
    """Of a prior. `rows` has the distrusted channels too, and the rest is of the trusted ones."""

    prior: Hypothesis
    solution: Solution
    jumps: list[Jump]
    rows: Rows
    trusted: Array
    value: Array
    cross: Array  # H·P
    covariance: Array

    @cached_property
    def whitening(self) -> Array:
        return whitening(self.covariance)

    @cached_property
    def squared(self) -> float:
        """Its χ²."""
        return float(np.sum((self.whitening @ self.value) ** 2))

    @property
    def excess(self) -> float:
        """A frame that no state explains must not be forced on the parameters: it counts as this much noisier."""
        return max(surprise(self.squared, len(self.value)) / _GROSS, 1.0)

    @property
    def correction(self) -> Array:
        """K·ν, before the excess and any limits."""
        return (self.whitening @ self.value) @ self.whitening @ self.cross

    @property
    def log_likelihood(self) -> float:
        count, half = len(self.value), (_FREEDOM + len(self.value)) / 2
        scale = math.lgamma(half) - math.lgamma(_FREEDOM / 2) - count / 2 * math.log(_FREEDOM * math.pi)
        return scale + np.log(np.diagonal(self.whitening)).sum() - half * math.log1p(self.squared / _FREEDOM)


def surprise(squared: float, count: int) -> float:
    """A χ² over the value that it passes by chance in about one frame in 20,000."""
    return squared / (count + 4 * math.sqrt(2 * count) + 8)


def whitening(covariance: Array) -> Array:
    """The inverse of its Cholesky factor."""
    if not covariance.size:
        return covariance
    factor, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        raise Diverged
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def bad_sample_log_likelihood(change: Array, variance: Array) -> Array:
    """A bad channel's error may be anything, but it tends to last: its change has Cauchy's distribution."""
    scale = _BAD_SAMPLE_SCALE * np.sqrt(variance)
    return -np.log(np.pi * scale * (1 + (change / scale) ** 2))


class Filter:
    """`window` is the length of the PMUs', in seconds."""

    def __init__(self, dynamics: Dynamics, sensors: Sensors, window: float) -> None:
        self.dynamics, self.sensors, self.unknowns, self.window = dynamics, sensors, dynamics.unknowns, window

    def predict(self, old: Hypothesis, time: float, seconds: float) -> Hypothesis:
        """Over so many seconds, up to this time."""
        count, dynamic = self.unknowns.states, self.unknowns.dynamic
        # What a blended frame showed of an event's size does not hold for the next, even if that is clear.
        switchings = tuple(
            s for s in old.switchings if time - s.time - seconds * (s.slots is not None) < self.window - 1e-9
        )
        covariance = old.covariance.copy()
        opened = [(s.slots, s.variance / 2) for s in switchings if s.slots is not None]
        for slots, variance in opened:
            covariance[slots, slots] += variance
        transition = None
        for step, solution in self.dynamics.steps(old.solution, old.mean, seconds):  # noqa: B007
            own = step.transition
            if transition is not None:
                own = own[:, :count] @ transition + np.pad(own[:, count:], ((0, 0), (count, 0)))
            transition = own
        assert transition is not None
        mean, moved = solution.z, transition @ covariance[:dynamic]
        corner = moved[:, :dynamic] @ transition.T
        covariance[:count], covariance[:, :count] = moved, moved.T
        covariance[:count, :count] = (corner + corner.T) / 2
        rates, transitions = (mean - old.mean)[:count] / seconds, (*old.transitions, transition)
        self.unknowns.add_process_noise(covariance, rates, solution.voltage, seconds, old.drift)
        for slots, variance in opened:
            covariance[slots, slots] += variance
        changes: dict[str, Any] = {"solution": solution, "switchings": switchings, "transitions": transitions}
        return replace(old, mean=mean, covariance=covariance, **changes)

    def _blend(self, prior: Hypothesis, samples: Samples) -> tuple[Hypothesis, list[Jump]]:
        """Allow for the switchings in this frame's step and window.

        The share of the old grid in the window is an unknown, in the phasors and in the states' rates alike.
        With no window that share is zero, and the instant within the step is what is not known.
        """
        unknowns, after, jumps = self.unknowns, prior.solution, list[Jump]()
        mean, covariance, count = prior.mean.copy(), prior.covariance.copy(), unknowns.states
        mean[unknowns.smears] = covariance[unknowns.smears] = covariance[:, unknowns.smears] = 0.0

        def half_step(solution: Solution) -> Array:
            step = Step.of(solution, solution.z, samples.seconds / 2)
            return step.spread @ step.rates

        for switching in prior.switchings[: -SMEARS - 1 : -1]:
            before = self._before(prior, switching)
            gap = np.zeros(count) if switching.is_timed else half_step(before) - half_step(after)
            if switching.share is None:
                mean[:count] -= gap
                covariance[:count, :count] += np.outer(gap, gap) / 3
            if samples.time - switching.time >= self.window / (1 + switching.is_timed) - 1e-9:
                continue
            if switching.slots is None:
                slot = unknowns.smears.start + 2 * len(jumps)
                mean[:count] += gap * ((switching.share or 0.0) + 0.5)
                mean[slot], along = 0.5, np.append(np.arange(count), slot)
                covariance[np.ix_(along, along)] += 0.4**2 * np.outer(*[np.append(gap, 1.0)] * 2)
                covariance[slot + 1, slot + 1] = 0.05**2  # the two grids are seen at slightly different times
            jumps.append(
                Jump(self.sensors.phasors(before), self.sensors.phasors(after), switching.slots is None)
            )
            after = before
        mean = within_limits(mean, prior.solution)
        return replace(
            prior, mean=mean, covariance=covariance, solution=self.dynamics.moved(prior.solution, mean)
        ), jumps

    def _before(self, prior: Hypothesis, switching: Switching) -> Solution:
        """The grid as it was before a switching, at the present state."""
        assert switching.before
        z = prior.mean.copy()
        z[self.unknowns.fault] = switching.before.z[self.unknowns.fault]
        return self.dynamics.solve(z, switching.before.circuit, switching.before.voltage)

    def at_stamp(self, hypothesis: Hypothesis, samples: Samples) -> Solution:
        """A window reaches past its frame's stamp, so it can show a switching that has yet to happen."""
        for s in (s for s in hypothesis.switchings if self.window and not s.is_timed):
            is_new = samples.time - s.time < (self.window - samples.seconds) / 2
            if is_new if s.slots is not None else (s.share or 0.0) > 0.5:
                with suppress(Diverged):
                    return self._before(hypothesis, s)
        return hypothesis.solution

    def _instants(self, prior: Hypothesis, samples: Samples) -> Iterator[Hypothesis]:
        """For a switching at each of a few instants within the last step.

        An inverter's current moves so far in that time, and meets so many limits, that one Gaussian cannot hold it.
        """
        count, paths = self.unknowns.states, []
        for solution in (prior.solution, self._before(prior, prior.switchings[0])):
            paths.append([solution])
            for _ in range(_INSTANTS):
                *_, (_, solution) = self.dynamics.steps(solution, solution.z, samples.seconds / _INSTANTS)
                paths[-1].append(solution)
        moves = [(after.z - before.z)[:count] for after, before in zip(*paths, strict=True)]
        for (early, late), near in zip(pairwise(moves), paths[0][1:], strict=True):
            mean, covariance = (
                within_limits(shifted(prior.mean, (early + late) / 2), near),
                prior.covariance.copy(),
            )
            covariance[:count, :count] += np.outer(late - early, late - early) / 6 + np.diag(
                (_PATH_ERROR * late) ** 2
            )
            weight = prior.weight - math.log(_INSTANTS)
            yield replace(
                prior,
                mean=mean,
                covariance=covariance,
                solution=self.dynamics.moved(near, mean),
                weight=weight,
            )

    def _at_likeliest_instant(self, prior: Hypothesis, samples: Samples) -> Innovation:
        """The paths depend on a new fault's depth. So that is found first, and they are followed again."""

        def likeliest(start: Hypothesis) -> Innovation:
            own = (self._linearised(h, h.solution, [], samples) for h in self._instants(start, samples))
            return max(own, key=lambda innovation: innovation.log_likelihood)

        first, fault = likeliest(prior), self.unknowns.fault
        is_new = (
            prior.circuit.fault is not getattr(prior.switchings[0].before, "circuit", prior.circuit).fault
        )
        if not (prior.circuit.fault and is_new and (found := self.update(first, samples, True, -math.inf))):
            return first
        mean = prior.mean.copy()
        mean[fault] = found[0].mean[fault]
        return likeliest(replace(prior, mean=mean, solution=self.dynamics.moved(prior.solution, mean)))

    def innovation(self, prior: Hypothesis, samples: Samples) -> Innovation:
        jumps = list[Jump]()
        is_sharp = prior.switchings and not self.window and not prior.switchings[0].is_timed
        if is_sharp and self.unknowns.case.is_inverter.any():
            return self._at_likeliest_instant(prior, samples)
        if prior.switchings:
            prior, jumps = self._blend(prior, samples)
        return self._linearised(prior, prior.solution, jumps, samples)

    def _linearised(
        self, prior: Hypothesis, solution: Solution, jumps: list[Jump], samples: Samples
    ) -> Innovation:
        deviation = samples.deviation * math.sqrt(prior.noise)
        rows = self.sensors.linearise(solution, samples.columns, samples.values, deviation)
        first, point = self.unknowns.smears.start, solution.z.copy()
        point[self.unknowns.smears] = 0.0
        for k, jump in enumerate(jumps):
            if jump.is_blended:
                seen = rows.weights @ (jump.before - jump.after)
                rows.slopes[:, first + 2 * k], rows.slopes[:, first + 2 * k + 1] = seen.real, -seen.imag
                rows.variance[:] += (_BLEND_ERROR * np.abs(seen)) ** 2
            else:
                seen = rows.residual - (rows.weights @ (jump.before - rows.phasors)).real
                phasor = self.sensors.phasor[rows.columns]
                rows.variance[:] += _SHALLOW_ERROR**2 * np.bincount(phasor, seen**2)[phasor]
        rows.residual[:] -= rows.slopes @ (prior.mean - point)
        trusted = prior.distrusted[samples.columns] == 0
        cross = (slopes := rows.slopes[trusted]) @ prior.covariance
        covariance = cross @ slopes.T + np.diag(rows.variance[trusted])
        return Innovation(prior, solution, jumps, rows, trusted, rows.residual[trusted], cross, covariance)

    def update(
        self, innovation: Innovation, samples: Samples, iterate: bool, floor: float
    ) -> tuple[Hypothesis, Innovation] | None:
        """Also returns the innovation, as it was last linearised. It gives up far below a weight of `floor`."""
        prior = innovation.prior
        for turn in range(_MOST_ITERATIONS if iterate else 1, 0, -1):
            solution, white = innovation.solution, innovation.whitening
            # A fault's depth is far from linear, so its first try says little.
            is_telling = turn < _MOST_ITERATIONS or not prior.circuit.fault
            if is_telling and prior.weight + innovation.log_likelihood < floor - _LINEARISING_GAIN:
                return None
            mean = within_limits(prior.mean + innovation.correction, solution)
            if turn == 1 or np.abs(solution.voltage_at(mean) - solution.voltage).max() < _LINEAR:
                break
            innovation = self._linearised(
                prior, self.dynamics.moved(solution, mean), innovation.jumps, samples
            )
        gain = white @ innovation.cross
        if (excess := innovation.excess) > 1:
            mean, gain = prior.mean + (mean - prior.mean) / excess, gain / math.sqrt(excess)
            solution = self.dynamics.moved(solution, mean)
        covariance = gain.T @ gain
        np.subtract(prior.covariance, covariance, out=covariance)
        weight, residual = prior.weight + innovation.log_likelihood, prior.residual
        if not innovation.trusted.all():
            rows, bad, residual = innovation.rows, ~innovation.trusted, residual.copy()
            residual[rows.columns[bad]] = rows.residual[bad] - rows.slopes[bad] @ (mean - prior.mean)
            change = (residual - prior.residual)[rows.columns[bad]]
            weight += bad_sample_log_likelihood(change, rows.variance[bad]).sum()
        shares = iter(mean[self.unknowns.smears][: 2 * len(innovation.jumps) : 2].clip(0, 1).tolist())
        switchings = [replace(s, share=next(shares, 0.0)) for s in reversed(prior.switchings)]
        if not math.isfinite(weight):
            raise Diverged
        changes: dict[str, Any] = {
            "weight": weight,
            "residual": residual,
            "switchings": tuple(reversed(switchings)),
        }
        return replace(prior, mean=mean, covariance=covariance, solution=solution, **changes), innovation
