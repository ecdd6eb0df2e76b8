"""Interrupt real processes at random instants: in a run, a save, a dataset and a stream. It needs a Unix.

None may hang, be reported as anything else, or leave a damaged file.
"""

from __future__ import annotations

import argparse
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

import cosim

SCENARIO = """\
case = "ieee39"
engine = "fast"
duration = 600.0
estimators = [{ method = "robust" }, { method = "ukf" }]
"""
SPEC = 'count = 100000\nshard_size = 5\nscenario = { case = "ieee39", duration = 5.0 }\n'
# Each program says when it is at work.
IN_PYTHON = """
import cosim
run = cosim.run(cosim.Scenario.load("long.toml").replace(duration=1.0))
run.save("out", report=False)
try:
    print("ready", flush=True)
    {work}
except KeyboardInterrupt:
    raise SystemExit(130)
"""
AS_A_COMMAND = """
import cosim, cosim.cli.main as command
cosim.run(cosim.Scenario.load("long.toml").replace(duration=1.0)).save("whole", report=False)
print("ready", flush=True)
command.start()
"""
KINDS = {
    "run in Python": [IN_PYTHON.format(work='cosim.run("long.toml")')],
    "save": [IN_PYTHON.format(work='while True: run.save("out", force=True, report=False)')],
    "run": [AS_A_COMMAND, "run", "long.toml", "-o", "whole", "--force"],
    "dataset": [AS_A_COMMAND, "dataset", "spec.toml", "-o", "out", "--workers"],
    "stream": [AS_A_COMMAND, "estimate", "--case", "ieee39", "-o", "out"],
}


@contextmanager
def started(folder: Path, *words: str) -> Iterator[tuple[subprocess.Popen[str], str]]:
    """A process, and its first line."""
    pipe, both = subprocess.PIPE, subprocess.STDOUT
    command = [sys.executable, *words]
    with subprocess.Popen(command, cwd=folder, stdout=pipe, stderr=both, text=True, process_group=0) as job:
        try:
            yield job, job.stdout.readline() if job.stdout else ""
        finally:
            job.kill()


def damage(folder: Path) -> str:
    for path in folder.rglob("*.nc"):
        try:
            data = xr.load_dataset(path, decode_timedelta=False)
        except (OSError, RuntimeError, ValueError):
            return f"{path.name} is damaged"
        if "estimator_status" in data and (data["estimator_status"] != "ok").any():
            return "an estimator is said to have failed"
    if (folder / "whole").exists() and cosim.load(folder / "whole").status != "completed":
        return "a whole run was replaced"
    return "a scratch folder is left" * any([*folder.rglob(".writing-*"), *folder.rglob(".unfinished")])


def interrupt(kind: str, folder: Path, more: list[str], draw: random.Random) -> str:
    number = draw.choice([signal.SIGINT, signal.SIGTERM]) if len(KINDS[kind]) > 1 else signal.SIGINT
    with started(folder, "-c", *KINDS[kind], *more) as (job, _):
        time.sleep(draw.uniform(0.1, 3.0 if kind == "dataset" else 1.5))
        (os.killpg if number == signal.SIGINT else os.kill)(
            job.pid, number
        )  # a terminal tells the whole group
        try:
            printed = job.communicate(timeout=30)[0]
        except subprocess.TimeoutExpired:
            return "it hangs"
    expected = {128 + number, 0} if (kind, number) == ("stream", signal.SIGINT) else {128 + number}
    if job.returncode not in expected or re.search("Traceback|error:|failed", printed):
        return f"exit {job.returncode}: {printed[-600:]}"
    return damage(folder) or "right" + ", and frames were kept" * (len(list(folder.rglob("*.nc"))) > 1)


def trial(kind: str, draw: random.Random) -> str:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "long.toml").write_text(SCENARIO, encoding="utf-8")
        (folder / "spec.toml").write_text(SPEC, encoding="utf-8")
        if kind != "stream":
            return interrupt(kind, folder, [draw.choice("12")] * (kind == "dataset"), draw)
        with started(folder, "-m", "cosim", "stream", "long.toml", "--port", "0") as (_, line):
            return interrupt(kind, folder, ["tcp://" + re.findall(r"127\.0\.0\.1:\d+", line)[0]], draw)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=10, help="interrupts of each kind")
    each, draw = parser.parse_args().each, random.Random(0)
    seen: list[str] = []
    for chosen in KINDS:
        seen += [trial(chosen, draw) for _ in range(each)]
        print(chosen, dict(Counter(seen[-each:])), flush=True)
    sys.exit(not all(outcome.startswith("right") for outcome in seen))
