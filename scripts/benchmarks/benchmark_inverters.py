"""The engines against each other with constant-power loads and inverters.

Given the folder of another checkout, it also times cases with neither on that one's `fast` engine, in turns.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from _timing import best_seconds
from threadpoolctl import threadpool_limits

import cosim

PLAIN = {"ieee9": 7, "ieee39": 16, "ieee39-detailed": 16, "ieee68": 16}


def seconds(case: str, bus: int, engine: str, repeats: int, **keys: Any) -> float:
    events = [cosim.Fault(bus=bus, at=0.5, duration=0.06)]
    scenario = cosim.Scenario(case=case, engine="fast", events=events, estimators=()).replace(**keys)
    cosim.run(scenario.replace(duration=0.6), engine=engine)
    return best_seconds(partial(cosim.run, scenario, engine=engine), repeats)


def in_checkout(folder: str | Path) -> list[float]:
    command, paths = [sys.executable, __file__, "--times"], {"PYTHONPATH": str(Path(folder).resolve())}
    return json.loads(subprocess.run(command, env=os.environ | paths, check=True, capture_output=True).stdout)


def main(others: list[str]) -> None:
    for case in ("ieee39-inverters", "ieee39"):
        fast, andes = (seconds(case, 16, *pair, loads={"power": 1}) for pair in (("fast", 10), ("andes", 2)))
        print(f"{case}, constant power, 10 s: {1e3 * fast:.0f} ms, {andes / fast:.0f} times as fast as ANDES")
    for other in others:
        ours, theirs = np.min(
            [[in_checkout(f) for f in (Path(__file__).parents[2], other)] for _ in range(4)], axis=0
        )
        print(f"Time over that in {other}:", dict(zip(PLAIN, (ours / theirs).round(2).tolist(), strict=True)))


if __name__ == "__main__":
    with threadpool_limits(1):
        if sys.argv[1:] == ["--times"]:
            print(json.dumps([seconds(case, bus, "fast", 30) for case, bus in PLAIN.items()]))
        else:
            main(sys.argv[1:])
