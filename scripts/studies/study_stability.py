"""Datasets for learning stability: the cost of a balance, what `decided` is worth, the page's model, and memory."""

from __future__ import annotations

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import cosim
from cosim.experiments.spec import load_spec

CASES = ("ieee39", "ieee68")
_READ = """import cosim, sys
peak = lambda: open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
for _ in cosim.iter_windows(sys.argv[1], 50, label="stable"): pass
streamed = peak()
cosim.load_windows(sys.argv[1], 10, label="stable", before_event=1, channels="bus*.vm")
print(streamed, peak())"""


def spec_of(case: str, **changes: Any) -> dict[str, Any]:
    return load_spec(f"{case}-stability").model_dump(exclude_none=True) | changes


def balance() -> None:
    """On one worker, with faults of up to 0.27 s."""
    spec, seconds = spec_of("ieee39", count=2000), []
    spec["draw"]["duration"] = {"uniform": [0.05, 0.27]}
    cosim.make_dataset(spec | {"count": 8}, "warm", workers=1)
    for name, share in (("plain", None), ("balanced", {"stable": 0.5})):
        started = time.process_time()
        index = cosim.make_dataset(spec | {"balance": share}, name, workers=1)
        seconds.append(time.process_time() - started)
        weighted = (index["stable"] * index.get("weight", 1)).mean()
        print(
            f"{name}: {index['stable'].mean():.1%} stable, {weighted:.1%} by weight, in {seconds[-1]:.0f} s"
        )
    told = index[index["decided"] & (index["outcome"] != "voltage_collapse")]
    print(f"It costs {seconds[1] / seconds[0]:.2f} times as much.")
    print(f"The margin's sign is that of `stable` in {((told['margin'] > 0) == told['stable']).mean():.1%}.")


def decided() -> None:
    """Of the runs that are stable so far, how many fail by 20 s."""
    for case in CASES:
        spec, made = spec_of(case, count=2000, balance=None, keep=[]), {}
        for duration in (20, 1.5, 3, 5):
            spec["scenario"]["duration"] = duration
            made[duration] = index = cosim.make_dataset(spec, f"{case}-{duration}")
            later = ~made[20]["stable"][index["stable"]]
            print(
                case,
                duration,
                later.groupby(index["decided"]).agg(["sum", "size"]).to_dict("index"),
                flush=True,
            )


def model() -> None:
    """The page's own code, on the bundled specs with five seeds."""
    page = (Path(__file__).parents[2] / "docs" / "stability.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)(?:assert|```)", page, re.DOTALL)
    code = "".join(blocks).replace('"ieee39-stability"', "spec")
    for case in CASES:
        for seed in range(5):
            print(case, seed, end=": ")
            exec(code.replace('"stability"', f'"{case}-{seed}"'), {"spec": spec_of(case, seed=seed)})


def memory() -> None:
    """The peak of a fresh process, on Linux. `getrusage` would give it that of its parent."""
    for count in (1000, 10_000):
        cosim.make_dataset(spec_of("ieee39", count=count, balance=None), folder := f"runs-{count}")
        peaks = subprocess.check_output([sys.executable, "-c", _READ, folder]).split()
        print(
            "{:,} runs: {:.0f} MiB for every window in turn, and {:.0f} with a short one of each run at once".format(
                count, *(int(peak) / 1024 for peak in peaks)
            )
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (balance, decided, model, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    for part in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)
            parts[part]()
            os.chdir(Path(scratch).parent)
