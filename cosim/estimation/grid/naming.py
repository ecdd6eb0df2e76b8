"""What the estimator tells its user: the events that it has found, and the channels that it distrusts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.errors import listing
from cosim.estimation.events import CLEARING, FAULT, LINE_TRIP, LOAD_STEP, UNEXPLAINED, UNIT_TRIP, line_named
from cosim.estimation.grid.hypothesis import Finding, Hypothesis
from cosim.estimation.grid.unknowns import Unknowns
from cosim.pmu.channels import Channels

_RIVAL = -2.0  # the log weight above which another hypothesis is worth a remark
_MOST_NOTES = 20
_LASTING = 0.2  # s; a channel that is bad for less gets no note


def _identity(finding: Finding) -> tuple:
    return finding.kind, finding.place, finding.time


class Naming:
    """An event is named at the frame since which it has been part of the best hypothesis."""

    def __init__(self, unknowns: Unknowns, channels: Channels, window: float) -> None:
        self._unknowns, self._channels, self._reach = unknowns, channels, window / 2
        self._findings: tuple[Finding, ...] = ()
        self._named_at, self._rivals = dict[tuple, float](), dict[tuple, Finding]()
        self._first, self._seconds, self._reversed = np.zeros((3, len(channels)))

    def follow(self, hypotheses: list[Hypothesis], time: float) -> None:
        best, rivals = hypotheses[0], [f for h in hypotheses[1:2] if h.weight > _RIVAL for f in h.findings]
        if best.findings is not self._findings:
            self._findings = best.findings
            self._named_at = {key: self._named_at.get(key, time) for key in map(_identity, best.findings)}
        for finding in best.findings[-3:] if len(hypotheses) > 1 else ():
            self._rivals.pop(_identity(finding), None)
            for other in (f for f in rivals if f.kind == finding.kind and abs(f.time - finding.time) < 0.1):
                if other.place != finding.place:
                    self._rivals[_identity(finding)] = other

    def count_flags(self, flagged: Array, is_reversed: Array, time: float, seconds: float) -> None:
        self._first[flagged & (self._seconds == 0)] = time
        self._seconds += seconds * flagged
        self._reversed += seconds * (flagged & is_reversed)

    def _described(self, finding: Finding) -> tuple[dict[str, Any], str]:
        case, kind, place = self._unknowns.case, finding.kind, finding.place
        if kind in (FAULT, CLEARING):
            keys, where = {"bus": int(case.buses[place])}, f"at bus {case.buses[place]}"
            if finding.site and finding.site.branch >= 0:
                line, title = line_named(case.network, finding.site.branch)
                keys, where = keys | line, f"on {title}, nearer to bus {case.buses[place]},"
            return keys, f"a fault {where} {'began' if kind == FAULT else 'was cleared'}"
        if kind == UNIT_TRIP:
            return {"generator": case.generators[place]}, f"{case.generators[place]} tripped"
        if kind == LOAD_STEP:
            bus = int(case.buses[self._unknowns.equations.unit_bus[self._unknowns.load_units[place]]])
            return {"bus": bus}, f"the load at or near bus {bus} changed"
        if kind == UNEXPLAINED:
            return {}, "something changed that no single event explains"
        keys, title = line_named(case.network, place)
        return keys, f"{title} {'opened' if kind == LINE_TRIP else 'closed'}"

    @property
    def found(self) -> list[dict[str, Any]]:
        records = []
        for finding in (f for f in self._findings if f.kind != UNEXPLAINED):
            (keys, label), named_at = self._described(finding), self._named_at[_identity(finding)]
            records.append(
                {"at": finding.time, "named_at": named_at, "type": finding.kind, **keys, "label": label}
            )
        return records

    def notes(self) -> Iterator[str]:
        for finding in self._findings[:_MOST_NOTES]:
            rival = self._rivals.get(_identity(finding)) if finding.kind != CLEARING else None
            remark = f" It is nearly as likely that {self._described(rival)[1]}." if rival else ""
            yield f"inferred that {self._described(finding)[1]} by {finding.time + self._reach:.3f} s.{remark}"
        is_reversed = self._reversed > np.maximum(self._seconds / 2, 0)
        causes = {"a bad sensor or clock, or a line that the case has wrong": ~is_reversed}
        for cause, own in (
            causes | {"a reversed current, whose angle needs turning by π": is_reversed}
        ).items():
            if (columns := np.flatnonzero(own & (self._seconds > _LASTING))).size:
                places = listing(dict.fromkeys(self._channels[column].place for column in columns), most=6)
                span = f"from {self._first[columns].min():.1f} s, for {self._seconds[columns].max():.1f} s"
                yield f"it distrusted {places} {span}, and went on without. Likely cause: {cause}."
