"""The exact value of each channel, from the phasors of the grid."""

from __future__ import annotations

import copy
import math
from functools import lru_cache
from typing import Any

import numpy as np

from cosim.common.angles import angle_of
from cosim.common.compile import compiled, inlined
from cosim.common.types import Array
from cosim.grid.equipment.case import Case
from cosim.grid.network.branches import Network
from cosim.pmu.channels import Channels

PHASOR_QUANTITIES = ("vm", "va", "vr", "vi", "im", "ia", "ir", "ii", "p", "q")
_VM, _VA, _VR, _VI, _IM, _IA, _IR, _II, _P, _Q, _OTHER = range(11)
OF_CURRENTS = frozenset(PHASOR_QUANTITIES[_IM:_OTHER])
_CODES = {quantity: code for code, quantity in enumerate(PHASOR_QUANTITIES)}
_ROWS = 32
_LEAST_CURRENT = 1e-9  # pu; below this a current is rounding error, and reads as zero


@compiled
def _evaluate(
    voltage: Array, current: Array, codes: Array, buses: Array, currents: Array, out: Array
) -> None:
    """A few rows at a time, so that they stay in the cache while each column's arithmetic is done in vectors."""
    xs, ys = np.empty(_ROWS), np.empty(_ROWS)
    for first in range(0, len(out), _ROWS):
        voltages, own_currents, rows = voltage[first:], current[first:], out[first : first + _ROWS]
        for column in range(len(codes)):
            code, bus, own = codes[column], np.uint64(buses[column]), currents[column]
            part = (
                code - _IM if _IM <= code < _P else code
            )  # a current's parts are in the order of a voltage's
            for row in range(len(rows) * (code != _OTHER)):
                phasor = own_currents[row, np.uint64(own)] if own >= 0 else voltages[row, bus]
                phasor = voltages[row, bus] * phasor.conjugate() if code >= _P else phasor
                xs[row], ys[row] = phasor.real + 0.0, phasor.imag + 0.0  # a dark bus has no -0
            for row in range(len(rows) * (part == _VM)):
                xs[row] = math.sqrt(xs[row] * xs[row] + ys[row] * ys[row])
            for row in range(len(rows) * (part == _VA)):
                xs[row] = angle_of(xs[row], ys[row])
            found = ys if part == _VI or code == _Q else xs
            for row in range(len(rows)):
                rows[row, column] = math.nan if code == _OTHER else found[row]


def _is_rounding(current: Any) -> Any:
    return np.abs(current.real) + np.abs(current.imag) < _LEAST_CURRENT


_one_is_rounding = inlined(_is_rounding)


@compiled
def _flows(
    voltage: Array,
    generated: Array,
    own: Array,
    mutual: Array,
    here: Array,
    far: Array,
    unit: Array,
    out: Array,
) -> None:
    for row in range(len(out)):
        for k in range(len(own)):
            flow = own[k] * voltage[row, here[k]] + mutual[k] * voltage[row, far[k]]
            flow = generated[row, unit[k]] if unit[k] >= 0 else flow
            out[row, k] = 0j if _one_is_rounding(flow) else flow


def _as_rows(phasors: Array) -> Array:
    return np.ascontiguousarray(phasors, complex).reshape(math.prod(phasors.shape[:-1]), phasors.shape[-1])


class Phasors:
    """Evaluates the channels that depend on voltages and currents alone."""

    def __init__(self, case: Case | Network, channels: Channels) -> None:
        self._sound = self._network = case.network if isinstance(case, Case) else case
        self._codes = np.array([_CODES.get(channel.quantity, _OTHER) for channel in channels], int)
        self.bus = np.array([channel.bus for channel in channels], int)
        # Several channels share each current: it is numbered once, by its element, index and bus.
        currents: dict[tuple[str, int, int], int] = {}
        self.current_of = np.full(len(channels), -1)
        for column, c in enumerate(channels):
            if c.quantity in OF_CURRENTS:
                self.current_of[column] = currents.setdefault((c.element, c.index, c.bus), len(currents))
        self._element = np.array([key[0] for key in currents], str)
        self._index, self.current_bus = (np.array([key[part] for key in currents], int) for part in (1, 2))
        self.generated = np.flatnonzero(self._element == "gen")
        self._unit = np.where(self._element == "gen", self._index, -1)
        self._injections = np.flatnonzero(self._element == "bus")
        self._closed: Array | None = None

    @staticmethod
    def of(case: Case, channels: Channels) -> Phasors:
        """A new one, made quickly if the last had this network and these channels."""
        phasors = copy.copy(_unswitched(case.network.original, channels))
        phasors._sound = case.network
        return phasors

    def _switch(self, closed: Array) -> None:
        """A branch's current is own·V[here] + mutual·V[far]."""
        network, (y_ss, y_se, y_es, y_ee) = self._network, self._network.two_port
        self._closed, self._far = closed, self.current_bus.copy()
        self._own, self._mutual = np.zeros((2, len(self.current_bus)), complex)
        for end, own, mutual, far in (("start", y_ss, y_se, network.end), ("end", y_ee, y_es, network.start)):
            chosen = self._element == end
            branch = self._index[chosen]
            self._own[chosen], self._mutual[chosen] = (own * closed)[branch], (mutual * closed)[branch]
            self._far[chosen] = far[branch]
        if self._injections.size:
            self._admittance = network.sparse_admittance(closed).tocsr()[self.current_bus[self._injections]]

    def currents(
        self, voltage: Array, generated: Array, closed: Array, network: Network | None = None
    ) -> Array:
        """(..., current), numbered as in `current_of`. `network` is the case's with faults along its lines."""
        if closed is not self._closed or (network or self._sound) is not self._network:
            self._network = network or self._sound
            self._switch(closed)
        if generated.shape[:-1] != voltage.shape[:-1]:
            generated = np.broadcast_to(generated, (*voltage.shape[:-1], generated.shape[-1])).copy()
        current = np.empty((*voltage.shape[:-1], len(self.current_bus)), complex)
        _flows(
            _as_rows(voltage),
            _as_rows(generated),
            self._own,
            self._mutual,
            self.current_bus,
            self._far,
            self._unit,
            _as_rows(current),
        )
        if self._injections.size:  # reduceat sums in one order, however many frames there are
            rows = self._admittance
            terms = rows.data * voltage[..., rows.indices]
            injected = np.add.reduceat(terms, rows.indptr[:-1], axis=-1)
            current[..., self._injections] = np.where(_is_rounding(injected), 0, injected)
        return current

    def values(self, voltage: Array, current: Array) -> Array:
        """(..., channel). Channels that are not parts of a phasor or a power are NaN."""
        values = np.empty((math.prod(voltage.shape[:-1]), len(self._codes)))
        _evaluate(_as_rows(voltage), _as_rows(current), self._codes, self.bus, self.current_of, values)
        return values.reshape(*voltage.shape[:-1], len(self._codes))


@lru_cache(maxsize=2)
def _unswitched(network: Network, channels: Channels) -> Phasors:
    phasors = Phasors(network, channels)
    phasors._switch(network.closed)
    return phasors
