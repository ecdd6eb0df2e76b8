"""The random drift of loads."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.random import stream
from cosim.common.types import Array

KNOT_SPACING = 0.1  # s
_MEMORY = 2.0  # s
KEPT = math.exp(-KNOT_SPACING / _MEMORY)  # from one knot to the next


def knot_at(time: float) -> int:
    """The last one by then."""
    return int(time / KNOT_SPACING + 1e-9)


class Drift:
    """An Ornstein-Uhlenbeck process for each load, starting from zero, straight between knots.

    The knots do not depend on the PMU rate or the engine, so both engines see the same loads.
    """

    def __init__(self, buses: int, deviation: float = 0.0, seed: int = 0) -> None:
        self.deviation = deviation
        self._random = stream(seed, "ambient") if deviation else None
        self._steady = np.ones(buses)
        self._first, self._deviations = 0, np.zeros((1, buses))  # at each knot from that one on

    def multiples(self, first: int, last: int) -> Array:
        """(knot, bus), from the `first` knot to the `last`. Those before the `first` are forgotten."""
        assert self._random
        if (more := last + 1 - self._first - len(self._deviations)) > 0:
            shocks = self._random.standard_normal((more, len(self._steady)))
            rows = np.concatenate([self._deviations, shocks * self.deviation * math.sqrt(1 - KEPT**2)])
            for knot in range(len(self._deviations), len(rows)):
                rows[knot] += KEPT * rows[knot - 1]
            self._deviations = rows
        self._first, self._deviations = first, self._deviations[first - self._first :]
        return np.maximum(1 + self._deviations[: last + 1 - first], 0)

    def span(self, time: float) -> tuple[int, Array, Array]:
        """The knot at or before `time`, and the load multiples there and at the next. Time only rises."""
        if not self._random:
            return knot_at(time), self._steady, self._steady
        knot = max(knot_at(time), self._first)
        start, end = self.multiples(knot, knot + 1)
        return knot, start, end

    def at(self, time: float) -> Array:
        knot, start, end = self.span(time)
        return start + (time / KNOT_SPACING - knot) * (end - start)
