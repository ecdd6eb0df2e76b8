"""Phasors in a COMTRADE record (IEEE C37.111), as the rows of a table."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, at, listing
from cosim.reading.recordings.comtrade_channels import analog_columns, quality_flags
from cosim.reading.recordings.comtrade_config import Configuration, read_configuration
from cosim.reading.recordings.comtrade_samples import Samples, binary_samples, text_samples
from cosim.reading.recordings.comtrade_time import row_times
from cosim.reading.recordings.metadata import Metadata
from cosim.reading.table import name_key
from cosim.reading.text import decode, read_bytes, read_text

MAX_BYTES = 200_000_000
_SECTION = re.compile(r"^ *--- *file type: *(\w+).*\n", re.IGNORECASE | re.MULTILINE)
_BINARY_SECTION = re.compile(rb"--- *file type: *DAT +(?:BINARY|FLOAT)[^\n]*\n", re.IGNORECASE)


def twin(path: Path, suffix: str) -> Path | None:
    """The record's other file, in any letter case."""
    files = [file for file in path.parent.glob("*") if file.name.lower() == f"{path.stem}{suffix}".lower()]
    return max(files, key=lambda file: file.stem == path.stem, default=None)


def _two_files(path: Path, most: int) -> tuple[Configuration, Samples]:
    text, data_path = read_text(path), twin(path, ".dat") or path.with_suffix(".dat")
    with at(path, ", "):
        layout = read_configuration(text)
    data = (read_text if layout.kind == "ASCII" else read_bytes)(data_path, MAX_BYTES)
    with at(data_path, ", "):
        if isinstance(data, str):
            return layout, text_samples(layout, data, 0, most)
        return layout, binary_samples(layout, data, most)


def _one_file(path: Path, most: int) -> tuple[Configuration, Samples]:
    data = read_bytes(path, MAX_BYTES)
    binary = _BINARY_SECTION.search(data)
    text = decode(path, data[: binary.end()] if binary else data)
    marks = list(_SECTION.finditer(text))
    ends = [*(mark.start() for mark in marks[1:]), len(text)]
    spans = {mark[1].upper(): (mark.end(), end) for mark, end in zip(marks, ends, strict=False)}
    if not {"CFG", "DAT"} <= spans.keys():
        raise InputError(f"{path} lacks its CFG or its DAT section. Is it cut short?")

    def section(name: str) -> tuple[str, int]:
        return text[slice(*spans[name])], text.count("\n", 0, spans[name][0])

    with at(path, ", "):
        layout = read_configuration(*section("CFG"))
        if (layout.kind == "ASCII") == bool(binary):
            raise InputError(
                f"its CFG section says {layout.kind}, and its DAT section does not. Correct one."
            )
        if binary:
            return layout, binary_samples(layout, data[binary.end() :], most)
        return layout, text_samples(layout, *section("DAT"), most)


def _values(layout: Configuration, counts: Array, notes: list[str]) -> Array:
    if missing := np.isnan(counts).sum():
        notes.append(f"Samples that the record marks as missing: {missing}.")
    outside = [
        f"{channel.name:.40}"
        for channel, column in zip(layout.analogs, counts.T, strict=True)
        if channel.low < channel.high and ((column < channel.low) | (column > channel.high)).any()
    ]
    if outside:
        notes.append(f"Samples beyond their channel's stated range were kept, in {listing(outside, most=6)}.")
    with np.errstate(all="ignore"):  # infinite values are dealt with later
        return counts * [c.gain for c in layout.analogs] + [c.offset for c in layout.analogs]


def comtrade_rows(path: Path, most_samples: int, notes: list[str], metadata: Metadata) -> Iterator[list[Any]]:
    """The header and then the rows. `metadata` is complete by the first."""
    layout, samples = (_two_files if path.suffix.lower() == ".cfg" else _one_file)(path, most_samples)
    numbers, promised = samples.numbers, layout.ends[-1]
    # Where rows were lost, the last sample's number is above the count of rows.
    if len(numbers) != promised and not (0 < len(numbers) < promised == numbers[-1]):
        raise InputError(
            f"{path} promises {promised} samples, and its data has {len(numbers)}. Is one of them damaged?"
        )
    notes += [f"Time 0 is {layout.start}."] * bool(layout.start)
    if layout.has_leap_second:
        notes.append("A leap second fell in the record. Its times were taken as seconds that really passed.")
    with at(path):
        time = row_times(layout, numbers, samples.stamps, notes)
    columns = analog_columns(layout.analogs)
    metadata.clock, statuses = quality_flags(layout, samples.digitals, notes)
    metadata.wiring = {name_key(header): wiring for header, wiring in columns}
    metadata.statuses, metadata.frequency = set(map(name_key, statuses)), layout.frequency
    values = _values(layout, samples.analogs, notes)
    yield ["time (s)", *(header for header, _ in columns), *statuses]
    for row, moment in enumerate(time.tolist()):
        yield [moment, *values[row].tolist(), *(int(word[row]) for word in statuses.values())]
