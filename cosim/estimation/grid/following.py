"""All that the estimator believes after a frame, and how it gets from one frame to the next."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from cosim.common.types import Array
from cosim.estimation.base import Diverged
from cosim.estimation.filters.base import Gaussian
from cosim.estimation.grid.adaptation import Adaptation
from cosim.estimation.grid.announcements import Announcements
from cosim.estimation.grid.bad_data import BadData
from cosim.estimation.grid.bank import Bank
from cosim.estimation.grid.circuit import Circuit
from cosim.estimation.grid.filter import Filter, Innovation, Samples, surprise
from cosim.estimation.grid.first_frame import first_hypothesis
from cosim.estimation.grid.hypothesis import Hypothesis
from cosim.estimation.grid.smoothing import Smoother, Stage
from cosim.estimation.verdict import MISFIT
from cosim.grid.events.condition import Change, Condition


@dataclass(frozen=True, eq=False)
class Belief:
    time: float
    hypotheses: list[Hypothesis]  # best first
    innovation: Innovation  # of the best
    told: Condition


def widening(innovation: Innovation) -> float:
    """Of the variances that are reported, when nothing fits."""
    return max(innovation.prior.noise / MISFIT, surprise(innovation.squared, len(innovation.value)), 1.0)


class Follower:
    def __init__(self, filter: Filter, colouring: Array, smoother: Smoother | None) -> None:
        self._adaptation, self._smoother = Adaptation(filter.unknowns, colouring), smoother
        self.filter, self._bad_data, self._announcements = (
            filter,
            BadData(filter.sensors),
            Announcements(filter),
        )
        self._bank = Bank(filter, self._bad_data)

    def begin(self, samples: Samples, told: Condition) -> Belief:
        first, innovation = first_hypothesis(self.filter, self._bad_data, samples, Circuit(told))
        return Belief(samples.time, [first], innovation, told)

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
                hypothesis, now = filter.predict(hypothesis, until, until - now), until
            hypothesis, told = self._announcements.applied(hypothesis, told, change), change.condition
        return filter.predict(hypothesis, time, time - now) if time > now + 1e-9 else hypothesis

    def advance(self, belief: Belief, samples: Samples, changes: Sequence[Change]) -> Belief:
        priors = []
        for hypothesis in belief.hypotheses:
            with suppress(Diverged):
                priors.append(self._predicted(hypothesis, belief, samples.time, changes))
        if not (kept := self._bank.step(priors, samples)):
            raise Diverged
        hypotheses = [
            self.staged(self._adaptation.followed(hypothesis, own, samples.seconds), own, samples)
            for hypothesis, own in kept
        ]
        return Belief(samples.time, hypotheses, kept[0][1], changes[-1].condition if changes else belief.told)

    def staged(self, hypothesis: Hypothesis, innovation: Innovation, samples: Samples) -> Hypothesis:
        """With this frame handed to the smoother, if there is one."""
        number = hypothesis.stage
        if self._smoother:
            # What a limit has cut off the correction is no news of the past, so the prior moves with it.
            start = hypothesis.mean - innovation.correction / innovation.excess
            prior, posterior = (
                Gaussian(start, innovation.prior.covariance),
                Gaussian(hypothesis.mean, hypothesis.covariance),
            )
            stamped = self.filter.at_stamp(hypothesis, samples)
            ending = hypothesis.circuit.fault, stamped.circuit, stamped.voltage, widening(innovation)
            number = self._smoother.add(
                Stage(number, samples.time, hypothesis.transitions, prior, posterior, *ending)
            )
        return replace(hypothesis, stage=number, transitions=())
