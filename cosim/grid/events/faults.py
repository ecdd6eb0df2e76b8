"""Faults, at a bus or along a line."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from cosim.common.settings import Count, NonNegative, Number, Positive, Whole
from cosim.errors import InputError, at
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition, Short
from cosim.grid.events.sequences import LINE_LINE, THREE_PHASE, assumptions, with_equivalents
from cosim.grid.events.switching import Event, LineClose, LineTrip, Sequels

Kind = Literal["three_phase", "line_ground", "line_line", "double_line_ground"]
_TITLES = {
    "three_phase": "fault",
    "line_ground": "line-to-ground fault",
    "line_line": "line-to-line fault",
    "double_line_ground": "double-line-to-ground fault",
}
_OF_A_LINE = ("circuit", "position", "trip", "reclose")
_LEAST_IMPEDANCE = 1e-6  # pu


class Fault(Event):
    """A short circuit at a bus or along a line. It starts at the time `at`, and is cleared after `duration`.

    >>> fault = cosim.Fault(line="5-7", position=0.2, at=1.0, duration=0.08, trip=True)
    """

    type: Literal["fault"] = "fault"
    bus: Whole | None = None
    """The number of the faulted bus. Give either this or `line`."""
    duration: Positive
    """The time until it is cleared, in seconds."""
    reactance: NonNegative = 0.001
    """The fault's reactance, in pu on 100 MVA."""
    resistance: NonNegative = 0.0
    """The fault's resistance, in pu on 100 MVA."""
    kind: Kind = "three_phase"
    """Which phases it joins. An unbalanced fault acts through its positive-sequence equivalent."""
    line: str | None = None
    """The faulted line, named by its two buses, such as `"15-16"`."""
    circuit: Count = 1
    """Which of several parallel circuits it is, counting from 1."""
    position: Annotated[Number, Field(ge=0, le=1)] = 0.5
    """Where it is along the line, from 0 at the first bus named to 1 at the second."""
    trip: bool = False
    """Whether the line opens at both ends as the fault is cleared."""
    reclose: Positive | None = None
    """The time from that opening until the line closes again, in seconds. By default it stays open."""
    r0: NonNegative = 0.0
    """The grid's zero-sequence resistance at the fault, in pu on 100 MVA. It goes with `x0`."""
    x0: Positive | None = None
    """The grid's zero-sequence reactance at the fault, in pu on 100 MVA. By default it is worked out."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        def is_set(key: str) -> bool:
            return bool(getattr(self, key) != Fault.model_fields[key].default)

        if self.bus is None and self.line is None:
            raise ValueError('bus: this key is required, unless line is given, like "15-16".')
        if self.bus is not None and self.line is not None:
            raise ValueError('give either its bus, or its line, like "15-16".')
        if key := self.line is None and next(filter(is_set, _OF_A_LINE), None):
            raise ValueError(
                f"{key} goes with a fault on a line. Give line in place of bus, or add a line_trip."
            )
        if self.reclose and not self.trip:
            raise ValueError("a line can only reclose if it has opened. Add trip = true.")
        if self.kind == THREE_PHASE and abs(complex(self.resistance, self.reactance)) < _LEAST_IMPEDANCE:
            raise ValueError(f"reactance or resistance should be at least {_LEAST_IMPEDANCE:g}.")
        if self.r0 and self.x0 is None:
            raise ValueError("r0 goes with x0. Give both.")
        if self.x0 and self.kind in (THREE_PHASE, LINE_LINE):
            raise ValueError(f"x0 has no part in a {self.kind} fault. Leave it out.")
        return self

    def _short(self, case: Case) -> Short:
        network, zero = case.network, complex(self.r0, self.x0) if self.x0 else None
        short = Short(self.kind, complex(self.resistance, self.reactance), zero=zero)
        if self.line is None:
            with at("bus"):
                return short._replace(bus=network.bus_index(self.bus or 0))
        with at("line"):
            branch = network.branch_index(self.line, self.circuit)
            if network.is_transformer[branch]:
                raise InputError(
                    f"{self.line} is a transformer, and a fault cannot be along one. Put it at a bus."
                )
        is_turned = network.buses[network.start[branch]] != network.ends_of(self.line)[0]
        return short._replace(branch=branch, position=1 - self.position if is_turned else self.position)

    def _apply(self, case: Case, condition: Condition) -> Condition:
        return with_equivalents(case, replace(condition, shorts=(*condition.shorts, self._short(case))))

    def _check(self, case: Case, condition: Condition, time: float, end: float) -> list[str]:
        short = self._short(case)
        if self.line and not condition.closed[short.branch]:
            raise InputError(f"line: {self.line} is open at {time:g} s, so a fault on it would do nothing.")
        notes = (
            [f"The {self._label()} {assumptions(case, condition, short)}"] if self.kind != THREE_PHASE else []
        )
        if condition.shorts and {self.kind, *(other.kind for other in condition.shorts)} != {THREE_PHASE}:
            notes.append(
                f"Faults overlap at {time:g} s. Each unbalanced one is worked out as if it were alone."
            )
        return notes

    def _label(self) -> str:
        circuit = f" circuit {self.circuit}" * (self.circuit > 1)
        place = (
            f"{100 * self.position:.3g}% along line {self.line}{circuit}"
            if self.line
            else f"at bus {self.bus}"
        )
        return f"{_TITLES[self.kind]} {place}"

    def _sequels(self, case: Case, time: float, number: int) -> Sequels:
        end, line = time + self.duration, dict[str, Any](line=self.line, circuit=self.circuit)
        sequels: Sequels = [(end, Clearing.model_construct(fault=self))]
        sequels += [(end, LineTrip(**line))] if self.trip else []
        return sequels + ([(end + self.reclose, LineClose(**line))] if self.reclose else [])


class Clearing(Event):
    """The end of a Fault."""

    type: Literal["clearing"] = "clearing"
    fault: Fault

    _is_logged: ClassVar[bool] = False

    def _apply(self, case: Case, condition: Condition) -> Condition:
        shorts = list(condition.shorts)
        shorts.remove(self.fault._short(case))
        return with_equivalents(case, replace(condition, shorts=tuple(shorts)))
