"""Joining a case's tables into units: each machine or inverter to its bus and its controls."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cosim.common.types import Array
from cosim.devices.fleet import Device
from cosim.devices.library import Model
from cosim.devices.roles import INFINITE_INERTIA, INVERTER, INVERTER_ROLES, MACHINE, ROLES
from cosim.errors import InputError, suggest
from cosim.grid.network.branches import BASE_MVA, MAX_BUSES
from cosim.reading.cases import unit_tables
from cosim.reading.cases.network_tables import bus_position
from cosim.reading.cases.table_folder import Folder
from cosim.reading.cases.units import unit_devices
from cosim.reading.table import Row

MAX_MACHINES = MAX_BUSES


def _label(row: Row) -> str:
    """What links a machine to its controls: a number or a name."""
    row.sheet.require("gen", row.known)
    if not (text := row.text("gen").lower()):
        raise row.error("gen", "the cell is empty. Enter the machine's number.")
    whole, _, decimals = text.replace(",", ".").partition(".")
    return (whole.lstrip("0") or "0") if whole.isdecimal() and not decimals.strip("0") else text


def _by_label(rows: list[Row]) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if (first := found.setdefault(_label(row), row)) is not row:
            raise row.error(
                "gen", f"gen {row.text('gen'):.40} is also on line {first.line}. Give it one row."
            )
    return found


@dataclass
class _Unit:
    bus: int
    mva: float
    rating: float
    reactive: tuple[float, float]
    devices: list[Device]


def _reactive_range(row: Row) -> tuple[float, float]:
    least, most = row.number("q_min_mvar", -np.inf), row.number("q_max_mvar", np.inf)
    if least > most:
        raise row.error("q_min_mvar", f"{least:g} exceeds q_max_mvar, {most:g}. Are the two swapped?")
    return least / BASE_MVA, most / BASE_MVA


def _read_sources(
    source: Folder, role: str, index: dict[int, int], models: dict[str, Model]
) -> dict[str, _Unit]:
    """The machines or the inverters, with their controls."""
    units, table = {}, f"{role}s.csv"
    with source.rows(table, unit_tables.COLUMNS[role]) as rows:
        if len(rows) > MAX_MACHINES:
            raise InputError(f"{rows[0].sheet.path} has {len(rows)} rows, over the limit of {MAX_MACHINES}.")
        for label, row in _by_label(rows).items():
            bus, mva = bus_position(row, "bus", index), row.positive("mva_base")
            rating, device = (
                row.positive("rating_mva", mva),
                unit_tables.read_device(row, role, None, models, source.notes),
            )
            if "rating_mva" in row.sheet.header and not row.text("rating_mva"):
                source.notes.append(
                    f"{table}: gen {label} has no rating_mva, so it is its mva_base, {mva:g} MVA."
                )
            units[label] = _Unit(bus, mva, rating, _reactive_range(row), [device])
    for control in (ROLES if role == MACHINE else INVERTER_ROLES)[1:]:
        with source.rows(f"{control}s.csv", unit_tables.COLUMNS[control]) as rows:
            for label, row in _by_label(rows).items():
                if (unit := units.get(label)) is None:
                    raise row.error("gen", f"{table} has no gen {label:.40}. {suggest(label, units)}")
                if row.text("bus") and bus_position(row, "bus", index) != unit.bus:
                    raise row.error(
                        "bus", f"{table} has gen {label} at bus {list(index)[unit.bus]}. Make the two agree."
                    )
                if role == INVERTER and row.positive("mva_base", unit.mva) != unit.mva:
                    raise row.error(
                        "mva_base", f"an inverter's controls are on its own base, {unit.mva:g} MVA."
                    )
                if unit.devices[0].parameters.get("H", 0) >= INFINITE_INERTIA:
                    source.notes.append(
                        f"gen {label} is an infinite bus (H = 0), so its {control} is not used."
                    )
                else:
                    unit.devices.append(unit_tables.read_device(row, control, unit.mva, models, source.notes))
    return units


def read_units(
    source: Folder, index: dict[int, int], models: dict[str, Model]
) -> tuple[Array, Array, Array, tuple[Device, ...]]:
    """Each unit's bus index, rating and reactive range, and the devices. The inverters come after the machines."""
    labelled = [
        pair for role in (MACHINE, INVERTER) for pair in _read_sources(source, role, index, models).items()
    ]
    if not labelled:
        raise InputError(
            f"{source.files['inverters.csv']} has no rows below its column names. Add at least one."
        )
    devices = [
        d
        for k, (label, unit) in enumerate(labelled)
        for d in unit_devices(unit.devices, k, unit.rating, f"gen {label}", source.notes)
    ]
    buses, ratings, ranges = zip(
        *((unit.bus, unit.rating, unit.reactive) for _, unit in labelled), strict=True
    )
    return np.array(buses), np.array(ratings) / BASE_MVA, np.array(ranges), tuple(devices)
