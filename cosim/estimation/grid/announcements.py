"""Carrying into a hypothesis the switchings and commands that the estimator is told of."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cosim.estimation.grid.circuit import Circuit
from cosim.estimation.grid.filter import Filter
from cosim.estimation.grid.hypothesis import Hypothesis, Switching
from cosim.grid.equations import INPUT
from cosim.grid.events.condition import Change, Condition


class Announcements:
    def __init__(self, filter: Filter) -> None:
        self._filter, unknowns = filter, filter.unknowns
        units = range(len(unknowns.case.rating))
        self._slots = np.array(
            [
                [unknowns.slot_of(INPUT, u, "", f"{name}_change") for u in units]
                for name in ("voltage", "power")
            ]
        )
        self._load_buses = unknowns.equations.unit_bus[unknowns.load_units]

    def applied(self, hypothesis: Hypothesis, told: Condition, change: Change) -> Hypothesis:
        """`told` is what had been announced before. What has been inferred of other things stays."""
        new, mean, loads = change.condition, hypothesis.mean.copy(), self._filter.unknowns.loads
        moved = np.subtract(new.set_points(change.time), told.set_points(change.time))
        mean[self._slots[self._slots >= 0]] += moved[self._slots >= 0]
        if new.same_network(told):
            return replace(hypothesis, mean=mean)
        before, after = (np.column_stack([c.load.real, c.load.imag])[self._load_buses] for c in (told, new))
        mean[loads] = (
            np.where(before > 0, (1 + mean[loads]) * after / np.where(before > 0, before, 1), after) - 1
        )
        own, fault = hypothesis.circuit.condition, hypothesis.circuit.fault
        closed, online = (
            np.where(getattr(new, n) != getattr(told, n), getattr(new, n), getattr(own, n))
            for n in ("closed", "online")
        )
        solution = self._filter.dynamics.solve(
            mean, Circuit(replace(new, closed=closed, online=online), fault), hypothesis.solution.voltage
        )
        switching = Switching(change.time, hypothesis.solution, is_timed=True)
        return replace(
            hypothesis, mean=mean, solution=solution, switchings=(*hypothesis.switchings, switching)
        )
