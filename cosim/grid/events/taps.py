"""Tap changers at work. They watch the plant's samples, and move their taps between its steps."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np

from cosim.common.types import Array
from cosim.devices.fleet import Fleet
from cosim.devices.library import Model
from cosim.devices.programs import Program
from cosim.devices.roles import wire
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.start import tapped_branches
from cosim.grid.events.condition import Condition
from cosim.grid.events.switching import Event

_SAME_TIME = 1e-9  # s


class TapMove(Event):
    type: Literal["tap_move"] = "tap_move"
    line: str
    circuit: int
    ratio: float

    def _apply(self, case: Case, condition: Condition) -> Condition:
        taps = dict(condition.taps) | {case.network.branch_index(self.line, self.circuit): self.ratio}
        return replace(condition, taps=tuple(sorted(taps.items())))

    def _label(self) -> str:
        return f"tap of {self.line}{f' circuit {self.circuit}' * (self.circuit > 1)} at {self.ratio:.4g}"


@cache
def _wishes(model: Model) -> Program:
    return Program(model.diagram.outputs[name] for name in ("next_ratio", "delay", "next_delay"))


class _Timers:
    """Of the tap changers of one model."""

    def __init__(self, case: Case, fleet: Fleet) -> None:
        self._model, self._values, self._buses = fleet.model, fleet.values, case.unit_bus[fleet.units]
        devices = [case.attached[unit - len(case.rating)] for unit in fleet.units.tolist()]
        self._lines = [device.site.line for device in devices if device.site and device.site.line]
        self._branches = tapped_branches(case, devices)
        self.due, self._direction = np.full(len(fleet), math.inf), np.zeros(len(fleet))
        self.shortest = float(min(fleet.wire("delay").min(), fleet.wire("next_delay").min()))

    def follow(self, case: Case, condition: Condition, times: Array, voltage: Array) -> list[TapMove]:
        """A timer starts when a move is first wanted, and is reset when it no longer is."""
        ratio = np.abs(condition.network(case).tap[self._branches])
        size = np.abs(voltage[:, self._buses])
        values = self._values | {wire("voltage").name: size, wire("ratio").name: ratio}
        wanted, delay, next_delay = _wishes(self._model)(values, size.shape)
        is_on = condition.closed[self._branches] & condition.live_buses(case)[self._buses]
        directions = np.sign(wanted - ratio) * is_on
        for k in np.flatnonzero((np.diff(directions, axis=0, prepend=[self._direction]) != 0).any(axis=1)):
            due = np.where(directions[k] != 0, times[k] + delay[k], math.inf)
            self.due, self._direction = (
                np.where(directions[k] != self._direction, due, self.due),
                directions[k],
            )
        moving = np.flatnonzero(self.due <= times[-1] + _SAME_TIME)
        self.due[moving] = times[-1] + next_delay[-1, moving]
        return [
            TapMove(line=self._lines[k][0], circuit=self._lines[k][1], ratio=round(wanted[-1, k], 12))
            for k in moving
        ]


class TapChangers:
    def __init__(self, case: Case) -> None:
        self._case, self._timers = case, [_Timers(case, fleet) for fleet in case.initial.tap_fleets]

    def __bool__(self) -> bool:
        return bool(self._timers)

    def until_next(self, times: Array) -> Array:
        """These times, up to the first at which a tap could move."""
        soonest = min(min(timers.due.min(), times[0] + timers.shortest) for timers in self._timers)
        return times[: np.searchsorted(times, soonest - _SAME_TIME) + 1]

    def follow(self, condition: Condition, times: Array, voltage: Array) -> list[TapMove]:
        """The moves that are due at the last of these samples."""
        return [
            move for timers in self._timers for move in timers.follow(self._case, condition, times, voltage)
        ]
