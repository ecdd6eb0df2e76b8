"""A case from a folder of tables."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from cosim.common.types import Array
from cosim.devices.fleet import Device
from cosim.devices.library import Model, library
from cosim.devices.roles import ALL_ROLES, INVERTER, INVERTER_ROLES, MACHINE, ROLES
from cosim.devices.states import INFINITE_INERTIA
from cosim.errors import InputError, listing, suggest
from cosim.grid.case import Case
from cosim.grid.network import BASE_MVA, MAX_BUSES, Network
from cosim.grid.powerflow import PQ, PV, SLACK, Schedule
from cosim.reading.cases import unit_tables
from cosim.reading.cases.units import unit_devices
from cosim.reading.table import Row, read_rows
from cosim.reading.text import read_toml

MAX_MACHINES = MAX_BUSES

_REQUIRED = ("buses.csv", "branches.csv", "machines.csv")  # inverters.csv can stand for the last
_FILES = (*_REQUIRED[:2], *(f"{role}s.csv" for role in ALL_ROLES), "layout.csv", "case.toml")
_WINDINGS = re.compile(r"(yn|y|d)-?(yn|y|d)\d{0,2}")
_KINDS = {"PQ": PQ, "PV": PV, "slack": SLACK}
_POWERS = ("p_load_mw", "q_load_mvar", "g_shunt_mw", "b_shunt_mvar", "p_gen_mw")
_BUS_COLUMNS = ("bus", "type", "base_kv", "v_set_pu", *_POWERS)
_BRANCH_COLUMNS = (
    "from_bus",
    "to_bus",
    "circuit",
    "r_pu",
    "x_pu",
    "b_total_pu",
    "tap",
    "tap_side",
    "r0_pu",
    "x0_pu",
    "windings",
)
_REMARKS = ("name", "kind", "basis", "note", "base_kv_basis", "pes_bus")
_OPTIONAL_COLUMNS = ("circuit", "tap_side", "rating_mva", "model", "sat_A", "sat_B")


@dataclass(frozen=True)
class _Folder:
    """A case's files by their lower-case names, and the notes gathered while reading them."""

    files: dict[str, Path]
    notes: list[str] = field(default_factory=list)

    @contextmanager
    def rows(self, name: str, columns: Collection[str]) -> Iterator[list[Row]]:
        if name not in self.files:
            yield []
            return
        with read_rows(self.files[name], (*columns, *_REMARKS)) as rows:
            if not rows and (
                name == "buses.csv" or name == "machines.csv" and "inverters.csv" not in self.files
            ):
                raise InputError(f"{self.files[name]} has no rows below its column names. Add at least one.")
            if rows:
                self._check_unknown_columns(rows)
            yield rows

    def _check_unknown_columns(self, rows: list[Row]) -> None:
        sheet, known = rows[0].sheet, rows[0].known
        unknown = [name for name in sheet.header if name not in known]
        for name in _OPTIONAL_COLUMNS:
            if name in known and difflib.get_close_matches(
                name.lower(), map(str.lower, unknown), cutoff=0.75
            ):
                sheet.require(name, known)
        models = {row.text("model").lower() for row in rows} - {"", "twoaxis", "dc1a", "tgov1"}
        if unknown and not models:
            self.notes.append(f"{sheet.path.name}: these columns are not used: {listing(unknown)}.")


def read_case(folder: Path, models: dict[str, Model] | None = None) -> Case:
    """Read and check the tables. The power flow is solved later, by `Case.initial`."""
    source = _open_folder(folder)
    frequency = _read_frequency(source.files.get("case.toml"))
    with source.rows("buses.csv", _BUS_COLUMNS) as buses:
        index = _number_buses(buses)
        schedule, base_kv, shunt = _read_buses(buses)
    with source.rows("branches.csv", _BRANCH_COLUMNS) as rows:
        network = Network(
            folder.resolve().name, np.array(list(index)), base_kv, shunt, *_read_branches(rows, index)
        )
        network = _with_sequences(network, rows)
    with source.rows("layout.csv", ("bus", "x", "y")) as rows:
        network = replace(network, layout=_read_layout(rows, index, source.notes))
    generator_bus, rating, reactive, devices = _read_units(source, index, models or library())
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


