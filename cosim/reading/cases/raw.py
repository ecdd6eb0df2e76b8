"""PSS/E RAW files, versions 30 to 36.

ANDES's reader is not used. It leaves out line shunts, switching devices, the second winding's ratio
and the status of three-winding transformers, and it reads version 35 with the columns of 33.
"""

from __future__ import annotations

import cmath
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cosim.errors import InputError, at, listing
from cosim.grid.network.branches import BASE_MVA
from cosim.grid.network.powerflow import PQ, PV, SLACK
from cosim.reading.cases.draft import MAX_BYTES, Branch, Bus, Draft, UnknownBusError
from cosim.reading.cases.fields import Record, split
from cosim.reading.cases.raw_converters import Converters
from cosim.reading.cases.raw_fields import COLUMNS, REMARKS, has_more, named, remarked
from cosim.reading.cases.raw_generators import Generator, hold_voltages, read_generator
from cosim.reading.cases.raw_layout import Group, devices, without_titles
from cosim.reading.cases.raw_version import find_version, has_old_bus_form, shunt_version
from cosim.reading.cases.transformers import Corrections, add_transformer
from cosim.reading.text import read_text

_TIE_THRESHOLD = 1e-4  # pu; PSS/E's default for THRSHZ, the largest reactance of a zero-impedance line
_DROOP_FIELDS = 10

# Each is one note, however many devices it is about.
_TYPE_1 = "Generators at a bus of type 1 are left out: {}."
_NEGATIVE_BUS = "The generator record that names bus {} was read without the minus sign."
_STAR = "Star points of three-winding transformers are added, in the file's order, as bus {}."
_FURTHER = "Line {} has more fields than this version of the format defines. They are not read."
_SUBSTATIONS = "The substations' nodes and breakers, from line {} on, are not read. Each bus stays whole."


def read_raw(path: Path) -> Draft:
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), 1)
        if not line.lstrip().startswith("@!")
    ]
    first = next((index for index, (_, line) in enumerate(lines) if line.strip()), None)
    if first is None:
        raise InputError(f"{path} is empty. Export the case from PSS/E again.")
    (number, header), body = lines[first], without_titles(lines[first + 1 :])
    with at(f"{path}, line {number}"):
        reader = _Reader(Record(number, split(header)[0]), *find_version(header, body))
    with at(path, ", "):
        reader.read(devices(body, reader.version))
    with at(path):
        return reader.finish()


def _change_file(evidence: str) -> InputError:
    return InputError(
        f"the file holds changes to another case (IC = 1), not a whole case: {evidence}. "
        "Apply it to that case in PSS/E, and export the result."
    )


def _gap(draft: Draft) -> str:
    """What a whole case would have and this one lacks, if anything."""
    if not any(bus.kind == SLACK for bus in draft.buses.values()):
        return "it has no slack bus"
    if not draft.units:
        return "it has no generator in service"
    if not draft.branches:
        return "it has no branch"
    reached = {end for branch in draft.branches for end in (branch.start, branch.end)}
    # A slack bus may feed nothing but a DC line.
    alone = [n for n, bus in draft.buses.items() if bus.in_service and bus.kind != SLACK and n not in reached]
    return f"no branch reaches bus {listing(alone, most=5)}" if alone else ""


