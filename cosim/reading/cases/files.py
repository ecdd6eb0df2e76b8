"""Choosing a reader by a file's suffix. Only ANDES's own files need ANDES."""

from __future__ import annotations

from pathlib import Path

from cosim.devices.library import Model
from cosim.errors import InputError, at
from cosim.grid.equipment.case import Case
from cosim.reading.cases.andes_files import read_andes
from cosim.reading.cases.assemble import assemble
from cosim.reading.cases.draft import Draft
from cosim.reading.cases.dyr import read_dyr
from cosim.reading.cases.matpower import read_matpower
from cosim.reading.cases.raw import read_raw
from cosim.reading.cases.unit_file import read_unit


def dynamics_beside(path: Path) -> Path | None:
    name = f"{path.stem}.dyr".lower()
    return min((file for file in path.parent.iterdir() if file.name.lower() == name), default=None)


def _psse(path: Path, dynamics: Path | None, models: dict[str, Model]) -> Draft:
    draft = read_raw(path)
    if dynamics is None and (dynamics := dynamics_beside(path)):
        draft.notes.append(f"No dynamics file was named, so {dynamics.name} is used.")
    if dynamics:
        read_dyr(dynamics, draft, models)
    return draft


def read_file(path: Path, dynamics: Path | None, skip_unsupported: bool, models: dict[str, Model]) -> Case:
    suffix = path.suffix.lower()
    if suffix == ".toml":
        return read_unit(path, models)
    if suffix == ".raw":
        draft = _psse(path, dynamics, models)
    elif suffix == ".m":
        draft = read_matpower(path)
    elif suffix in (".xlsx", ".json"):
        draft = read_andes(path)
    else:
        raise InputError(
            f"{path} is a file. Give the folder that holds buses.csv and the other tables, "
            "or a PSS/E .raw, ANDES .xlsx or .json, or MATPOWER .m file, or one unit in a .toml file."
        )
    with at(path):
        return assemble(path.stem, draft, skip_unsupported)