def _open_folder(folder: Path) -> _Folder:
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Give the folder that holds buses.csv.") from None
    files = {path.name.lower(): path for path in paths} | {path.name: path for path in paths}
    others = [path.name for path in paths if path.name.lower() not in _FILES]
    source = _Folder({name: files[name] for name in _FILES if name in files})
    for name in _FILES:
        if name in files:
            continue
        close = difflib.get_close_matches(name, others, n=1, cutoff=0.7)
        if name in _REQUIRED and not (name == "machines.csv" and "inverters.csv" in files):
            advice = f"Save {close[0]} under that name." if close else f"A case needs {listing(_REQUIRED)}."
            for raw in [other for other in others if other.lower().endswith(".raw")][:1]:
                advice += f" For the PSS/E case, name its file: {folder / raw}"
            raise InputError(f"{folder}: the table {name} is missing. {advice}")
        if close:
            source.notes.append(f"{close[0]} is not read, and there is no {name}. Rename it to have it read.")
    return source


def _read_frequency(path: Path | None) -> float:
    settings = read_toml(path) if path else {}
    for key in settings.keys() - {"frequency"}:
        raise InputError(f"{path}: unknown key '{key}'. {suggest(key, ['frequency'])}")
    frequency = settings.get("frequency", 60.0)
    if type(frequency) not in (int, float) or not 1 <= frequency <= 1000:
        raise InputError(f"{path}, frequency: give a number of hertz from 1 to 1000, not {frequency!r:.40}.")
    return float(frequency)


def _number_buses(rows: list[Row]) -> dict[int, int]:
    """The position of each bus number."""
    if len(rows) > MAX_BUSES:
        raise InputError(f"{rows[0].sheet.path} has {len(rows)} buses, over the limit of {MAX_BUSES}.")
    index: dict[int, int] = {}
    for position, row in enumerate(rows):
        number = row.whole("bus")
        if index.setdefault(number, position) != position:
            raise row.error("bus", f"bus {number} is also on line {rows[index[number]].line}. Keep one.")
    return index


def _bus(row: Row, column: str, index: dict[int, int]) -> int:
    if (number := row.whole(column)) not in index:
        nearest = sorted(sorted(index, key=lambda other: abs(other - number))[:3])
        raise row.error(column, f"buses.csv has no bus {number}. The nearest are {listing(nearest)}.")
    return index[number]


def _read_buses(rows: list[Row]) -> tuple[Schedule, Array, Array]:
    """The schedule, the base voltages and the shunts."""
    kinds = [_KINDS[row.choice("type", _KINDS)] for row in rows]
    voltage = np.ones(len(rows), complex)
    for position, (row, kind) in enumerate(zip(rows, kinds, strict=True)):
        voltage[position] = magnitude = row.number("v_set_pu", 1.0 if kind == PQ else None)
        if not 0.5 < magnitude < 2:
            raise row.error("v_set_pu", f"must be per unit, between 0.5 and 2, not {magnitude:g}.")
    p, q, g, b, generation = np.array([[row.number(name) for name in _POWERS] for row in rows]).T
    load = (p + 1j * q) / BASE_MVA
    schedule = Schedule(np.array(kinds), voltage, load, generation.astype(complex) / BASE_MVA)
    return schedule, np.array([row.positive("base_kv") for row in rows]), (g + 1j * b) / BASE_MVA


