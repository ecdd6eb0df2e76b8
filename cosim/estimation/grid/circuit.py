"""The network as a hypothesis has it: its breakers, and a fault whose depth and place are unknowns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.common.types import Array
from cosim.estimation.grid.unknowns import Unknowns
from cosim.grid.events.condition import Condition

_LEAKAGE = 1e-7  # pu to ground, so that a bus with nothing on it has a voltage of zero


class FaultSite(NamedTuple):
    """At a bus, or along a branch. Its depth is the share of the voltage there that it takes away.

    The voltages are nearly linear in that, from a slight fault to a bolted one.
    """

    bus: int
    branch: int
    thevenin: complex  # the grid's impedance there

    def admittance(self, depth: complex) -> complex:
        return depth / (1 - depth or 1e-9) / self.thevenin


@dataclass(frozen=True, eq=False)
class Circuit:
    condition: Condition
    fault: FaultSite | None = None

    @property
    def key(self) -> tuple:
        return self.condition.closed.tobytes(), self.condition.online.tobytes(), self.fault and self.fault[:2]


class Admittances(NamedTuple):
    """`phasors` times the voltages gives themselves, the current into each branch's start and end, and each bus's."""

    phasors: Array
    drawn: Array  # real: from the parts of the voltages to those of the currents that the network takes


def as_real(matrix: Array) -> Array:
    """For vectors with the real parts first. It may be a stack of matrices."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


class Branches:
    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, network = unknowns, unknowns.case.network
        self.buses, self.count = len(network.buses), len(network.start)
        self.ends = np.concatenate([network.start, network.end])  # the bus of each
        self._at_buses = np.eye(self.buses)[:, self.ends]
        self._sums = sparse.csr_array(self._at_buses)
        self._kept: dict[int, tuple[Condition, Admittances]] = {}

    def _sound(self, condition: Condition) -> Admittances:
        """With the case's impedances, and only the faults that were announced."""
        if (kept := self._kept.get(id(condition))) is None or kept[0] is not condition:
            case, rows = self._unknowns.case, np.arange(self.count)
            network = condition.network(case)
            currents = np.zeros((2, self.count, self.buses), complex)
            for k, admittance in enumerate(network.two_port):
                currents[k // 2, rows, (network.start, network.end)[k % 2]] += admittance * condition.closed
            injected = network.admittance(condition.closed)
            drawn = injected + np.diag(case.initial.netted + condition.fault - 1j * _LEAKAGE)
            kept = (
                condition,
                Admittances(np.vstack([np.eye(self.buses), *currents, injected]), as_real(drawn)),
            )
            self._kept = dict(list(self._kept.items())[-15:]) | {id(condition): kept}
        return kept[1]

    def _series(self, condition: Condition) -> tuple[Array, Array]:
        """From the voltages to the current in each branch's impedance, and from that to those at its ends."""
        network, rows = condition.network(self._unknowns.case), np.arange(self.count)
        through = np.zeros((self.count, self.buses), complex)
        through[rows, network.start], through[rows, network.end] = 1 / network.tap, -1
        shares = np.vstack([np.diag(1 / network.tap.conj()), -np.eye(self.count)])
        return through * (condition.closed / network.impedance)[:, None], shares

    def _port(self, site: FaultSite, weights: tuple[float, float]) -> tuple[Array, Array]:
        """The shares of a fault's current at the buses, and at the branches' ends."""
        at_ends = np.zeros(2 * self.count)
        if site.branch < 0:
            return np.eye(1, self.buses, site.bus)[0] * sum(weights), at_ends
        at_ends[site.branch :: self.count] = weights
        return self._at_buses @ at_ends, at_ends

    def _stacked(self, at_ends: Array) -> Array:
        return np.vstack([np.zeros((self.buses, at_ends.shape[1])), at_ends, self._sums @ at_ends])

    def admittances(self, circuit: Circuit, z: Array) -> Admittances:
        (phasors, drawn), errors = self._sound(circuit.condition), z[self._unknowns.lines]
        if errors.size:
            through, shares = self._series(circuit.condition)
            change = self._stacked((shares * errors) @ through)
            phasors, drawn = phasors + change, drawn + as_real(change[-self.buses :])
        if site := circuit.fault:
            real, imaginary, position = z[self._unknowns.fault]
            at_buses, at_ends = self._port(site, (1 - position, position))
            current = site.admittance(complex(real, imaginary)) * at_buses
            phasors, own = phasors.copy(), np.flatnonzero(current)
            phasors[:, own] += self._stacked(np.outer(at_ends, current[own]))
            drawn = drawn + as_real(np.outer(at_buses, current))
        return Admittances(phasors, drawn)

    def slopes(self, circuit: Circuit, z: Array, voltage: Array) -> tuple[Array, Array]:
        """Of the phasors and of the currents that are drawn, by the lines' errors and the fault's unknowns."""
        count = self._unknowns.dynamic - self._unknowns.lines.start
        at_ends, drawn = np.zeros((2 * self.count, count), complex), np.zeros((self.buses, count), complex)
        if count > 3:
            through, shares = self._series(circuit.condition)
            at_ends[:, :-3] = shares * (through @ voltage)
            drawn[:, :-3] = self._at_buses @ at_ends[:, :-3]
        if site := circuit.fault:
            real, imaginary, position = z[self._unknowns.fault]
            depth, port, shift = (
                complex(real, imaginary),
                *(self._port(site, w) for w in ((1 - position, position), (-1, 1))),
            )
            admittance, there = site.admittance(depth), port[0] @ voltage
            by_depth = there / site.thevenin / (1 - depth or 1e-9) ** 2
            for target, own, moved in zip((drawn, at_ends), port, shift, strict=True):
                by_position = admittance * (moved * there + own * (shift[0] @ voltage))
                target[:, -3:] = np.transpose([own * by_depth, 1j * own * by_depth, by_position])
        return self._stacked(at_ends), drawn
