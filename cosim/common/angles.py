"""The angles of many phasors. NumPy's `angle` takes many times as long, since it cannot use vector instructions."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.compile import compiled, inlined
from cosim.common.types import Array

_SERIES = tuple((-1) ** k / (2 * k + 1) for k in range(10, -1, -1))  # of the arctangent, to π/16
_LOW, _MIDDLE, _HIGH = (math.tan(k * math.pi / 16) for k in (1, 2, 3))


@inlined
def angle_of(x: float, y: float) -> float:
    """To 1e-15 rad. That of zero is zero."""
    is_steep = abs(y) > abs(x)
    small, large = (abs(x), abs(y)) if is_steep else (abs(y), abs(x))
    # Turn back by the nearest of 0, π/8 and π/4.
    turn = math.pi / 4 if small > _HIGH * large else math.pi / 8 if small > _LOW * large else 0.0
    slope = 1.0 if small > _HIGH * large else _MIDDLE if small > _LOW * large else 0.0
    rest, total = (small - slope * large) / (large + slope * small if large else 1.0), 0.0
    for term in range(len(_SERIES)):
        total = total * (rest * rest) + _SERIES[term]
    angle = math.pi / 2 - (turn + rest * total) if is_steep else turn + rest * total
    return math.copysign(math.pi - angle if x < 0 else angle, y + 0.0)


@compiled
def _angles(parts: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = angle_of(parts[2 * k], parts[2 * k + 1])


def angles_of(phasors: Array, out: Array | None = None) -> Array:
    """`out` must be contiguous."""
    out = np.empty(phasors.shape) if out is None else out
    _angles(np.ascontiguousarray(phasors, complex).reshape(-1).view(float), out.reshape(-1))
    return out
