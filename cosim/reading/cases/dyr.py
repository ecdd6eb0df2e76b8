"""PSS/E DYR files. A record holds a model's parameters in the order of their declaration."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from cosim.devices.fleet import Device, Site, declared_device
from cosim.devices.library import Model, find
from cosim.devices.roles import INVERTER, LOAD, MACHINE, SHUNT, SYSTEM_MVA, TAP_CHANGER
from cosim.errors import InputError, at, listing
from cosim.reading.cases.draft import MAX_BYTES, Draft, Unit
from cosim.reading.cases.dyr_loads import put_on_loads
from cosim.reading.cases.fields import Record, split
from cosim.reading.text import read_text

_EVENTS = ("TOGGLE", "TOGGLER", "FAULT", "ALTER")  # ANDES's additions to the format
_BY_SPEED = ("GENROU", "GENROE", "GENSAL", "GENSAE")  # PSS/E's traces show it of these, and not of GENCLS
_MODEL_NAME = re.compile(r"[A-Z]\w{3,}", re.IGNORECASE)  # a unit's ID or a circuit is shorter
# Before PSS/E had WECC's models built in, they were user models. REPCTA1 is REPCA1 above a torque control.
_WECC = ("REGCA", "REECA", "REECB", "REPCA", "WTDTA", "WTARA", "WTPTA", "WTTQA")
_SPELLINGS = {f"{stem}U1": f"{stem}1" for stem in _WECC} | {"REPCTA1": "REPCA1", "REPCTAU1": "REPCA1"}
_SAME_REACTANCE = 0.01  # relative; the two files round differently


def _starts_record(fields: list[str]) -> bool:
    return len(fields) > 1 and fields[0].isdecimal() and bool(_MODEL_NAME.fullmatch(fields[1]))


def _hides_record(line: str) -> bool:
    """Whether the comment after a record's slash is itself a whole record."""
    fields, ended = split(line.partition("/")[2])
    return ended and _starts_record(fields) and len(fields) > 3 and Record(0, fields).is_number(3)


def records(path: Path, notes: list[str] | None = None) -> Iterator[Record]:
    fields: list[str] = []
    start, hiding = 0, []
    for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), 1):
        if line.lstrip().startswith("@!"):
            continue
        more, ended = split(line)
        if fields and _starts_record(more):  # a missing slash must not hide the next record
            yield Record(start, fields)
            fields = []
        start = start if fields else number
        fields += more
        if ended and fields:
            hiding += [number] * _hides_record(line)
            yield Record(start, fields)
            fields = []
    if fields:
        raise InputError(
            f"{path}, line {start}: the record does not end with a slash. Is the file cut short?"
        )
    if hiding and notes is not None:
        notes.append(
            f"Line {listing(hiding)} of {path.name} has a record after a slash, where it is a comment. "
            "To use it, give it a line of its own."
        )


def _plain(record: Record, models: dict[str, Model]) -> Record:
    """That of a model which has another name here. USRMDL has the name after the ID, and then six numbers."""
    is_user = record.text(1) == "USRMDL"
    if (name := record.text(3 if is_user else 1)) not in _SPELLINGS:
        return record
    values = record.fields[10 if is_user else 3 :]
    if is_user and (count := record.whole(6) + record.whole(7)) != len(values):
        raise InputError(
            f"{name} counts {count} flags and parameters, and has {len(values)}. Check the record."
        )
    name = name if find(name, models) else _SPELLINGS[name]
    return Record(record.line, [record.fields[0], name, record.text(2), *values])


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
    values |= {field.name: record.number(column) for column, field in enumerate(fields, 3) if field.is_read}
    if model.name in _BY_SPEED:
        values["BYSPEED"] = 1
    return declared_device(model, values, unit.mva)


