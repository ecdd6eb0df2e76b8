"""Covariance matching: the noise of the sensors, of the loads and of each unit grows until the innovations fit it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cosim.common.types import Array
from cosim.estimation.grid.filter import Innovation, whitening
from cosim.estimation.grid.hypothesis import Hypothesis
from cosim.estimation.grid.unknowns import Unknowns
from cosim.grid.equations import PARAMETER

_USUAL = 1.3  # a ratio of variances up to this is left alone
_TIME = 0.15  # s, in which a factor follows
_LARGEST_RATIO = 6.0  # of one frame, so that a few wild ones pass
_LARGEST_DRIFT = 1e4
_LARGEST_JUMP = 100.0  # of the sensors' variances, at one frame
_RESTLESSNESS = 10.0  # by which the variance of the loads' drift jumps


def noisier(prior: Hypothesis, innovation: Innovation) -> Hypothesis:
    """With as much noise as this frame suggests. What was learnt from the sensors is less sure by as much."""
    factor = min(innovation.squared / len(innovation.value), _LARGEST_JUMP)
    learnt = innovation.covariance - 0.9 * np.diag(innovation.rows.variance[innovation.trusted])
    root = whitening(learnt) @ innovation.cross
    return replace(
        prior, noise=prior.noise * factor, covariance=prior.covariance + (factor - 1) * root.T @ root
    )


def more_restless(prior: Hypothesis, unknowns: Unknowns, seconds: float) -> Hypothesis:
    """With loads that drift faster, and have done so for this long."""
    drift, more, covariance = (
        prior.drift * np.ones(unknowns.size),
        np.zeros(unknowns.size),
        prior.covariance.copy(),
    )
    more[unknowns.loads] = (np.minimum(_RESTLESSNESS * drift, _LARGEST_DRIFT) - drift)[unknowns.loads]
    unknowns.add_process_noise(covariance, prior.solution.rates, prior.solution.voltage, seconds, more)
    return replace(prior, covariance=covariance, drift=drift + more)


class Adaptation:
    """`colouring` is by channel: how far its stated deviation was raised for its noise's memory."""

    def __init__(self, unknowns: Unknowns, colouring: Array) -> None:
        self._colouring, self._group = colouring, np.zeros(unknowns.size, int)
        for k, variable in enumerate(unknowns.variables):
            self._group[k] = (2 + variable.unit) * (variable.kind != PARAMETER)
        self._group[unknowns.loads] = 1

    def followed(self, hypothesis: Hypothesis, innovation: Innovation, seconds: float) -> Hypothesis:
        """With its `noise` and `drift` after this frame.

        Each is judged by its own share of the correction, over what that should have been.
        """
        if hypothesis.switchings or not innovation.value.size:
            return hypothesis
        white, rows, pace = innovation.whitening, innovation.rows, min(seconds / _TIME, 0.3)
        standard, variance = white @ innovation.value, rows.variance[innovation.trusted]
        expected = (
            variance * np.sum(white**2, axis=0) @ self._colouring[rows.columns[innovation.trusted]] ** -2.0
        )
        gain = white @ innovation.cross
        told = np.sum(gain**2, axis=0)
        weight = np.divide(
            1, np.diagonal(innovation.prior.covariance), where=told > 0, out=np.zeros(len(told))
        )
        moved, usual = (np.bincount(self._group, part * weight) for part in ((standard @ gain) ** 2, told))
        ratios = np.append(
            variance @ (standard @ white) ** 2 / max(expected, 1e-9), moved / np.maximum(usual, 1e-12)
        )
        factors = 1 + pace * (np.minimum(ratios, _LARGEST_RATIO) / _USUAL - 1)
        factors[0] = 1 + (factors[0] - 1) * min(expected, 1.0)  # with no redundancy the noise does not show
        drift = np.clip(
            hypothesis.drift * np.where(self._group, factors[1:][self._group], 0), 1, _LARGEST_DRIFT
        )
        return replace(hypothesis, noise=max(hypothesis.noise * factors[0], 1.0), drift=drift)
