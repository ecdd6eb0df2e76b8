"""One hypothesis of a machine: a Kalman filter in two stages, one for the state and one for the parameters.

Given relative errors θ of the parameters, the state is normal with mean `mean` + `sensitivity`ᵀ(θ - `centre`)
and covariance `covariance`. θ is normal with mean `theta` and covariance `theta_covariance` (Friedland, 1969).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosim.common.compile import inlined, leaf
from cosim.common.types import Array
from cosim.common.vectors import matrix

# The state begins with the current's first two derivatives in the rotor's frame, each channel's noise, and a
# faulty phasor's errors of gain and phase with their rates. The unit's own slots follow, from SLOTS on.
RATE, BEND, COLOUR, ERROR, DRIFT, SLOTS = 0, 2, 4, 8, 10, 12

# What a hypothesis keeps beside its filter.
TRACK = np.dtype(
    [
        ("mode", np.int64),
        ("score", float),  # its log odds against the best
        ("unseen", float),  # the frames in a row that have had neither phasor
        ("since_jump", float),  # s since the current last jumped
        ("usual_current", float, 2),  # Id and Iq, averaged
        ("swing", float),  # the recent peak of the current's departure from that, squared
        ("strain", float),  # the relative error of the machine's own model, beyond what was stated
        ("case_is_wrong", float),  # the chance that its parameters are
        ("worst_trend", float),  # squared
        ("trouble", float),  # from 0 to 1: how far it has lately lacked data, or fitted it badly
        ("unexplained", float, 2),  # the moving averages of the corrections of E'q and ω, a second
        ("misfit", float),
        ("credit", float),  # what the network's odds on its pseudo-measurement have added to the score
    ],
    align=True,
)


class Hypothesis(NamedTuple):
    """Views of one row of numbers."""

    mean: Array
    trend: Array  # by state: the moving average of its corrections, in standard deviations
    added_noise: Array  # by state: the process noise that it has learnt, as a variance a frame
    covariance: Array
    theta: Array
    centre: Array  # the θ at which the model is linearised
    prior_std: Array  # of θ
    theta_covariance: Array
    sensitivity: Array  # (parameter, state)


@inlined
def row_length(states: int, parameters: int) -> int:
    return states * (3 + states) + parameters * (3 + parameters + states)


@leaf
def view(row: Array, n: int, p: int) -> Hypothesis:
    """For `n` states and `p` parameters."""
    second = n * (3 + n)
    last = second + p * (3 + p)
    return Hypothesis(
        row[:n],
        row[n : 2 * n],
        row[2 * n : 3 * n],
        matrix(row[3 * n :], n, n),
        row[second : second + p],
        row[second + p : second + 2 * p],
        row[second + 2 * p : second + 3 * p],
        matrix(row[second + 3 * p :], p, p),
        matrix(row[last:], p, n),
    )


@inlined
def forget(h: Hypothesis, state: int, variance: float) -> None:
    """Start one state afresh from zero."""
    h.mean[state] = 0.0
    h.covariance[state, :] = 0.0
    h.covariance[:, state] = 0.0
    h.sensitivity[:, state] = 0.0
    h.covariance[state, state] = variance
