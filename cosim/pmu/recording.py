"""Measurements from a table shaped like measurements.csv."""

from __future__ import annotations

import math
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim._table import Sheet, open_table
from cosim._types import Array
from cosim.errors import InputError, suggest
from cosim.grid.case import Case
from cosim.pmu.channels import all_names

MAX_RECORDING_BYTES = 1_000_000_000
MAX_RECORDING_SAMPLES = 100_000_000  # 800 MB in memory


@dataclass(frozen=True, eq=False)
class Recording:
    time: Array  # s, increasing
    names: tuple[str, ...]
    values: Array  # time by channel; NaN where there is no sample
    notes: tuple[str, ...]


def read_recording(path: Path, case: Case) -> Recording:
    """Read `time` and any of the case's channels. Rows are put in order, and exact repeats dropped."""
    known = dict.fromkeys(("time", *all_names(case)))
    with open_table(Path(path), known, MAX_RECORDING_BYTES) as sheet:
        sheet.require("time", known)
        names = tuple(name for name in sheet.header if name != "time")
        for name in names:
            if name not in known:
                raise InputError(
                    f"{path}, line {sheet.line}: {case.name} has no channel '{name:.60}'. "
                    f"{suggest(name[:60], known)}"
                )
        if not names:
            raise InputError(f"{path}, line {sheet.line}: no channels follow time. {suggest('', known)}")
        time, values, lines = _read_samples(sheet)
    notes = []
    if (infinite := np.isinf(values)).any():
        values[infinite] = np.nan
        notes.append(f"Infinite values taken as missing: {infinite.sum()}.")
    order = np.argsort(time, kind="stable")
    if (np.diff(time) < 0).any():
        notes.append("The rows were out of order, and were sorted by time.")
    repeats = np.flatnonzero(np.diff(time[order]) == 0) + 1
    for first, second in zip(order[repeats - 1], order[repeats], strict=True):
        differs = (values[first] != values[second]) & ~np.isnan(values[[first, second]]).all(axis=0)
        if differs.any():
            raise InputError(
                f"{path}, line {lines[second]}, column {names[differs.argmax()]}: line {lines[first]} has "
                f"the same time, {time[first]} s, and another value. Delete one, or give time more digits."
            )
    if repeats.size:
        notes.append(f"Repeated rows dropped: {repeats.size}.")
    if (np.diff(time) <= 0).any():
        order = np.delete(order, repeats)
        time, values = time[order], values[order]
    return Recording(time, names, values, tuple(notes))


def _read_samples(sheet: Sheet) -> tuple[Array, Array, Array]:
    """The time, the values and the line of each row, in the file's order."""
    time, values, lines = array("d"), array("d"), array("q")
    width, clock = len(sheet.header), sheet.header.index("time")
    for line, cells in sheet.rows:
        if len(cells) < width:
            raise InputError(
                f"{sheet.path}, line {line}: the row ends before the column {sheet.header[len(cells)]}. "
                "If it was cut short, delete it; a missing sample needs an empty cell."
            )
        row = sheet.numerals.row(cells, line, sheet.header)
        time.append(row.pop(clock))
        if not math.isfinite(time[-1]):
            raise InputError(f"{sheet.path}, line {line}, column time: every row needs its time in seconds.")
        values.fromlist(row)
        lines.append(line)
        if len(values) > MAX_RECORDING_SAMPLES:
            raise InputError(
                f"{sheet.path}, line {line}: over the limit of {MAX_RECORDING_SAMPLES:,} samples. "
                "Split the recording, or keep fewer channels."
            )
    if not time:
        raise InputError(f"{sheet.path} has no rows below its column names. Add the samples.")
    return np.frombuffer(time), np.frombuffer(values).reshape(len(time), -1), np.asarray(lines)
