"""A case's folder: which tables it holds, and notes on the files and columns that are not read."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from cosim.common.digests import file_digest
from cosim.devices.roles import GENERATOR_ROLES
from cosim.errors import InputError, listing
from cosim.reading.table import Row, read_rows

_REQUIRED = ("buses.csv", "branches.csv", "machines.csv")  # inverters.csv can stand for the last
_FILES = (*_REQUIRED[:2], *(f"{role}s.csv" for role in GENERATOR_ROLES), "layout.csv", "case.toml")
_REMARKS = ("name", "kind", "basis", "note", "base_kv_basis", "pes_bus")
_OPTIONAL_COLUMNS = ("circuit", "tap_side", "rating_mva", "model", "sat_A", "sat_B")


@dataclass(frozen=True)
class Folder:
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


def contents(folder: Path) -> object:
    """All that its case depends on. The other files' names count, since a note may point to one."""
    source = open_folder(folder)
    return folder.resolve(), tuple(source.notes), tuple(map(file_digest, source.files.values()))


def open_folder(folder: Path) -> Folder:
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Give the folder that holds buses.csv.") from None
    files = {path.name.lower(): path for path in paths} | {path.name: path for path in paths}
    others = [path.name for path in paths if path.name.lower() not in _FILES]
    source = Folder({name: files[name] for name in _FILES if name in files})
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
