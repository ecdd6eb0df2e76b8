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
from cosim.common.vectors import padded
from cosim.grid.equipment.case import Case
from cosim.grid.network.branches import Network
from cosim.pmu.channels import Channels

PHASOR_QUANTITIES = ("vm", "va", "vr", "vi", "im", "ia", "ir", "ii", "p", "q")
OF_CURRENTS = frozenset(PHASOR_QUANTITIES[4:])
_SIZE, _ANGLE, _REAL, _IMAGINARY, _NOTHING, _FORMS = range(6)
_FORM = dict(
    zip(PHASOR_QUANTITIES, (*[_SIZE, _ANGLE, _REAL, _IMAGINARY] * 2, _REAL, _IMAGINARY), strict=True)
)
_LEAST_CURRENT = 1e-9  # pu; below this a current is rounding error, and reads as zero


@compiled
def _evaluate(voltage: Array, current: Array, phasors: Array, width: int, places: Array, out: Array) -> None:
    """`phasors` is (phasor, 2): a bus or -1, and a current or -1. With both it is their power.

    A row's phasors are put in every form, in vectors, and each channel then takes the number at its `places`.
    """
    forms = np.full((_FORMS, width), math.nan)
    sizes, angles, xs, ys, flat = forms[_SIZE], forms[_ANGLE], forms[_REAL], forms[_IMAGINARY], forms.ravel()
    for row in range(len(out)):
        voltages, currents, values = voltage[row], current[row], out[row]
        for k in range(np.uint64(len(phasors))):
            bus, own = phasors[k, 0], phasors[k, 1]
            phasor = voltages[np.uint64(bus)] if bus >= 0 else currents[np.uint64(own)]
            phasor = phasor * currents[np.uint64(own)].conjugate() if bus >= 0 and own >= 0 else phasor
            xs[k], ys[k] = phasor.real + 0.0, phasor.imag + 0.0  # a dark bus has no -0
        for k in range(np.uint64(len(xs))):
            sizes[k], angles[k] = math.sqrt(xs[k] * xs[k] + ys[k] * ys[k]), angle_of(xs[k], ys[k])
        for column in range(np.uint64(len(places))):
            values[column] = flat[places[column]]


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
        self._place_channels(channels)

    def _place_channels(self, channels: Channels) -> None:
        phasors: dict[tuple[int, int], int] = {}
        forms, numbers = [_FORM.get(channel.quantity, _NOTHING) for channel in channels], []
        for channel, form, own in zip(channels, forms, self.current_of.tolist(), strict=True):
            bus = channel.bus if own < 0 or channel.quantity in ("p", "q") else -1
            numbers.append(0 if form == _NOTHING else phasors.setdefault((bus, own), len(phasors)))
        self._phasors, self._width = np.array([*phasors], int).reshape(-1, 2), padded(len(phasors) + 1, 16)
        self._places = np.array(np.multiply(forms, self._width) + numbers, np.uint32)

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
        values = np.empty((math.prod(voltage.shape[:-1]), len(self._places)))
        _evaluate(_as_rows(voltage), _as_rows(current), self._phasors, self._width, self._places, values)
        return values.reshape(*voltage.shape[:-1], len(self._places))


@lru_cache(maxsize=2)
def _unswitched(network: Network, channels: Channels) -> Phasors:
    phasors = Phasors(network, channels)
    phasors._switch(network.closed)
    return phasors
