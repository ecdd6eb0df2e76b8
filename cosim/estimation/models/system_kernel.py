"""All machines on the reduced network, stepped for many points, which come as (machine, point, slot)."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.compile import compiled, leaf
from cosim.common.types import Array
from cosim.devices import playback
from cosim.devices.playback import DRIVE, DURATION, MOTION, SOURCE, Tables
from cosim.grid.reduction import COS, E_D, E_Q, I_D, I_Q, N_SCRATCH, SIN, SOURCE_IM, SOURCE_RE, solve_stators

_CHUNK = 32  # points at a time, so that their systems stay in the fastest cache


@leaf
def _currents(
    tables: Tables, works: Array, saliency: Array, g: Array, b: Array, out: Array, system: Array
) -> None:
    """Drive every machine with the current that the network draws from it."""
    machines, _, count = works.shape
    for k in range(machines):
        work = works[k]
        playback.work_out(tables, k, work, False, SOURCE)
        delta = work[tables.units[k].delta]
        e_d, e_q = work[tables.units[k].e_d], work[tables.units[k].e_q]
        for p in range(count):
            out[SIN, k, p], out[COS, k, p] = math.sin(delta[p]), math.cos(delta[p])
            out[E_D, k, p], out[E_Q, k, p] = e_d[p], e_q[p]
    solve_stators(machines, count, saliency, g.reshape(-1), b.reshape(-1), out.reshape(-1), system)
    for k in range(machines):
        for p in range(count):
            works[k, DRIVE, p], works[k, DRIVE + 1, p] = out[I_D, k, p], out[I_Q, k, p]


@compiled
def advance(
    tables: Tables, saliency: Array, g: Array, b: Array, points: Array, dt: float, steps: int
) -> tuple[Array, Array]:
    """The points after `dt`. With no steps they stay, and the second result is theirs.

    That is (point, machine): the voltage behind Xd, in which every phasor of the network is linear.
    """
    machines, total, count = len(points), points.shape[1], min(points.shape[1], _CHUNK)
    moved, sources = points.copy(), np.empty((total, machines), np.complex128)
    works, out = np.empty((machines, tables.height, count)), np.empty((N_SCRATCH, machines, count))
    system = np.empty(machines * machines * count)
    for start in range(0, total, count):
        first = min(start, total - count)  # the last chunk overlaps the one before it
        for k in range(machines):
            if not start:
                playback.set_constants(tables, k, tables.constants[k], works[k], False)
            playback.load(tables, k, points[k, first : first + count], works[k], False)
            works[k, DURATION, :] = dt
        for stage in range(max(4 * steps, 1)):
            _currents(tables, works, saliency, g, b, out, system)
            for k in range(machines if steps else 0):
                playback.work_out(tables, k, works[k], False, MOTION)
                playback.take_stage(tables, k, stage % 4, 1 / steps, works[k])
        for k in range(machines):
            if steps:  # the last stage's currents are good enough to limit the states by
                playback.work_out(tables, k, works[k], False, MOTION)
                playback.store(tables, k, moved[k, first : first + count], works[k], False)
            for p in range(count):
                sources[first + p, k] = complex(out[SOURCE_RE, k, p], out[SOURCE_IM, k, p])
    return moved, sources
