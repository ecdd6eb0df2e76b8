"""All machines on the reduced network, stepped for many points, which come as (machine, point, slot)."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.compile import compiled, leaf
from cosim.common.types import Array
from cosim.devices import playback
from cosim.devices.playback import DRIVE, DURATION, MOTION, SOURCE, Tables

_CHUNK = 32  # points at a time, so that their systems stay in the fastest cache
# The rows of the scratch array `out`: the rotor's angle, and the parts of the voltage E behind Xd.
SIN, COS, E_RE, E_IM, N_SCRATCH = range(5)


@leaf
def _eliminate(system: Array) -> None:
    """Gauss's method, for (row, column, point). The solution takes the place of the last column."""
    n, points = len(system), np.uint64(system.shape[2])  # unsigned, so not tested for counting from the end
    for k in range(n):
        for p in range(points):
            system[k, k, p] = 1.0 / system[k, k, p]
        for i in range(k + 1, n):
            for p in range(points):
                system[i, k, p] *= system[k, k, p]
            for j in range(k + 1, n + 1):
                for p in range(points):
                    system[i, j, p] -= system[i, k, p] * system[k, j, p]
    for k in range(n - 1, -1, -1):
        for p in range(points):
            system[k, n, p] *= system[k, k, p]
        for i in range(k):
            for p in range(points):
                system[i, n, p] -= system[i, k, p] * system[k, n, p]


@leaf
def _currents(
    tables: Tables, works: Array, saliency: Array, g: Array, b: Array, out: Array, system: Array
) -> None:
    """Drive every machine with the current that the reduced admittance g + jb draws from it.

    Only the Iq are coupled by saliency, so they solve a real linear system with a row a machine. It is the identity
    plus a passive network's reactance terms, and needs no pivoting.
    """
    n, points = len(works), np.uint64(works.shape[2])
    sin, cos, e_re, e_im = out[SIN], out[COS], out[E_RE], out[E_IM]
    for k in range(n):
        unit, work = tables.units[k], works[k]
        playback.work_out(tables, k, work, False, SOURCE)
        for p in range(points):
            sin[k, p], cos[k, p] = math.sin(work[unit.delta, p]), math.cos(work[unit.delta, p])
            e_re[k, p] = work[unit.e_d, p] * sin[k, p] + work[unit.e_q, p] * cos[k, p]
            e_im[k, p] = work[unit.e_q, p] * sin[k, p] - work[unit.e_d, p] * cos[k, p]
            system[k, n, p] = work[DRIVE, p] = 0.0
    for i in range(n):
        for j in range(n):
            g_ij, b_ij, salient, identity = g[i, j], b[i, j], saliency[j], 1.0 * (i == j)
            for p in range(points):
                # Iq of machine i is u·Re(E) + v·Im(E) from source j.
                u, v = cos[i, p] * g_ij + sin[i, p] * b_ij, sin[i, p] * g_ij - cos[i, p] * b_ij
                system[i, j, p] = identity + (v * cos[j, p] - u * sin[j, p]) * salient
                system[i, n, p] += u * e_re[j, p] + v * e_im[j, p]
    _eliminate(system)
    for j in range(n):
        for p in range(points):
            works[j, DRIVE + 1, p] = i_q = system[j, n, p]
            e_re[j, p] += saliency[j] * i_q * sin[j, p]
            e_im[j, p] -= saliency[j] * i_q * cos[j, p]
        for i in range(n):
            g_ij, b_ij = g[i, j], b[i, j]
            for p in range(points):
                u, v = cos[i, p] * g_ij + sin[i, p] * b_ij, sin[i, p] * g_ij - cos[i, p] * b_ij
                works[i, DRIVE, p] += v * e_re[j, p] - u * e_im[j, p]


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
    system = np.empty((machines, machines + 1, count))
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
                sources[first + p, k] = complex(out[E_RE, k, p], out[E_IM, k, p])
    return moved, sources
