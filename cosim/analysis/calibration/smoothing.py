"""A Kalman filter and its smoother (Bryson and Frazier), for many right-hand sides that share their gains.

    z₀ ~ N(start, covariance)      z' = A·z + push + G·w,  w ~ N(0, I)      seen = H·z + v,  v ~ N(0, I)

`start`, `push` and `seen` have a column for each. The filter's innovations, scaled to unit variance, are `white`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosim.common.compile import compiled, inlined
from cosim.common.rows import add, dot, times
from cosim.common.types import Array
from cosim.estimation.filters.sequential import measure, propagate


class System(NamedTuple):
    start: Array  # (state, column)
    covariance: Array
    transition: Array  # (interval, state, state)
    push: Array  # (interval, state, column)
    spread: Array  # G: (interval, state, noise)
    sensing: Array  # H: (frame, row, state)
    seen: Array  # (frame, row, column)


class Filtered(NamedTuple):
    white: Array  # (frame, row, column)
    deviation: Array  # (frame, row), of the innovations
    gain: Array  # (frame, row, state), on the white ones
    predicted: Array  # (frame, state, column)
    covariance: Array  # (frame, state, state), of the prediction


@inlined
def _copy(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(np.uint64(source.shape[1])):
            target[i, j] = source[i, j]


@compiled
def run_filter(system: System) -> Filtered:
    (frames, rows, columns), n = system.seen.shape, len(system.start)
    out = Filtered(
        np.empty((frames, rows, columns)),
        np.empty((frames, rows)),
        np.zeros((frames, rows, n)),
        np.empty((frames, n, columns)),
        np.zeros((frames, n, n)),
    )
    z, p, scratch = np.empty((n, columns)), np.empty((n, n)), np.empty((n, n))
    _copy(system.start, out.predicted[0])
    _copy(system.covariance, p)
    for k in range(frames):
        _copy(out.predicted[k], z)
        _copy(p, out.covariance[k])
        for row in range(rows):
            h, gain, white = system.sensing[k, row], out.gain[k, row], out.white[k, row]
            out.deviation[k, row] = deviation = np.sqrt(measure(p, h, 1.0, gain))
            times(h, z, white)
            for column in range(columns):
                white[column] = (system.seen[k, row, column] - white[column]) / deviation
            for i in range(n):
                gain[i] /= deviation
                add(z[i], gain[i], white)
        if k + 1 < frames:
            propagate(p, system.transition[k], scratch)
            for i in range(n):
                times(system.transition[k, i], z, out.predicted[k + 1, i])
                add(out.predicted[k + 1, i], 1.0, system.push[k, i])
                for j in range(i + 1):
                    p[j, i] = p[i, j] = p[i, j] + dot(system.spread[k, i], system.spread[k, j])
    return out
    return out


@compiled
def _adjoints(system: System, filtered: Filtered, white: Array) -> Array:
    frames, rows, n = system.sensing.shape
    adjoints = np.zeros((frames, n))
    for k in range(frames - 1, -1, -1):
        own = adjoints[k]
        if k + 1 < frames:
            times(adjoints[k + 1], system.transition[k], own)
        for row in range(rows - 1, -1, -1):
            unexplained = white[k, row] - dot(filtered.gain[k, row], own)
            add(own, unexplained / filtered.deviation[k, row], system.sensing[k, row])
    return adjoints


def smooth(system: System, filtered: Filtered, weights: Array) -> tuple[Array, Array]:
    """z, (frame, state), and w, (interval, noise), given all the data, for this combination of the columns."""
    adjoints = _adjoints(system, filtered, filtered.white @ weights)
    states = filtered.predicted @ weights + np.einsum("kij,kj->ki", filtered.covariance, adjoints)
    return states, np.einsum("kij,ki->kj", system.spread, adjoints[1:])
