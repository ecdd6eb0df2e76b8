"""The seam between filters and models. Every array has a leading batch axis: one filter a row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cosim.common.types import Array, Booleans, Floats


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A belief about a state, which a filter of your own takes and returns.

    The first axis is a batch of independent filters, such as one for each machine.

    >>> belief = cosim.Gaussian(np.zeros((1, 2)), np.eye(2)[None])
    """

    mean: Floats
    """The mean of the n states, of shape (batch, n)."""
    covariance: Floats
    """Their covariance, of shape (batch, n, n)."""

    @property
    def std(self) -> Floats:
        """The standard deviation of each state, of shape (batch, n)."""
        return np.sqrt(np.maximum(np.diagonal(self.covariance, axis1=1, axis2=2), 0.0))


@dataclass(frozen=True, eq=False)
class Observation:
    """One frame's m measurements, as a filter's `update` gets them."""

    values: Floats
    """The measurements, of shape (batch, m). A missing sample is NaN."""
    variance: Floats
    """The variance of each, which is the diagonal of R, of shape (batch, m)."""

    @property
    def present(self) -> Booleans:
        """True for each sample that is not missing."""
        return np.isfinite(self.values)


class Model(Protocol):
    """The model that a filter is given for one frame: x' = predict(x, u) + w, and z = observe(x) + v.

    There are n states and m measurements. The first axis of every array is a batch of independent filters.
    """

    @property
    def disturbances(self) -> int:
        """The number of standard normal variables, u, to append to each point for `predict`.

        They carry noise that passes through the dynamics, such as that of a measured input.
        """

    @property
    def process_noise(self) -> Floats:
        """Q, the covariance of w, of shape (batch, n, n)."""

    def predict(self, points: Array) -> Floats:
        """Advance points of shape (batch, points, n + disturbances) by one frame, to (batch, points, n)."""

    def observe(self, points: Array) -> Floats:
        """Return the measurements, (batch, points, m), that points of shape (batch, points, n) would give."""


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
