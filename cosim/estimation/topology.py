"""`topology = "infer"`: finding the switchings that nobody announced, and telling the estimator of them."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.errors import InputError
from cosim.estimation.base import Setup
from cosim.estimation.events import LINE_CLOSE, LINE_TRIP, LOAD_STEP, UNIT_TRIP, line_named
from cosim.estimation.evidence.circuit import MAX_BUSES, circuit_notes
from cosim.estimation.evidence.multiple_model import MultipleModel
from cosim.estimation.evidence.parity import LEAD, LOAD_TIME, ParityCheck, is_decided
from cosim.estimation.evidence.residual import Shunt
from cosim.estimation.evidence.sensors import Sensors, phasor_columns
from cosim.estimation.models.terminals import NO_CURRENT
from cosim.grid.events.condition import Change, Condition
from cosim.pmu.frames import Frame

MAX_PHASORS = 600  # the cost grows with their cube
_LEAST_STEP = 0.3  # pu; a smaller change is left as drift
_MOST_NOTES = 20

_LOAD_DRIFT = 0.02  # in √s: wide, so that no drift is named as a change of load


class Topology:
    """`found` has a record of each switching that it has named."""

    def __init__(self, setup: Setup) -> None:
        self._setup, case, columns = setup, setup.case, phasor_columns(setup)
        if len(case.buses) > MAX_BUSES or len(columns) > MAX_PHASORS:
            raise InputError(
                f"topology: infer takes up to {MAX_BUSES} buses and {MAX_PHASORS} phasors, and this has "
                f"{len(case.buses)} and {len(columns)}. Choose fewer with `channels`, or announce the events."
            )
        firsts = setup.channels.subset(columns[:, 0])
        if not np.isin(firsts.quantity, ("vm", "vr")).any() or len(np.unique(firsts.device)) < 2:
            raise InputError("topology: infer needs the voltages and currents of two or more PMUs.")
        setup.notes.extend(circuit_notes(case))
        if case.initial.tap_fleets:
            setup.notes.append(
                "it cannot infer a move of a tap, and may take one that is not announced for another change."
            )
        self._sensors, self._check = (
            Sensors(setup, columns),
            ParityCheck(case, firsts, setup.window_length, _LOAD_DRIFT),
        )
        self._rows = np.flatnonzero([channel.element == "gen" for channel in firsts])
        self._units = np.array([firsts[row].index for row in self._rows], int)
        self._announced = self._told = Condition.initial(case)
        self._running, self._stepped = self._told.online.copy(), self._told.fault.copy()
        self._passing, self._closed = self._stepped, self._told.closed
        self._now, self._smeared_until = math.nan, -math.inf
        # Of a change that is not yet named: its first frame, its test, and when each of its branches switched.
        self._began, self._since = math.inf, dict[int, float]()
        self._test: MultipleModel | None = None
        self.found: list[dict[str, Any]] = []

    def _name(self, time: float, label: str, remark: str = "", **keys: Any) -> None:
        self.found.append({"at": time, "named_at": self._now, **keys, "label": label})
        if len(self.found) <= _MOST_NOTES:
            self._setup.notes.append(f"inferred that {label} by {time:.3f} s.{remark}")

    def _name_switching(self, branch: int, time: float, rival: int | None) -> None:
        network = self._setup.case.network
        keys, title = line_named(network, branch)
        remark = (
            "" if rival is None else f" The PMUs can hardly tell it from {line_named(network, rival)[1]}."
        )
        closed = self._check.balance.circuit.closed[branch]
        kind, verb = (LINE_CLOSE, "closed") if closed else (LINE_TRIP, "opened")
        self._name(time, f"{title} {verb}", remark, type=kind, **keys)

    def _name_load(self, bus: int, admittance: complex) -> None:
        number = int(self._setup.case.buses[bus])
        self._stepped[bus] += admittance
        label = f"the load at or near bus {number} changed by {admittance.real:+.2f} pu"
        self._name(self._began, label, type=LOAD_STEP, bus=number)

    def _follow_generators(self) -> None:
        """A generator is off if its current is zero, and the network bears that out."""
        case, check = self._setup.case, self._check
        suspect = check.candidates.alongside(check.isolation.leader)
        suspect[check.residual.missing] = True
        flows = np.abs(check.residual.measured[self._rows]) >= NO_CURRENT * case.rating[self._units]
        idled = np.abs(case.initial.power[self._units]) < 10 * NO_CURRENT * case.rating[self._units]
        for unit in self._units[~flows & ~idled & ~suspect[self._rows] & self._running[self._units]].tolist():
            self._running[unit] = False
            if self._announced.online[unit]:
                self._name(
                    self._now,
                    f"{case.generators[unit]} tripped",
                    type=UNIT_TRIP,
                    generator=case.generators[unit],
                )

    def _stand_in(self, branches: list[int], shunts: dict[int, Shunt]) -> None:
        """Until a change is named, the likeliest stands in for it."""
        self._closed, self._passing = self._check.balance.circuit.closed.copy(), self._stepped.copy()
        self._closed[branches] ^= True
        for bus, (admittance, is_fault) in shunts.items():
            self._passing[bus] += admittance * (is_fault or abs(admittance) > _LEAST_STEP)

    def _follow_a_fault(self) -> None:
        """Whatever is wrong along a branch, open or faulted, is exactly a current at each of its ends."""
        check, candidates = self._check, self._check.candidates
        ends = check.balance.circuit.branches.ends[candidates.branches(check.isolation.leader)]
        buses = np.union1d(ends, list(check.shunts)) + candidates.first_bus
        self._stand_in([], check.shunts_if(tuple(buses.tolist())))

    def _update_the_test(self) -> MultipleModel | None:
        """It takes the frames since the grid last changed, but for those that a PMU's window smears."""
        if self._now - self._began < self._setup.window_length - 1e-9:
            return None
        if self._test:
            self._test.update()
            if self._test.fits:
                return self._test
        (test := MultipleModel(self._check)).update()
        if self._test and test.fits:
            self._began = self._now
        self._test = test
        return test

    def _follow_a_change(self) -> None:
        check, candidates = self._check, self._check.candidates
        if not (test := self._update_the_test()):
            self._stand_in(candidates.branches(check.isolation.leader), check.shunts)
            return
        branches, shunts = candidates.branches(test.best), check.shunts_if(test.best)
        self._stand_in(branches, shunts)
        self._since = {branch: self._since.get(branch, self._began) for branch in branches}
        lasted = self._now - self._began - self._setup.window_length
        if branches and lasted > 1e-9:
            self._name_switchings(test, lasted)
        elif lasted > LOAD_TIME and check.balance.loads.size:
            check.take_for_loads(shunts)
            for bus, shunt in shunts.items():
                if abs(shunt.admittance) > _LEAST_STEP:
                    self._name_load(bus, shunt.admittance)
            self._settle()

    def _name_switchings(self, test: MultipleModel, lasted: float) -> None:
        check, candidates = self._check, self._check.candidates
        (least, best), *others = test.ranked()
        branches = candidates.branches(best)
        rivals = [
            (penalty - least, own)
            for penalty, each in others
            if (own := candidates.branches(each)) != branches
        ]
        lead = rivals[0][0] if rivals else math.inf
        if is_decided(lead, check.odds_on(np.arange(candidates.count) >= candidates.first_bus), lasted):
            check.balance.switch(branches)
            ends = list(map(set, check.balance.circuit.branches.ends))
            for branch in branches:
                # One on another route matters more than a parallel circuit.
                close = [
                    b
                    for gap, own in rivals
                    if gap < LEAD and branch not in own
                    for b in own
                    if b not in branches
                ]
                rival = min(close, key=lambda b: ends[b] == ends[branch], default=None)
                self._name_switching(branch, self._since[branch], rival)
            self._settle()

    def _settle(self) -> None:
        self._check.dismiss_changes()
        self._began, self._test, self._since = math.inf, None, {}

    def _infer(self) -> None:
        check = self._check
        if check.is_lost:
            check.start_noisier()
            self._settle()
        if not check.fits:
            return
        self._follow_generators()
        if not check.is_unsettled:
            self._settle()
            self._stand_in([], {})
        elif any(shunt.is_fault for shunt in check.shunts.values()):
            self._began, self._test = math.inf, None
            self._follow_a_fault()
        else:
            self._began = min(self._began, self._now)
            self._follow_a_change()

    def _amended(self, announced: Condition) -> Condition:
        """With what has been inferred. A model takes a new array for a new network, so equal ones are kept."""
        closed = np.where(self._closed == self._announced.closed, announced.closed, self._closed)
        fields = {"closed": closed, "online": announced.online & self._running}
        fields["fault"] = announced.fault + self._passing
        kept: dict[str, Any] = {
            name: old if np.array_equal(old := getattr(self._told, name), new) else new
            for name, new in fields.items()
        }
        return replace(announced, **kept)

    def amend(self, frame: Frame) -> Frame:
        """The frame, with what has been inferred as one more change. It is put halfway since the last frame."""
        last, self._now = self._now, frame.time
        was, phasors = self._announced, self._sensors.look(frame)
        for change in frame.changes:
            if not change.condition.same_network(self._announced):
                self._smeared_until = change.time + self._setup.window_length / 2
            self._announced = change.condition
        if (
            self._announced.shorts
            or frame.time < self._smeared_until
            or not was.same_network(self._announced)
        ):
            self._check.skip(frame)  # what was announced must not be found again, and told twice
            self._settle()
            self._stand_in([], {})
        else:
            self._check.update(frame, phasors)
            self._infer()
        changes = [Change(change.time, self._amended(change.condition)) for change in frame.changes]
        if not (changes or (told := self._amended(self._announced)).same_network(self._told)):
            changes = [Change(frame.time if math.isnan(last) else (last + frame.time) / 2, told, True)]
        if not changes:
            return frame
        self._told = changes[-1].condition
        return replace(frame, changes=tuple(changes))
