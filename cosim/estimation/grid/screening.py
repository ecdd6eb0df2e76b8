"""Which events could explain a frame. Each is a change of low rank to the network, tried on one factorisation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.estimation.events import FAULT, LINE_CLOSE, LINE_TRIP, LOAD_STEP, UNIT_TRIP
from cosim.estimation.grid.circuit import FaultSite, as_real
from cosim.estimation.grid.filter import Filter, Innovation, whitening

LOAD_STEP_STD = 0.5  # of the load
_POSITIONS = (0.15, 0.5, 0.85)  # along a line, where a fault is first tried
_LINEAR_ERROR = 0.03  # of a jump, which the network's response at the present voltages may miss
_BOLTED = 0.001j  # pu


class Candidate(NamedTuple):
    """`cost` is the negative log likelihood of the frame, given the event."""

    cost: float
    kind: str
    place: int
    site: FaultSite | None = None
    depth: complex = 0j
    position: float = 0.0


def depth_log_prior(depth: Array, variance: Array | float, bolted: Array, thevenin: Array) -> Array:
    """Half of all faults are nearly bolted. The others have any impedance that takes power and Mvar."""
    variance, impedance = variance + 0.03**2, thevenin * (1 - depth) / depth
    passive = np.maximum(impedance.real, 0) + 1j * np.maximum(impedance.imag, 0)
    beyond, deep = (
        np.abs(depth - own) ** 2 / (2 * variance) for own in (thevenin / (thevenin + passive), bolted)
    )
    return np.logaddexp(-beyond, -deep - np.log(2 * np.pi * variance)) - np.log(2)


def bolted_depth(thevenin: Array) -> Array:
    return thevenin / (thevenin + _BOLTED)


class Screen:
    """Everything is whitened by the innovation's covariance, widened for the error of a linear response."""

    def __init__(self, filter: Filter, innovation: Innovation) -> None:
        self._filter, self._solution, self._case = filter, innovation.solution, filter.unknowns.case
        rows, trusted, sensors = innovation.rows, innovation.trusted, filter.sensors
        phasor = sensors.phasor[rows.columns[trusted]]
        jump = np.bincount(phasor, innovation.value**2)[phasor]
        white = whitening(innovation.covariance + np.diag(_LINEAR_ERROR**2 * jump))
        self._value, self._constant = white @ innovation.value, -np.log(np.diagonal(white)).sum()
        self.cost = self._constant + self._value @ self._value / 2  # of no further event
        self._white, self._slopes = white, rows.slopes[trusted]
        self._response = white @ rows.by_voltage[trusted] @ self._solution.impedance  # to an injected current
        weights, self._buses = white @ rows.weights[trusted], len(self._case.buses)
        self._on_network = np.zeros((len(white), len(self._solution.admittances.phasors)), complex)
        np.add.at(self._on_network.T, sensors.sources, weights[:, sensors.on_network].T)
        self._on_wires = np.zeros((len(white), len(self._solution.wires)))
        self._on_wires[:, sensors.wires] = (weights @ sensors.wiring).real

    def _ports(self, buses: Array, ends: Array | None = None) -> tuple[Array, Array, Array]:
        """For currents that are drawn at these buses, (candidate, port), and through these branches' ends.

        Returns what they do to the rows, the impedance that they meet, and the voltages. Real parts come first.
        """
        parts = np.hstack([buses, buses + self._buses])
        effect = -self._response[:, parts].transpose(1, 0, 2)
        if ends is not None:
            direct = self._on_network[:, self._buses + ends] + self._on_network[:, buses - self._buses]
            effect = effect + np.concatenate([direct.real, -direct.imag], axis=2).transpose(1, 0, 2)
        voltage = self._solution.voltage[buses]
        return (
            effect,
            self._solution.impedance[parts[:, :, None], parts[:, None]],
            np.hstack([voltage.real, voltage.imag]),
        )

    def _costs(self, effects: Array) -> Array:
        """(candidate, row). A window may hold any share of an effect."""
        along, size = effects @ self._value, np.sum(effects**2, axis=1)
        if not self._filter.window:
            return self.cost - along + size / 2
        share = np.clip(along / np.maximum(size, 1e-12), 0, 1)
        # Half of the time the frame that first shows a switching has all of it.
        partly = share * along - share**2 * size / 2 - np.log1p(size / (2 * np.pi)) / 2
        return self.cost - np.logaddexp(along - size / 2, partly)

    def branches(self) -> list[Candidate]:
        condition = self._solution.circuit.condition
        network, count = condition.network(self._case), len(condition.closed)
        ends = np.arange(count)[:, None] + [0, count]
        effect, impedance, voltage = self._ports(np.column_stack([network.start, network.end]), ends)
        change = as_real(
            np.transpose(network.two_port).reshape(count, 2, 2)
            * np.where(condition.closed, -1, 1)[:, None, None]
        )
        drawn = np.linalg.solve(np.eye(4) + (1 - 1e-6) * change @ impedance, change @ voltage[..., None])
        kinds = np.where(condition.closed, LINE_TRIP, LINE_CLOSE).tolist()
        return list(map(Candidate, self._costs((effect @ drawn)[..., 0]).tolist(), kinds, range(count)))

    def units(self) -> list[Candidate]:
        solution, dynamics, case = self._solution, self._filter.dynamics, self._case
        units = np.flatnonzero(solution.circuit.condition.online & ~case.infinite)
        rows = np.column_stack([dynamics.wire_rows(name)[units] for name in ("i_real", "i_imag")])
        effect, impedance, _ = self._ports(buses := case.generator_bus[units, None])
        by_voltage = solution.partial_wire_slopes[
            rows[:, :, None], np.hstack([buses, buses + self._buses])[:, None]
        ]
        drawn = np.linalg.solve(np.eye(2) + (1 - 1e-6) * by_voltage @ impedance, solution.wires[rows, None])
        costs = self._costs(((effect - self._on_wires[:, rows].transpose(1, 0, 2)) @ drawn)[..., 0])
        return [
            Candidate(cost, UNIT_TRIP, unit)
            for cost, unit in zip(costs.tolist(), units.tolist(), strict=True)
        ]

    def loads(self) -> list[Candidate]:
        unknowns = self._filter.unknowns
        effect = LOAD_STEP_STD * (self._white @ self._slopes[:, unknowns.loads].transpose(1, 0, 2))
        information, along = effect.mT @ effect + np.eye(2), effect.mT @ self._value
        gain = np.sum(along * np.linalg.solve(information, along[..., None])[..., 0], axis=1)
        costs = self.cost - gain / 2 + np.linalg.slogdet(information)[1] / 2
        return [Candidate(cost, LOAD_STEP, load) for load, cost in enumerate(costs.tolist())]

    def faults(self) -> list[Candidate]:
        """At each bus, and at the best of a few places along each line."""
        condition, buses = self._solution.circuit.condition, np.arange(self._buses)
        network, count = condition.network(self._case), len(condition.closed)
        found = self._faults(
            *self._ports(buses[:, None]), np.zeros(len(buses)), buses, np.full(len(buses), -1), 0.0
        )
        lines = np.flatnonzero(condition.closed & ~network.is_transformer)
        ends = np.column_stack([network.start, network.end])[lines]
        effect, impedance, voltage = self._ports(ends, lines[:, None] + [0, count])
        along = []
        for position in _POSITIONS:
            shares = np.kron(np.eye(2), [[1 - position], [position]])
            port = effect @ shares, shares.T @ impedance @ shares, voltage @ shares
            within = position * (1 - position) * network.impedance[lines]
            along.append(self._faults(*port, within, ends[:, round(position)], lines, position))
        return found + [min(own, key=lambda candidate: candidate.cost) for own in zip(*along, strict=True)]

    def _faults(
        self,
        effect: Array,
        impedance: Array,
        voltage: Array,
        within: Array,
        buses: Array,
        branches: Array,
        position: float,
    ) -> list[Candidate]:
        """The current is fitted. `within` is the impedance that the line itself puts in its way."""
        thevenin = (
            impedance[:, 0, 0] + impedance[:, 1, 1] + 1j * (impedance[:, 1, 0] - impedance[:, 0, 1])
        ) / 2
        full = (voltage @ [1, 1j] + 1e-9) / thevenin
        effect = effect @ as_real(full[:, None, None])  # now by the depth
        information, along = effect.mT @ effect + np.eye(2), effect.mT @ self._value
        fitted = np.linalg.solve(information, along[..., None])[..., 0]
        depth, logdet = fitted @ [1, 1j] + 1e-9, np.linalg.slogdet(information)[1]
        prior = depth_log_prior(
            depth,
            np.exp(-logdet / 2) + 0.1**2,
            bolted_depth(thevenin + within) * thevenin / (thevenin + within),
            thevenin,
        )
        costs = self.cost - np.sum(along * fitted, axis=1) / 2 + logdet / 2 - prior
        depth *= np.minimum(1, 0.98 / np.abs(depth))
        return [
            Candidate(cost, FAULT, bus, FaultSite(bus, branch, own), deep, position)
            for cost, bus, branch, own, deep in zip(
                *(a.tolist() for a in (costs, buses, branches, thevenin, depth)), strict=True
            )
        ]
