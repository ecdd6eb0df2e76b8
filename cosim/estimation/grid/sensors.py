"""Any channels as functions of the grid's state.

A phasor's two parts are compared along and across the measured phasor. That is linear in the voltages, and holds
for a current of zero too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cosim.common.types import Array
from cosim.estimation.grid.circuit import Admittances
from cosim.estimation.grid.dynamics import Dynamics, Solution, as_complex
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import Channel, Channels, wrap
from cosim.pmu.field import PHASE_LIMITS

_WIRES = {"delta": "delta", "omega": "speed", "efd": "field_voltage", "tm": "mechanical_power"}
_PARTS = ("m", "a", "r", "i")
_SIZE, _ANGLE, _REAL, _IMAGINARY, _P, _Q, _WIRE, _FREQUENCY, _UNUSED = range(9)
_LEAST_DEVIATION = 1e-4  # pu; the step and the linearisation are no better


def _kind(channel: Channel) -> int:
    quantity = channel.quantity
    if len(quantity) == 2 and quantity[0] in "vi":
        return _PARTS.index(quantity[1])
    return _WIRE if quantity in _WIRES else {"p": _P, "q": _Q, "freq": _FREQUENCY}.get(quantity, _UNUSED)


@dataclass(frozen=True, eq=False)
class Rows:
    """Measurements, linearised. A row is the real part of `weights` times the sensors' phasors."""

    columns: Array
    residual: Array
    variance: Array
    slopes: Array  # by z
    by_voltage: Array  # by its parts, with z held
    weights: Array
    phasors: Array
    size: Array  # of each row's phasor


