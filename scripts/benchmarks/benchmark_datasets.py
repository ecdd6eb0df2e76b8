"""Throughput and memory of making a dataset of 10 s faults on the 39-bus case, and its agreement with ANDES."""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from cosim.experiments.spec import load_spec

_JOB = """
import json, resource, sys, cosim
cosim.make_dataset(json.loads(sys.argv[1]), sys.argv[2], workers=int(sys.argv[3]))
print(max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)))
"""


def spec_of(count: int) -> dict[str, Any]:
    return load_spec("ieee39-faults").model_dump(exclude_none=True, exclude={"keep"}) | {"count": count}


def make(count: int, workers: int, folder: Path) -> tuple[float, int]:
    """Seconds from start to finish, and the largest process's peak memory. It needs a Unix."""
    spec, started = spec_of(count), time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", _JOB, json.dumps(spec), str(folder), str(workers)])
    return time.perf_counter() - started, int(peak)


def against_andes(folder: Path, rows: int) -> None:
    """Run random rows again on ANDES."""
    data, worst, disagreements = cosim.open_dataset(folder), 0.0, []
    for run in np.random.default_rng(0).choice(data.sizes["run"], rows, replace=False):
        scenario, stable = cosim.dataset_scenario(folder, run), bool(data["stable"][run])
        andes = cosim.run(scenario, engine="andes")
        if stable != (andes.status == "completed"):
            disagreements.append(int(run))
        elif stable:
            difference = abs(andes.data.truth - cosim.run(scenario).data.truth).sel(
                state="delta", time=slice(0, 4)
            )
            worst = max(worst, float(difference.max()))
    print(
        f"{rows} rows on ANDES: stability differs in {disagreements}; angles agree to {worst:.4f} rad for 4 s",
        flush=True,
    )


def in_turns(scratch: Path) -> None:
    """One worker in this process, and a loop over the ANDES engine. They alternate, as the machine's speed wanders."""
    turns = []
    for turn in range(5):
        started = time.perf_counter()
        cosim.make_dataset(spec_of(500) | {"seed": turn}, folder := scratch / f"turn{turn}", workers=1)
        between = time.perf_counter()
        for run in (2 * turn, 2 * turn + 1):
            cosim.run(cosim.dataset_scenario(folder, run), engine="andes")
        turns.append([(between - started) / 500, (time.perf_counter() - between) / 2])
    ours, andes = np.mean(turns[1:], axis=0)
    print(
        f"One worker takes {1e3 * ours:.1f} ms a run: {andes / ours:.0f} times a loop over the ANDES engine"
    )


def iterating(scratch: Path) -> None:
    """The same faults where the network must be iterated on, over those where it is solved directly."""
    changes: dict[str, dict[str, Any]] = {
        "direct": {},
        "Loads of 30% constant current and 30% constant power": {"loads": {"current": 0.3, "power": 0.3}},
        "Inverters, and loads of 20% motors": {"case": "ieee39-inverters", "loads": {"motor": 0.2}},
    }
    seconds = {}
    for number, (name, keys) in enumerate(changes.items()):
        for count in (10, 200):  # the first compiles
            spec, started = spec_of(count), time.perf_counter()
            cosim.make_dataset(
                spec | {"scenario": spec["scenario"] | keys}, scratch / f"{number}-{count}", workers=1
            )
            seconds[name] = time.perf_counter() - started
        if keys:
            print(f"{name}: {seconds[name] / seconds['direct']:.1f} times as long", flush=True)


def working_seconds(folder: Path) -> float:
    """From the manifest to the last shard: the workers' start and the files, but not the parent's start or the card."""
    return (
        max(path.stat().st_mtime for path in folder.glob("*.nc")) - (folder / "dataset.json").stat().st_mtime
    )


def two_processes() -> float:
    """What this machine's second core is worth to plain Python, with nothing shared."""
    command, seconds = [sys.executable, "-c", "for _ in range(60): sorted(map(str, range(200_000)))"], []
    for count in (1, 2) * 3:
        started = time.perf_counter()
        for job in [subprocess.Popen(command) for _ in range(count)]:
            job.wait()
        seconds.append(time.perf_counter() - started)
    return 2 * sum(seconds[::2]) / sum(seconds[1::2])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs", type=int, default=3000, help="in the test of two workers; 0 skips it and all that follows"
    )
    parser.add_argument("--large", type=int, default=10_000, help="runs in the test of memory; 0 skips it")
    parser.add_argument("--rows", type=int, default=50, help="how many to run again on ANDES")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        in_turns(scratch)
        if not options.runs:
            return
        iterating(scratch)
        (one, _), (two, small) = (make(options.runs, workers, scratch / str(workers)) for workers in (1, 2))
        working = working_seconds(scratch / "1") / working_seconds(scratch / "2")
        print(f"One worker: {options.runs / one:.0f} runs a second")
        print(
            f"Two: {one / two:.2f} times that for the whole command, {working:.2f} while making shards",
            flush=True,
        )
        print(f"Two processes of plain Python do {two_processes():.2f} times the work of one", flush=True)
        if options.large:
            long, large = make(options.large, 2, scratch / "large")
            print(
                f"{options.large} runs: {long:.0f} s, with {large / small:.2f} times the peak memory",
                flush=True,
            )
        against_andes(scratch / "1", options.rows)


if __name__ == "__main__":
    main()
