"""Automatic generation control: each area integrates its control error, by tie-line bias."""

from __future__ import annotations

import numpy as np

from cosim.common.types import Array
from cosim.control.base import Wiring, address
from cosim.control.settings import Agc
from cosim.devices.roles import GOVERNOR
from cosim.devices.states import OMEGA
from cosim.errors import InputError, at, listing, suggest
from cosim.estimation.base import Estimate
from cosim.grid.equipment.case import Case
from cosim.grid.events.commands import PowerSetpoint, commanded_unit, obeys
from cosim.grid.events.condition import Condition
from cosim.grid.events.switching import Event
from cosim.grid.network.branches import BASE_MVA, Network

_USUAL_DROOP = 0.05  # for an area whose units state none


def _areas_of(network: Network, areas: dict[str, tuple[int, ...]]) -> Array:
    """By bus: the position of its area. One that is not listed goes with the nearest that is, counted in branches."""
    area = np.full(len(network.buses), -1 if areas else 0)
    for position, (name, buses) in enumerate(areas.items()):
        with at(f"areas.{name}"):
            for bus in buses:
                if area[index := network.bus_index(bus)] not in (-1, position):
                    raise InputError(f"bus {bus} is in area {list(areas)[area[index]]} too.")
                area[index] = position
    near, far = np.append(network.start, network.end), np.append(network.end, network.start)
    while (is_edge := (area[near] >= 0) & (area[far] < 0)).any():
        area[far[is_edge]] = area[near[is_edge]]
    return np.maximum(area, 0)


class GenerationControl:
    """ACE = the area's exports beyond their schedule + its bias times the frequency's error. All is in pu."""

    def __init__(self, settings: Agc, wiring: Wiring) -> None:
        case = self._case = wiring.case
        self._settings, names = settings, list(settings.areas) or ["the grid"]
        self._area, network = _areas_of(case.network, settings.areas), case.network
        self._of_unit, self._ties = (
            self._area[case.plant_bus],
            np.flatnonzero(self._area[network.start] != self._area[network.end]),
        )
        takes_part = np.array([obeys(case, unit, GOVERNOR) for unit in range(len(case.rating))])
        governed = takes_part & ~case.is_inverter
        with at("buses"):
            chosen = [case.plant_bus[commanded_unit(case, bus, 1, GOVERNOR)] for bus in settings.buses or ()]
        self._weight = case.rating * (takes_part & np.isin(case.plant_bus, chosen) if chosen else governed)
        self._is_read = wiring.require([OMEGA], 1)
        for position in np.flatnonzero(np.bincount(self._of_unit, self._weight, len(names)) == 0):
            raise InputError(f"{names[position]}: no generator there has a governor that agc can command.")
        if self._ties.size and not wiring.gives_voltages:
            raise InputError(
                f"estimator '{wiring.estimator}' gives no voltages, which the flows between areas need. "
                'Use model = "grid", or estimator = "truth".'
            )
        self._bias = self._biases(case, names, governed)
        self._scheduled = self._exports(case.initial.voltage, network, network.closed)
        self._commanded, self._errors, self._due = np.zeros(len(names)), list[Array](), settings.period
        self._condition, self.notes = Condition.initial(case), list[str]()
        if self._ties.size and sum(map(len, settings.areas.values())) < len(case.buses):
            self.notes.append(
                f"The ties of {settings.label} are {listing(network.branch_names[k][0] for k in self._ties)}."
            )
        if case.infinite.any() and not self._ties.size:
            self.notes.append(
                f"An infinite bus holds the frequency, so {settings.label} has next to no effect."
            )

    def _biases(self, case: Case, names: list[str], governed: Array) -> Array:
        """By default, each area's own response to the frequency, so that it answers only its own disturbances."""
        machines = case.machines
        droop = np.where(machines["governor"] > 0, machines["R"], _USUAL_DROOP / case.rating)
        natural = np.bincount(
            self._of_unit, np.where(governed | (self._weight > 0), 1 / droop, 0.0), len(names)
        )
        given = self._settings.bias
        if isinstance(given, dict) and (unknown := set(given) - set(names)):
            raise InputError(
                f"bias: there is no area '{min(unknown)}'. {suggest(min(unknown), self._settings.areas)}".strip()
            )
        stated = np.array([(given.get(name) if isinstance(given, dict) else given) for name in names], float)
        return np.where(np.isnan(stated), natural, stated * case.frequency / BASE_MVA)

    def _exports(self, voltage: Array, network: Network, closed: Array) -> Array:
        """By area. Each tie is metered at its start, so that they add up to zero."""
        ties, count = self._ties, self._area.max() + 1
        (own, mutual, *_), near, far = (
            network.two_port,
            voltage[network.start[ties]],
            voltage[network.end[ties]],
        )
        flow = (near * (own[ties] * near + mutual[ties] * far).conj()).real
        flow = np.where(closed[ties], flow, 0.0)
        return np.bincount(self._area[network.start[ties]], flow, count) - np.bincount(
            self._area[network.end[ties]], flow, count
        )

    def hear(self, condition: Condition) -> None:
        """A control centre knows the breakers of its ties and its units."""
        self._condition = condition

    def _error(self, estimate: Estimate) -> Array:
        """An area with no speed of its own takes the grid's."""
        case, condition, speed = self._case, self._condition, estimate.states[:, OMEGA] - 1
        inertia = case.machines["H"] * (self._is_read & condition.online & np.isfinite(speed))
        moments, totals = (
            np.bincount(self._of_unit, own, len(self._bias))
            for own in (inertia * np.nan_to_num(speed), inertia)
        )
        with np.errstate(invalid="ignore"):
            slip = np.where(totals > 0, moments / totals, moments.sum() / totals.sum())
        return (
            self._exports(estimate.voltage, condition.tapped(case), condition.closed)
            - self._scheduled
            + self._bias * slip
        )

    def update(self, time: float, estimate: Estimate) -> list[Event]:
        """Each period it moves the set-points by the mean error since the last."""
        if np.isfinite(error := self._error(estimate)).all():
            self._errors.append(error)
        if time < self._due - 1e-9 or not self._errors:
            return []
        settings, weight = self._settings, self._weight * self._condition.online
        room = np.bincount(self._of_unit, weight, len(self._bias))
        moved = self._commanded - settings.gain * settings.period * np.mean(self._errors, axis=0)
        self._commanded, self._errors, self._due = np.clip(moved, -room, room), [], time + settings.period
        values = weight * (self._commanded / np.maximum(room, 1e-9))[self._of_unit]
        return [
            PowerSetpoint(value=values[unit], **address(self._case, unit))
            for unit in np.flatnonzero(weight).tolist()
        ]
