"""The classical Runge-Kutta method of order 4."""

from __future__ import annotations

import math

from cosim.common.compile import inlined


@inlined
def runge_kutta(stage: int, h: float, start: float, slope: float, total: float) -> tuple[float, float]:
    """Take in one state's slope at one of the four stages. Returns where the state is next, and the new `total`.

    After the last stage it has moved from `start` by the whole step `h`. The numbers may be vectors.
    """
    part = (h / 6.0 if stage == 0 or stage == 3 else h / 3.0) * slope
    total = part + total if stage else part
    return start + (total if stage == 3 else (h if stage == 2 else h / 2.0) * slope), total


@inlined
def steps_of(longest: float, dt: float) -> int:
    return max(math.ceil(dt / longest - 1e-6), 1)
