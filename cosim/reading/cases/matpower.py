"""MATPOWER case files. They are read as data and never run.

ANDES's reader drops a phase shift whose ratio is 0, and overlooks code that rescales the tables.
"""

from __future__ import annotations

import cmath
import math
import re
from collections.abc import Iterator
from pathlib import Path

from cosim.errors import InputError, at
from cosim.grid.network.branches import BASE_MVA
from cosim.grid.network.powerflow import PQ, PV, SLACK
from cosim.reading.cases.draft import MAX_BYTES, Branch, Bus, Draft, Unit
from cosim.reading.cases.fields import Record
from cosim.reading.text import read_text


def _rows(path: Path, text: str, name: str) -> Iterator[Record]:
    found = re.search(
        rf"\bmpc\.{name}\s*=\s*\[?([^]]*)" if name != "baseMVA" else r"mpc\.baseMVA\s*=(.*)", text
    )
    if not found:
        raise InputError(f"{path} has no mpc.{name}. Write the case with MATPOWER's savecase.")
    for number, line in enumerate(found[1].split("\n"), text.count("\n", 0, found.start(1)) + 1):
        for row in line.split(";"):
            if fields := row.replace(",", " ").split():
                yield Record(number, fields)


def read_matpower(path: Path) -> Draft:
    text = re.sub(
        r"(?ms)^[ \t]*%\{[ \t]*$.*?(^[ \t]*%\}|\Z)",
        lambda m: "\n" * m[0].count("\n"),
        read_text(path, MAX_BYTES),
    )
    text = re.sub(r"%.*", "", text)
    if code := re.search(r"\bmpc\.(bus|gen|branch)\s*\(.*=", text):
        raise InputError(
            f"{path} changes mpc.{code[1]} with MATLAB code, which is not run here. "
            "Load it in MATPOWER and write it again with savecase."
        )
    draft, scale = Draft(solved=False), 1.0
    for name in ("baseMVA", "bus", "gen", "branch"):
        for row in _rows(path, text, name):
            with at(f"{path}, line {row.line} (mpc.{name})"):
                if name == "baseMVA":
                    scale = row.positive(0) / BASE_MVA
                else:
                    _add(draft, name, row, scale)
    if re.search(r"\bmpc\.dcline\s*=", text):
        for row in _rows(path, text, "dcline"):
            with at(f"{path}, line {row.line} (mpc.dcline)"):
                _dc_line(draft, row)
    return draft


def _dc_line(draft: Draft, row: Record) -> None:
    """Its power stays, as a load and an injection. QF and QT are both into the AC grid."""
    if row.number(2) > 0:
        sent = row.number(3)
        received = sent - row.number(15, 0.0) - row.number(16, 0.0) * sent
        draft.leave_out("DC line", sent / BASE_MVA)
        draft.bus(row.whole(0)).load += complex(sent, -row.number(5)) / BASE_MVA
        draft.bus(row.whole(1)).load -= complex(received, row.number(6)) / BASE_MVA


def _add(draft: Draft, table: str, row: Record, scale: float) -> None:
    if table == "bus":
        code, voltage = row.code(1, range(1, 5)), cmath.rect(row.positive(7), math.radians(row.number(8)))
        kind, load, shunt = {2: PV, 3: SLACK}.get(code, PQ), row.pair(2) / BASE_MVA, row.pair(4) / BASE_MVA
        draft.add_bus(row.whole(0), Bus(row.number(9), voltage, kind, code != 4, load, shunt))
    elif table == "branch":
        half, tap = (
            0.5j * row.number(4) * scale,
            cmath.rect(row.number(8) or 1.0, math.radians(row.number(9))),
        )
        draft.add_branch(
            Branch(
                row.whole(0),
                row.whole(1),
                row.pair(2) / scale,
                half,
                half,
                tap,
                row.number(10) > 0,
                rating=row.rating(5),
            )
        )
    elif row.number(7) > 0:
        draft.bus(row.whole(0)).held = row.positive(5)
        draft.units.append(Unit(row.whole(0), row.pair(1) / BASE_MVA, BASE_MVA))
