"""One frame of the multiple-hypothesis filter: predict each, open new ones if it surprises them, and keep the best."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosim.estimation.base import Diverged
from cosim.estimation.events import CLEARING
from cosim.estimation.grid.bad_data import BadData
from cosim.estimation.grid.filter import Filter, Innovation, Samples, surprise
from cosim.estimation.grid.hypothesis import Hypothesis
from cosim.estimation.grid.screening import bolted_depth, depth_log_prior
from cosim.estimation.grid.search import DEPTH_STD, Search

_CHILDREN = (8, 4, 3)  # of the best hypotheses
_MOST_KEPT = 6
_LEAST_WEIGHT = -15.0  # of the logarithm, against the best
DECISION_TIME = 0.5  # s after a hypothesis's last finding, by which it must lead


def is_surprising(innovation: Innovation, times: float = 1.0) -> bool:
    return surprise(innovation.squared, len(innovation.value)) > times


def _promise(innovation: Innovation) -> float:
    with suppress(Diverged):
        return innovation.prior.weight + innovation.log_likelihood
    return -math.inf


class Bank:
    def __init__(self, filter: Filter, bad_data: BadData) -> None:
        self._filter, self._bad_data, self.search = filter, bad_data, Search(filter, bad_data)

    def _follows_a_clearing(self, prior: Hypothesis, samples: Samples) -> bool:
        """A line that opens far from the PMUs is no surprise amid the doubts that a fault leaves."""
        last = prior.findings[-1] if prior.findings else None
        return bool(
            last
            and last.kind == CLEARING
            and samples.time - last.time < self._filter.window + 1.5 * samples.seconds
        )

    def _weighed_by_depth(self, hypothesis: Hypothesis) -> Hypothesis:
        """A fault's depth has a Gaussian prior in the filter. Its weight is corrected to the real one."""
        if not (site := hypothesis.circuit.fault):
            return hypothesis
        first, network = self._filter.unknowns.fault.start, self._filter.unknowns.case.network
        real, imaginary, position = hypothesis.mean[self._filter.unknowns.fault]
        variance = np.trace(hypothesis.covariance[first : first + 2, first : first + 2]) / 2
        whole = np.array(
            site.thevenin + position * (1 - position) * network.impedance[site.branch] * (site.branch >= 0)
        )
        bolted = bolted_depth(whole) * site.thevenin / whole
        prior = float(
            depth_log_prior(np.array(complex(real, imaginary)), variance, bolted, np.array(site.thevenin))
        )
        prior += math.log(2 * math.pi * DEPTH_STD**2) - (max(abs(position - 0.5) - 0.5, 0) / 0.05) ** 2
        return replace(
            hypothesis, weight=hypothesis.weight + prior - hypothesis.depth_prior, depth_prior=prior
        )

    def step(self, priors: list[Hypothesis], samples: Samples) -> list[tuple[Hypothesis, Innovation]]:
        """From the predictions, best first, to the updated hypotheses."""
        filter, pairs = self._filter, []
        for prior in priors:
            with suppress(Diverged):
                pairs.append((prior, filter.innovation(prior, samples)))
        innovations = [own for _, own in pairs]
        for (prior, own), most in zip(pairs, _CHILDREN, strict=False):
            if all(map(is_surprising, (own, *innovations[:2]))) or self._follows_a_clearing(prior, samples):
                innovations += self.search.children(own, prior, samples, most)
        updated, floor = [], -math.inf
        for k, own in sorted(enumerate(innovations), key=lambda pair: -_promise(pair[1])):
            iterate = k >= len(pairs) or bool(own.prior.switchings) or not is_surprising(own, 10.0)
            with suppress(Diverged):
                if found := filter.update(own, samples, iterate, floor):
                    updated.append((self._weighed_by_depth(found[0]), found[1]))
                    floor = max(floor, updated[-1][0].weight + _LEAST_WEIGHT)
        updated.sort(key=lambda pair: -pair[0].weight)
        kept: dict[tuple, tuple[Hypothesis, Innovation]] = {}
        for hypothesis, own in updated:
            best = updated[0][0]
            weight = hypothesis.weight - best.weight
            latest = max(
                (f.time for f in (*hypothesis.findings[-1:], *best.findings[-1:])), default=-math.inf
            )
            is_open = (
                samples.time - latest < DECISION_TIME
                or samples.time - max(hypothesis.inflated_at, best.inflated_at) < DECISION_TIME
                or ((hypothesis.distrusted == 1) | (hypothesis.distrusted != best.distrusted)).any()
            )
            if (
                len(kept) < _MOST_KEPT
                and weight > _LEAST_WEIGHT
                and (is_open or not kept)
                and hypothesis.key not in kept
            ):
                kept[hypothesis.key] = self._bad_data.review(replace(hypothesis, weight=weight), own), own
        return list(kept.values())
