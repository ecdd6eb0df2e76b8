"""Which version of the RAW format a file is in.

The header has a field for it from version 31 on. Before that it is at most in the header's comment.
"""

from __future__ import annotations

import re

from cosim.errors import InputError
from cosim.reading.cases.fields import Record, split
from cosim.reading.cases.raw_layout import SECTIONS, Lines, ends_section, records_of

_READ = f"Versions {min(SECTIONS)} to {max(SECTIONS)} are read"
_WRITER = re.compile(r"PSS(?:/|\(TM\)|\(R\)|®|™)?E[- ]?(\d\d)\b", re.IGNORECASE)  # PSS/E-30.0, PSS(tm)E-30
_LONG_NAME = re.compile(r"""\s*\d+[\s,]+['"][^'"]{9,}['"]""")  # version 29 gives a bus's name 8 characters


def shunt_version(record: Record) -> int | None:
    """29, 30 or 32, for the version that gave a switched shunt this form: a name, and then BINIT."""
    for version, name in ((29, 5), (32, 8), (30, 6)):
        if not record.is_number(name) and record.is_number(name + 1):
            return version
    return None


def has_old_bus_form(record: Record) -> bool:
    """Up to version 30 a bus has AREA and ZONE where later ones have OWNER and VM."""
    return not record.is_number(7) or record.number(7).is_integer()


def find_version(header: str, body: Lines) -> tuple[int, list[str]]:
    """The version, and a note if it had to be inferred."""
    fields = Record(0, split(header)[0])
    if fields.text(0) and not fields.is_number(0):
        advice = "Check that it is the right file."
        if ";" in fields.text(0):
            advice = "This one has semicolons: save it with commas between the fields, and decimal points."
        raise InputError(f"a RAW file starts with a line like '0, 100.0, 33'. {advice}")
    if fields.is_number(2) and fields.number(2):
        if fields.number(2) not in SECTIONS:
            raise _refusal(f"{fields.number(2):g}")
        return fields.whole(2), []
    writer = int(found[1]) if (found := _WRITER.search(header)) else None
    if writer and writer < 30:
        raise _refusal(f"{writer}, by the comment on this line")
    if doubt := _doubt_of_30(body, writer):
        raise InputError(
            f"the file names no RAW version, and {doubt}. {_READ}: save it from PSS/E as one of those. "
            "If you know it to be one, give its number as the third field of this line."
        )
    return 30, ["The file names no RAW version. It is laid out as version 30, and was read as that."]


def _refusal(version: str) -> InputError:
    return InputError(f"the file is RAW version {version}. {_READ}: save it from PSS/E as one of those.")


def _doubt_of_30(body: Lines, writer: int | None) -> str:
    """Why the file may not be version 30, or nothing if it must be."""
    sections, expected = list[list[Record]]([[]]), SECTIONS[30]
    for record in records_of(body):
        if ends_section(record):
            sections.append([])
        else:
            sections[-1].append(record)
    buses = sections[0]
    if not buses or not all(len(bus.fields) in (10, 11) and has_old_bus_form(bus) for bus in buses):
        return "its buses do not have the columns of version 30"
    if writer == 30:
        return ""
    if len(sections) - 1 != len(expected):
        return f"it has {len(sections) - 1} sections where version 30 has {len(expected)}"
    if shunts := sections[expected.index("switched shunt")]:
        fitting = all(shunt_version(shunt) == 30 for shunt in shunts)
        return "" if fitting else "its switched shunts do not have the columns of version 30"
    if any(_LONG_NAME.match(line) for number, line in body if number <= buses[-1].line):
        return ""
    return "nothing in it tells version 30 from 29"
