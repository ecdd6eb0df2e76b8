"""Make or reuse the project's virtual environment. Standard library only, so any Python can start it."""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
OLDEST_PYTHON = (3, 11)
EXTRAS = {"": "", "docs": " docs", "test": " docs test"}  # each includes those before it


def interpreter(folder: Path) -> Path:
    return folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def prepare(extra: str = "") -> Path:
    """Return the Python of `.venv` (or of COSIM_VENV), with the project and any `extra` installed and up to date."""
    if sys.version_info[:2] < OLDEST_PYTHON:
        sys.exit(
            f"cosim needs Python 3.11 or later, and this is {sys.version.split()[0]}. "
            "Install a newer one from python.org and run this script with it."
        )
    folder = Path(os.environ.get("COSIM_VENV") or ROOT / ".venv").resolve()
    python = interpreter(folder)
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        create(folder)
    elif not _works(python):
        sys.exit(f"{folder} is not a working Python 3.11+ environment. Delete it and run this script again.")

    # An editable install points at this folder, so a moved checkout needs installing again.
    digest = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    wanted = digest + EXTRAS[extra]
    stamp = folder / "cosim-installed"
    if not (stamp.exists() and stamp.read_text().startswith(wanted)):
        print(f"Installing cosim into {folder}. The first time takes a few minutes.", flush=True)
        stamp.unlink(missing_ok=True)
        if not install(python, "--editable", f".[{extra}]" if extra else "."):
            sys.exit("pip could not install cosim. Its message is above; fix that and run this script again.")
        stamp.write_text(wanted)
    return python


def create(folder: Path) -> None:
    if subprocess.call([sys.executable, "-m", "venv", str(folder)]):
        sys.exit(
            f"Python could not make an environment in {folder}. On Debian or Ubuntu, install the "
            "package python3-venv. Then delete that folder and run this script again."
        )


def install(python: Path, *requirements: str) -> bool:
    command = [str(python), "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *requirements]
    return subprocess.call(command, cwd=ROOT) == 0


def _works(python: Path) -> bool:
    probe = f"import pip, sys; sys.exit(sys.version_info < {OLDEST_PYTHON})"
    try:
        return subprocess.run([str(python), "-c", probe], capture_output=True).returncode == 0
    except OSError:
        return False
