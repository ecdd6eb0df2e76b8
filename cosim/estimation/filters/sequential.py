"""The Kalman filter for compiled code. It works in place, and takes in one measurement at a time."""

from __future__ import annotations

import numpy as np

from cosim.common.compile import leaf
from cosim.common.rows import add_outer, dot, times
from cosim.common.types import Array


@leaf
def propagate(covariance: Array, transition: Array, scratch: Array) -> None:
    """P becomes F·P·Fᵀ."""
    for row in range(len(covariance)):
        times(transition[row], covariance, scratch[row])
    for row in range(np.uint64(len(covariance))):
        for column in range(row):
            scratch[row, column], scratch[column, row] = scratch[column, row], scratch[row, column]
    for row in range(len(covariance)):
        times(transition[row], scratch, covariance[row])


@leaf
def measure(covariance: Array, slope: Array, noise: float, cross: Array) -> float:
    """Update P by a measurement of slope·x whose noise has this variance. Returns the innovation's, S.

    `cross` gets the prior P·slope, so that the gain is `cross` / S.
    """
    times(slope, covariance, cross)
    total = dot(cross, slope) + noise
    add_outer(covariance, -1 / total, cross, cross)
    return total
