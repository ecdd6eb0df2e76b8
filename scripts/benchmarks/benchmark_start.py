"""`cosim run` of a 5 s fault, with the default estimator and no report, over the time to import its libraries."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LIBRARIES = "netCDF4, numba, numpy, pandas, pydantic, rich, scipy.linalg, scipy.sparse.linalg, typer, xarray"
SCENARIO = """\
case = "ieee39"
engine = "fast"
duration = 5.0
events = [{ type = "fault", bus = 16, at = 0.5, duration = 0.1 }]
"""


def seconds(folder: str, cache: str, *words: str) -> float:
    """Python keeps its own byte code, as in an installed package."""
    own = {
        "COSIM_CACHE": str(Path(folder, cache)),
        "PYTHONDONTWRITEBYTECODE": "",
        "OPENBLAS_NUM_THREADS": "1",
    }
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, *words], cwd=folder, env=os.environ | own, check=True, capture_output=True
    )
    return time.perf_counter() - started


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "with.toml").write_text(SCENARIO, encoding="utf-8")
        Path(scratch, "without.toml").write_text(SCENARIO + "estimators = []\n", encoding="utf-8")
        for name in ("with", "without"):
            command = "-m", "cosim", "run", f"{name}.toml", "--no-report", "--force"
            before = os.times()
            cold = seconds(scratch, name, *command)
            busy = (sum(os.times()[2:4]) - sum(before[2:4])) / cold  # Windows does not count a child's time
            turns = [
                [seconds(scratch, name, *words) for words in (command, ("-c", f"import {LIBRARIES}"))]
                for _ in range(5)
            ]
            warm, imports = map(min, zip(*turns, strict=True))
            print(
                f"{name} the estimator: importing takes {imports:.2f} s; with an empty cache the run takes "
                f"{cold / imports:.1f} times as long, on {busy:.1f} cores, and warm {warm / imports:.2f}",
                flush=True,
            )
