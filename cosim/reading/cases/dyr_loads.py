"""Which of a RAW file's loads each load model of a DYR file is for."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from cosim.devices.fleet import Device, Site
from cosim.errors import InputError, at, listing
from cosim.reading.cases.draft import Draft
from cosim.reading.cases.fields import Record


def _is_for_all(device: Device) -> bool:
    return getattr(device.declared and device.declared.declaration, "every_load", False)


def put_on_loads(path: Path, draft: Draft, models: list[tuple[Record, Device]]) -> None:
    """A record names a load, or with * all at its bus. One for every load takes those that are left."""
    at_bus, taken, idle = defaultdict[int, list[str]](list), dict[tuple[int, str], Device](), []
    for bus, label in draft.loads:
        at_bus[bus].append(label)
    for record, device in sorted(models, key=lambda pair: (_is_for_all(pair[1]), pair[0].text(2) == "*")):
        with at(f"{path}, line {record.line}"):
            buses = list(at_bus) if _is_for_all(device) else [record.whole(0)]
            keys = [
                (bus, own) for bus in buses for own in at_bus.get(bus, ()) if record.text(2) in ("*", own)
            ]
            if _is_for_all(device) or record.text(2) == "*":
                is_motor = device.label == "motor"
                keys = [
                    key for key in keys if key not in taken and (draft.loads[key].real > 0 or not is_motor)
                ]
            for key in keys:
                if (first := taken.setdefault(key, device)) is not device:
                    raise InputError(
                        f"load '{key[1]}' at bus {key[0]} has {first.model} already. Remove one."
                    )
            idle += [record.line] * (not keys)
    for (bus, label), device in taken.items():
        own, whole = draft.loads[bus, label], draft.buses[bus].load
        share = complex(own.real / (whole.real or math.inf), own.imag / (whole.imag or math.inf))
        draft.attached += [replace(device, site=Site(bus, load_share=share))] * bool(share)
    if idle:
        draft.notes.append(
            f"The load model on line {listing(idle)} of {path.name} finds no load that is left for it."
        )
