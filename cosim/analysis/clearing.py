"""Critical clearing times."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.errors import ComputationError, InputError, at
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.grid.events.faults import Fault
from cosim.grid.events.switching import Event, LineClose, LineTrip, after, check, label
from cosim.grid.network.loads import Loads, loads_of
from cosim.loop import Loop
from cosim.plant.base import Plant
from cosim.reading.cases.load import load_case, prepared
from cosim.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd

LONGEST = 1000  # ms


@dataclass(frozen=True)
class ClearingTime:
    """The result of `cct`."""

    bus: int | None
    """The faulted bus, or `None` for a fault on a line."""
    seconds: float | None
    """The longest fault that the grid survives, to 1 ms, or `None` if the search found no such limit."""
    verdict: str
    """`"limited"`, `"always survived"` (up to 1 s) or `"never survived"` (not even 1 ms)."""


def _line_keys(name: Any) -> dict[str, Any]:
    """Of a name like 5-7 or 9-30_2."""
    if not isinstance(name, str):
        raise InputError(f'a line is named like "5-7", not {name!r:.60}.')
    line, _, circuit = name.partition("_")
    return {"line": line, "circuit": circuit or 1}


class Search:
    """Bisection, on one plant. It takes a longer fault to be no easier to survive than a shorter one.

    `fault` has the keys of the fault but for its place and times. The lines in `trip` open as it is cleared.
    """

    def __init__(
        self,
        case: Case,
        trip: str | Sequence[str] | None,
        fault: dict[str, Any],
        window: float,
        engine: str | None,
        models: Sequence[str | Path] = (),
        reclose: float | None = None,
    ) -> None:
        if window <= LONGEST / 1000:
            raise InputError(f"window: it must be longer than the longest fault tried, {LONGEST / 1000:g} s.")
        self.case, self._fault, self._models, self._reclose = case, fault, models, reclose
        keys: dict[str, Any] = {"estimators": (), "pmu": {"buses": [int(case.buses[0])], "noise": 0}}
        keys |= {"engine": engine or ("fast" if case.is_declared else "andes")}
        self._scenario = Scenario(
            case=case.name, duration=window, loads=case.loads, reactive_limits=case.reactive_limits, **keys
        )
        names = list(trip) if isinstance(trip, list | tuple) else [trip] if trip else []
        with at("trip"):
            self._trips = [LineTrip(**_line_keys(name)) for name in names]
            branches = [case.network.branch_index(own.line, own.circuit) for own in self._trips]
            if len(set(branches)) < len(branches):
                raise InputError("a line is named twice.")
        if reclose is not None and not (self._trips and 0 < reclose <= window - LONGEST / 1000):
            raise InputError(
                f"reclose: it needs a line to trip, and is from 0 to {window - LONGEST / 1000:g} s in this window."
            )
        self._plant: Plant | None = None
        self.notes: dict[str, None] = {}

    def _survives(self, fault: Fault, milliseconds: int) -> bool:
        cleared = milliseconds / 1000
        events: list[Event] = [
            fault.replace(duration=cleared),
            *(own.replace(at=cleared) for own in self._trips),
        ]
        if self._reclose:
            events += [
                LineClose(line=own.line, circuit=own.circuit, at=cleared + self._reclose)
                for own in self._trips
            ]
        loop = Loop(self._scenario.replace(events=events), self.case, self._plant, self._models)
        self.notes |= dict.fromkeys(loop.timeline.notes)
        self._plant = loop.plant
        try:
            loop.finish()
        except ComputationError as error:
            raise ComputationError(
                f"a {milliseconds} ms {label(fault)} could not be simulated: {error}"
            ) from None
        return loop.watch.lost_at is None and not loop.watch.has_stopped

    def limit(self, bus: int | None, line: str | None = None, position: float = 0.5) -> ClearingTime:
        place = _line_keys(line) if line else {}
        fault = Fault(bus=bus, position=position, at=0.0, duration=1.0, **place, **self._fault)
        initial = Condition.initial(self.case)
        after(fault, self.case, initial)
        check(fault, self.case, initial, 0.0, self._scenario.duration)
        if not self._survives(fault, 1):
            return ClearingTime(bus, None, "never survived")
        # Lengthen the fault in small steps first: a much longer one is sometimes survived again.
        good, bad = 1, 50
        while self._survives(fault, bad):
            if bad == LONGEST:
                return ClearingTime(bus, None, "always survived")
            good, bad = bad, min(max(bad + 50, round(1.2 * bad)), LONGEST)
        while bad - good > 1:
            middle = (good + bad) // 2
            good, bad = (middle, bad) if self._survives(fault, middle) else (good, middle)
        return ClearingTime(bus, good / 1000, "limited")

    def ranking(self, progress: Callable[[int, int], None] | None = None) -> list[ClearingTime]:
        found = []
        for bus in self.case.buses.tolist():
            found.append(self.limit(bus))
            if progress:
                progress(len(found), len(self.case.buses))
        return sorted(found, key=lambda each: each.seconds or (each.verdict == "always survived") * LONGEST)


def cct(
    case: str | Path | Case,
    bus: int | None = None,
    *,
    line: str | None = None,
    position: float = 0.5,
    trip: str | Sequence[str] | None = None,
    reclose: float | None = None,
    kind: str = "three_phase",
    reactance: float = 0.001,
    resistance: float = 0.0,
    window: float = 5.0,
    loads: Loads | dict[str, Any] | None = None,
    reactive_limits: bool = False,
    overrides: dict[str, Any] | None = None,
    engine: str | None = None,
    models: Sequence[str | Path] = (),
    devices: Sequence[dict[str, Any]] = (),
    outages: Sequence[str] = (),
) -> ClearingTime:
    """Find the critical clearing time of a fault: the longest that it can last with the grid staying stable.

    The grid is stable if its rotor angles spread by less than 360° and its voltage does not collapse.

    `loads`, `reactive_limits`, `overrides`, `devices` and `outages` change the case as those keys of a `Scenario`
    do. `case` and `models` are as in `load_case`.

    :param bus: The number of the faulted bus. Give either this or `line`.
    :param line: The faulted line, such as `"5-7"`, or `"9-30_2"` for a second circuit.
    :param position: Where the fault is along the line, from 0 at the first bus named to 1 at the second.
    :param trip: The line or lines that open as the fault is cleared. A faulted line opens only if it is named here.
    :param reclose: The time until those lines close again, in seconds. By default they stay open.
    :param kind: The kind of fault, as in `Fault`.
    :param reactance: The fault's reactance, in pu on 100 MVA.
    :param resistance: The fault's resistance, in pu on 100 MVA.
    :param window: How long the grid is watched from the start of the fault, in seconds.
    :param engine: `"fast"` or `"andes"`. By default it is the fast one, if that can run the case.

    >>> print(f"{cosim.cct('ieee9', 7).seconds:.2f} s")
    0.19 s
    """
    grid = prepared(
        load_case(case, models=models), devices, loads_of(loads), reactive_limits, overrides, models, outages
    )
    fault = {"kind": kind, "reactance": reactance, "resistance": resistance}
    own = line if trip is True and line else trip  # type: ignore[comparison-overlap]  # as a fault's own key has it
    return Search(grid, own, fault, window, engine, models, reclose).limit(bus, line, position)


def rank_faults(
    case: str | Path | Case,
    *,
    trip: str | Sequence[str] | None = None,
    reclose: float | None = None,
    kind: str = "three_phase",
    reactance: float = 0.001,
    resistance: float = 0.0,
    window: float = 5.0,
    loads: Loads | dict[str, Any] | None = None,
    reactive_limits: bool = False,
    overrides: dict[str, Any] | None = None,
    engine: str | None = None,
    models: Sequence[str | Path] = (),
    devices: Sequence[dict[str, Any]] = (),
    outages: Sequence[str] = (),
) -> pd.DataFrame:
    """Find the critical clearing time of a fault at every bus. The arguments are those of `cct`.

    The table has the columns `bus`, `seconds` and `verdict`, and begins with the shortest time.

    >>> table = cosim.rank_faults("smib")
    """
    import pandas as pd

    grid = prepared(
        load_case(case, models=models), devices, loads_of(loads), reactive_limits, overrides, models, outages
    )
    fault = {"kind": kind, "reactance": reactance, "resistance": resistance}
    return pd.DataFrame(Search(grid, trip, fault, window, engine, models, reclose).ranking())
