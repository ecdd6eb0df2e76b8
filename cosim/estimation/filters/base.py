"""The seam between filters and models. Every array has a leading batch axis: one filter a row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cosim.common.types import Array


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A state's mean (batch, n) and covariance (batch, n, n), as a filter of your own takes and returns them.

    >>> belief = cosim.Gaussian(np.zeros((1, 2)), np.eye(2)[None])
    """

    mean: Array  # (batch, n)
    covariance: Array  # (batch, n, n)

    @property
    def std(self) -> Array:
        return np.sqrt(np.maximum(np.diagonal(self.covariance, axis1=1, axis2=2), 0.0))


@dataclass(frozen=True, eq=False)
class Observation:
    values: Array  # (batch, m); NaN where a sample is missing
    variance: Array  # (batch, m); the diagonal of R

    @property
    def present(self) -> Array:
        return np.isfinite(self.values)


class Model(Protocol):
    """x' = predict(x, u) + w and z = observe(x) + v, for the present step.

    u is `disturbances` standard normal variables, appended to each point. They carry noise that
    passes through the dynamics, such as that of a measured input.
    """

    @property
    def disturbances(self) -> int: ...

    @property
    def process_noise(self) -> Array:
        """Q, the covariance of w: (batch, n, n)."""

    def predict(self, points: Array) -> Array:
        """(batch, points, n + disturbances) to (batch, points, n)."""

    def observe(self, points: Array) -> Array:
        """(batch, points, n) to (batch, points, m)."""


class Filter(Protocol):
    """A filter may also keep `flagged`, (batch, m): the samples that its last update distrusted.

    And it may keep `misfit`, each one's squared innovation over its variance, to save that being worked out again.
    """

    def predict(self, model: Model, belief: Gaussian) -> Gaussian: ...

    def update(self, model: Model, prior: Gaussian, observation: Observation) -> Gaussian: ...


def diagonal(values: Array) -> Array:
    """(batch, n) to (batch, n, n)."""
    size = values.shape[-1]
    matrices = np.zeros((*values.shape[:-1], size * size))
    matrices[..., :: size + 1] = values
    return matrices.reshape(*values.shape, size)


def root(covariance: Array) -> Array:
    """A lower-triangular L with L·Lᵀ = covariance, or the nearest to that if rounding has spoilt it."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        # States differ in scale by many orders, so the repair is made on the correlations.
        scale = np.sqrt(np.maximum(np.abs(np.diagonal(covariance, axis1=1, axis2=2)), 1e-24))[..., None]
        values, vectors = np.linalg.eigh(covariance / (scale * scale.mT))
        floor = 1e-12 * np.maximum(values[:, -1:], 1.0)
        return scale * np.linalg.cholesky((vectors * np.maximum(values, floor)[:, None, :]) @ vectors.mT)
