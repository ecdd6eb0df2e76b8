"""Hypotheses about the sensors: a channel, a phasor or a whole PMU is wrong, or has come right again."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cosim.common.types import Array
from cosim.estimation.grid.filter import Innovation, bad_sample_log_likelihood
from cosim.estimation.grid.hypothesis import Hypothesis
from cosim.estimation.grid.sensors import Rows, Sensors

BAD_DATA_COST = 10.0  # the negative log prior that a given PMU goes wrong at a given frame
_MOST_GROUPS = 6  # that go wrong at one frame
_FITS = 0.02  # the least chance of residuals that fit
_PROBATION = 10  # frames for which a channel must fit before it is trusted again


class BadData:
    def __init__(self, sensors: Sensors) -> None:
        channels = sensors.channels
        self._device = channels.device
        labels = (channels.device, np.where(channels.is_scada, channels.device, sensors.phasor))
        groups = {tuple(np.flatnonzero(own == label)) for own in labels for label in np.unique(own)}
        self._groups = [np.array(group) for group in sorted(groups)]

    def suspects(
        self, columns: Array, value: Array, information: Array, variance: Array
    ) -> tuple[Array, float]:
        """The channels whose removal does most for the likelihood, group by group, and their negative log prior."""
        row_of = np.full(len(self._device), -1)
        row_of[columns] = np.arange(len(columns))
        bad, cost = np.zeros(len(self._device), bool), 0.0
        for _ in range(_MOST_GROUPS):
            score, gains = information @ value, []
            for group in self._groups:
                if (rows := (rows := row_of[group])[rows >= 0]).size:
                    own = information[rows[:, None], rows]
                    error = np.linalg.solve(own, score[rows])
                    as_good = (np.linalg.slogdet(own / (2 * np.pi))[1] - error @ score[rows]) / 2
                    gains.append(
                        (bad_sample_log_likelihood(error, variance[rows]).sum() - as_good, group, rows)
                    )
            gain, group, rows = max(gains, key=lambda entry: entry[0], default=(-math.inf, columns, columns))
            if gain < (BAD_DATA_COST if bad.any() else 0.0):
                break
            bad[group], row_of[group], cost = True, -1, cost + BAD_DATA_COST
            across = information[:, rows]
            information = information - across @ np.linalg.solve(across[rows], across.T)
        return bad, cost

    def likeliest(self, innovation: Innovation, prior: Hypothesis) -> Hypothesis | None:
        rows, white, trusted = innovation.rows, innovation.whitening, innovation.trusted
        bad, cost = self.suspects(
            rows.columns[trusted], innovation.value, white.T @ white, rows.variance[trusted]
        )
        is_minority = bad.any() and (bad | (prior.distrusted > 0))[rows.columns].mean() <= 0.5
        return distrusting(prior, bad, cost) if is_minority else None

    def review(self, hypothesis: Hypothesis, innovation: Innovation) -> Hypothesis:
        """Count the frames for which each distrusted PMU has fitted, and trust it again after enough of them."""
        if innovation.trusted.all():
            return hypothesis
        rows, distrusted, fitting = innovation.rows, hypothesis.distrusted.copy(), hypothesis.fitting.copy()
        for device in np.unique(self._device[rows.columns[~innovation.trusted]]):
            own, channels = (
                ~innovation.trusted & (self._device[rows.columns] == device),
                (self._device == device) & (distrusted > 0),
            )
            fits = misfit_of(rows, own, hypothesis.residual[rows.columns], hypothesis.covariance) > _FITS
            fitting[channels] = (fitting[channels] + 1) * fits
            distrusted[channels] += 1
            # A spike is forgiven at once, and a longer error later.
            if fitting[channels].min() >= min(_PROBATION, distrusted[channels].max() // 3 or 1):
                distrusted[channels] = 0
        return replace(hypothesis, distrusted=distrusted, fitting=fitting)


def misfit_of(rows: Rows, chosen: Array, residual: Array, covariance: Array) -> float:
    """The chance of residuals as large as those of the chosen rows, which the belief has not used."""
    spread = rows.slopes[chosen] @ covariance @ rows.slopes[chosen].T + np.diag(rows.variance[chosen])
    from scipy.special import chdtrc

    return float(chdtrc(len(spread), residual[chosen] @ np.linalg.solve(spread, residual[chosen])))


def distrusting(hypothesis: Hypothesis, bad: Array, cost: float = 0.0, is_old: bool = False) -> Hypothesis:
    new = bad & (hypothesis.distrusted == 0)
    changes = {"fitting": hypothesis.fitting * ~new, "residual": hypothesis.residual * ~new}
    return replace(
        hypothesis,
        distrusted=hypothesis.distrusted + new * (3 * _PROBATION if is_old else 1),
        weight=hypothesis.weight - cost,
        **changes,
    )
