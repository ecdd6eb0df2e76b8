"""Delimited tables as people and spreadsheets save them."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from cosim.errors import InputError, suggest
from cosim.reading.numerals import Numerals
from cosim.reading.text import open_text

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100  # lines
_LONGEST_LINE = 10_000_000  # characters
_PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff"


@dataclass(frozen=True)
class Sheet:
    """An open table. `rows` gives each row's line and cells, which may be fewer than the columns."""

    path: Path
    line: int  # of the header
    header: tuple[str, ...]  # known names in their proper case, the others as they were typed
    rows: Iterator[tuple[int, list[str]]]
    numerals: Numerals

    def require(self, column: str, known: Collection[str]) -> None:
        if column in self.header:
            return
        others = [name for name in self.header if name not in known]
        hint = suggest(column, others).replace("Did you mean", "Is it misspelt as")
        advice = hint if hint.endswith("?") else "Add it to the row that names the columns."
        raise InputError(f"{self.path}, line {self.line}: the column {column} is missing. {advice}")


def trim(cell: str) -> str:
    return cell.strip(_PADDING)


# From the cells of the first lines, and the index of the likeliest header: the names, and the header's last index.
Arrangement = Callable[[list[list[str]], int], tuple[list[str], int]]


@contextmanager
def read_sheet(
    path: Path,
    lines: Iterator[str],
    known: Collection[str],
    bare: Callable[[str], str] = str,
    ignored: Callable[[str], bool] = lambda _: False,
    arrange: Arrangement | None = None,
) -> Iterator[Sheet]:
    """Read row by row. The header is the early line that holds the most `known` names.

    `bare` takes from a column's name whatever is not part of a known one, such as a unit.
    """
    proper, head = {name_key(name): name for name in known}, list(islice(lines, _HEADER_WITHIN))
    if not any(trim(line).strip(_DELIMITERS) for line in head):
        raise InputError(f"{path} is empty. It needs a row of column names, then the data.")
    start, delimiter = _find_header(head, proper, bare)
    typed, last = [_name(cell) for cell in _split(head[start], delimiter)], start
    if arrange and any(typed):
        typed, last = arrange(
            [typed if k == start else _split(line, delimiter) for k, line in enumerate(head)], start
        )
    names = [None if ignored(name) else proper.get(name_key(name), name) for name in typed]
    seen: set[str] = set()
    for name in filter(None, names):
        if name_key(name) in seen:
            raise InputError(f"{path}, line {start + 1}: the column {name:.60} appears twice. Keep one.")
        seen.add(name_key(name))
    if not any(name_key(bare(name)) in proper for name in filter(None, names)):
        raise InputError(
            f"{path}: no row names the columns. Start with a row like {','.join(islice(known, 3))}"
        )
    records = _records(path, chain(head[last + 1 :], lines), delimiter, last + 1)
    numerals = Numerals(path, point_is_usual=delimiter != ";")
    yield Sheet(path, start + 1, tuple(filter(None, names)), _rows(path, records, names), numerals)
    numerals.check()


def text_lines(path: Path, stream: TextIO) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: stream.readline(_LONGEST_LINE), ""), 1):
        if len(line) == _LONGEST_LINE:
            raise InputError(f"{path}, line {number}: longer than the limit of {_LONGEST_LINE:,} characters.")
        yield line.rstrip("\x1a")  # the end-of-file mark of old Windows programs


def _name(cell: str) -> str:
    return trim(trim(cell).lstrip("#"))  # NumPy writes its header as a comment


def name_key(cell: str) -> str:
    """Equal for the ways of typing one name, such as sat_A and Sat A."""
    return "_".join(_name(cell).lower().split())


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _find_header(head: list[str], known: Collection[str], bare: Callable[[str], str]) -> tuple[int, str]:
    """The header's index and the delimiter."""
    declared = re.match(r'"?sep=(.)', head[0], re.IGNORECASE)
    delimiters = declared[1] if declared and declared[1] != '"' else _DELIMITERS

    def score(choice: tuple[int, str]) -> int:
        cells = _split(head[choice[0]], choice[1])
        return len({name for cell in cells if (name := name_key(bare(_name(cell)))) in known})

    return max(((index, mark) for index in range(len(head)) for mark in delimiters), key=score)


