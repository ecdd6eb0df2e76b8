"""A DataFrame, a workbook's sheet or a COMTRADE record as lines of text, so that one reader serves them all."""

from __future__ import annotations

import csv
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import datetime, time
from itertools import islice
from pathlib import Path
from typing import Any

from cosim.errors import InputError, listing, suggest
from cosim.reading.recordings.comtrade_files import comtrade_rows, twin
from cosim.reading.recordings.metadata import Metadata
from cosim.reading.table import text_lines
from cosim.reading.text import check_workbook, open_text

MAX_RECORDING_BYTES = 1_000_000_000
MAX_RECORDING_SAMPLES = 100_000_000  # 800 MB in memory
MAX_WORKBOOK_BYTES = 250_000_000  # unpacked
_WORKBOOKS, _COMTRADE = (".xlsx", ".xlsm"), (".cfg", ".cff")
SUFFIXES = (".csv", ".tsv", ".txt", ".dat", *_WORKBOOKS, *_COMTRADE)


def title_of(source: Any) -> Path:
    """What messages call it."""
    if hasattr(source, "to_csv"):
        return Path("DataFrame")
    if not isinstance(source, str | Path):
        raise InputError(f"a recording is a file's name or a DataFrame, not {source!r:.60}.")
    return Path(source)


def _text(cell: Any) -> str:
    if isinstance(cell, datetime | time):
        return cell.isoformat(timespec="microseconds")
    return "" if cell is None else " ".join(str(cell).split())


def _lines(rows: Iterable[Iterable[Any]]) -> Iterator[str]:
    for row in rows:
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(map(_text, row))
        yield line.getvalue()


def _frame_rows(frame: Any) -> Iterator[Iterable[Any]]:
    import pandas as pd

    if (frame := pd.DataFrame(frame)).size > MAX_RECORDING_SAMPLES:
        raise InputError(f"the DataFrame is over the limit of {MAX_RECORDING_SAMPLES:,} samples. Split it.")
    index, levels = frame.index, frame.columns.nlevels
    if isinstance(index, pd.TimedeltaIndex):
        index = index.total_seconds()
    has_index = bool(index.name) or not pd.api.types.is_integer_dtype(index)
    for level in range(levels):
        yield [index.name if level == 0 else ""] * has_index + list(frame.columns.get_level_values(level))
    for label, row in zip(index, frame.itertuples(index=False, name=None), strict=True):
        cells = (label, *row) if has_index else row
        yield (cell.total_seconds() if isinstance(cell, pd.Timedelta) else cell for cell in cells)


def _choose_sheet(path: Path, book: Any, wanted: str | None, knows: Callable[[str], bool]) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        if wanted not in sheets:
            raise InputError(f"{path} has no sheet '{wanted}'. {suggest(wanted, sheets)}")
        return sheets[wanted]

    def has_header(sheet: Any) -> bool:
        rows = islice(sheet.iter_rows(values_only=True), 100)
        return any(sum(isinstance(cell, str) and knows(cell) for cell in row) > 1 for row in rows)

    if len(likely := [title for title, sheet in sheets.items() if has_header(sheet)]) > 1:
        raise InputError(
            f'{path}: the sheets {listing(likely)} all hold a recording. Choose one in a mapping: sheet = "NAME".'
        )
    return sheets[likely[0]] if likely else book.worksheets[0]


def _sheet_rows(path: Path, wanted: str | None, knows: Callable[[str], bool]) -> Iterator[Iterable[Any]]:
    import openpyxl

    check_workbook(path, MAX_WORKBOOK_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        with closing(book):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
            width = 0
            for row in _choose_sheet(path, book, wanted, knows).iter_rows(values_only=True):
                width = max(width, len(row))
                yield *row, *[None] * (width - len(row))
    except InputError:
        raise
    except Exception as error:  # the parsers raise many kinds
        raise InputError(f"{path} is not a sound workbook ({error!s:.100}). Save it again.") from None


@contextmanager
def open_lines(
    source: Any, sheet: str | None, knows: Callable[[str], bool], notes: list[str], metadata: Metadata
) -> Iterator[Iterator[str]]:
    path = title_of(source)
    if path.suffix.lower() == ".dat":
        path = twin(path, ".cfg") or path
    if hasattr(source, "to_csv"):
        yield _lines(_frame_rows(source))
    elif path.suffix.lower() in _WORKBOOKS:
        with closing(_sheet_rows(path, sheet, knows)) as rows:  # type: ignore[type-var]
            yield _lines(rows)
    elif path.suffix.lower() in _COMTRADE:
        yield _lines(comtrade_rows(path, MAX_RECORDING_SAMPLES, notes, metadata))
    else:
        with open_text(path, MAX_RECORDING_BYTES) as stream:
            yield text_lines(path, stream)
