"""The data of a COMTRADE record, in text or in any of its binary types."""

from __future__ import annotations

import math
from array import array
from dataclasses import dataclass

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError
from cosim.reading.recordings.comtrade_config import BINARY_TYPES, Configuration

_NO_STAMP = 0xFFFFFFFF
_NO_FLOAT = 3.4e38  # the largest in 32 bits, of either sign


@dataclass(frozen=True)
class Samples:
    """By row. NaN is a missing stamp or sample."""

    numbers: Array
    stamps: Array
    analogs: Array  # before gain and offset
    digitals: Array


def _check_size(layout: Configuration, rows: int, most: int) -> None:
    if rows * (1 + len(layout.analogs) + len(layout.digitals)) > most:
        raise InputError(f"its {rows:,} rows are over the limit of {most:,} samples. Split the recording.")


def _row(line: str, width: int) -> list[float]:
    cells = [cell.strip() for cell in line.split(",")]
    if len(cells) < width or any(cells[width:]):
        raise InputError(
            f"{line.strip()!r:.60} is not the {width} fields that the configuration has: a number, a stamp and one "
            "for each channel. Separate them with commas, and write decimals with a point."
        )
    try:
        return [float(cells[0]), *(float(cell) if cell else math.nan for cell in cells[1:width])]
    except ValueError:
        raise InputError(
            f"{line.strip()!r:.60} is not a sample's number followed by numbers. A missing sample is an empty field."
        ) from None


def text_samples(layout: Configuration, text: str, before: int, most: int) -> Samples:
    """`before` counts the file's lines above the text, and `most` is the limit on samples."""
    split = 2 + len(layout.analogs)
    width, cells = split + len(layout.digitals), array("d")
    _check_size(layout, text.count("\n"), most)
    for number, line in enumerate(text.split("\n"), before + 1):
        try:
            if line.strip(", \t\x1a"):
                cells.fromlist(row := _row(line, width))
                if not 0 <= row[0] < 1e15 or any(bit not in (0, 1) and bit == bit for bit in row[split:]):
                    raise InputError("a sample's number must be 0 or more, and a digital channel 0 or 1.")
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
    table = np.frombuffer(cells).reshape(-1, width)
    stamps, analogs = table[:, 1], table[:, 2:split]
    stamps[(stamps == _NO_STAMP) | np.isinf(stamps)] = np.nan
    # Programs keep to an older revision's mark, so each counts unless the channel's range reaches beyond it.
    highs = np.array([channel.high for channel in layout.analogs])
    for mark, is_own in ((999999, layout.revision == 1991), (99999, 1991 < layout.revision < 2013)):
        analogs[(analogs == mark) & (is_own | ~(highs > mark))] = np.nan
    return Samples(table[:, 0], stamps, analogs, table[:, split:] == 1)


def binary_samples(layout: Configuration, data: bytes, most: int) -> Samples:
    kind, bits = np.dtype(BINARY_TYPES[layout.kind]), len(layout.digitals)
    row = np.dtype(
        [
            ("number", "<u4"),
            ("stamp", "<u4"),
            ("analogs", kind, (len(layout.analogs),)),
            ("digitals", "u1", (2 * math.ceil(bits / 16),)),
        ]
    )
    data_end = len(data.rstrip(b"\x1a\r\n"))  # these may pad a file, or be the end of its last row
    rows = min(math.ceil(data_end / row.itemsize), len(data) // row.itemsize)
    _check_size(layout, rows, most)
    table = np.frombuffer(data, row, rows)
    with np.errstate(invalid="ignore"):  # of a signalling NaN
        analogs = table["analogs"].astype(float)
    if kind.kind == "f":
        analogs[np.abs(analogs) >= _NO_FLOAT] = np.nan
    else:
        analogs[analogs == np.iinfo(kind).min] = np.nan
        if layout.revision == 1991:
            analogs[analogs == -1] = np.nan  # FFFF
    stamps = np.where(table["stamp"] == _NO_STAMP, np.nan, table["stamp"])
    digitals = np.unpackbits(table["digitals"], axis=1, bitorder="little")[:, :bits]
    return Samples(table["number"].astype(float), stamps, analogs, digitals.astype(bool))