def _records(
    path: Path, lines: Iterator[str], delimiter: str, before: int
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are neither blank nor comments, each with the line on which it starts."""
    # A quote left open would swallow the rows below it, and then this last, empty one too.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=delimiter, skipinitialspace=True)
    line = next_line = before + 1
    cells: list[str] = []
    try:
        for cells in reader:
            line, next_line = next_line, before + reader.line_num + 1
            if any(map(trim, cells)) and not cells[0].startswith("# "):
                yield line, cells
    except csv.Error:
        raise InputError(f"{path}, line {next_line}: a cell is too long. Is a quote left open?") from None
    if cells:
        raise InputError(f'{path}, line {line}: a quote (") is never closed. Close it or remove it.')


def _rows(
    path: Path, records: Iterator[tuple[int, list[str]]], names: list[str | None]
) -> Iterator[tuple[int, list[str]]]:
    """Leave out ignored columns (None), unnamed ones, which must be empty, and repeats of the header."""
    named = [index for index, name in enumerate(names) if name]
    unnamed = [index for index, name in enumerate(names) if name == ""]
    keys = [name_key(name) for name in names if name]
    widest = 0
    for line, cells in records:
        widest = widest or max(len(cells), len(names))
        if len(cells) > widest or any(map(trim, cells[len(names) :])):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {len(names)} column names. "
                "Look for a stray separator, or a decimal comma in a file separated by commas."
            )
        for index in unnamed:
            if index < len(cells) and trim(cells[index]):
                raise InputError(
                    f"{path}, line {line}, column {index + 1}: '{trim(cells[index]):.40}' is in a column "
                    "with no name. Name the column or delete it."
                )
        kept = (
            [cells[index] for index in named if index < len(cells)]
            if len(named) < len(names)
            else cells[: len(names)]
        )
        if not kept or name_key(kept[0]) != keys[0] or [name_key(cell) for cell in kept] != keys:
            yield line, kept


@dataclass(frozen=True)
class Row:
    """One row of a small table, read by column name."""

    sheet: Sheet
    line: int
    cells: dict[str, str]
    known: Collection[str]

    def error(self, column: str, cause: str) -> InputError:
        return InputError(f"{self.sheet.path}, line {self.line}, column {column}: {cause}")

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def number(self, column: str, default: float | None = None) -> float:
        """A finite number. Without a default, neither the column nor the cell may be missing."""
        if not (text := self.text(column)):
            if default is not None:
                return default
            self.sheet.require(column, self.known)
            raise self.error(column, "the cell is empty. Enter a number.")
        value = self.sheet.numerals.cell(text, self.line, column)
        if not abs(value) < 1e15:
            raise self.error(column, f"'{text:.40}' cannot be used. Enter a finite number, below 1e15.")
        return value

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1e-12:
            raise self.error(column, f"must be above zero, not {value:g}.")
        return value

    def non_negative(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 0:
            raise self.error(column, f"must be zero or more, not {value:g}.")
        return value

    def whole(self, column: str, default: int | None = None) -> int:
        value = self.number(column, default)
        if value != int(value) or not 0 <= value < 1e9:
            raise self.error(
                column, f"must be a whole number from 0 to 999999999, not {self.text(column):.40}."
            )
        return int(value)

    def choice(self, column: str, choices: Collection[str], default: str = "") -> str:
        text = self.text(column) or default
        for choice in choices:
            if text.lower() == choice.lower():
                return choice
        self.sheet.require(column, self.known)
        raise self.error(column, f"{text[:40]!r} is not allowed. {suggest(text, choices)}")


@contextmanager
def read_rows(path: Path, known: Collection[str]) -> Iterator[list[Row]]:
    """All the rows. Leaving the block refuses any number read in it that stayed ambiguous."""
    with open_text(path) as stream, read_sheet(path, text_lines(path, stream), known) as sheet:
        yield [
            Row(sheet, line, dict(zip(sheet.header, map(trim, cells), strict=False)), known)
            for line, cells in sheet.rows
        ]