class _Reader:
    def __init__(self, header: Record, version: int, notes: list[str]) -> None:
        self.version, header = version, named(header, "case", version)
        self.marked_as_changes, self.mva = header.code("IC", range(2), 0), header.positive("SBASE", 100.0)
        self.draft = Draft(frequency=header.positive("BASFRQ", 60.0), notes=notes)
        if version == 30 and not header.text("BASFRQ"):
            notes.append(
                "The file names no frequency, so 60 Hz is used. "
                f"For 50 Hz, make its first line '0, {self.mva:g}, 30, 0, 0, 50'."
            )
        self.tie_threshold = _TIE_THRESHOLD
        self.labels: set[tuple[int, str]] = set()  # of every generator, with its bus
        self.generators: list[Generator] = []  # those in service
        self.droops: set[str] = set()  # the names of those in service
        self.converters = Converters(self.draft)
        self.remarks = defaultdict[str, list[object]](list)  # what each note is about
        self.adjustments = defaultdict[str, list[object]](list)

    def read(self, groups: Iterable[Group]) -> None:
        """The transformers wait for their impedance correction tables, which come later."""
        transformers, tables = [], []
        for group in groups:
            section, record = group[0]
            with self._within(group):
                if section == "transformer":
                    transformers.append(group)
                elif section == "impedance correction":
                    tables.append(record)
                else:
                    self._device(group)
                self._remark(group)
        corrections = Corrections(tables, is_complex=self.version >= 34)
        for group in transformers:
            with self._within(group):
                if star := add_transformer(self.draft, [line for _, line in group], self.mva, corrections):
                    self.remarks[_STAR].append(f"{star} ({'-'.join(group[0][1].fields[:3])})")
        self.draft.notes += corrections.notes

    @contextmanager
    def _within(self, group: Group) -> Iterator[None]:
        section, record = group[0]
        with at(f"line {record.line} ({section} data)"):
            try:
                yield
            except UnknownBusError as error:
                if self.marked_as_changes:
                    raise _change_file(f"it uses bus {error.number} without defining it") from None
                raise
            except (OverflowError, ZeroDivisionError):
                raise InputError(
                    "a value is too large or too small to compute with. Check the exponents."
                ) from None

    def _remark(self, group: Group) -> None:
        for kind, record in group:
            if kind in REMARKS and (subject := remarked(record, kind, self.version)) is not None:
                notes = self.adjustments if REMARKS[kind].adjustment else self.remarks
                notes[REMARKS[kind].text].append(subject)
            if kind in COLUMNS and has_more(record, kind, self.version):
                self.remarks[_FURTHER].append(record.line)

    def finish(self) -> Draft:
        draft = self.draft
        if self.marked_as_changes:
            if gap := _gap(draft):
                raise _change_file(gap)
            draft.notes.append(
                "The file is marked as changes to another case (IC = 1), but is complete, and was read as a whole case."
            )
        for notes, texts in ((draft.notes, self.remarks), (draft.adjustments, self.adjustments)):
            notes += [text.format(listing(dict.fromkeys(about), most=10)) for text, about in texts.items()]
        self.converters.keep_power()
        hold_voltages(draft, self.generators)
        return draft

    def _device(self, group: Group) -> None:
        section, record = group[0]
        if section == "system-wide":
            self._options(record)
        elif section == "bus":
            self._bus(record)
        elif section == "load":
            self._load(record)
        elif section == "fixed shunt":
            self.draft.bus(record.whole("I")).shunt += record.on("STAT") * record.pair("GL", "BL") / BASE_MVA
        elif section == "switched shunt":
            self._switched_shunt(record)
        elif section == "voltage droop":
            self._droop(record)
        elif section == "generator":
            self._generator(record)
        elif section == "branch":
            self._line(record)
        elif section == "switching device":
            self._add_branch(record, 1j * record.number("X"), record.whole("STAT", 1) != 0)
        elif section == "substation":
            self.remarks[_SUBSTATIONS].append(record.line)
        elif section in Converters.sections:
            self.converters.add(group)

    def _other_version(self, evidence: str) -> InputError:
        return InputError(
            f"the file was read as RAW version {self.version}, but {evidence}. "
            "Correct the version, which is the third field of the first line."
        )

    def _options(self, record: Record) -> None:
        if found := re.search(r"\bTHRSHZ ?= ?(\S+)", " ".join(record.fields).upper()):
            if not (value := Record(record.line, [found[1]])).is_number(0):
                raise InputError(f"THRSHZ is '{found[1]:.40}'. It must be a number, like 0.0001.")
            self.tie_threshold = value.number(0)

    def _bus(self, record: Record) -> None:
        code = record.code("IDE", range(1, 5))
        if self.version == 30 and not has_old_bus_form(record):
            raise self._other_version("this bus has the columns of a later one")
        voltage = cmath.rect(record.positive("VM", 1.0), math.radians(record.number("VA", 0.0)))
        kind, shunt = {2: PV, 3: SLACK}.get(code, PQ), record.pair("GL", "BL") / BASE_MVA
        bus = Bus(record.number("BASKV", 0.0), voltage, kind, code != 4, shunt=shunt)
        self.draft.add_bus(record.whole("I"), bus)

    def _load(self, record: Record) -> None:
        bus, scale = self.draft.bus(record.whole("I")), record.on("STAT") / BASE_MVA
        # YQ is a susceptance, so it is negative for an inductive load.
        current, impedance = record.pair("IP", "IQ"), record.pair("YP", "YQ").conjugate()
        power = record.pair("PL", "QL") + current * abs(bus.voltage) + impedance * abs(bus.voltage) ** 2
        if record.whole("DGENF", 0):
            power -= record.pair("DGENP", "DGENQ")
        bus.load += record.on("STAT") * power / BASE_MVA
        if scale:
            key = record.whole("I"), record.text("ID", "1")
            self.draft.loads[key] = self.draft.loads.get(key, 0j) + power / BASE_MVA
        bus.current_load += scale * current
        bus.impedance_load += scale * impedance

    def _switched_shunt(self, record: Record) -> None:
        # In either of the other forms, the column of BINIT holds some other number.
        if self.version < 32 and (form := shunt_version(record)) not in (None, 30):
            raise self._other_version(f"this switched shunt has the columns of version {form}")
        susceptance = record.number("BINIT", 0.0) * record.on("STAT")
        self.draft.bus(record.whole("I")).shunt += 1j * susceptance / BASE_MVA

    def _droop(self, record: Record) -> None:
        if record.is_number("NAME") and len(record.fields) > _DROOP_FIELDS:
            raise self._other_version("a generator stands where that has its voltage droop controls")
        if record.text("STAT") != "0":
            self.droops.add(record.text("NAME"))

    def _generator(self, record: Record) -> None:
        number, label = abs(record.whole("I")), record.text("ID", "1")
        bus = self.draft.bus(number)
        if record.whole("I") < 0:
            self.remarks[_NEGATIVE_BUS].append(-number)
        if (number, label) in self.labels:
            raise InputError(f"bus {number} has two generators '{label}'. Give each its own identifier.")
        self.labels.add((number, label))
        if not (record.on("STAT") and bus.in_service):
            return
        if bus.kind == PQ:
            self.remarks[_TYPE_1].append(f"'{label}' at bus {number} ({record.number('PG', 0.0):g} MW)")
            return
        self.generators.append(read_generator(record, number, self.mva, self.droops))
        self.draft.units.append(self.generators[-1].unit)

    def _line(self, record: Record) -> None:
        impedance, half = complex(record.number("R", 0.0), record.number("X")), 0.5j * record.number("B", 0.0)
        self._add_branch(
            record,
            impedance,
            record.on("STAT"),
            half + record.pair("GI", "BI"),
            half + record.pair("GJ", "BJ"),
        )

    def _add_branch(
        self, record: Record, impedance: complex, closed: bool, start: complex = 0j, end: complex = 0j
    ) -> None:
        ends, scale = (abs(record.whole("I")), abs(record.whole("J"))), self.mva / BASE_MVA
        tie = impedance.real == 0 and abs(impedance.imag) <= self.tie_threshold
        self.draft.add_branch(
            Branch(
                *ends,
                impedance / scale,
                start * scale,
                end * scale,
                1,
                closed,
                record.text("CKT", "1"),
                tie,
                False,
                record.rating("RATE1"),
            )
        )
