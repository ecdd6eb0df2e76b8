"""One name and one unit for each column, from a header of any number of rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations

from cosim.errors import listing
from cosim.reading.recordings.headers import Headers
from cosim.reading.recordings.marks import WORDS
from cosim.reading.recordings.names import is_bookkeeping
from cosim.reading.recordings.units import is_unit
from cosim.reading.table import name_key, trim

Row = Sequence[str]

_MOST_ROWS = 6
_LONGEST_UNIT = 6  # characters
_NUMBER = re.compile(r"[+−-]?[.,]?\d[\d.,'’\s]*(e[+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_STAMP = re.compile(r"\d:\d\d|\d[-/.]\w{1,9}[-/.]\d")


def _cell(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _STAMP.search(cell))


def _unit(cell: str) -> str:
    return cell.strip("()[]-")


def _share_of_units(row: Row) -> float:
    cells = [unit for cell in row if (unit := _unit(cell))]
    return sum(map(is_unit, cells)) / max(len(cells), 1)


class HeaderRows:
    """A table's `Arrangement`. Once it has been called, `spare` holds names, and `units` is by their keys."""

    def __init__(self, headers: Headers, notes: list[str]) -> None:
        self._headers, self._notes = headers, notes
        self.units: dict[str, str] = {}
        self.spare: list[str] = []

    def ignored(self, name: str) -> bool:
        return name in self.spare or self._headers.ignored(name)

    def __call__(self, rows: list[list[str]], best: int) -> tuple[list[str], int]:
        rows = [[trim(cell) for cell in row] for row in rows]
        first, last = self._extent(rows, best)
        block = {k: rows[k] for k in range(first, last + 1) if any(rows[k])}
        unit_row = max(reversed(block), key=lambda k: _share_of_units(block[k]))
        has_units = len(block) > 1 and _share_of_units(block[unit_row]) >= 0.5 and unit_row > first
        units = block.pop(unit_row) if has_units else []
        main = block.get(best) or block[max(block)]
        names = [
            self._name(column, main, list(block.values())) for column in range(max(map(len, block.values())))
        ]
        twice = {name for name, count in Counter(names).items() if count > 1}
        for column, name in enumerate(names):
            if name in twice and not self._headers.knows(name):
                names[column] = " ".join(_stack(list(block.values()), column))
        below = rows[last]
        if not has_units and last > best and names == main and max(map(len, below)) <= _LONGEST_UNIT:
            units = below  # of units that are not known, which must be refused
        elif len(block) > 1 and (last > best + has_units or names != main):
            self._notes.append(f"Lines {first + 1} to {last + 1} were read together as the header.")
        self._set_aside(names, rows[last + 1 :])
        self.units = {name_key(name): _unit(unit) for name, unit in zip(names, units, strict=False)}
        return names, last

    def _extent(self, rows: list[list[str]], best: int) -> tuple[int, int]:
        """The first row of the header, and the last."""
        first = last = best
        while first > max(best - _MOST_ROWS // 2, 0) and len(rows[first - 1]) == len(rows[best]) > 1:
            first -= 1
        clock = next((k for k, name in enumerate(rows[best]) if self._headers.is_time(name)), None)
        for index in range(best + 1, min(best + _MOST_ROWS, len(rows))):
            if not any(row := rows[index]) or row[0].startswith("# "):
                continue
            # A row of tag numbers has its label where the time would be.
            is_labelled = clock is not None and _cell(row, clock).replace(" ", "").isalpha()
            if any(map(_is_value, row)) and not (
                is_labelled and all(map(str.isalnum, filter(None, row[1:])))
            ):
                break
            last = index
        return first, last

    def _name(self, column: int, main: Row, block: list[Row]) -> str:
        stack = _stack(block, column)
        own = [_cell(row, column) for row in (main, *block)]
        choices = (own[0],) * self._headers.is_mapped(own[0]), _joined(stack), own
        known = (name for names in choices for name in names if name and self._headers.knows(name))
        return next(known, own[0] or " ".join(stack))

    def _set_aside(self, names: list[str], data: list[list[str]]) -> None:
        """Find the index and the comments. An unnamed first column is the time, if no other is."""
        has_time = any(map(self._headers.is_time, names))
        for column, name in enumerate(names):
            if name and (self._headers.knows(name) or self._headers.ignored(name)):
                continue
            cells = [cell for row in data if (cell := _cell(row, column)) and cell.lower() not in WORDS]
            counts = bool(cells) and all(map(str.isdecimal, cells))
            if column == 0 and not name and cells and not (has_time or counts) and _is_value(cells[0]):
                names[0] = "time"
                self._notes.append("The first column has no name, and was taken for the time.")
            elif (
                is_bookkeeping(name)
                or (column == 0 and not name and counts)
                or (cells and not any(map(_is_value, cells)) and not self._headers.looks_like_channel(name))
            ):
                names[column] = name or f"column {column + 1}"
                self.spare.append(names[column])
        if self.spare:
            shown = listing((f"{name:.40}" for name in self.spare), most=8)
            self._notes.append(f"Left out as an index, a label or a comment: {shown}.")


def _stack(block: list[Row], column: int) -> list[str]:
    """A column's cells from the top. A blank one above a name belongs to a merged cell on its left."""
    filled = [k for k, row in enumerate(block) if _cell(row, column)]
    above = (
        next(filter(None, reversed(row[: column + 1])), "") for row in block[: max(filled, default=-1) + 1]
    )
    return list(filter(None, above))


def _joined(stack: list[str]) -> Iterator[str]:
    for size in range(min(len(stack), 3), 1, -1):
        for parts in combinations(stack, size):
            yield from (".".join(parts), " ".join(parts))
