"""Measurements from a table: measurements.csv, or an export from a historian."""

from __future__ import annotations

import math
import sys
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, at, listing
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import wrap
from cosim.reading.recordings import marks
from cosim.reading.recordings.formats import MAX_RECORDING_SAMPLES, open_lines, title_of
from cosim.reading.recordings.header_rows import HeaderRows
from cosim.reading.recordings.headers import Headers, Source, split_unit
from cosim.reading.recordings.mapping import AnyMapping, Mapping, Time, load_mapping
from cosim.reading.recordings.metadata import Metadata
from cosim.reading.recordings.names import status_place
from cosim.reading.recordings.phases import positive_sequence
from cosim.reading.recordings.plausibility import check_frequency, check_powers, check_units
from cosim.reading.recordings.stamps import SECONDS, read_stamps, unrounded
from cosim.reading.recordings.timing import TIME_QUALITY, blank_bad_clock, remove_skew
from cosim.reading.table import Sheet, name_key, read_sheet, trim

LONGEST_GAP = 60.0  # s, or ten steps if that is longer
_EPOCH = 1e8  # s; a time beyond three years is a date


@dataclass(frozen=True, eq=False)
class Recording:
    time: Array  # s, increasing
    names: tuple[str, ...]
    values: Array  # time by channel; NaN where there is no sample
    notes: tuple[str, ...]


def read_recording(source: Any, case: Case, mapping: AnyMapping = None) -> Recording:
    """Read the time and any of the case's channels, in the channels' own units and in order of time.

    `source` is a file or a DataFrame.
    """
    settings, notes, path = load_mapping(mapping), list[str](), title_of(source)
    metadata = Metadata()
    headers = Headers(case, settings, metadata)
    top = HeaderRows(headers, notes)
    with (
        open_lines(source, settings.sheet, headers.knows, notes, metadata) as text,
        read_sheet(path, text, headers.known, headers.bare, top.ignored, top) as sheet,
    ):
        statuses = {name: list[str]() for name in sheet.header if headers.is_status(name)}
        with at(f"{path}, line {sheet.line}"):
            clock = headers.clock(sheet.header)
            sources = headers.sources([n for n in sheet.header if n not in (*clock, *statuses)], top.units)
            if settings.status and not statuses:
                raise InputError(f"the mapping's status column '{settings.status.column}' is missing.")
        sheet.numerals.no_sample = marks.WORDS | {
            mark.lower() for mark in settings.missing if isinstance(mark, str)
        }
        raw, values, lines = _read_samples(sheet, clock, statuses, bool(settings.time.format))
    if met := sheet.numerals.met:
        notes.append(f"Cells that say {listing(met, 'or', 4)} taken as missing: {met.total()}.")
    with at(path, ", "):
        check_frequency(case, metadata.frequency)
        notes += _blank_marks(sources, values, statuses, settings, metadata)
        column = clock[-1]
        unit = settings.time.unit or (
            "" if isinstance(raw, list) else _time_unit(column, top.units.get(name_key(column), ""))
        )
        time, slack = _seconds(raw, lines, column, settings.time, unit, notes)
        time, values, lines = _in_order(time, values, lines, sources, notes)
        if not (unit or isinstance(raw, list)):
            _require_seconds(time, column, sources)
        if (exact := unrounded(time, slack)) and (moved := np.abs(exact[0] - time).max()) > 1e-12:
            time = exact[0]
            notes += [f"Rounded times were restored to {exact[1]} frames a second."] * int(moved > 1e-6)
        values *= [source.factor for source in sources]
        if secondary := sum(source.is_secondary for source in sources):
            notes.append(f"Channels taken from secondary to primary values: {secondary}.")
        check_units(case, sources, values)
        _orient(sources, values)
        time, values = _fill_gaps(time, values, lines, notes)
        notes += remove_skew(sources, time, values)
        sources, values = positive_sequence(sources, values, notes)
        notes += check_powers(sources, values)
    return Recording(time, tuple(source.channel.name for source in sources), values, tuple(notes))


