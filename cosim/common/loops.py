"""Sums and copies of arrays, for inner kernels. Numba's own would allocate, and are slow to compile."""

import numpy as np

from cosim.common.compile import inlined
from cosim.common.types import Array


@inlined
def copy(target: Array, source: Array) -> None:
    """As much of `source` as `target` holds."""
    for k in range(np.uint64(len(target))):
        target[k] = source[k]


@inlined
def add(target: Array, factor: float, source: Array) -> None:
    for k in range(np.uint64(len(target))):
        target[k] += factor * source[k]


@inlined
def squared(number: complex) -> float:
    """Its size squared, without the root that `abs` takes."""
    return number.real**2 + number.imag**2
