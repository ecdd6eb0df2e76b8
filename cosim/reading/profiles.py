"""Loads that follow a table."""

from __future__ import annotations

import re
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from cosim.common.settings import NonNegative, PathText, Whole
from cosim.common.types import Array
from cosim.errors import InputError, at
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.grid.events.courses import LOAD, PARTS, Course
from cosim.grid.events.switching import Part, loaded_buses
from cosim.grid.events.variations import Polyline, Stretches, Variation
from cosim.grid.network.branches import BASE_MVA
from cosim.reading.recordings.names import is_bookkeeping
from cosim.reading.table import Row, name_key, read_rows

MOST_VALUES = 1_000_000
_LARGEST_FACTOR = 10.0
_TIMES = {"time": 1.0, "t": 1.0, "seconds": 1.0, "time(s)": 1.0, "time(ms)": 1e-3, "time(min)": 60.0}
_KNOWN = (
    "time",
    "factor",
    "t",
    "seconds",
    *(f"time{gap}{unit}" for gap in ("", " ") for unit in ("(s)", "[s]", "(ms)", "(min)")),
)
_COLUMN = re.compile(r"bus(\d{1,9})(?:\.(load|p|q|p_load_mw|q_load_mvar))?")


class Table(NamedTuple):
    names: list[str]
    times: Array
    values: Array  # (row, column)


def _key(name: str) -> str:
    return re.sub(r"\s", "", name.lower()).replace("[", "(").replace("]", ")")


def _time_column(path: Path, rows: list[Row]) -> str:
    if not rows:
        raise InputError(f"{path} has no rows below its column names. Add the times and the loads.")
    header = rows[0].sheet.header
    if len(clocks := [name for name in header if _key(name) in _TIMES]) != 1 or len(header) < 2:
        raise InputError(
            f"{path} needs one column called time, in seconds, and then factor or a column a bus."
        )
    if len(rows) * len(header) > MOST_VALUES:
        raise InputError(f"{path} is over the limit of {MOST_VALUES:,} values. Thin it out.")
    return clocks[0]


@lru_cache(maxsize=8)
def _read(path: Path, version: tuple[int, int] | None) -> Table:
    with read_rows(path, _KNOWN) as rows:
        clock = _time_column(path, rows)
        names = [name for name in rows[0].sheet.header if name != clock and not is_bookkeeping(name)]
        if not names:
            raise InputError(f"{path} has no column of loads. Add factor, or a column a bus.")
        times = np.array([row.number(clock) for row in rows]) * _TIMES[_key(clock)]
        for k in np.flatnonzero(np.diff(times) <= 0)[:1]:
            raise rows[k + 1].error(clock, f"it is not after that of line {rows[k].line}. Times must rise.")
        return Table(names, times, np.array([[row.number(name) for name in names] for row in rows]))


def _as_factors(values: Array, load: complex, part: str) -> Array:
    """From MW or Mvar. Either may change its sign, and a small part of a load may grow to the size of the whole."""
    own, unit = (load.real, "MW") if part == "p" else (load.imag, "Mvar")
    factors, most = values / own, max(_LARGEST_FACTOR, abs(load / own))
    if not np.abs(factors).max() <= most * (1 + 1e-9):
        low, high = -most * abs(own), most * abs(own)
        raise InputError(
            f"it runs from {values.min():g} to {values.max():g} {unit}. The case's load there is {own:g} {unit}, "
            f"so it may be from {low:g} to {high:g}. Check its unit, or change the load with `overrides`."
        )
    return factors


class LoadProfile(Variation):
    """Make loads follow a table of values against time.

    >>> profile = cosim.LoadProfile(file="load.csv", bus=5, at=0.0)
    """

    type: Literal["load_profile"] = "load_profile"
    at: NonNegative | None = 0.0
    """The time in the run, in seconds, from which the table's times count."""
    file: PathText
    """The table. It has `time`, in seconds, and either `factor` or columns like `bus8` and `bus8.p_load_mw`."""
    bus: Whole | None = None
    """The bus whose load the column `factor` multiplies. By default it multiplies every load."""
    part: Part = "both"
    """Whether `factor` acts on the active power, the reactive power or both."""

    if TYPE_CHECKING:  # it takes more forms than it stores

        def __init__(
            self,
            *,
            file: str | Path,
            type: Literal["load_profile"] = ...,
            at: float | None = ...,
            bus: int | None = ...,
            part: Part = ...,
        ) -> None: ...

    def _table(self) -> Table:
        status = (path := Path(self.file)).is_file() and path.stat()
        with at("file"):
            return _read(
                path.absolute() if status else path, (status.st_mtime_ns, status.st_size) if status else None
            )

    def _column(self, case: Case, name: str, values: Array) -> tuple[Array, str, Array]:
        """Its buses, the part of their loads, and the factors."""
        bus, part, kind = self.bus, self.part, ""
        if match := _COLUMN.fullmatch(_key(name)):
            bus, kind = int(match[1]), match[2] or "load"
            part = "both" if kind == "load" else kind[0]  # type: ignore[assignment]
        elif name_key(name) != "factor":
            raise InputError(
                "call it factor, or like bus8, bus8.p, bus8.q, bus8.p_load_mw or bus8.q_load_mvar."
            )
        buses = loaded_buses(case, bus, part)
        if "_" in kind:
            return buses, part, _as_factors(values, case.schedule.load[buses[0]] * BASE_MVA, part)
        if not 0 <= values.min() <= values.max() <= _LARGEST_FACTOR:
            raise InputError(
                f"it runs from {values.min():g} to {values.max():g}, and a multiple of the case's load is from 0 to "
                f"{_LARGEST_FACTOR:g}. For MW, call the column like bus8.p_load_mw."
            )
        return buses, part, values

    def _stretches(self, case: Case, time: float, number: int) -> Stretches:
        table, courses, factors, taken = self._table(), list[Course](), [], set[tuple[int, str]]()
        if (self.bus is not None or self.part != "both") and "factor" not in map(name_key, table.names):
            raise InputError(
                f"bus and part go with a column called factor, and {Path(self.file).name} has none."
            )
        for name, values in zip(table.names, table.values.T, strict=True):
            with at(f"file: {self.file}, column {name:.40}"):
                buses, part, own = self._column(case, name, values)
                if taken & (
                    loads := {(bus, p) for bus in buses.tolist() for p in "pq" if part in (p, "both")}
                ):
                    raise InputError("an earlier column sets this load too. Keep one.")
            taken |= loads
            courses.append(Course((number, len(courses)), LOAD, buses, PARTS[part], time, 1.0))
            factors.append(own)
        times = np.append(0.0, table.times[table.times > 0])
        values = np.column_stack([np.interp(times, table.times, own) for own in factors])
        return Polyline(tuple(courses), time + times, values)

    def _check(self, case: Case, condition: Condition, time: float, end: float) -> list[str]:
        times = self._table().times
        if times[0] > 1e-9 or times[-1] < end - time - 1e-9:
            raise InputError(
                f"file: {self.file} runs from {times[0]:g} to {times[-1]:g} s, and must cover 0 to {end - time:g} s, "
                "from the event to the end of the run. Add rows, or shorten the run."
            )
        return []

    def _label(self) -> str:
        return f"loads follow {Path(self.file).name}"
