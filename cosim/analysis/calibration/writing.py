"""New parameters in the forms that later runs read: overrides, and DYR records."""

from __future__ import annotations

import json
import math
from typing import Any

from cosim.devices.fleet import Device
from cosim.devices.parameters import Parameter
from cosim.errors import listing
from cosim.grid.equipment.case import Case
from cosim.reading.cases.draft import MAX_BYTES
from cosim.reading.cases.dyr import records
from cosim.reading.cases.fields import split
from cosim.reading.text import read_text

_A_LINE = 8  # values


def overrides_text(overrides: dict[str, Any]) -> str:
    def value(setting: Any) -> str:
        if isinstance(setting, dict):
            return f"{{ factor = {float(setting['factor'])!r} }}"
        return json.dumps(setting) if isinstance(setting, bool) else repr(float(setting))

    lines = (f"{json.dumps(key)} = {value(setting)}\n" for key, setting in overrides.items())
    return f"# A machine's values are on 100 MVA, and a control's on its own base.\n[overrides]\n{''.join(lines)}"


def _record_fields(device: Device) -> list[Parameter]:
    return [p for p in device.declared.parameters.values() if p.in_record] if device.declared else []


def _record(bus: str, model: str, label: str, values: list[str]) -> str:
    rows = (" ".join(values[k : k + _A_LINE]) for k in range(0, len(values), _A_LINE))
    return f"{bus} '{model}' '{label}' " + "\n    ".join(rows) + " /"


def _changed(before: Case, after: Case) -> list[Device]:
    untouched = set(before.devices)
    return [device for device in after.devices if device not in untouched]


def not_in_dyr(before: Case, after: Case) -> list[str]:
    """A note on new values that PSS/E keeps in the RAW file."""
    names = [
        f"{after.generators[device.generator]}.{name}"
        for device in _changed(before, after)
        for name, p in (device.declared.parameters.items() if device.declared else ())
        if not (p.in_record or isinstance(p.default, Parameter))
        and device.parameters[name] != before.device(device.generator, device.role).parameters[name]  # type: ignore[union-attr]
    ]
    return [
        f"A DYR record has no place for {listing(names)}: use the overrides, or change ZSORCE in the RAW file."
    ] * bool(names)


def _edited(case: Case) -> str:
    """The case's own file, with every other record and comment as it was."""
    by_line = {device.origin[1]: device for device in case.devices if device.origin}
    path = next(device.origin[0] for device in case.devices if device.origin)
    lines, found = read_text(path, MAX_BYTES).split("\n"), list(records(path))
    for record, end in reversed(
        list(zip(found, [*(r.line - 1 for r in found[1:]), len(lines)], strict=True))
    ):
        if (device := by_line.get(record.line)) is None:
            continue
        values = [
            f"{new:.6g}"
            if p.is_used
            and not math.isclose(new := device.parameters[p.name], record.number(k), rel_tol=1e-9)
            else record.fields[k]
            for k, p in enumerate(_record_fields(device), 3)
        ]
        if values != record.fields[3:]:
            last = next((k for k in range(record.line - 1, end) if split(lines[k])[1]), end - 1)
            comment = lines[last].partition("/")[2]
            bus, model, label = record.fields[:3]
            lines[record.line - 1 : last + 1] = [_record(bus, model, label, values) + comment]
    return "\n".join(lines)


def dyr_text(before: Case, after: Case) -> str:
    """Of a PSS/E case, its whole file. Of another, the records of the changed units, if they are PSS/E's models."""
    if any(device.origin for device in after.devices):
        return _edited(after)
    units, text = {device.generator for device in _changed(before, after)}, ""
    for device in (device for device in after.devices if device.generator in units):
        if device.model in ("TwoAxis", "DC1A"):
            return ""
        values = [f"{device.parameters[p.name]:.6g}" for p in _record_fields(device)]
        bus, _, label = after.generators[device.generator].removeprefix("gen").partition("_")
        text += f"{_record(bus, device.model, label or '1', values)} on {device.mva:.6g} MVA\n"
    return text
