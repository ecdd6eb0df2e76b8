"""Finding a case by name or path."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

from cosim._paths import bundled_cases
from cosim.errors import InputError, suggest
from cosim.grid.case import Case
from cosim.grid.overrides import with_overrides
from cosim.grid.tables import read_case


@cache
def _bundled(name: str) -> Case | None:
    folder = bundled_cases().get(name)
    return read_case(folder) if folder else None


def load_case(case: str | Path | Case, *, overrides: dict[str, Any] | None = None) -> Case:
    """A case by its bundled name or its path, with any parameters changed."""
    found = case if isinstance(case, Case) else _find(case)
    return with_overrides(found, overrides) if overrides else found


def _find(case: str | Path) -> Case:
    """A bundled case by name, or a folder of tables. Write ./ieee9 for a folder with a bundled name."""
    if isinstance(case, str) and (found := _bundled(case.lower())):
        return found
    path = Path(case)
    if path.is_dir():
        return read_case(path)
    if path.is_file():
        raise InputError(f"{path} is a file. Give the folder that holds buses.csv and the other tables.")
    raise InputError(
        f"'{case}' is neither a bundled case nor a folder. {suggest(path.name, bundled_cases())}"
    )
