"""The fault modes of a machine's four channels, and the penalty for passing from one to another.

A penalty is a negative log prior, for one frame.
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from cosim.common.types import Array
from cosim.estimation.models.terminals import IA, IM, VA, VM

# A lasting fault. STEADY and DRIFTING errors are estimated, and their samples stay in use. PSEUDO takes the
# current that the network reconstructs, as a pseudo-measurement in place of the measured one. With UNKNOWN_EFD
# and UNKNOWN_TM the sensors are right, and that input and its set-point are not the model's.
NONE, PSEUDO, UNKNOWN_EFD, UNKNOWN_TM, STEADY, DRIFTING = range(6)
# Beside any of these, some channels may be outliers in this frame: they then say nothing of the machine.
MODE = np.dtype(
    [
        ("kind", np.int64),
        ("fault", np.int64),
        ("wrong", np.uint8, 4),
        ("outlier", np.uint8, 4),
        ("has_outlier", np.bool_),
    ],
    align=True,
)

_PARTS = ((VM,), (VA,), (IM,), (IA,))
_PHASORS = ((VM, VA), (IM, IA))
_FAULTS = (
    (NONE, ()),
    (PSEUDO, ()),
    (UNKNOWN_EFD, ()),
    (UNKNOWN_TM, ()),
    *((STEADY, channels) for channels in (*_PARTS, *_PHASORS)),
    *((DRIFTING, channels) for channels in _PARTS),
)
_OUTLIERS = ((), *_PARTS, *_PHASORS, (VM, VA, IM, IA))

_ERROR_BEGINS, _OUTLIER_BEGINS, INPUTS_MOVE, _FAULT_ENDS, _EACH_MORE_CHANNEL = 9.0, 7.0, 5.0, 3.0, 1.0


def _modes() -> Array:
    modes = np.zeros(len(_FAULTS) * len(_OUTLIERS), MODE)
    for mode, ((fault, (kind, wrong)), outlier) in zip(
        modes, product(enumerate(_FAULTS), _OUTLIERS), strict=True
    ):
        mode["kind"], mode["fault"], mode["has_outlier"] = kind, fault, bool(outlier)
        mode["wrong"][list(wrong)] = mode["outlier"][list(outlier)] = True
    return modes


def _penalty(old: tuple[int, tuple[int, ...]], new: tuple[int, tuple[int, ...]]) -> float:
    """Each is the number of a fault, and the channels that are outliers."""
    (was, old_outliers), (fault, outliers), penalty = old, new, 0.0
    if fault != was:
        kind, wrong = _FAULTS[fault]
        is_input = kind in (UNKNOWN_EFD, UNKNOWN_TM)
        if (wrong or is_input) and outliers:
            return math.inf
        penalty += _FAULT_ENDS * ((_FAULTS[was][0] != NONE) + (kind == PSEUDO)) + _ERROR_BEGINS * bool(wrong)
        penalty += _EACH_MORE_CHANNEL * (len(wrong) > 1 or kind == PSEUDO) + INPUTS_MOVE * is_input
    if outliers and outliers != old_outliers:
        penalty += _OUTLIER_BEGINS + _EACH_MORE_CHANNEL * (len(outliers) - 1)
    return penalty


def catalogue() -> tuple[Array, Array]:
    """Every mode, of which the first is that all is well, and the penalties: (from, to)."""
    every = list(product(range(len(_FAULTS)), _OUTLIERS))
    return _modes(), np.array([[_penalty(old, new) for new in every] for old in every])


NO_FAULT = 0
