"""A case from a folder of tables."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from cosim.common.types import Array
from cosim.devices.library import Model, library
from cosim.errors import InputError, suggest
from cosim.grid.equipment.case import Case
from cosim.grid.network.branches import Network
from cosim.grid.network.powerflow import PQ, SLACK, Schedule
from cosim.reading.cases.network_tables import (
    BRANCH_COLUMNS,
    BUS_COLUMNS,
    number_buses,
    read_branches,
    read_buses,
    read_layout,
    with_sequences,
)
from cosim.reading.cases.table_folder import open_folder
from cosim.reading.cases.unit_links import read_units
from cosim.reading.table import Row
from cosim.reading.text import read_toml


def read_case(folder: Path, models: dict[str, Model] | None = None) -> Case:
    """Read and check the tables. The power flow is solved later, by `Case.initial`."""
    source = open_folder(folder)
    frequency = _read_frequency(source.files.get("case.toml"))
    with source.rows("buses.csv", BUS_COLUMNS) as buses:
        index = number_buses(buses)
        schedule, base_kv, shunt = read_buses(buses)
    with source.rows("branches.csv", BRANCH_COLUMNS) as rows:
        network = Network(
            folder.resolve().name, np.array(list(index)), base_kv, shunt, *read_branches(rows, index)
        )
        network = with_sequences(network, rows)
    with source.rows("layout.csv", ("bus", "x", "y")) as rows:
        network = replace(network, layout=read_layout(rows, index, source.notes))
    generator_bus, rating, reactive, devices = read_units(source, index, models or library())
    _check_sources(buses, network, schedule, generator_bus)
    share = rating / np.bincount(generator_bus, rating)[generator_bus]
    notes = tuple(dict.fromkeys(source.notes))
    by_bus = np.zeros((len(index), 2))
    np.add.at(by_bus, generator_bus, reactive)
    schedule = replace(schedule, reactive_range=by_bus)
    return Case(
        network,
        schedule,
        frequency,
        generator_bus,
        share * (1 + 1j),
        rating,
        devices,
        notes,
        reactive_range=reactive,
    )


def _read_frequency(path: Path | None) -> float:
    settings = read_toml(path) if path else {}
    for key in settings.keys() - {"frequency"}:
        raise InputError(f"{path}: unknown key '{key}'. {suggest(key, ['frequency'])}")
    frequency = settings.get("frequency", 60.0)
    if type(frequency) not in (int, float) or not 1 <= frequency <= 1000:
        raise InputError(f"{path}, frequency: give a number of hertz from 1 to 1000, not {frequency!r:.40}.")
    return float(frequency)


def _check_sources(rows: list[Row], network: Network, schedule: Schedule, generator_bus: Array) -> None:
    """Every island has one slack bus, and a machine holds every voltage that is held."""
    if SLACK not in schedule.kind:
        raise InputError(f"{rows[0].sheet.path}, column type: no bus is the slack. Give one the type slack.")
    islands, slack_of, with_machine = network.islands(), dict[int, int](), set(generator_bus.tolist())
    for bus in np.flatnonzero(schedule.kind != PQ).tolist():
        if bus not in with_machine:
            raise rows[bus].error(
                "type", f"bus {network.buses[bus]} has no machine. Add one to machines.csv, or make it PQ."
            )
        if schedule.kind[bus] == SLACK and (first := slack_of.setdefault(islands[bus], bus)) != bus:
            raise rows[bus].error("type", f"bus {network.buses[first]} is the slack already. Make one PV.")
    for bus, island in enumerate(islands):
        if island not in slack_of:
            raise rows[bus].error(
                "bus", f"no branch joins bus {network.buses[bus]} to a slack bus. Check branches.csv."
            )
