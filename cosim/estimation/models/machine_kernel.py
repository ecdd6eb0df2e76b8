"""One machine, cut from the grid at its terminals and driven by one measured phasor."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cosim.common.compile import compiled, inlined
from cosim.common.runge_kutta import steps_of
from cosim.common.types import Array
from cosim.devices import playback
from cosim.devices.playback import ACTING, CHANGE, DRIVE, DURATION, TERMINAL, Tables
from cosim.estimation.models.slots import DELTA, I_D, I_Q, OMEGA
from cosim.estimation.models.terminals import IM, VA, VM, to_rotor, wrapped

# The disturbances, counted from a point's end: the noise of the input's magnitude and angle, and when in the
# step it jumped.
MAGNITUDE_NOISE, ANGLE_NOISE, TIMING_NOISE = range(-3, 0)
N_DISTURBANCES = 3

BY_CURRENT, BY_VOLTAGE, COASTING = range(3)
INPUT = np.dtype(
    [
        ("mode", np.int64),
        ("magnitude", float),  # of the input phasor at the end of the step
        ("angle", float),
        ("magnitude_std", float),  # when coasting, the growth of the current's uncertainty
        ("angle_std", float),
        ("lead_std", float),  # of how far the input is ahead of a straight line, as a share of its change
    ]
)


@inlined
def _end(drive: Any, point: Array, delta: float) -> tuple[float, float]:
    """The input at the end of the step, where the rotor is at `delta`: (|V|, θ) or (Id, Iq)."""
    first, second = drive.magnitude_std * point[MAGNITUDE_NOISE], point[ANGLE_NOISE]
    if drive.mode == COASTING:
        return point[I_D] + first, point[I_Q] + drive.magnitude_std * second
    first, second = drive.magnitude + first, drive.angle + drive.angle_std * second
    return (first, second) if drive.mode == BY_VOLTAGE else to_rotor(first, second, delta)


@compiled
def predict(
    by_current: Tables,
    by_voltage: Tables,
    units: Array,
    drives: Array,
    points: Array,
    before: Array,
    dt: float,
) -> Array:
    """(machine, point, slot and disturbance) to (machine, point, slot).

    `before` is what `observe` makes of the points. Only a machine that its voltage drives needs it.
    """
    count, out = points.shape[1], points[:, :, :-N_DISTURBANCES].copy()
    work, delta = np.empty((max(by_current.height, by_voltage.height), count)), np.empty(count)
    for k in range(len(drives)):
        drive, own = drives[k], points[k]
        tables = by_voltage if drive.mode == BY_VOLTAGE else by_current
        playback.set_constants(tables, k, tables.constants[k], work, False)
        for p in range(count):  # where the rotor is foreseen to end
            delta[p] = own[p, DELTA] + units[k].omega0 * (own[p, OMEGA] - 1.0) * dt
        # The current in the rotor's frame depends on where the rotor ends, so go twice.
        for _ in range(2 if drive.mode == BY_CURRENT else 1):
            playback.load(tables, k, own, work, False)
            for p in range(count):
                start, end = (own[p, I_D], own[p, I_Q]), _end(drive, own[p], delta[p])
                if drive.mode == BY_VOLTAGE:
                    start = before[k, p, VM], before[k, p, VA]
                    foreseen = start[1] + delta[p] - own[p, DELTA]
                    end = end[0], foreseen + wrapped(end[1] - foreseen)
                for part in range(2):
                    work[CHANGE + part, p] = change = end[part] - start[part]
                    work[DRIVE + part, p] = start[part] + drive.lead_std * own[p, TIMING_NOISE] * change
                work[DURATION, p] = dt
            playback.play(tables, k, work, False, steps_of(units[k].longest_step, dt))
            for p in range(count):
                delta[p] = work[tables.units[k].delta][p]
        for p in range(count):
            work[DRIVE, p], work[DRIVE + 1, p] = _end(drive, own[p], delta[p])
        playback.work_out(tables, k, work, False, ACTING)
        playback.store(tables, k, out[k], work, False)
    return out


@compiled
def observe(tables: Tables, points: Array, measured: Array) -> Array:
    """|V|, its angle, |I| and its angle. The angles are on the branch nearest the measurement."""
    count = points.shape[1]
    out, work = np.empty((len(points), count, 4)), np.empty((tables.height, count))
    for k in range(len(points)):
        playback.set_constants(tables, k, tables.constants[k], work, False)
        playback.load(tables, k, points[k], work, False)
        playback.work_out(tables, k, work, False, TERMINAL)
        v_d, v_q = work[tables.units[k].v_d], work[tables.units[k].v_q]
        for p in range(count):
            for row, d, q in ((VM, v_d[p], v_q[p]), (IM, points[k, p, I_D], points[k, p, I_Q])):
                near = out[k, 0, row + 1] if p else measured[k, row + 1]
                near = near if math.isfinite(near) else 0.0
                out[k, p, row] = math.sqrt(d * d + q * q)
                out[k, p, row + 1] = near + wrapped(points[k, p, DELTA] - math.atan2(d, q) - near)
    return out
