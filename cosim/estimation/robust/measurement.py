"""What a hypothesis expects of the four channels, and how likely it finds their samples."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from cosim.common.compile import inlined, leaf
from cosim.common.rows import add, copy, dot, times
from cosim.common.types import Array
from cosim.common.vectors import matrix
from cosim.devices import playback
from cosim.estimation.models.slots import DELTA
from cosim.estimation.models.terminals import IA, IM, VA, VM, wrapped
from cosim.estimation.robust.fault_modes import PSEUDO
from cosim.estimation.robust.hypothesis import COLOUR, ERROR, SLOTS, Hypothesis
from cosim.estimation.robust.prediction import seed, state_of
from cosim.estimation.robust.setting import Scratch, Setting

_WHITE_SHARE = 0.02  # of the fresh noise in a sample, kept out of the state so that R is never zero
_LEAST_SIZE = 1e-4  # pu; a smaller phasor has no angle to speak of


class Rows(NamedTuple):
    """By channel. `value` is the true phasors' prediction, or in a mode's rows the innovation."""

    value: Array
    noise: Array
    expected: Array
    by_state: Array
    by_parameter: Array  # with the state held


def rows_length(states: int, parameters: int) -> int:
    return 4 * (3 + states + parameters)


@leaf
def rows_view(row: Array, n: int, p: int) -> Rows:
    end = 12 + 4 * n
    return Rows(row[:4], row[4:8], row[8:12], matrix(row[12:], 4, n), matrix(row[end:], 4, p))


@leaf
def linearise(s: Setting, k: int, h: Hypothesis, rows: Rows, scratch: Scratch) -> None:
    """The true terminal phasors in polar form, and their derivatives."""
    points, work = seed(s, h, scratch, False)
    first, unit = len(points) - len(h.theta), s.tables.units[k]
    playback.load(s.tables, k, points[:, SLOTS:], work, True)
    playback.work_out(s.tables, k, work, True, playback.TERMINAL)
    rows.by_state[:] = 0.0
    for row, of_d, of_q in ((VM, unit.v_d, unit.v_q), (IM, playback.DRIVE, playback.DRIVE + 1)):
        d, q = work[of_d, 0], work[of_q, 0]
        size = max(math.hypot(d, q), _LEAST_SIZE)
        rows.value[row], rows.value[row + 1] = size, h.mean[SLOTS + DELTA] - math.atan2(d, q)
        for point in range(1, len(points)):
            by_d, by_q = work[of_d, point], work[of_q, point]
            along, across = (d * by_d + q * by_q) / size, (d * by_q - q * by_d) / size**2
            if point < first:
                rows.by_state[row, state_of(point)], rows.by_state[row + 1, state_of(point)] = along, across
            else:
                rows.by_parameter[row, point - first] = along
                rows.by_parameter[row + 1, point - first] = across
        rows.by_state[row + 1, SLOTS + DELTA] += 1.0


@leaf
def under_mode(machine: Any, mode: Any, h: Hypothesis, true: Rows, out: Rows) -> None:
    """The innovations and their derivatives, with the noise and the errors that this mode puts on the phasors."""
    for row in range(4):
        value, std, expected, is_angle = (
            machine.value[row],
            machine.std[row],
            true.value[row],
            row in (VA, IA),
        )
        excess = 0.0 if is_angle else h.mean[ERROR]  # of its gain
        copy(out.by_state[row], true.by_state[row])
        copy(out.by_parameter[row], true.by_parameter[row])
        if mode.wrong[row]:
            add(out.by_state[row], excess, true.by_state[row])
            add(out.by_parameter[row], excess, true.by_parameter[row])
            out.by_state[row, ERROR + is_angle] = 1.0 if is_angle else expected
            expected += out.by_state[row, ERROR + is_angle] * h.mean[ERROR + is_angle]
        if mode.kind == PSEUDO and row >= IM:
            value, out.noise[row] = machine.pseudo[row - IM], machine.pseudo_std[row - IM] ** 2
        else:
            out.by_state[row, COLOUR + row] = std
            expected += std * h.mean[COLOUR + row]
            out.noise[row] = _WHITE_SHARE * std**2 * (1 - machine.correlation[row] ** 2)
        out.expected[row] = expected
        out.value[row] = wrapped(value - expected) if is_angle and math.isfinite(value) else value - expected


@inlined
def straighten(innovation: Array, expected: Array, outlier: Array) -> None:
    """Take a whole phasor's innovation along and across its prediction, in which form it is linear in the current."""
    for row in (VM, IM):
        size, turn = expected[row] + innovation[row], innovation[row + 1]
        if (
            math.isfinite(size + turn)
            and not (outlier[row] or outlier[row + 1])
            and expected[row] > _LEAST_SIZE
        ):
            innovation[row] = size * math.cos(turn) - expected[row]
            innovation[row + 1] = size * math.sin(turn) / expected[row]


@inlined
def total_slope(h: Hypothesis, rows: Rows, row: int, out: Array) -> None:
    """A channel's derivative by θ, with the state following."""
    copy(out, rows.by_parameter[row])
    for state in range(np.uint64(len(h.mean))):
        slope = rows.by_state[row, state]
        for j in range(np.uint64(len(out) if slope != 0 else 0)):
            out[j] += slope * h.sensitivity[j, state]


@leaf
def expected_spread(h: Hypothesis, rows: Rows, out: Array, scratch: Scratch) -> None:
    """The innovations' covariance: H·P·Hᵀ + U·Σ·Uᵀ + R."""
    n, p = len(h.mean), len(h.theta)
    by_state, by_theta = scratch.vectors[4, :n], scratch.vectors[5, :p]
    for row in range(4):
        total_slope(h, rows, row, scratch.vectors[row, :p])
        times(rows.by_state[row], h.covariance, by_state)
        times(scratch.vectors[row, :p], h.theta_covariance, by_theta)
        for other in range(row + 1):
            both = dot(by_state, rows.by_state[other]) + dot(by_theta, scratch.vectors[other])
            out[row, other] = out[other, row] = both
        out[row, row] += rows.noise[row]


@leaf
def likelihood(
    machine: Any, outlier: Array, blamed: Array, rows: Rows, spread: Array, freedom: float, scratch: Scratch
) -> tuple[float, float]:
    """The samples' log density, and the squared innovation of those that are not outlier. It uses up `spread`."""
    left, density, squares, determinant, used = scratch.vectors[0, :4], 0.0, 0.0, 1.0, 0
    copy(left, rows.value)
    straighten(left, rows.expected, blamed)
    for row in range(4):
        if math.isnan(rows.value[row]):
            continue
        if outlier[row]:
            density += machine.density[row]
            continue
        used += 1
        squares += left[row] ** 2 / spread[row, row]
        determinant *= 2 * math.pi * spread[row, row] if spread[row, row] > 0 else math.nan
        for other in range(row + 1, 4):
            gain = spread[other, row] / spread[row, row]
            left[other] -= gain * left[row]
            add(spread[other], -gain, spread[row])
    return density - ((freedom + used) * math.log1p(squares / freedom) + math.log(determinant)) / 2, squares