def _source_notes(units: list[Unit]) -> list[str]:
    """PSS/E puts a machine behind ZSORCE whatever its record says, so it gives other results where they differ."""
    differing = [
        f"bus {unit.bus} unit '{unit.label}' ({unit.source.imag:g} against {own:g})"
        for unit in units
        if MACHINE in unit.models and (own := unit.models[MACHINE].parameters.get("xd2")) is not None
        if not math.isclose(unit.source.imag, own, rel_tol=_SAME_REACTANCE)
    ]
    return [
        f"The reactance of ZSORCE in the RAW file is not the machine's X''d at {listing(differing, most=3)}. "
        "X''d is used. PSS/E needs the two to be equal, and otherwise gives other results."
    ] * bool(differing)


def _power_behind(record: Record, draft: Draft, units: dict[tuple[int, str], Unit]) -> float | None:
    """That of the generator or the load that a record is for. A load model's name ends in BL, or AL for all."""
    model, number = record.text(1), int(record.text(0)) if record.text(0).isdecimal() else -1
    if model.endswith("AL") and not number:
        return sum(bus.load.real for bus in draft.buses.values())
    if model.endswith("BL") or model == "USRLOD":
        return draft.buses[number].load.real if number in draft.buses else None
    return unit.power.real if (unit := units.get((number, record.text(2)))) else None


def read_dyr(path: Path, draft: Draft, models: dict[str, Model]) -> None:
    units, spare = {(unit.bus, unit.label): unit for unit in draft.units}, []
    found = list(records(path, draft.notes))
    of_loads, origin = list[tuple[Record, Device]](), path.resolve()
    if not found:
        raise InputError(f"{path} holds no dynamic model. Check that it is the right file.")
    for record in found:
        with at(f"{path}, line {record.line}"):
            record = _plain(record, models)
            declared = find(model := record.text(1), models)
            if model in _EVENTS:
                draft.notes.append(f"The events in {path.name} are ignored. Give events in the scenario.")
            elif not any(letter.isalpha() for letter in model):
                raise InputError("a record starts with a bus and a model's name, like 30 'GENROU' 1.")
            elif model.startswith("USR"):
                # A model of a bus or an area has no unit's ID before its name.
                name = record.text(2 if _MODEL_NAME.fullmatch(record.text(2)) else 3)
                draft.leave_out(f"{name:.20} (user model)", _power_behind(record, draft, units))
            elif declared is None:
                draft.leave_out(f"{model:.20}", _power_behind(record, draft, units))
            elif declared.role == LOAD:
                of_loads.append((record, _device(record, declared, Unit(0, 0j, SYSTEM_MVA), draft.notes)))
            elif declared.role == SHUNT and not getattr(declared.declaration, "holds_voltage", False):
                draft.bus(bus := record.whole(0))
                device = _device(record, declared, Unit(0, 0j, SYSTEM_MVA), draft.notes)
                draft.attached.append(replace(device, site=Site(bus)))
            elif declared.role == TAP_CHANGER:
                raise InputError(
                    f"{declared.name} has no DYR record. Add it under [[devices]] in the scenario."
                )
            elif (unit := units.get((record.whole(0), record.text(2)))) is None:
                spare.append(f"bus {record.whole(0)} unit '{record.text(2)}'")
            elif model == "IEEEG1" and record.whole(3):
                draft.leave_out("IEEEG1 (cross-compound)", unit.power.real)
            else:
                unit.attach(
                    replace(_device(record, declared, unit, draft.notes), origin=(origin, record.line))
                )
    put_on_loads(path, draft, of_loads)
    if spare:
        draft.notes.append(
            f"The models of {listing(dict.fromkeys(spare))} are not used: no such generator is in service."
        )
    if orphans := [
        f"{device.model} of bus {unit.bus} unit '{unit.label}'"
        for unit in draft.units
        if not unit.is_dynamic
        for device in unit.models.values()
        if device.role != SHUNT
    ]:
        draft.notes.append(
            f"Not used, since the unit has no machine or inverter model: {listing(orphans, most=8)}."
        )
    draft.notes += _source_notes(draft.units)
