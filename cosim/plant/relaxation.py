"""What both engines share in solving a network that is not linear."""

from __future__ import annotations

import numpy as np

from cosim.common.types import Array
from cosim.grid.equipment.case import Case

MOST_ITERATIONS = 8000
LEAST_SHARE, MOST_SHARE = 0.03, 2.0
# Aitken's rule takes the error to shrink along a line. Where inverters in a weak part of the grid lose active current
# with the voltage, it circles instead: the magnitude drives the angle, and the angle the magnitude. Anderson's method
# takes over after PATIENCE iterations, of which one with a short share, the sign of a circle, counts as several.
PATIENCE, SHORT_SHARE, SHORT_COUNT = 300, 0.3, 15
MEMORY, MOST_MIXED = 8, 150  # the corrections that it combines, and its iterations in one attempt


def next_relaxation(share: float, overlap: float, square: float) -> float:
    """Aitken's rule for the share of a correction r to apply. With d = r - r', `overlap` is r'·d and `square` is d·d.

    Corrections that grow in one direction are leaving a solution that has ceased to exist, and are let go.
    """
    return min(max(-share * overlap / square, LEAST_SHARE), MOST_SHARE) if overlap < 0 else 1.0


def first_guess(case: Case, before: Array) -> Array:
    """After a switching. From the first magnitudes, the iteration comes down to the highest solution."""
    return np.abs(case.initial.voltage) * np.exp(1j * np.angle(before))
