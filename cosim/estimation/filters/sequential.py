"""The Kalman filter for compiled code. It works in place, and takes in one measurement at a time."""

from __future__ import annotations

import numpy as np

from cosim.common.compile import inlined, leaf
from cosim.common.loops import add
from cosim.common.types import Array


@inlined
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(np.uint64(len(first))):
        total += first[k] * second[k]
    return total


@leaf
def times(vector: Array, matrix: Array, out: Array) -> None:
    """out = vector · matrix. It is quick where the vector has zeros."""
    out[:] = 0.0
    for k in range(len(vector)):
        if vector[k] != 0:
            add(out, vector[k], matrix[k])


@leaf
def propagate(covariance: Array, transition: Array, scratch: Array) -> None:
    """P becomes F·P·Fᵀ."""
    for row in range(len(covariance)):
        times(transition[row], covariance, scratch[row])
    for row in range(len(covariance)):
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
    for row in range(len(cross)):
        add(covariance[row], -cross[row] / total, cross)
    return total
