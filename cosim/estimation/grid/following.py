"""All that the estimator believes after a frame, and how it gets from one frame to the next."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cosim.common.types import Array
from cosim.estimation.base import Diverged
from cosim.estimation.filters.base import Gaussian
from cosim.estimation.grid.adaptation import Adaptation
from cosim.estimation.grid.announcements import Announcements
from cosim.estimation.grid.bad_data import BAD_DATA_COST, BadData, distrusting
from cosim.estimation.grid.bank import Bank
from cosim.estimation.grid.circuit import Circuit
from cosim.estimation.grid.filter import Filter, Innovation, Samples, surprise
from cosim.estimation.grid.hypothesis import Hypothesis
from cosim.estimation.grid.smoothing import Smoother, Stage
from cosim.estimation.grid.start import Start, start
from cosim.estimation.verdict import MISFIT
from cosim.grid.events.condition import Change, Condition

_WIDENINGS = (3.0, 9.0)  # of the dispatch's prior, for a first frame that does not fit it


@dataclass(frozen=True, eq=False)
class Belief:
    time: float
    hypotheses: list[Hypothesis]  # best first
    innovation: Innovation  # of the best
    told: Condition
    noise: float  # what the stated variances are multiplied by
    drift: Array  # and by slot, the process noise


def widening(innovation: Innovation, noise: float) -> float:
    """Of the variances that are reported, when nothing fits."""
    return max(noise / MISFIT, surprise(innovation.squared, len(innovation.value)), 1.0)


class Follower:
    def __init__(self, filter: Filter, colouring: Array, smoother: Smoother | None) -> None:
        self._adaptation, self._smoother = Adaptation(filter.unknowns, colouring), smoother
        self.filter, self._bad_data, self._announcements = (
            filter,
            BadData(filter.sensors),
            Announcements(filter),
        )
        self._bank = Bank(filter, self._bad_data)

    def _started(
        self, samples: Samples, told: Condition, widening: float, bad: Array
    ) -> tuple[Start, Hypothesis]:
        columns, none = samples.columns[~bad[samples.columns]], np.zeros(len(bad), int)
        found = start(
            self.filter.dynamics,
            self.filter.sensors,
            Circuit(told),
            columns,
            samples.values,
            samples.deviation,
            widening,
        )
        first = Hypothesis(
            found.mean, found.covariance, found.solution, 0.0, (), (), none, none, np.zeros(len(bad))
        )
        return found, distrusting(first, bad)

    def begin(self, samples: Samples, told: Condition) -> Belief:
        """A first frame that does not fit may have bad channels, or be far from the case's dispatch."""
        every, count = np.ones(len(samples.values), bool), len(samples.columns)
        tried: list[tuple[float, float, Hypothesis]] = []

        def attempt(samples: Samples, widening: float, bad: Array, cost: float) -> None:
            with suppress(Diverged, np.linalg.LinAlgError):
                found, first = self._started(samples, told, widening, bad)
                tried.append((found.cost / 2 + cost + count * math.log(widening) / 4, found.cost, first))

        attempt(samples, 1.0, ~every, 0.0)
        if not tried or surprise(tried[0][1], count) > 1:
            vague = replace(
                self._started(samples, told, _WIDENINGS[0], every)[1], distrusted=np.zeros(len(every), int)
            )
            suspect = self._bad_data.likeliest(self.filter.innovation(vague, samples), vague)
            for widening in _WIDENINGS:
                attempt(samples, widening, ~every, 0.0)
            for widening in (1.0, _WIDENINGS[0]) if suspect else ():
                attempt(samples, widening, suspect.distrusted > 0, BAD_DATA_COST - suspect.weight)  # type: ignore[union-attr]
        _, cost, first = min(tried, key=lambda entry: entry[0], default=(0.0, math.inf, None))
        noise = 1.0
        if first is None or surprise(cost, count) > 2:
            # Nothing fits, so the frame is given no more weight than its distance from the case allows.
            noise, first = max(self.filter.innovation(vague, samples).squared / count, 1.0), vague
            with suppress(Diverged, np.linalg.LinAlgError):
                first = self._started(
                    replace(samples, deviation=samples.deviation * noise**0.5), told, _WIDENINGS[0], ~every
                )[1]
        innovation = self.filter.innovation(first, replace(samples, deviation=samples.deviation * noise**0.5))
        residual = np.zeros(len(every))
        residual[samples.columns] = innovation.rows.residual
        return Belief(
            samples.time,
            [replace(first, residual=residual)],
            innovation,
            told,
            noise,
            np.ones(len(first.mean)),
        )

    def _predicted(
        self, hypothesis: Hypothesis, belief: Belief, time: float, changes: Sequence[Change]
    ) -> Hypothesis:
        """The step is split at a switching. A set-point that changes within it counts for the nearer half."""
        now, told, filter = belief.time, belief.told, self.filter
        for change in changes:
            is_switching = not change.condition.same_network(told)
            if (
                until := change.time if is_switching else time if 2 * change.time > now + time else now
            ) > now + 1e-9:
                hypothesis, now = filter.predict(hypothesis, until, until - now, belief.drift), until
            hypothesis, told = self._announcements.applied(hypothesis, told, change), change.condition
        return filter.predict(hypothesis, time, time - now, belief.drift) if time > now + 1e-9 else hypothesis

    def advance(self, belief: Belief, samples: Samples, changes: Sequence[Change]) -> Belief:
        priors, noise = [], belief.noise
        for hypothesis in belief.hypotheses:
            with suppress(Diverged):
                priors.append(self._predicted(hypothesis, belief, samples.time, changes))
        if not (
            kept := self._bank.step(priors, replace(samples, deviation=samples.deviation * math.sqrt(noise)))
        ):
            raise Diverged
        (best, innovation), drift = kept[0], belief.drift
        if not best.switchings:
            noise, drift = self._adaptation.followed(noise, drift, innovation, samples.seconds)
        told = changes[-1].condition if changes else belief.told
        return Belief(
            samples.time,
            [self.staged(*pair, samples.time, noise) for pair in kept],
            innovation,
            told,
            noise,
            drift,
        )

    def staged(self, hypothesis: Hypothesis, innovation: Innovation, time: float, noise: float) -> Hypothesis:
        """With this frame handed to the smoother, if there is one."""
        number = hypothesis.stage
        if self._smoother:
            # What a limit has cut off the correction is no news of the past, so the prior moves with it.
            start = hypothesis.mean - innovation.correction / innovation.excess
            prior, posterior = (
                Gaussian(start, innovation.prior.covariance),
                Gaussian(hypothesis.mean, hypothesis.covariance),
            )
            ending = hypothesis.circuit, hypothesis.solution.voltage, widening(innovation, noise)
            number = self._smoother.add(
                Stage(number, time, hypothesis.transitions, prior, posterior, *ending)
            )
        return replace(hypothesis, stage=number, transitions=())
