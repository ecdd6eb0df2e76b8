"""The configuration of a COMTRADE record (IEEE C37.111 of 1991, 1999 and 2013), line by line."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from cosim.errors import InputError, listing

BINARY_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,2})?", re.IGNORECASE)
_ANALOG = "number,name,phase,circuit,unit,a,b,skew,min,max,primary,secondary,P or S"


@dataclass(frozen=True)
class Analog:
    name: str
    phase: str
    unit: str
    gain: float
    offset: float
    skew: float  # s
    low: float  # the range of its samples, before gain and offset; NaN if not given
    high: float
    ratio: float | None  # None if its values are primary


@dataclass(frozen=True)
class Digital:
    name: str
    phase: str


@dataclass(frozen=True)
class Configuration:
    revision: int
    analogs: tuple[Analog, ...]
    digitals: tuple[Digital, ...]
    frequency: float  # Hz; zero if not given
    rates: tuple[float, ...]  # samples a second; none if only the stamps give the time
    ends: tuple[int, ...]  # the number of the last sample at each rate
    start: str
    kind: str  # ASCII, or one of BINARY_TYPES
    tick: float  # s for each count of a stamp
    clock: int  # C37.118's time quality
    has_leap_second: bool


class _Lines:
    """Gives each line's fields in turn, and names the line in an error."""

    def __init__(self, text: str, before: int) -> None:
        self._lines, self._before = text.rstrip().split("\n"), before
        self._count = next((k for k, line in enumerate(self._lines) if line.strip()), 0)

    def take(self, what: str, optional: bool = False) -> list[str]:
        self._count, self._what = self._count + 1, what
        if self._count <= len(self._lines):
            return [field.strip() for field in self._lines[self._count - 1].split(",")]
        if optional:
            return [""]
        raise InputError(f"line {self._before + self._count}: it ends before {what}. Is it cut short?")

    def error(self, advice: str = "") -> InputError:
        line = self._lines[self._count - 1].strip()
        return InputError(
            f"line {self._before + self._count}: {line!r:.100} is not {self._what}. "
            + (advice or "Correct it, or export the COMTRADE record again.")
        )

    def match(self, what: str, pattern: str, optional: bool = False) -> re.Match[str]:
        if not (
            found := re.fullmatch(pattern, ",".join(self.take(what, optional)).rstrip(","), re.IGNORECASE)
        ):
            raise self.error()
        return found


def _is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field)) and math.isfinite(float(field))


def _name_and_phase(fields: list[str]) -> tuple[str, str]:
    """From a name, a phase and a circuit. The first and the last may hold commas; a phase has two letters at most."""
    places = (k for k in range(len(fields) - 2, 0, -1) if len(fields[k]) <= 2 and fields[k - 1])
    place = next(places, len(fields) - 2)
    return ", ".join(fields[:place]), fields[place]


def _analog(lines: _Lines, revision: int) -> Analog:
    fields = lines.take("an analog channel")
    # The numbers begin at the sixth field, or later by as many commas as the names hold.
    start = next((k for k in range(5, len(fields)) if _is_number(fields[k])), len(fields))
    tail = fields[start:]
    while len(tail) > 8 and not tail[-1]:
        tail.pop()
    given = len(",".join(tail).rstrip(",").split(","))
    numbers, side = (tail + [""] * 7)[:7], "".join(tail[7:]).upper()
    if (
        not fields[0].isdecimal()
        or not 5 <= len(tail) <= 8
        or (start > 5 and len(tail) not in (5, 8))
        or (revision == 1991 and given in (6, 7))
        or not all(_is_number(number) for number in numbers if number)
        or side not in ("", "P", "S", "PRIMARY", "SECONDARY")
    ):
        raise lines.error(f"It needs {_ANALOG}, with decimal points. The last three may be left out.")
    gain, offset, skew = (float(number or 0) for number in numbers[:3])
    low, high, primary, secondary = (float(number or "nan") for number in numbers[3:])
    ratio = primary / secondary if primary > 0 and secondary > 0 else math.nan
    name, phase = _name_and_phase(fields[1 : start - 1])
    name, unit = name or f"channel {fields[0]}", fields[start - 1]
    unit = "" if unit.lower() == "none" or not unit.strip("-0") else unit
    return Analog(name, phase, unit, gain, offset, 1e-6 * skew, low, high, ratio if side[:1] == "S" else None)


