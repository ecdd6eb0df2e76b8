"""Where the bundled files and this project's cache are."""

from __future__ import annotations

import os
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent


def bundled(folder: str) -> Path:
    """A folder that is inside the package in a wheel, and beside it in a clone."""
    inside = _PACKAGE / Path(folder).name
    return inside if inside.is_dir() else _PACKAGE.parent / folder


def bundled_cases() -> dict[str, Path]:
    folders = [table.parent for table in bundled("cases").glob("*/buses.csv")]
    return {folder.name: folder for folder in sorted(folders, key=lambda f: (len(f.name), f.name))}


def bundled_files(kind: str) -> dict[str, Path]:
    """The TOML files in each case's `kind` folder, named like ieee39-fault."""
    return {
        f"{case}-{file.stem}": file
        for case, folder in bundled_cases().items()
        for file in sorted(folder.glob(f"{kind}/*.toml"))
    }


def cache_folder() -> Path:
    """Compiled kernels and generated ANDES code. It is safe to delete."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("COSIM_CACHE") or user_cache_path("pmu-cosim", appauthor=False))