def _read_branches(rows: list[Row], index: dict[int, int]) -> tuple[Array, ...]:
    """The fields of a Network from `start` on."""
    start, end, circuit = np.zeros((3, len(rows)), int)
    impedance, charging, tap = np.zeros((3, len(rows)), complex)
    lines: dict[tuple[int, ...], int] = {}
    for k, row in enumerate(rows):
        ends = [_bus(row, "from_bus", index), _bus(row, "to_bus", index)]
        if ends[0] == ends[1]:
            raise row.error("to_bus", "the branch starts and ends at one bus. Put a shunt in buses.csv.")
        circuit[k] = row.whole("circuit", 1)
        if not circuit[k]:
            raise row.error("circuit", "circuits are numbered from 1.")
        if (first := lines.setdefault((*sorted(ends), circuit[k]), row.line)) != row.line:
            raise row.error("circuit", f"line {first} has this branch too. Give each its own circuit number.")
        impedance[k] = complex(row.number("r_pu"), row.number("x_pu"))
        if abs(impedance[k]) < 1e-9:
            raise row.error("x_pu", "the impedance is zero. For a bus tie use a small one, such as 0.0001.")
        charging[k] = 0.5j * row.number("b_total_pu")
        tap[k] = ratio = row.number("tap")
        if not 0.1 <= ratio <= 10:
            raise row.error("tap", f"must be a per-unit ratio from 0.1 to 10 (1 for a line), not {ratio:g}.")
        # A Network has its taps at the start.
        start[k], end[k] = ends if row.choice("tap_side", ("from", "to"), "from") == "from" else ends[::-1]
    return start, end, circuit, impedance, charging, charging, tap, np.ones(len(rows), bool)


def joins_two_levels(first: float, second: float) -> bool:
    """For a branch whose file does not say whether it is a transformer."""
    return min(first, second) > 0 and max(first, second) > 1.2 * min(first, second)


def _windings(row: Row) -> str:
    """From the branch's start, which is the end with the tap."""
    if not (text := row.text("windings")):
        return ""
    if not (match := _WINDINGS.fullmatch(text.lower())):
        raise row.error(
            "windings",
            f"'{text:.20}' is not known. Write YN, Y or D for from_bus and then for to_bus, like YNd.",
        )
    return "-".join(match.groups()[:: -1 if row.text("tap_side").lower() == "to" else 1])


def _with_sequences(network: Network, rows: list[Row]) -> Network:
    """Which branches are transformers, and any zero-sequence data."""
    windings, zero = np.array([_windings(row) for row in rows], str), np.full(len(rows), np.nan + 0j)
    levels = zip(network.base_kv[network.start], network.base_kv[network.end], rows, strict=True)
    kinds = {"line": False, "transformer": True}
    transformer = [
        kinds.get(row.text("kind").lower(), joins_two_levels(first, second)) for first, second, row in levels
    ]
    for k, row in enumerate(rows):
        if row.text("x0_pu") or row.text("r0_pu"):
            zero[k] = complex(row.non_negative("r0_pu", 0.0), row.positive("x0_pu"))
    return replace(
        network,
        transformer=np.array(transformer, bool) | (windings != ""),
        zero_impedance=zero if np.isfinite(zero).any() else None,
        windings=windings if (windings != "").any() else None,
    )


def _read_layout(rows: list[Row], index: dict[int, int], notes: list[str]) -> Array | None:
    """A layout that no longer fits the buses is set aside: a picture should not stop a run."""
    if not rows:
        return None
    places = {number: (rows[k].number("x"), rows[k].number("y")) for number, k in _number_buses(rows).items()}
    if missing := [number for number in index if number not in places]:
        notes.append(f"layout.csv is not used, because it has no row for bus {listing(missing)}.")
        return None
    return np.array([places[number] for number in index])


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
    source: _Folder, role: str, index: dict[int, int], models: dict[str, Model]
) -> dict[str, _Unit]:
    """The machines or the inverters, with their controls."""
    units, table = {}, f"{role}s.csv"
    with source.rows(table, unit_tables.COLUMNS[role]) as rows:
        if len(rows) > MAX_MACHINES:
            raise InputError(f"{rows[0].sheet.path} has {len(rows)} rows, over the limit of {MAX_MACHINES}.")
        for label, row in _by_label(rows).items():
            bus, mva = _bus(row, "bus", index), row.positive("mva_base")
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
                if row.text("bus") and _bus(row, "bus", index) != unit.bus:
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


def _read_units(
    source: _Folder, index: dict[int, int], models: dict[str, Model]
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
