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
        old, now = (np.column_stack([c.load.real, c.load.imag])[self._load_buses] for c in (told, new))
        mean[loads] = np.where(old > 0, (1 + mean[loads]) * now / np.where(old > 0, old, 1), now) - 1
        own, fault, findings = hypothesis.circuit.condition, hypothesis.circuit.fault, hypothesis.findings
        switchings, before, weight = hypothesis.switchings, hypothesis.solution, hypothesis.weight
        # A window shows a switching before its time, so what was inferred just now was this one.
        if foreseen := [s for s in switchings if not s.is_timed]:
            before, first = foreseen[0].before or before, foreseen[0].time
            own, fault, switchings = (
                before.circuit.condition,
                before.circuit.fault,
                tuple(s for s in switchings if s.is_timed),
            )
            weight += sum(finding.cost for finding in findings if finding.time >= first)
            findings = tuple(finding for finding in findings if finding.time < first)
        closed, online = (
            np.where(getattr(new, name) != getattr(told, name), getattr(new, name), getattr(own, name))
            for name in ("closed", "online")
        )
        circuit = Circuit(replace(new, closed=closed, online=online), fault)
        return replace(
            hypothesis,
            mean=mean,
            solution=self._filter.dynamics.solve(mean, circuit, before.voltage),
            weight=weight,
            findings=findings,
            switchings=(*switchings, Switching(change.time, before, is_timed=True)),
        )
