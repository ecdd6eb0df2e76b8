"""PSS/E DYR files. A record holds a model's parameters in the order of their declaration."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from cosim.devices.fleet import Device
from cosim.devices.library import Model, find
from cosim.devices.roles import INVERTER, MACHINE
from cosim.errors import InputError, at, listing
from cosim.reading.cases.draft import MAX_BYTES, Draft, Unit
from cosim.reading.cases.fields import Record, split
from cosim.reading.cases.units import declared_device
from cosim.reading.text import read_text

_EVENTS = ("TOGGLE", "TOGGLER", "FAULT", "ALTER")  # ANDES's additions to the format
_BY_SPEED = ("GENROU", "GENROE", "GENSAL", "GENSAE")  # PSS/E's traces show it of these, and not of GENCLS
_RECORD_START = re.compile(r"\s*\d+[\s,]+'[A-Z]\w{3,} *'")


def records(path: Path) -> Iterator[Record]:
    fields: list[str] = []
    start = 0
    for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), 1):
        if line.lstrip().startswith("@!"):
            continue
        if fields and _RECORD_START.match(line):  # a missing slash must not hide the next record
            yield Record(start, fields)
            fields = []
        more, ended = split(line)
        start = start if fields else number
        fields += more
        if ended and fields:
            yield Record(start, fields)
            fields = []
    if fields:
        raise InputError(
            f"{path}, line {start}: the record does not end with a slash. Is the file cut short?"
        )


def _device(record: Record, model: Model, unit: Unit, notes: list[str]) -> Device:
    fields = [parameter for parameter in model.parameters.values() if parameter.in_record]
    lacking = fields[len(record.fields) - 3 :]
    if lacking and model.role == INVERTER and all(field.default is not None for field in lacking):
        fields = fields[: -len(lacking)]
        taken = listing(f"{field.name} = {field.default}" for field in lacking if field.is_used)
        notes += [
            f"The {model.name} on line {record.line} of the DYR file ends early, and is given {taken}."
        ] * (taken != "none")
    if len(record.fields) - 3 != len(fields):
        raise InputError(
            f"{model.name} takes {len(fields)} values and has {len(record.fields) - 3}. "
            "Check the record, its decimal points and its closing slash."
        )
    # What a machine's record lacks is in the RAW file's ZSORCE.
    values = {"ra": unit.source.real, "xd1": unit.source.imag} if model.role == MACHINE else {}
    values |= {field.name: record.number(column) for column, field in enumerate(fields, 3) if field.is_used}
    if model.name in _BY_SPEED:
        values["BYSPEED"] = 1
    return declared_device(model, values, unit.mva)


def read_dyr(path: Path, draft: Draft, models: dict[str, Model]) -> None:
    units, spare = {(unit.bus, unit.label): unit for unit in draft.units}, []
    found = list(records(path))
    if not found:
        raise InputError(f"{path} holds no dynamic model. Check that it is the right file.")
    for record in found:
        model = record.text(1)
        declared = find(model, models)
        with at(f"{path}, line {record.line}"):
            if model in _EVENTS:
                draft.notes.append(f"The events in {path.name} are ignored. Give events in the scenario.")
            elif not any(letter.isalpha() for letter in model):
                raise InputError("a record starts with a bus and a model's name, like 30 'GENROU' 1.")
            elif model.startswith("USR"):
                draft.unsupported[f"{record.text(3):.20} (user model)"] += 1
            elif declared is None:
                draft.unsupported[f"{model:.20}"] += 1
            elif (unit := units.get((record.whole(0), record.text(2)))) is None:
                spare.append(f"bus {record.whole(0)} unit '{record.text(2)}'")
            elif model == "IEEEG1" and record.whole(3):
                draft.unsupported["IEEEG1 (cross-compound)"] += 1
            else:
                unit.attach(
                    replace(
                        _device(record, declared, unit, draft.notes), origin=(path.resolve(), record.line)
                    )
                )
    if spare:
        draft.notes.append(
            f"The models of {listing(dict.fromkeys(spare))} are not used: no such generator is in service."
        )
