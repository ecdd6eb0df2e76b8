"""Telling a generator whose breaker has opened from one whose current merely reads zero."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.compile import compiled
from cosim.common.types import Array
from cosim.estimation.evidence.sensors import JUMP, Phasors
from cosim.estimation.models.terminals import NO_CURRENT


@compiled
def _look(
    values: Array,
    moves: Array,
    frozen: Array,
    rows: Array,
    least: Array,
    was_unloaded: Array,
    opened: Array,
    out: Array,
) -> None:
    for k in range(len(rows)):
        voltage, current = rows[k, 0], rows[k, 1]
        size, moved = values[current, 0], moves[voltage]
        out[k] = was_unloaded[k] if frozen[current, 0] else abs(size) < least[k]
        if math.isfinite(size):
            is_jolted = not math.hypot(moved[0], moved[1]) < JUMP / 1.5 and values[voltage, 0] > 0.1
            opened[k] = out[k] and (opened[k] or (is_jolted and not was_unloaded[k]))
            was_unloaded[k] = out[k]


class Breakers:
    """A breaker that opens moves the voltage of its bus at that instant.

    `rows` is (unit, 2): where its voltage and its current are among the phasors.
    """

    def __init__(self, rating: Array, rows: Array) -> None:
        self._least, self._rows = NO_CURRENT * rating, rows
        self.opened, self.unloaded, self._was_unloaded = np.zeros((3, len(rating)), bool)

    def look(self, phasors: Phasors) -> None:
        _look(
            phasors.values,
            phasors.moved,
            phasors.frozen,
            self._rows,
            self._least,
            self._was_unloaded,
            self.opened,
            self.unloaded,
        )
