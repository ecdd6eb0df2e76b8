"""Each machine's terminal voltage and current, in polar form, whatever form the PMU sends."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.compile import inlined
from cosim.common.types import Array
from cosim.errors import InputError, listing
from cosim.estimation.base import Setup
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import CURRENT_PARTS, VOLTAGE_PARTS
from cosim.pmu.frames import Frame
from cosim.pmu.noise import NoiseSpecification

VM, VA, IM, IA = range(4)
NO_CURRENT = 1e-3  # of the rating


@inlined
def wrapped(angle: float) -> float:
    return angle - 2 * math.pi * math.floor(angle / (2 * math.pi) + 0.5)


@inlined
def to_rotor(magnitude: float, angle: float, delta: float) -> tuple[float, float]:
    return magnitude * math.sin(delta - angle), magnitude * math.cos(delta - angle)


def terminal_phasors(case: Case) -> tuple[Array, Array]:
    """Each generator's voltage and current at the case's operating point."""
    voltage = case.initial.voltage[case.generator_bus]
    return voltage, (case.initial.power / voltage).conj()


def read_polar(
    frame: Frame, noise: NoiseSpecification, columns: Array, rectangular: Array
) -> tuple[Array, Array]:
    """Magnitudes and angles, and their stated standard deviations. `columns` is (phasor, 2)."""
    values = frame.values.take(columns)
    if not np.count_nonzero(rectangular):
        return values, noise.polar_deviation(values, columns)
    std = noise.deviation(frame.values)[columns]
    phasor, spread = values[rectangular] @ [1, 1j], np.hypot(*std[rectangular].T) / np.sqrt(2)
    turn = np.minimum(spread / np.maximum(np.abs(phasor), 1e-9), 1.0)
    values[rectangular] = np.column_stack([np.abs(phasor), np.angle(phasor)])
    std[rectangular] = np.column_stack([spread, turn])
    return values, std


class Terminals:
    """`units` are the generators that have all four channels, and `columns` is (unit, 4).

    They are machines, and there must be one, unless they are to be `among` others.
    """

    def __init__(self, setup: Setup, model: str, among: Array | None = None) -> None:
        case, self._noise = setup.case, setup.noise
        buses = [f"bus{number}" for number in case.buses[case.generator_bus]]
        found, self._rectangular = [], np.zeros((len(buses), 2), bool)
        for phasor, (places, parts) in enumerate(((buses, VOLTAGE_PARTS), (case.generators, CURRENT_PARTS))):
            polar, other = (
                setup.channels.find(f"{place}.{part}" for place in places for part in pair).reshape(-1, 2)
                for pair in parts.values()
            )
            self._rectangular[:, phasor] = polar.min(axis=1) < 0
            found.append(np.where(self._rectangular[:, phasor, None], other, polar))
        columns = np.hstack(found)
        covered = columns.min(axis=1) >= 0
        self.units = np.flatnonzero(covered & (case.has_rotor if among is None else among))
        self.columns, self._rectangular = columns[self.units], self._rectangular[self.units]
        self._least_current = NO_CURRENT * case.rating[self.units]
        if among is not None:
            return
        if not case.has_rotor.any():
            raise InputError(f"it estimates machines, and {case.name} has none. Give estimators = [].")
        if not self.units.size:
            unit = int(((columns >= 0).sum(axis=1) + 5 * case.has_rotor).argmax())
            needed = [
                f"{buses[unit]}.vm",
                f"{buses[unit]}.va",
                *(f"{case.generators[unit]}.{p}" for p in ("im", "ia")),
            ]
            raise InputError(
                f"the {model} model needs a generator's terminal voltage and current, such as {listing(needed)}. "
                f"A recording may have P and Q for the current, and then frequency for the angle. "
                f"Add those channels, or a PMU at a generator's bus ({listing(dict.fromkeys(buses), 'or', 6)})."
            )
        if missed := np.array(case.generators)[~covered & case.has_rotor].tolist():
            setup.notes.append(
                f"{listing(missed)} not estimated: no terminal voltage and current are measured. "
                'With model = "grid", every generator is.'
            )

    def read(self, frame: Frame) -> tuple[Array, Array]:
        """The values and their standard deviations, (unit, 4)."""
        values, std = read_polar(frame, self._noise, self.columns.reshape(-1, 2), self._rectangular.ravel())
        return values.reshape(-1, 4), std.reshape(-1, 4)

    def values(self, frame: Frame) -> Array:
        return self.read(frame)[0] if self._rectangular.any() else frame.values[self.columns]

    def unloaded(self, values: Array) -> Array:
        """Where no current flows. The breaker may be open, and the bus voltage then is not the machine's."""
        return np.abs(values[:, IM]) < self._least_current