def _digital(lines: _Lines) -> Digital:
    fields = lines.take("a digital channel")
    if len(fields) < 3 or not fields[0].isdecimal():
        raise lines.error()
    # Before 1999 it had neither a phase nor a circuit.
    return Digital(*_name_and_phase(fields[1:-1])) if len(fields) >= 5 else Digital(fields[1], "")


def _moment(lines: _Lines, revision: int) -> tuple[str, bool]:
    """As a note shows it, and whether it is given to the nanosecond."""
    found = lines.match("a date and a time", r"([\d/.-]*),?(\d[\d: ]*(?:\.(\d*))?)?")
    day, order = found[1], "%m/%d/" if revision == 1991 else "%d/%m/"
    for year in ("%y", "%Y"):
        with suppress(ValueError):
            day = datetime.strptime(found[1], order + year).date().isoformat()
    return f"{day} {found[2] or ''}".strip(), len(found[3] or "") > 6


def read_configuration(text: str, before: int = 0) -> Configuration:
    """`before` counts the file's lines above it."""
    lines, number = _Lines(text, before), r"\+?(?:\d{1,15}\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?"
    *names, year = ",".join(lines.take("the station")).rstrip(",").split(",")
    revision = int(year) if len(names) > 1 and re.fullmatch(r"199[19]|20\d\d", year) else 1991
    counts = lines.match("the count of channels, such as 6,4A,2D", r"(\d{1,9}),(\d{1,9}) *A,(\d{1,9}) *D")
    if int(counts[1]) != int(counts[2]) + int(counts[3]):
        raise lines.error("The first must be the sum of the others.")
    analogs = tuple(_analog(lines, revision) for _ in range(int(counts[2])))
    digitals = tuple(_digital(lines) for _ in range(int(counts[3])))
    frequency = float(lines.match("the grid's frequency", f"({number})?")[0] or 0)
    rate_count = int(lines.match("the count of sampling rates", r"\d{1,3}")[0])
    rates, ends = list[float](), list[int]()
    for _ in range(max(rate_count, 1)):
        found = lines.match("a sampling rate and its last sample", rf"({number}),(\d{{1,10}})")
        if int(found[2]) <= max(ends, default=0):
            raise lines.error(f"The last sample's number must be above {max(ends, default=0)}.")
        rates.append(float(found[1]))
        ends.append(int(found[2]))
    (start, is_fine), (_, is_trigger_fine) = _moment(lines, revision), _moment(lines, revision)
    kinds = ("ASCII", *BINARY_TYPES)
    kind = lines.match(f"the type of the data, {listing(kinds, 'or')}", "|".join(kinds))[0].upper()
    multiplier = float(lines.match("the stamps' multiplier", f"({number})?", optional=True)[0] or 1)
    zone, clock, leap = "", "0", ""
    if revision >= 2013:
        zone = lines.take("the time zone", optional=True)[0]
        # The standard has one hexadecimal digit, and some programs write its four bits.
        found = lines.match(
            "the time quality and the leap second", r"([01]{4}|0?[\da-f])?(?:,([0-3]))?", True
        )
        clock, leap = found[1] or "0", found[2]
    if offset := re.fullmatch(r"([+-]?)(\d\d?)(?:h(\d\d)?)?", zone, re.IGNORECASE):
        start += f" {offset[1] or '+'}{offset[2]:0>2}:{offset[3] or '00'}" * bool(start)
    return Configuration(
        revision=revision,
        analogs=analogs,
        digitals=digitals,
        frequency=frequency,
        rates=tuple(rates) if rate_count and all(rates) else (),
        ends=tuple(ends),
        start=start,
        kind=kind,
        tick=multiplier * (1e-9 if is_fine or is_trigger_fine else 1e-6),
        clock=int(clock, 2 if len(clock) == 4 else 16),
        has_leap_second=leap in ("1", "2"),
    )
