"""Small arrays that are made at every frame."""

from __future__ import annotations

import numpy as np

from cosim.common.types import Array


def unknown(shape: int | tuple[int, ...]) -> Array:
    """All NaN, in half the time of `np.full`."""
    array = np.empty(shape)
    array.fill(np.nan)
    return array
