"""The cost of a frame of `robust`, through a fault and a line trip: beside `ukf`, and as the grid grows.

Given the folder of another checkout, it also times that one's `robust` on the same scenario. The checkouts take
turns run by run, and a ratio is the median over the turns, since a computer's speed changes from second to second.
"""

from __future__ import annotations

import json
import os
import sys
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import cosim

LINES = {"ieee9": (7, "5-7"), "ieee39": (16, "15-16"), "ieee68": (16, "15-16")}
TURNS = 25


def milliseconds(case: str, method: str = "robust") -> float:
    (bus, line), estimators = LINES[case], [{"method": method}]
    events = [cosim.Fault(bus=bus, at=0.7, duration=0.06), cosim.LineTrip(line=line, at=0.76)]
    keys: dict[str, Any] = {
        "events": events,
        "estimators": estimators,
        "ambient": 0.01,
        "announce_events": False,
    }
    run = cosim.run(cosim.Scenario(case=case, engine="fast", duration=4.0, **keys))
    return json.loads(run.data.attrs["timing"])[method]["mean"]


class Checkout:
    """A process that times the code in one folder."""

    def __init__(self, folder: str | Path) -> None:
        command, paths = [sys.executable, __file__, "--serve"], {"PYTHONPATH": str(Path(folder).resolve())}
        self.process = Popen(command, env=os.environ | paths, stdin=PIPE, stdout=PIPE, text=True)

    def milliseconds(self, case: str, method: str = "robust") -> float:
        assert self.process.stdin and self.process.stdout
        print(case, method, file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())


def alone() -> None:
    """On tied copies of the 68-bus case, too large for the network to be used."""
    from benchmark import scenario, tied_copies

    from cosim.loop import Loop

    for copies in (4, 8, 16, 32):
        loop = Loop(scenario("ieee68", 1.0, estimators=[{}]), tied_copies(cosim.load_case("ieee68"), copies))
        loop.finish()
        each = loop.recorder.timing()["robust"]["mean"] / (16 * copies)
        print(f"{16 * copies} machines, each alone: {1e3 * each:.0f} µs a machine")


def main(others: list[str]) -> None:
    ours, *theirs = checkouts = [Checkout(folder) for folder in (str(Path(__file__).parents[2]), *others)]
    timed = [(ours, "robust"), (ours, "ukf"), *((checkout, "robust") for checkout in theirs)]
    for case in LINES:
        times = np.array([[each.milliseconds(case, method) for each, method in timed] for _ in range(TURNS)])
        ratios = np.median(times[:, :1] / times[:, 1:], axis=0)
        against = zip(ratios, ["ukf", *others], strict=True)
        print(
            f"{case}: {np.median(times[:, 0]):.2f} ms;",
            "; ".join(f"{r:.2f} of {name}" for r, name in against),
        )
    for checkout in checkouts:
        checkout.process.communicate()
    alone()


if __name__ == "__main__":
    with threadpool_limits(1):
        if sys.argv[1:] == ["--serve"]:
            for line in sys.stdin:
                print(milliseconds(*line.split()), flush=True)
        else:
            main(sys.argv[1:])
