"""The hypotheses that a surprising frame opens."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosim.common.types import Array
from cosim.estimation.base import Diverged
from cosim.estimation.events import (
    CLEARING,
    EVENT_PENALTY,
    FAULT,
    LINE_CLOSE,
    LINE_TRIP,
    LOAD_STEP,
    UNEXPLAINED,
    UNIT_TRIP,
)
from cosim.estimation.grid.adaptation import more_restless, noisier
from cosim.estimation.grid.bad_data import BadData
from cosim.estimation.grid.circuit import Circuit
from cosim.estimation.grid.filter import Filter, Innovation, Samples, surprise
from cosim.estimation.grid.hypothesis import Finding, Hypothesis, Switching
from cosim.estimation.grid.screening import LOAD_STEP_STD, Candidate, Screen

# Negative log priors.
_CLEARING_COST = 1.0
_AFTER_FAULT_COST = 1.0  # protection opens lines and trips units, most of all at the fault
_UPSET_COST = 10.0
_INFLATION_COST = 8.0
_JUMP = 10.0  # of `surprise`
_REMOTE_COST = 1.0
_RETRACTION_COST = 3.0  # a finding that is taken back has already bent the estimate
PROTECTION_TIME = 0.1  # s after a fault is cleared
_RETRACTABLE = 2.0  # s
DEPTH_STD = 0.4
_POSITION_STD = 0.15
_SCREEN_MARGIN = 12.0


class Search:
    def __init__(self, filter: Filter, bad_data: BadData) -> None:
        self._filter, self._bad_data, self._unknowns = filter, bad_data, filter.unknowns

    def _switched(
        self, prior: Hypothesis, circuit: Circuit, z: Array, switching: Switching, cost: float
    ) -> Hypothesis:
        """Changes at one frame are one switching."""
        earlier = [s for s in prior.switchings if s.time < switching.time]
        switching = replace(
            switching, before=next((s.before for s in prior.switchings[len(earlier) :]), prior.solution)
        )
        solution = self._filter.dynamics.solve(z, circuit, prior.solution.voltage)
        return replace(
            prior, mean=z, solution=solution, switchings=(*earlier, switching), weight=prior.weight - cost
        )

    def without_fault(self, prior: Hypothesis, time: float, cost: float) -> Hypothesis:
        changed = self._switched(prior, Circuit(prior.circuit.condition), prior.mean, Switching(time), cost)
        return replace(changed, depth_prior=0.0)

    def _toggled(self, prior: Hypothesis, kind: str, place: int, time: float, cost: float) -> Hypothesis:
        field = "online" if kind == UNIT_TRIP else "closed"
        condition = prior.circuit.condition.with_value(
            field, place, not getattr(prior.circuit.condition, field)[place]
        )
        return self._switched(
            prior, replace(prior.circuit, condition=condition), prior.mean, Switching(time), cost
        )

    def _with(self, prior: Hypothesis, found: Candidate, time: float, since: float) -> Hypothesis:
        """`since` is when it first showed, which is earlier if it takes the place of another finding."""
        unknowns, cost = self._unknowns, self._cost(prior, found, since)
        finding = Finding(found.kind, found.place, since, cost, found.site)
        prior = replace(prior, findings=(*prior.findings, finding))
        if found.kind not in (FAULT, LOAD_STEP):
            return self._toggled(prior, found.kind, found.place, time, cost)
        covariance = prior.covariance.copy()
        if found.kind == LOAD_STEP:
            slots = unknowns.loads[found.place]
            covariance[slots, slots] += LOAD_STEP_STD**2
            switchings = (*prior.switchings, Switching(time, prior.solution, slots, LOAD_STEP_STD**2))
            return replace(prior, covariance=covariance, switchings=switchings, weight=prior.weight - cost)
        assert found.site
        z, slots = prior.mean.copy(), np.arange(unknowns.fault.start, unknowns.fault.stop)
        z[slots], covariance[slots], covariance[:, slots] = (
            (found.depth.real, found.depth.imag, found.position),
            0.0,
            0.0,
        )
        covariance[slots, slots] = DEPTH_STD**2, DEPTH_STD**2, _POSITION_STD**2 * (found.site.branch >= 0)
        switching = Switching(time, None, slots[:2], DEPTH_STD**2)
        return self._switched(
            replace(prior, covariance=covariance),
            replace(prior.circuit, fault=found.site),
            z,
            switching,
            cost,
        )

    def _bases(
        self, prior: Hypothesis, samples: Samples, has_jumped: bool
    ) -> Iterator[tuple[Hypothesis, Finding | None]]:
        """What a new event may come with: a fault's clearing, or the retraction of a recent finding, which is given.

        A finding that has fitted until a jump was right. The line has closed again.
        """
        time, reach = (
            samples.time,
            self._filter.window + 2.5 * samples.seconds if has_jumped else _RETRACTABLE,
        )
        if site := prior.circuit.fault:
            cleared = Finding(CLEARING, site.bus, time, _CLEARING_COST, site)
            yield (
                self.without_fault(replace(prior, findings=(*prior.findings, cleared)), time, cleared.cost),
                None,
            )
        for finding in (f for f in prior.findings[-3:] if time - f.time < reach or f.kind == FAULT):
            others = replace(prior, findings=tuple(f for f in prior.findings if f is not finding))
            if finding.kind in (LINE_TRIP, LINE_CLOSE, UNIT_TRIP):
                yield (
                    self._toggled(others, finding.kind, finding.place, time, _RETRACTION_COST - finding.cost),
                    finding,
                )
            elif finding.kind == FAULT and finding.site is site:
                # No frame has seen the grid without it, so nothing of it is left in a window.
                moved = self.without_fault(others, time, _RETRACTION_COST - finding.cost + prior.depth_prior)
                yield (
                    replace(
                        moved, switchings=tuple(replace(s, slots=np.zeros(0, int)) for s in moved.switchings)
                    ),
                    finding,
                )

    def _cost(self, base: Hypothesis, found: Candidate, time: float) -> float:
        case, last = self._unknowns.case, next((f for f in base.findings[::-1] if f.kind == CLEARING), None)
        network, site = case.network, base.circuit.fault
        if found.kind == LINE_CLOSE:
            return EVENT_PENALTY / 2
        places = {
            FAULT: len(case.buses) + len(network.start),
            LINE_TRIP: len(network.start),
            UNIT_TRIP: len(case.rating),
        }
        anywhere = math.log(places.get(found.kind, len(self._unknowns.loads)))
        site = site or (
            last.site if last and time - last.time < PROTECTION_TIME + self._filter.window else None
        )
        if not site or found.kind in (FAULT, LOAD_STEP):
            return EVENT_PENALTY + anywhere
        ends = (
            (network.start[found.place], network.end[found.place])
            if found.kind == LINE_TRIP
            else (case.plant_bus[found.place],)
        )
        is_there = site.bus in ends or (found.kind, found.place) == (LINE_TRIP, site.branch)
        rare = EVENT_PENALTY / 2 * bool(base.circuit.fault or base.findings[-1].kind != CLEARING)
        return _AFTER_FAULT_COST + rare + (math.log(3) if is_there else _REMOTE_COST + anywhere)

    def children(
        self, innovation: Innovation, prior: Hypothesis, samples: Samples, most: int
    ) -> Iterator[Innovation]:
        """The likeliest few. `innovation` is that of the `prior`."""
        time, filter, has_jumped = (
            samples.time,
            self._filter,
            surprise(innovation.squared, len(innovation.value)) > _JUMP,
        )
        bases: list[tuple[Hypothesis, Finding | None, Innovation]] = [(prior, None, innovation)]
        with suppress(Diverged):
            bases += (
                (*base, filter.innovation(base[0], samples))
                for base in self._bases(prior, samples, has_jumped)
            )
        ranked: list[tuple[float, Hypothesis, float, Innovation | Candidate]] = []
        unchanged = 0.0
        for base, retracted, own in bases:
            screen, since = Screen(filter, own), retracted.time if retracted else time
            unchanged = screen.cost - base.weight if base is prior else unchanged
            candidates = [] if base.circuit.fault else screen.faults()
            # A fault has pushed the rotors already, so it can only be moved.
            if not (retracted and retracted.kind == FAULT):
                candidates += [*screen.branches(), *screen.units(), *screen.loads()]
                ranked += [(screen.cost - base.weight, base, since, own)] * (base is not prior)
            for found in (found for found in candidates if math.isfinite(found.cost)):
                if not (retracted and _place_of(retracted) == _place_of(found)):
                    ranked.append(
                        (found.cost + self._cost(base, found, since) - base.weight, base, since, found)
                    )
        ranked.sort(key=lambda entry: entry[0])
        # What the screen finds far less likely than no event is not worth a filter.
        hopeless = unchanged + _SCREEN_MARGIN
        for _, base, since, child in (entry for entry in ranked[:most] if entry[0] < hopeless):
            with suppress(Diverged):
                yield (
                    filter.innovation(self._with(base, child, time, since), samples)
                    if isinstance(child, Candidate)
                    else child
                )
        if surprise(innovation.squared, len(innovation.value)) > 1:
            with suppress(Diverged):
                if (suspect := self._bad_data.likeliest(innovation, prior)) is not None:
                    yield filter.innovation(suspect, samples)
                yield filter.innovation(self._upset(prior, time), samples)
                doubting = replace(prior, weight=prior.weight - _INFLATION_COST, inflated_at=time)
                yield filter.innovation(more_restless(doubting, self._unknowns, samples.seconds), samples)
                if not prior.switchings:
                    yield filter.innovation(noisier(doubting, innovation), samples)

    def _upset(self, prior: Hypothesis, time: float) -> Hypothesis:
        covariance, is_new = (
            prior.covariance.copy(),
            not (prior.findings and prior.findings[-1].kind == UNEXPLAINED),
        )
        self._unknowns.add_upset(covariance)
        findings = prior.findings + (Finding(UNEXPLAINED, 0, time, _UPSET_COST),) * is_new
        return replace(prior, covariance=covariance, findings=findings, weight=prior.weight - _UPSET_COST)


def _place_of(event: Finding | Candidate) -> tuple:
    return event.kind, event.place, event.site and event.site.branch
