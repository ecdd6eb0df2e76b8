"""The network of a case: buses.csv, branches.csv and layout.csv."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, listing
from cosim.grid.network.branches import BASE_MVA, MAX_BUSES, Network
from cosim.grid.network.powerflow import PQ, PV, SLACK, Schedule
from cosim.reading.table import Row

_WINDINGS = re.compile(r"(yn|y|d)-?(yn|y|d)\d{0,2}")
_KINDS = {"PQ": PQ, "PV": PV, "slack": SLACK}
_POWERS = ("p_load_mw", "q_load_mvar", "g_shunt_mw", "b_shunt_mvar", "p_gen_mw")
BUS_COLUMNS = ("bus", "type", "base_kv", "v_set_pu", *_POWERS)
BRANCH_COLUMNS = (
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


def number_buses(rows: list[Row]) -> dict[int, int]:
    """The position of each bus number."""
    if len(rows) > MAX_BUSES:
        raise InputError(f"{rows[0].sheet.path} has {len(rows)} buses, over the limit of {MAX_BUSES}.")
    index: dict[int, int] = {}
    for position, row in enumerate(rows):
        number = row.whole("bus")
        if index.setdefault(number, position) != position:
            raise row.error("bus", f"bus {number} is also on line {rows[index[number]].line}. Keep one.")
    return index


def bus_position(row: Row, column: str, index: dict[int, int]) -> int:
    if (number := row.whole(column)) not in index:
        nearest = sorted(sorted(index, key=lambda other: abs(other - number))[:3])
        raise row.error(column, f"buses.csv has no bus {number}. The nearest are {listing(nearest)}.")
    return index[number]


def read_buses(rows: list[Row]) -> tuple[Schedule, Array, Array]:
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


def read_branches(rows: list[Row], index: dict[int, int]) -> tuple[Array, ...]:
    """The fields of a Network from `start` on."""
    start, end, circuit = np.zeros((3, len(rows)), int)
    impedance, charging, tap = np.zeros((3, len(rows)), complex)
    lines: dict[tuple[int, ...], int] = {}
    for k, row in enumerate(rows):
        ends = [bus_position(row, "from_bus", index), bus_position(row, "to_bus", index)]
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


def with_sequences(network: Network, rows: list[Row]) -> Network:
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


def read_layout(rows: list[Row], index: dict[int, int], notes: list[str]) -> Array | None:
    """A layout that no longer fits the buses is set aside: a picture should not stop a run."""
    if not rows:
        return None
    places = {number: (rows[k].number("x"), rows[k].number("y")) for number, k in number_buses(rows).items()}
    if missing := [number for number in index if number not in places]:
        notes.append(f"layout.csv is not used, because it has no row for bus {listing(missing)}.")
        return None
    return np.array([places[number] for number in index])