def _blank_marks(
    sources: Sequence[Source],
    values: Array,
    statuses: dict[str, list[str]],
    settings: Mapping,
    metadata: Metadata,
) -> Iterator[str]:
    """Make NaN of all that is no sample. Yields notes."""
    if (infinite := np.isinf(values)).any():
        values[infinite] = np.nan
        yield f"Infinite values taken as missing: {infinite.sum()}."
    for name, cells in statuses.items():
        place = name_key(status_place(name) or "")
        own = [s for s in sources if place in (s.channel.place, name_key(s.header).partition(":")[0])]
        if not own and any(key.startswith(f"{place}:") for key in metadata.wiring):
            continue  # of a station whose columns are ignored
        bad = marks.bad_rows(name, cells, settings.status.good if settings.status else None)
        buses = {source.channel.bus for source in own or sources}
        if bad.any():
            values[np.ix_(bad, np.array([s.channel.bus in buses for s in sources]))] = np.nan
            yield f"Rows that the column {name:.60} marks as bad taken as missing: {bad.sum()}."
    yield from marks.blank_special_numbers(
        sources, values, [m for m in settings.missing if not isinstance(m, str)]
    )
    yield from marks.blank_zero_rows(sources, values)
    if metadata.clock is not None:
        trusted = name_key(TIME_QUALITY) in map(name_key, settings.ignore)
        yield from blank_bad_clock(sources, values, metadata.clock, trusted)


def _read_samples(
    sheet: Sheet, clock: list[str], statuses: dict[str, list[str]], stamped: bool
) -> tuple[Array | list[str], Array, Array]:
    """The time as numbers or stamps, the values and the line of each row, in the file's order. Fills `statuses`."""
    time, stamps, values, lines = array("d"), [], array("d"), array("q")
    width, places = len(sheet.header), [sheet.header.index(name) for name in clock]
    names = [name for name in sheet.header if name not in (*clock, *statuses)]
    texts = [(sheet.header.index(name), cells) for name, cells in statuses.items()]
    backwards = sorted([*places, *(place for place, _ in texts)], reverse=True)
    for line, cells in sheet.rows:
        if len(cells) < width:
            raise InputError(
                f"{sheet.path}, line {line}: the row ends before the column {sheet.header[len(cells)]}. "
                "If it was cut short, delete it; a missing sample needs an empty cell."
            )
        text = " ".join(trim(cells[place]) for place in places)
        stamped = stamped or (not lines and (":" in text or len(clock) > 1))
        if stamped:
            stamps.append(text)
        else:
            time.append(sheet.numerals.cell(text, line, clock[0]))
            if not math.isfinite(time[-1]):
                raise InputError(f"{sheet.path}, line {line}, column {clock[0]}: every row needs its time.")
        for place, column in texts:
            column.append(sys.intern(trim(cells[place])[:40]))
        for place in backwards:
            del cells[place]
        values.fromlist(sheet.numerals.row(cells, line, names))
        lines.append(line)
        if len(values) > MAX_RECORDING_SAMPLES:
            raise InputError(
                f"{sheet.path}, line {line}: over the limit of {MAX_RECORDING_SAMPLES:,} samples. "
                "Split the recording, or keep fewer channels."
            )
    if not lines:
        raise InputError(f"{sheet.path} has no rows below its column names. Add the samples.")
    return stamps or np.frombuffer(time), np.frombuffer(values).reshape(len(lines), -1), np.asarray(lines)


def _time_unit(column: str, below: str) -> str:
    written = (split_unit(column)[1] or below).lower()
    if written not in (*SECONDS, "", "utc"):
        raise InputError(f"column {column}: '{written}' is not a unit of time here. Use s, ms, us or ns.")
    suffix = name_key(column).rpartition("_")[2]
    return next((unit for unit in (written, suffix) if unit in SECONDS), "")