class Sensors:
    """A phasor here is what one instrument transformer gives, or a machine's signal.

    `sources` are their places in a solution: among the phasors of its admittances, then its units' currents, and
    then its wires.
    """

    def __init__(self, case: Case, channels: Channels, accuracy_class: float = 0.0) -> None:
        self.channels, self._frequency = channels, case.frequency
        buses, branches, found = len(case.buses), len(case.network.start), dict[tuple[bool, str, int], int]()
        self._network_phasors = 2 * (buses + branches)
        first = {"v": 0, "start": buses, "end": buses + branches, "bus": buses + 2 * branches}

        def phasor(channel: Channel, of_voltage: bool) -> int:
            if of_voltage or channel.quantity[0] == "v" or channel.quantity in ("freq", "rocof"):
                return found.setdefault((channel.scada, "v", channel.bus), len(found))
            element = _WIRES.get(channel.quantity, channel.element)
            return found.setdefault((channel.scada, element, channel.index), len(found))

        self._kind, self.phasor = (
            np.array([*map(_kind, channels)], int),
            np.array([phasor(c, False) for c in channels], int),
        )
        self._voltage = np.array([phasor(c, c.quantity in ("p", "q")) for c in channels], int)
        self._keys = list(found)
        self.on_network = np.flatnonzero([element in first for _, element, _ in found])
        self.sources = np.array([first[self._keys[k][1]] + self._keys[k][2] for k in self.on_network], int)
        self._bus = np.array([channel.bus for channel in channels], int)
        self._gained = np.flatnonzero(
            [bool(accuracy_class) and not s and e not in _WIRES.values() for s, e, _ in found]
        )
        minutes = [PHASE_LIMITS[accuracy_class][self._keys[k][1] != "v"] for k in self._gained]
        limits = np.append(np.full(len(minutes), accuracy_class / 100), np.radians(np.array(minutes) / 60))
        self.gain_std = limits / math.sqrt(3)

    def connect(self, dynamics: Dynamics) -> None:
        self._unknowns = dynamics.unknowns
        self._wiring = np.zeros(
            (len(self._keys), len(dynamics.unknowns.equations.wires) * dynamics.units), complex
        )
        for k, (_, element, unit) in enumerate(self._keys):
            if element == "gen":
                self._wiring[k, [dynamics.wire_rows(name)[unit] for name in ("i_real", "i_imag")]] = 1, 1j
            elif element in _WIRES.values():
                self._wiring[k, dynamics.wire_rows(element)[unit]] = 1
        self.wires = np.flatnonzero(self._wiring.any(axis=0))
        self.wiring = self._wiring[:, self.wires]

    def chosen(self, values: Array) -> Array:
        """The columns that say something new. A PMU works out its power and its frequency from its phasors."""
        present, kind = np.isfinite(values) & (self._kind != _UNUSED), self._kind
        parts = np.bincount(self.phasor, present & (kind < _P), len(self._keys))
        has_angle = np.bincount(self.phasor, present & (kind < _P) & (kind != _SIZE), len(self._keys)) > 0
        repeats = ((kind == _P) | (kind == _Q)) & (parts[self.phasor] > 1) & (parts[self._voltage] > 1)
        return np.flatnonzero(present & ~repeats & ~((kind == _FREQUENCY) & has_angle[self.phasor]))

    def turned(self, values: Array, angle: float) -> Array:
        """As they would be with every phasor turned. A rectangular part without its partner cannot be."""
        kind, other = self._kind, np.where(self.channels.partner < 0, np.nan, values[self.channels.partner])
        rectangular = values * math.cos(angle) + np.where(kind == _REAL, -other, other) * math.sin(angle)
        is_rectangular = ((kind == _REAL) | (kind == _IMAGINARY)) & bool(angle)
        return np.where(is_rectangular, rectangular, values + angle * self.channels.is_angle)

    def lead(self, values: Array, voltage: Array) -> float:
        """The angle by which the measured voltages lead these."""
        quantity, other = self.channels.quantity, values[self.channels.partner]
        measured = np.select([quantity == "va", quantity == "vr"], [np.exp(1j * values), values + 1j * other])
        return float(np.angle(np.nansum(measured * voltage[self._bus].conj())))

    def following(self, marked: Array) -> Array:
        """These channels, and those that come from the same phasors."""
        phasors = np.bincount(self.phasor, marked & (self._kind < _P), len(self._keys)) > 0
        return marked | (~self.channels.is_scada & (phasors[self.phasor] | phasors[self._voltage]))

    def reversed(self, rows: Rows) -> Array:
        """By channel: whether its phasor was measured as about the opposite of what the rows expect."""
        expected, own = (rows.weights @ rows.phasors).real, self.phasor[rows.columns]
        sums = (
            np.bincount(own, part**2, len(self._keys)) for part in (rows.residual + 2 * expected, expected)
        )
        return (next(sums) < 0.1 * next(sums))[self.phasor]

    def _gains(self, z: Array) -> Array:
        gains = np.ones(len(self._keys), complex)
        gains[self._gained] += as_complex(z[self._unknowns.gains]) if self._gained.size else 0
        return gains

    def phasors(self, solution: Solution) -> Array:
        """Before the transformers."""
        phasors = self.wiring @ solution.wires[self.wires]
        phasors[self.on_network] = solution.admittances.phasors[self.sources] @ solution.voltage
        return phasors

    @property
    def gained(self) -> list[str]:
        """The phasors that have a transformer, like bus30.v and gen30.i."""
        first = (self.channels[int(np.argmax(self.phasor == k))] for k in self._gained)
        return [f"{channel.place}.{'v' if channel.element == 'bus' else 'i'}" for channel in first]

    def values(self, admittances: Admittances, z: Array, voltage: Array, wires: Array) -> Array:
        """(channel, point), from arrays with a column for each point. Frequency and ROCOF are NaN."""
        phasors = self.wiring @ wires[self.wires]
        phasors[self.on_network] = admittances.phasors[self.sources] @ voltage
        phasors[self._gained] *= 1 + as_complex(z[self._unknowns.gains])
        own = phasors[self.phasor]
        power = phasors[self._voltage] * own.conj()
        parts = (
            np.abs(own),
            np.angle(own),
            own.real,
            own.imag,
            power.real,
            power.imag,
            own.real,
            np.nan,
            np.nan,
        )
        return np.choose(self._kind[:, None], parts)

    def linearise(self, solution: Solution, columns: Array, values: Array, deviation: Array) -> Rows:
        """About the solution's z. `values` and `deviation` are by channel."""
        unknowns, kind, own, at = (
            self._unknowns,
            self._kind[columns],
            self.phasor[columns],
            self._voltage[columns],
        )
        gains, true, partner = self._gains(solution.z), self.phasors(solution), self.channels.partner[columns]
        seen, voltage = (true * gains)[own], (true * gains)[at]
        value, other, deviation = (
            values[columns],
            np.where(partner < 0, np.nan, values[partner]),
            deviation[columns],
        )
        is_paired, is_angle, is_power = np.isfinite(other), kind == _ANGLE, (kind == _P) | (kind == _Q)
        size = np.where(is_angle & is_paired, np.maximum(np.abs(other), np.abs(seen)), np.abs(seen))
        direction = np.exp(-1j * np.where(is_angle, value, np.where(is_paired, other, np.angle(seen))))
        weight = np.choose(
            kind, [direction, -1j * direction, 1, -1j, voltage.conj(), 1j * voltage.conj(), 1, 0]
        )
        residual = np.where(is_angle, 0.0, value) - (weight * seen).real
        residual = np.where(self.channels.is_angle[columns] & (kind == _WIRE), wrap(residual), residual)
        weights, rows = np.zeros((len(columns), len(true)), complex), np.arange(len(columns))
        weights[rows, at] = is_power * seen.conj() * np.where(kind == _Q, -1j, 1)
        weights[rows, own] += weight
        slopes, by_gain = (
            np.zeros((len(columns), unknowns.size)),
            weights[:, self._gained] * true[self._gained],
        )
        slopes[:, unknowns.gains][:, : len(self.gain_std)] = np.hstack([by_gain.real, -by_gain.imag])
        weights *= gains
        on_network, parts = weights[:, self.on_network], len(solution.impedance)
        direct = on_network @ solution.admittances.phasors[self.sources]
        by_voltage = np.hstack([direct.real, -direct.imag])
        if self.wires.size:
            through_wires = (weights @ self.wiring).real @ solution.partial_wire_slopes[self.wires]
            by_voltage += through_wires[:, :parts]
            slopes[:, : unknowns.dynamic] = through_wires[:, parts:]
        slopes[:, : unknowns.dynamic] += by_voltage @ solution.voltage_slopes
        slopes[:, unknowns.lines.start : unknowns.dynamic] += (
            on_network @ solution.partial_phasor_slopes[self.sources]
        ).real
        for row in np.flatnonzero(kind == _FREQUENCY):
            bus = self._bus[columns[row]]
            turn = (
                as_complex(solution.voltage_slopes[bus :: parts // 2, : unknowns.states])[0]
                / solution.voltage[bus]
            ).imag
            residual[row] -= self._frequency + turn @ solution.rates / (2 * np.pi)
            slopes[row, : unknowns.dynamic] = turn @ solution.rate_slopes / (2 * np.pi)
        floor = _LEAST_DEVIATION * (kind <= _Q)
        variance = (deviation * np.where(is_angle, size, 1.0)) ** 2 + floor**2
        return Rows(columns, residual, variance, slopes, by_voltage, weights, true, np.maximum(size, 0.1))
