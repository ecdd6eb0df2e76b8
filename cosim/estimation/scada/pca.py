"""Bad data as distance from the principal components of past data (Khosravi et al., sections 2-4)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.common.types import Array, Booleans, Floats
from cosim.errors import InputError
from cosim.estimation.settings import LEAST_HISTORY
from cosim.pmu.channels import wrap

_WITNESSES = 3  # PMU phasors that must leave the pattern together for a change to be real
_FILLING_PASSES = 8


def principal_components(covariance: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first, and eigenvectors as columns with their largest entry positive (eq. 8)."""
    values, vectors = np.linalg.eigh(covariance)
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return values[::-1], vectors[:, ::-1]


def _numbers(given: Any, name: str, channels: int | None = None) -> Booleans:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: an array of numbers is needed.") from None
    if channels is not None and values.shape != (channels,):
        raise InputError(f"{name}: {channels} values are needed, one a channel, not shape {values.shape}.")
    return np.where(np.isfinite(values), values, np.nan)


class PcaFilter:
    """A detector of bad data. It learns how channels move together, and `check` marks those that break the pattern.

    :param history: Past data that is free of bad data, of shape (sample, channel). NaN is a missing sample.
    :param noise: Each channel's standard deviation. By default, one figure for all is taken from the history.
    :param threshold: How many standard deviations a channel may lie from what the others imply.
    :param angles: True for each channel that is an angle in radians. Angles may wrap, and may all turn together.
    :param phasors: For each channel, a number for the PMU phasor that it comes from, or 0 for another meter.

    >>> random = np.random.default_rng(0)
    >>> prefilter = cosim.PcaFilter(random.normal(size=(200, 1)) + 0.01 * random.normal(size=(200, 3)))
    """

    threshold: float
    """The limit in force, in standard deviations."""
    real_change: bool
    """Whether the last `check` took its sample for a real change of the grid."""
    significant: int
    """The number of principal components that stand out from the noise."""

    def __init__(
        self,
        history: ArrayLike,
        noise: ArrayLike | None = None,
        *,
        threshold: float = 3.5,
        angles: ArrayLike | None = None,
        phasors: ArrayLike | None = None,
    ) -> None:
        history = _numbers(history, "history")
        if history.ndim != 2 or history.shape[1] < 2:
            raise InputError(
                "history: a row for each sample and a column for each of 2 or more channels is needed."
            )
        if not threshold > 0:
            raise InputError(f"threshold: a number above 0 is needed, not {threshold}.")
        self._width = width = history.shape[1]
        self.threshold, self.real_change = threshold, False
        self._angles = np.zeros(width, bool) if angles is None else _numbers(angles, "angles", width) > 0
        self._phasors = np.zeros(width) if phasors is None else _numbers(phasors, "phasors", width)
        self._given = None if noise is None else self._deviations(noise)
        self.retrain(history)

    def _deviations(self, noise: Any) -> Array:
        noise = _numbers([noise] * self._width if np.isscalar(noise) else noise, "noise", self._width)
        if not (noise > 0).all():
            raise InputError("noise: every standard deviation must be above 0.")
        return noise

    def _centred(self, values: Array, centre: Array) -> Array:
        """Less the centre, and less the turn that all angles share."""
        offset = values - centre
        turn = np.angle(np.nansum(np.exp(1j * offset[..., self._angles]), axis=-1, keepdims=True))
        return np.where(self._angles, wrap(offset - turn), offset)

    def retrain(self, history: ArrayLike) -> None:
        """Forget the pattern and learn it from this history, which must be free of bad data."""
        history = _numbers(history, "history")
        if history.ndim != 2 or history.shape[1] != self._width:
            raise InputError(f"history: rows of {self._width} values are needed, not shape {history.shape}.")
        history = history[np.isfinite(history).any(axis=1)]
        judged = np.isfinite(history).sum(axis=0) >= max(len(history), LEAST_HISTORY) / 2
        if len(history) < LEAST_HISTORY or judged.sum() < 2:
            raise InputError(
                f"a history of {len(history)} samples is too short for PCA, or too full of gaps. "
                f"Give at least {LEAST_HISTORY}; 200 is usual."
            )
        self._judged, self._count = judged, len(history)
        centre = np.where(judged, history[np.isfinite(history).sum(axis=1).argmax()], np.nan)
        for column in np.flatnonzero(judged & np.isnan(centre)):
            turn = np.nan_to_num(history - centre)[:, self._angles] * self._angles[column]
            own = history[:, column] - (turn[:, 0] if turn.size else 0.0)
            centre[column] = own[np.isfinite(own)][0]
        offsets = self._centred(history, centre)
        gaps = np.isnan(offsets)
        filled = np.where(gaps, np.nansum(offsets, axis=0) / np.maximum((~gaps).sum(axis=0), 1), offsets)
        self._learn(filled)
        gappy = np.flatnonzero((gaps & judged).any(axis=1))
        for _ in range(_FILLING_PASSES if gappy.size else 0):
            mean = filled.mean(axis=0)
            for row in gappy:
                scores = self._project(filled[row] - mean, self._noise, ~gaps[row])[0]
                filled[row, gaps[row]] = (mean + self._loadings @ scores)[gaps[row]]
            self._learn(filled)
        self._mean = centre + filled.mean(axis=0)

    @property
    def variances(self) -> Floats:
        """The variance of the history along each principal component, largest first."""
        return principal_components(np.cov(self._samples.T))[0]

    @property
    def components(self) -> Floats:
        """The principal components, as columns in the order of `variances`."""
        return principal_components(np.cov(self._samples.T))[1]

    def _learn(self, samples: Array) -> None:
        self._samples = samples
        if (noise := self._given) is None:
            weak = self.variances[: min(self._judged.sum(), self._count - 1)]
            noise = np.full(self._width, np.sqrt(max(np.median(weak[len(weak) // 2 :]), 1e-18)))
        # With more channels than samples, this is far quicker than the covariance's eigenvectors.
        _, sizes, directions = np.linalg.svd((samples - samples.mean(axis=0)) / noise, full_matrices=False)
        values, vectors = sizes**2 / (self._count - 1), directions.T
        # Noise alone gives eigenvalues up to this edge (Marchenko and Pastur).
        kept = values > (1 + np.sqrt(self._judged.sum() / self._count)) ** 2
        self.significant, self._noise = int(kept.sum()), noise
        pattern = noise[:, None] * vectors[:, kept] * np.sqrt(values[kept] - 1)
        self._loadings = np.column_stack([pattern, self._angles])  # the last is the common turn

    def _project(self, offset: Array, noise: Array, rows: Array, reach: float = 1.0) -> tuple[Array, Array]:
        """Scores on the components, and each channel's distance from what the others imply, in deviations."""
        slope, value = self._loadings[rows] / noise[rows, None], (offset / noise)[rows]
        gain = np.linalg.solve(slope.T @ slope + np.eye(slope.shape[1]) / reach, slope.T)
        scores, distance = gain @ value, np.zeros(self._width)
        redundancy = np.maximum(1 - (slope * gain.T).sum(axis=1), 1e-12)
        # The components are estimates, and their error grows with the distance along them.
        spread = 1 + (1 + self.significant + scores @ scores) / self._count
        distance[rows] = np.abs(value - slope @ scores) / np.sqrt(redundancy * spread)
        return scores, distance

    def check(self, sample: ArrayLike, noise: ArrayLike | None = None) -> Array:
        """Return True for each bad channel of one sample. `noise` replaces the standard deviations for this sample.

        If three PMU phasors break the pattern too, the grid itself has changed. Then no channel is marked, and
        `real_change` is set.
        """
        offset = self._centred(_numbers(sample, "sample", self._width), self._mean)
        noise = self._noise if noise is None else self._deviations(noise)
        rows, bad = np.isfinite(offset) & self._judged, np.zeros(self._width, bool)
        # The secure area stretches along the components as far as the PMUs have moved.
        scores = self._project(offset, noise, rows & (self._phasors > 0))[0]
        reach = max(1.0, scores @ scores / max(self.significant, 1))
        self.real_change = False
        while (distance := self._project(offset, noise, rows & ~bad, reach)[1]).max() > self.threshold:
            bad[distance.argmax()] = True
            if len(set(self._phasors[bad]) - {0}) >= _WITNESSES:
                self.real_change = True
                return np.zeros(self._width, bool)
        return bad