def _seconds(
    raw: Array | list[str], lines: Array, column: str, settings: Time, unit: str, notes: list[str]
) -> tuple[Array, float]:
    """The time, and the error that floats have put in it. Dates count from the earliest."""
    if isinstance(raw, list):
        time = read_stamps(raw, lines, column, settings.format)
        notes.append(f"Time 0 is {raw[time.argmin()]}.")
        return time, 0.0
    scale = SECONDS[unit or "s"]
    if raw.min() * scale < _EPOCH:
        return raw * scale, 0.0
    notes.append(f"Time 0 is {raw.min():.16g} in the column {column}.")
    return (raw - raw.min()) * scale, 2 * float(np.spacing(raw.max())) * scale


def _require_seconds(time: Array, column: str, sources: Sequence[Source]) -> None:
    if len(time) < 2:
        return
    step, slowest = np.median(np.diff(time)), 900 if all(s.channel.scada for s in sources) else 1
    if not 1e-5 < step <= slowest:
        raise InputError(
            f"column {column}: no unit is given, and rows {step:.4g} apart do not look like seconds. Name "
            f"the column '{column} (ms)' or '{column} (s)', or give time.unit in a mapping file. "
            "Save a spreadsheet's dates as text."
        )


def _in_order(
    time: Array, values: Array, lines: Array, sources: Sequence[Source], notes: list[str]
) -> tuple[Array, Array, Array]:
    """Sort the rows, and drop exact repeats."""
    if (np.diff(time) > 0).all():
        return time, values, lines
    order = np.argsort(time, kind="stable")
    if (np.diff(time) < 0).any():
        notes.append("The rows were out of order, and were sorted by time.")
    repeats = np.flatnonzero(np.diff(time[order]) == 0) + 1
    for first, second in zip(order[repeats - 1], order[repeats], strict=True):
        differs = (values[first] != values[second]) & ~np.isnan(values[[first, second]]).all(axis=0)
        if differs.any():
            raise InputError(
                f"line {lines[second]}, column {sources[differs.argmax()].header}: line {lines[first]} has "
                f"the same time, {time[first]} s, and another value. Delete one, or give time more digits."
            )
    if repeats.size:
        notes.append(f"Repeated rows dropped: {repeats.size}.")
    order = np.delete(order, repeats)
    return time[order], values[order], lines[order]


def _orient(sources: Sequence[Source], values: Array) -> None:
    """Reverse what was measured the other way, and wrap the angles of phasors that need it."""
    for source, column in zip(sources, values.T, strict=True):
        if source.channel.quantity in ("va", "ia"):
            column += np.pi * (source.sign < 0)
            outside = np.abs(column) > np.pi
            column[outside] = wrap(column[outside])
        elif source.channel.quantity != "im":
            column *= source.sign


def _fill_gaps(time: Array, values: Array, lines: Array, notes: list[str]) -> tuple[Array, Array]:
    """Put back the missing rows of an evenly spaced recording, as frames with no samples."""
    if not (steps := np.diff(time)).size:
        return time, values
    step, widest = np.quantile(steps, 0.1, method="lower"), int(steps.argmax())
    gap = f"line {lines[widest + 1]}: {steps[widest]:.6g} s pass after line {lines[widest]}"
    if steps[widest] > (longest := max(LONGEST_GAP, 10 * step)):
        raise InputError(
            f"{gap}, over the limit of {longest:g} s. Split the recording there. If the clock changed or "
            "passed midnight, give the stamps a date and an offset such as +01:00."
        )
    counts = np.round(steps / step)
    if counts.max() < 2 or counts.min() < 1 or np.abs(steps / step - counts).max() > 0.01:
        return time, values
    if counts.sum() * values.shape[1] > MAX_RECORDING_SAMPLES:
        raise InputError(f"{gap}. With its gaps it is over {MAX_RECORDING_SAMPLES:,} samples: split it.")
    rows = np.append(0, np.cumsum(counts)).astype(int)
    filled = np.full((rows[-1] + 1, values.shape[1]), np.nan)
    filled[rows] = values
    notes.append(f"Missing rows taken as frames with no samples: {len(filled) - len(rows)}.")
    return np.interp(np.arange(len(filled)), rows, time), filled
