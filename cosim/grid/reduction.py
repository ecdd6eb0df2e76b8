"""The network as the machines see it, and the solution of their stator equations through it."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg.lapack import zgesv

from cosim.common.compile import inlined
from cosim.common.types import Array
from cosim.devices.roles import BUS_ROLES
from cosim.errors import ComputationError
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.grid.network.branches import Network
from cosim.grid.network.loads import by_parts


@lru_cache(maxsize=2)
def _admittance(network: Network, closed: bytes) -> Array:
    return network.admittance(np.frombuffer(closed, bool))


class Reduction:
    """Each machine is a source E behind its `impedance`, Ra + jXd. The d part of E also carries (Xq - Xd)·Iq."""

    def __init__(self, case: Case, condition: Condition, impedance: Array) -> None:
        self._bus = case.generator_bus
        self._stator = condition.online / impedance
        self._own = np.diag(self._stator)
        self._load = condition.load_admittance(case)
        # A shunt or a load that has a model is taken for the admittance that it is at rest.
        for bank in (bank for bank in case.initial.injectors if bank.models[0].role in BUS_ROLES):
            buses, scales = (
                case.unit_bus[bank.units],
                condition.scales(case, 0.0)[bank.units - len(case.rating)],
            )
            np.add.at(
                self._load,
                buses,
                by_parts(-bank.power.conj() / np.abs(case.initial.voltage[buses]) ** 2, scales),
            )
        self._injection = np.zeros((len(case.buses), len(impedance)), complex)
        self._injection[self._bus, np.arange(len(impedance))] = self._stator
        # A dark island has no source, so any shunt leaves it at zero volts and keeps the matrix regular.
        dark = ~condition.live_buses(case)
        grounded = condition.fault + self._injection.sum(axis=1) + dark
        self._admittance = _admittance(condition.network(case), condition.closed.tobytes()) + np.diag(
            grounded
        )

    def maps(self, drift: Array | float = 1.0) -> tuple[Array, Array]:
        """The matrices that give the machines' currents, and the bus voltages, from E."""
        loaded = self._admittance.copy(order="F")
        loaded.flat[:: len(loaded) + 1] += self._load * drift
        *_, voltages, failed = zgesv(loaded, self._injection, overwrite_a=True)  # NumPy's checks cost as much
        if failed:
            raise ComputationError("the network is at resonance, and has no solution.")
        return self._own - self._stator[:, None] * voltages[self._bus], voltages

    def load_response(self, source: Array, share: float) -> tuple[Array, Array]:
        """Bus voltages and machine currents for these E: as they are, then with each load raised by `share`."""
        impedance = np.linalg.inv(self._admittance + np.diag(self._load))
        voltage = impedance @ (self._injection @ source)
        changes = -(impedance * (share * self._load * voltage)).T[self._load != 0]
        voltages = np.vstack([voltage, voltage + changes])
        return voltages, self._stator * (source - voltages[:, self._bus])


# Rows of the scratch array of `solve_stators`. The first four are its input.
SIN, COS, E_D, E_Q, I_D, I_Q, SOURCE_RE, SOURCE_IM, N_SCRATCH = range(9)


@inlined
def _at(row: int, column: int, columns: int, width: int) -> Any:
    """Unsigned, so that Numba does not test an index for counting from the end."""
    return np.uint64((row * columns + column) * width)


@inlined
def solve_stators(n: int, width: int, saliency: Array, g: Array, b: Array, out: Array, system: Array) -> None:
    """Find every Id, Iq and E of `n` machines, given their rotors and the reduced admittance g + jb.

    Only the Iq are coupled by saliency, so this is a real linear system with a row a machine. It is the identity
    plus a passive network's reactance terms, and needs no pivoting. The arrays are flat: `out` is (row, machine,
    point) and `system` (machine, machine, point), with `width` points.
    """
    points = np.uint64(width)
    for i in range(n):
        sin, cos, e_d, e_q = (
            _at(SIN, i, n, width),
            _at(COS, i, n, width),
            _at(E_D, i, n, width),
            _at(E_Q, i, n, width),
        )
        for p in range(points):
            out[_at(SOURCE_RE, i, n, width) + p] = out[e_d + p] * out[sin + p] + out[e_q + p] * out[cos + p]
            out[_at(SOURCE_IM, i, n, width) + p] = out[e_q + p] * out[sin + p] - out[e_d + p] * out[cos + p]
            out[_at(I_D, i, n, width) + p] = out[_at(I_Q, i, n, width) + p] = 0.0
    for j in range(n):
        sin_j, cos_j = _at(SIN, j, n, width), _at(COS, j, n, width)
        real, imaginary = _at(SOURCE_RE, j, n, width), _at(SOURCE_IM, j, n, width)
        for i in range(n):
            sin, cos, i_q, entry = (
                _at(SIN, i, n, width),
                _at(COS, i, n, width),
                _at(I_Q, i, n, width),
                _at(i, j, n, width),
            )
            g_ij, b_ij, salient, identity = (
                g[_at(i, j, n, 1)],
                b[_at(i, j, n, 1)],
                saliency[j],
                1.0 * (i == j),
            )
            for p in range(points):
                # Iq of machine i is u·Re(E) + v·Im(E) from source j.
                u, v = out[cos + p] * g_ij + out[sin + p] * b_ij, out[sin + p] * g_ij - out[cos + p] * b_ij
                system[entry + p] = identity + (v * out[cos_j + p] - u * out[sin_j + p]) * salient
                out[i_q + p] += u * out[real + p] + v * out[imaginary + p]
    _eliminate(n, width, system, out[_at(I_Q, 0, n, width) :])
    for j in range(n):
        real, imaginary = _at(SOURCE_RE, j, n, width), _at(SOURCE_IM, j, n, width)
        for p in range(points):
            extra = saliency[j] * out[_at(I_Q, j, n, width) + p]
            out[real + p] += extra * out[_at(SIN, j, n, width) + p]
            out[imaginary + p] -= extra * out[_at(COS, j, n, width) + p]
        for i in range(n):
            sin, cos, i_d = _at(SIN, i, n, width), _at(COS, i, n, width), _at(I_D, i, n, width)
            g_ij, b_ij = g[_at(i, j, n, 1)], b[_at(i, j, n, 1)]
            for p in range(points):
                u, v = out[cos + p] * g_ij + out[sin + p] * b_ij, out[sin + p] * g_ij - out[cos + p] * b_ij
                out[i_d + p] += v * out[real + p] - u * out[imaginary + p]


@inlined
def _eliminate(n: int, width: int, system: Array, values: Array) -> None:
    """Gauss's method, in place."""
    points = np.uint64(width)
    for k in range(n):
        pivot, known = _at(k, k, n, width), _at(0, k, n, width)
        for p in range(points):
            system[pivot + p] = 1.0 / system[pivot + p]
        for i in range(k + 1, n):
            factor, value = _at(i, k, n, width), _at(0, i, n, width)
            for p in range(points):
                system[factor + p] *= system[pivot + p]
                values[value + p] -= system[factor + p] * values[known + p]
            for j in range(k + 1, n):
                target, source = _at(i, j, n, width), _at(k, j, n, width)
                for p in range(points):
                    system[target + p] -= system[factor + p] * system[source + p]
    for k in range(n - 1, -1, -1):
        pivot, known = _at(k, k, n, width), _at(0, k, n, width)
        for p in range(points):
            values[known + p] *= system[pivot + p]
        for i in range(k):
            factor, value = _at(i, k, n, width), _at(0, i, n, width)
            for p in range(points):
                values[value + p] -= system[factor + p] * values[known + p]
