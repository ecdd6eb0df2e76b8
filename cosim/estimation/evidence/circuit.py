"""The relations that a network imposes on the measured phasors, whatever its generators do.

The voltages of the generators' buses are left free. Then phasors = H·voltages + G·injections, and any A with
A·H = 0 gives parity relations: A·phasors is zero but for noise, wrong loads, and what has gone wrong.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from cosim.common.types import Array
from cosim.devices.kinds.connection import FREQUENCY_STATES
from cosim.errors import listing
from cosim.grid.equipment.case import Case
from cosim.grid.network.branches import Network
from cosim.pmu.channels import Channels
from cosim.pmu.quantities import Phasors

MAX_BUSES = 500  # the matrices are dense
_LEAK = 1e-7  # pu to ground at each bus, so that a dark island can be solved
# How well each kind of phasor fixes the free voltages, in pu, when an injection is unknown. The last is for a
# generator's voltage that is guessed from the others'.
_OWN_VOLTAGE, _OTHER_VOLTAGE, _CURRENT, _GUESS = 0.002, 0.05, 1.0, 0.3


class Branches(NamedTuple):
    """The last two multiply the voltages at the two `ends`."""

    ends: Array
    flow: Array
    switching: Array  # (branch, end, relation): what opening or closing it does to the parity


def dynamic_buses(case: Case) -> Array:
    """Those with a motor, a compensator or the like. Its current is no admittance's, so it is free as a generator's."""
    own = (d for d in case.at_buses if d.declared and set(d.declared.diagram.rates) - set(FREQUENCY_STATES))
    return np.unique(case.unit_bus[[device.generator for device in own]])


def circuit_notes(case: Case) -> list[str]:
    buses = case.buses[dynamic_buses(case)]
    note = (
        f"the network check lacks the motors or shunts at bus {listing(buses, most=5)}, and sees less there."
    )
    return [note] * bool(buses.size)


class Circuit:
    """`firsts` has a channel of each phasor. `load` is an admittance a bus."""

    def __init__(self, case: Case, firsts: Channels, network: Network, closed: Array, load: Array) -> None:
        self._network, self.closed, self.load = network, closed, load
        admittance, phasors = network.admittance(closed) + np.diag(load + _LEAK), Phasors(case, firsts)
        sources, leading = np.unique(case.generator_bus, return_index=True)
        dynamic = dynamic_buses(case)
        shared, unknown = (
            leading[np.isin(sources, dynamic)],
            np.append(sources, np.setdiff1d(dynamic, sources)),
        )
        inner = np.setdiff1d(np.arange(len(load)), unknown)
        others = np.setdiff1d(np.arange(len(case.rating)), leading)
        self.impedance = np.zeros(admittance.shape, complex)
        self.impedance[np.ix_(inner, inner)] = np.linalg.inv(admittance[np.ix_(inner, inner)])
        spread = np.eye(len(load))[:, unknown] - self.impedance @ admittance[:, unknown]

        def measured(voltage: Array, generated: Array) -> Array:
            """(phasor, case), from (case, bus) and (case, generator)."""
            both = np.hstack([voltage, phasors.currents(voltage, generated, closed, network)])
            return both[:, np.where(phasors.current_of < 0, phasors.bus, len(load) + phasors.current_of)].T

        def response(voltage: Array, injected: Array) -> Array:
            generated = np.zeros((voltage.shape[1], len(case.rating)), complex)
            generated[:, leading] = (admittance @ voltage - injected)[sources].T
            return measured(voltage.T, generated)

        # Units that share a bus may share its current in any way.
        shifts = np.eye(len(case.rating), dtype=complex)[others]
        shifts[np.arange(len(others)), leading[np.searchsorted(sources, case.generator_bus[others])]] = -1
        shifts = np.vstack([shifts, np.eye(len(case.rating))[shared]])
        free = np.hstack(
            [response(spread, 0 * spread), measured(np.zeros((len(shifts), len(load)), complex), shifts)]
        )
        self.parity = null_space(free.conj().T, rcond=1e-9).conj().T
        self.injections = response(self.impedance, np.eye(len(load))).T @ self.parity.T  # (bus, relation)
        self.voltages = spread @ _sources_from_phasors(case, unknown, free, phasors)[: len(unknown)]
        self._prepare_switchings(firsts)

    def _prepare_switchings(self, firsts: Channels) -> None:
        """By the compensation theorem a switching is a current injected at each end: J = (1 - Y·Z)⁻¹·Y·V."""
        network = self._network
        ends = np.column_stack([network.start, network.end])
        own = np.array(network.two_port).T.reshape(-1, 2, 2) * np.where(self.closed, 1, -1)[:, None, None]
        currents = np.linalg.solve(np.eye(2) - own @ self.impedance[ends[:, :, None], ends[:, None]], own)
        by_end = self.injections[ends]
        for row, channel in enumerate(firsts):
            if channel.element in ("start", "end"):
                by_end[channel.index, int(channel.element == "end")] -= self.parity[:, row]
        self.branches = Branches(ends, own[:, 0].copy(), currents.mT @ by_end)


def _sources_from_phasors(case: Case, sources: Array, free: Array, phasors: Phasors) -> Array:
    """By least squares. A voltage that nothing fixes keeps its ratio in the case to the mean of those measured."""
    is_voltage, usual = phasors.current_of < 0, case.initial.voltage
    std = np.where(
        is_voltage, np.where(np.isin(phasors.bus, sources), _OWN_VOLTAGE, _OTHER_VOLTAGE), _CURRENT
    )
    guess = np.zeros((free.shape[1], len(std)), complex)
    guess[: len(sources)] = np.outer(
        usual[sources], is_voltage / usual[phasors.bus] / max(is_voltage.sum(), 1)
    )
    rows = np.vstack([free / std[:, None], np.eye(free.shape[1]) / _GUESS])
    return np.linalg.lstsq(rows, np.vstack([np.diag(1 / std), guess / _GUESS]))[0]
