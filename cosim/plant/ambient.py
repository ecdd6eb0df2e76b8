"""The random drift of loads."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.random import stream
from cosim.common.types import Array

KNOT_SPACING = 0.1  # s
_MEMORY = 2.0  # s
KEPT = math.exp(-KNOT_SPACING / _MEMORY)  # from one knot to the next


class Drift:
    """An Ornstein-Uhlenbeck process for each load, starting from zero, straight between knots.

    The knots do not depend on the PMU rate or the engine, so both engines see the same loads.
    """

    def __init__(self, buses: int, deviation: float = 0.0, seed: int = 0) -> None:
        self.deviation = deviation
        self._random = stream(seed, "ambient") if deviation else None
        self._knot = -1
        self._start, self._end, self._steady = np.zeros(buses), np.zeros(buses), np.ones(buses)

    def span(self, time: float) -> tuple[int, Array, Array]:
        """The knot at or before `time`, and the load multiples there and at the next. Time only rises."""
        knot = int(time / KNOT_SPACING + 1e-9)
        if not self._random:
            return knot, self._steady, self._steady
        while self._knot < knot:
            shock = self._random.standard_normal(len(self._end)) * self.deviation * math.sqrt(1 - KEPT**2)
            self._knot, self._start, self._end = self._knot + 1, self._end, KEPT * self._end + shock
        return self._knot, np.maximum(1 + self._start, 0), np.maximum(1 + self._end, 0)

    def at(self, time: float) -> Array:
        knot, start, end = self.span(time)
        return start + (time / KNOT_SPACING - knot) * (end - start)
