"""What to make of a first frame that does not fit: bad channels, more noise, or a dispatch far from the case's."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosim.common.types import Array
from cosim.estimation.base import Diverged
from cosim.estimation.grid.bad_data import BAD_DATA_COST, BadData, distrusting
from cosim.estimation.grid.circuit import Circuit
from cosim.estimation.grid.filter import Filter, Innovation, Samples, surprise
from cosim.estimation.grid.hypothesis import Hypothesis
from cosim.estimation.grid.start import start

_WIDENINGS = (3.0, 9.0)  # of the dispatch's prior


def first_hypothesis(
    filter: Filter, bad_data: BadData, samples: Samples, circuit: Circuit
) -> tuple[Hypothesis, Innovation]:
    none, count = np.zeros(len(samples.values), int), len(samples.columns)
    tried: list[tuple[float, float, Hypothesis]] = []  # the negative log likelihood, and the χ²

    def started(bad: Array, widening: float, noise: float) -> tuple[float, Hypothesis]:
        columns, deviation = samples.columns[bad[samples.columns] == 0], samples.deviation * math.sqrt(noise)
        found = start(filter.dynamics, filter.sensors, circuit, columns, samples.values, deviation, widening)
        given = found.mean, found.covariance, found.solution
        return found.cost, Hypothesis(*given, 0.0, (), (), none, none, none * 0.0, noise=noise)

    def attempt(widening: float, bad: Array = none, cost: float = 0.0, noise: float = 1.0) -> None:
        with suppress(Diverged, np.linalg.LinAlgError):
            squared, first = started(bad, widening, noise)
            cost += squared / 2 + count * math.log(widening * noise) / 4
            tried.append((cost, squared, distrusting(first, bad > 0)))

    attempt(1.0)
    if tried and surprise(tried[0][1], count) <= 1:
        first = tried[0][2]
    else:
        vague = started(none + 1, _WIDENINGS[0], 1.0)[1]
        unexpected = filter.innovation(vague, samples)
        if tried:
            attempt(1.0, cost=BAD_DATA_COST, noise=tried[0][1] / count)
        for widening in _WIDENINGS:
            attempt(widening)
        if suspect := bad_data.likeliest(unexpected, vague):
            for widening in (1.0, _WIDENINGS[0]):
                attempt(widening, suspect.distrusted, BAD_DATA_COST - suspect.weight)
        _, squared, first = min(tried, key=lambda entry: entry[0], default=(0.0, math.inf, vague))
        if surprise(squared, count) > 2:
            # Nothing fits, so the frame is given no more weight than its distance from the case allows.
            first = replace(vague, noise=max(unexpected.squared / count, 1.0))
            with suppress(Diverged, np.linalg.LinAlgError):
                first = started(none, _WIDENINGS[0], first.noise)[1]
    innovation, residual = filter.innovation(first, samples), np.zeros(len(none))
    residual[samples.columns] = innovation.rows.residual
    return replace(first, residual=residual), innovation
