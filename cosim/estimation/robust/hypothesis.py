"""One hypothesis of a machine: a Kalman filter in two stages, one for the state and one for the parameters.

Given relative errors θ of the parameters, the state is normal with mean `mean` + `sensitivity`ᵀ(θ - `centre`)
and covariance `covariance`. θ is normal with mean `theta` and covariance `theta_covariance` (Friedland, 1969).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosim.common.compile import inlined, leaf
from cosim.common.types import Array

# The state begins with the current's first two derivatives in the rotor's frame, each channel's noise, and a
# faulty phasor's errors of gain and phase with their rates. The unit's own slots follow, from SLOTS on.
RATE, BEND, COLOUR, ERROR, DRIFT, SLOTS = 0, 2, 4, 8, 10, 12

ACCOUNT = np.dtype(
    [
        ("story", np.int64),
        ("score", float),  # its log odds against the best
        ("unseen", float),  # the frames in a row that have had neither phasor
        ("since_jump", float),  # s since the current last jumped
        ("usual_current", float, 2),  # Id and Iq, averaged
        ("swing", float),  # the recent peak of the current's departure from that, squared, over its noise
        ("theta_std", float),  # of θ's prior, as the data have revised it
        ("doubt", float),  # the least that it may be: what was stated, or what the process noise amounts to
        ("unease", float),  # the largest of the persistences, squared
        (
            "trouble",
            float,
        ),  # from 0 to 1: how far it has lately lacked data, distrusted it or fitted it badly
        ("misfit", float),
        ("credit", float),  # what the network's odds on its offer have added to the score
    ],
    align=True,
)


class Hypothesis(NamedTuple):
    """Views of one row of numbers."""

    mean: Array
    persistence: Array  # by state: how far its corrections have leant one way, in standard deviations
    looseness: Array  # by state: the process noise that it has learnt, as a variance a frame
    covariance: Array
    theta: Array
    centre: Array  # the θ at which the model is linearised
    theta_covariance: Array
    sensitivity: Array  # (parameter, state)


@inlined
def row_length(states: int, parameters: int) -> int:
    return states * (3 + states) + parameters * (2 + parameters + states)


@leaf
def view(row: Array, n: int, p: int) -> Hypothesis:
    """For `n` states and `p` parameters."""
    second = n * (3 + n)
    last = second + p * (2 + p)
    return Hypothesis(
        row[:n],
        row[n : 2 * n],
        row[2 * n : 3 * n],
        row[3 * n : second].reshape((n, n)),
        row[second : second + p],
        row[second + p : second + 2 * p],
        row[second + 2 * p : last].reshape((p, p)),
        row[last : last + p * n].reshape((p, n)),
    )


@inlined
def forget(h: Hypothesis, state: int, variance: float) -> None:
    """Start one state afresh from zero."""
    h.mean[state] = 0.0
    h.covariance[state, :] = 0.0
    h.covariance[:, state] = 0.0
    h.sensitivity[:, state] = 0.0
    h.covariance[state, state] = variance
