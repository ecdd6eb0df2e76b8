"""The sections of each version of PSS/E's RAW format, and the lines that make up one device."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from cosim.errors import InputError, at
from cosim.reading.cases.fields import Record, split
from cosim.reading.cases.raw_fields import named

Lines = list[tuple[int, str]]  # each with its number in the file
Group = list[tuple[str, Record]]  # a device's lines, each with its kind

_DC_LINES = ("two-terminal DC line", "VSC DC line")
_TABLES = ("impedance correction", "multi-terminal DC line", "multi-section line", "zone", "transfer")
_OPTIONAL = ("GNE device", "induction machine", "substation")  # a file may end without them
_DEVICES = ("bus", "load", "fixed shunt", "generator", "branch")
_REST = ("transformer", "area", *_DC_LINES, *_TABLES, "owner", "FACTS device", "switched shunt", *_OPTIONAL)

SECTIONS = {
    30: (
        *("bus", "load", "generator", "branch", "transformer", "area", *_DC_LINES, "switched shunt"),
        *(*_TABLES, "owner", "FACTS device"),
    ),
    **dict.fromkeys((31, 32), (*_DEVICES, *_REST[:-2])),
    33: (*_DEVICES, *_REST[:-1]),
    **dict.fromkeys((34, 35), ("system-wide", *_DEVICES, "switching device", *_REST)),
    36: (
        *("system-wide", "bus", "load", "fixed shunt", "voltage droop", "generator", "rating set", "branch"),
        *("switching device", *_REST),
    ),
}
_TITLES = 2
_OPTIONS = re.compile(r"\s*(GENERAL|GAUSS|NEWTON|ADJUST|TYSL|SOLVER)\s*,.*=", re.IGNORECASE)
_A_LINE = 10  # of a GNE device's values


def records_of(lines: Iterable[tuple[int, str]]) -> Iterator[Record]:
    return (Record(number, fields) for number, line in lines if (fields := split(line)[0]))


def ends_section(record: Record) -> bool:
    return record.fields[0] == "0" and (not any(record.fields[1:]) or record.text(1) == "END")


def _ends_file(record: Record) -> bool:
    return record.fields[0] in ("Q", "q") and not any(record.fields[1:])


def _is_data(line: str) -> bool:
    """Whether it is a bus or the solver's options, which is how the data begin."""
    record = Record(0, split(line)[0])
    is_bus = record.text(0).isdecimal() and record.text(3) in ("1", "2", "3", "4")
    numbers = (record.is_number(k) or not record.text(k) for k in range(2, len(record.fields)))
    return (is_bus and all(numbers)) or bool(_OPTIONS.match(line))


def without_titles(lines: Lines) -> Lines:
    """`lines` follow the first. An editor or a script may have dropped a title, above all an empty one."""
    titles = _TITLES
    while titles and titles <= len(lines) and _is_data(lines[titles - 1][1]):
        titles -= 1
    if (
        titles == _TITLES
        and lines
        and _is_data(lines[0][1])
        and not "".join(split(lines[1][1])[0]).strip("0")
    ):
        titles = 0  # one line of data, and then an empty one or the end of its section
    return lines[titles:]


def _further_lines(section: str, first: Record) -> Iterable[tuple[str, int]]:
    """The kinds of line that follow a device's first, each with its count."""
    if section == "transformer":
        return ("transformer impedance", 1), ("winding", 3 if first.whole("K", 0) else 2)
    if section in _DC_LINES:
        return [("VSC converter" if section.startswith("VSC") else "converter", 2)]
    if section == "multi-terminal DC line":
        kinds = {"multi-terminal converter": "NCONV", "DC bus": "NDCBS", "DC link": "NDCLN"}
        return [(kind, first.whole(name)) for kind, name in kinds.items()]
    if section == "GNE device":
        counts = (first.whole(3 + first.whole("NTERM", 1) + k, 0) for k in range(3))
        return [(section, 1 + sum(math.ceil(count / _A_LINE) for count in counts))]
    return ()


def _group(section: str, first: Record, records: Iterator[Record], version: int) -> Group:
    if section in ("system-wide", "substation"):
        return [(section, first)]
    group = [(section, named(first, section, version))]
    with at(f"line {first.line} ({section} data)"):
        for kind, count in _further_lines(section, group[0][1]):
            for _ in range(count):
                if (record := next(records, None)) is None:
                    raise _cut_short(section)
                group.append((kind, named(record, kind, version)))
    return group


def _cut_short(section: str) -> InputError:
    return InputError(f"{section} data: the file ends here, so it was cut short. Export it again.")


def devices(lines: Lines, version: int) -> Iterator[Group]:
    """Of the substation data, which come last, only the first line is given."""
    records, sections = records_of(lines), SECTIONS[version]
    if first := next(records, None):
        records = chain([first], records)
        if sections[0] == "system-wide" and first.text(0).isdecimal() and first.text(0) != "0":
            sections = sections[1:]  # some programs leave it out, along with its closing 0
    for section in sections:
        for record in records:
            if _ends_file(record):
                return
            if ends_section(record):
                break
            yield _group(section, record, records, version)
            if section == "substation":
                return
        else:
            if section not in _OPTIONAL:
                raise _cut_short(section)
