"""The CPU time of a frame of `robust` on `grid`, through a fault and a line trip, and where that time goes.

The PMUs are field PMUs, and the parameters are 10% off, which is when it has the most unknowns.
"""

from __future__ import annotations

import cProfile
import pstats
import tracemalloc
from typing import Any

import andes
import numpy as np
from _timing import frame_milliseconds
from threadpoolctl import threadpool_limits

import cosim
from cosim.pmu.frames import Frame

FRAME = 20.0  # ms
PARTS = {
    "prediction": ("filter.py", "predict"),
    "search for events": ("search.py", "children"),
    "update": ("filter.py", "update"),
    "estimate and band": ("tracker.py", "_estimate"),
}
GRID, UKF = {"model": "grid"}, {"method": "ukf", "model": "system"}


def scenario(count: int, bus: int, line: str, **case: Any) -> cosim.Scenario:
    sites = cosim.place(cosim.load_case(**case), "pca", count=count).buses
    return cosim.Scenario(
        **case,
        engine="fast",
        duration=10.0,
        ambient=0.01,
        announce_events=False,
        events=[cosim.Fault(bus=bus, at=1.007, duration=0.06), cosim.LineTrip(line=line, at=1.067)],
        pmu={"model": "field", "buses": sites},
        assumed={"parameter_error": 0.1, "exact": ["xq"], "dispatch_error": 0.05},
        estimators=[],
    )


def milliseconds(drawn: cosim.Scenario, estimator: dict[str, str], frames: list[Frame]) -> np.ndarray:
    """Of each frame but the first, which is the start."""
    return frame_milliseconds(drawn, estimator, frames)[1:]


def frames_of(drawn: cosim.Scenario) -> list[Frame]:
    return [step.frame for step in cosim.Simulation(drawn)]


def shares(drawn: cosim.Scenario, frames: list[Frame]) -> str:
    with cProfile.Profile() as profile:
        milliseconds(drawn, GRID, frames)
    rows = pstats.Stats(profile).stats.items()  # type: ignore[attr-defined]
    seconds = {(file.rpartition("grid")[2][1:], name): row[3] for (file, _, name), row in rows}
    parts = {part: seconds.get(key, 0.0) / seconds["tracker.py", "update"] for part, key in PARTS.items()}
    return ", ".join(
        f"{part} {share:.0%}" for part, share in (parts | {"the rest": 1 - sum(parts.values())}).items()
    )


def main() -> int:
    is_missed = False
    for case, count in (("ieee39", 6), ("ieee68", 10)):
        drawn = scenario(count, 16, "15-16", case=case)
        # The UKF is told of the events, since it would otherwise diverge and cost nothing.
        told = drawn.replace(announce_events=True)
        jobs = (drawn, GRID, frames_of(drawn)), (told, UKF, frames_of(told))
        own, ukf = np.min([[milliseconds(*job) for job in jobs] for _ in range(3)], axis=0)
        is_missed |= own.mean() > min(3 * ukf.mean(), FRAME)
        print(
            f"{case}: {own.mean():.1f} ms a frame (target: below {FRAME:g}), {own.mean() / ukf.mean():.2f} times the "
            f"{ukf.mean():.1f} ms of ukf on system (target: at most 3). The slowest takes {own.max():.0f} ms.\n"
            f"  {shares(drawn, jobs[0][2])}"
        )
    files = {"case": andes.get_case("wecc/wecc.raw"), "dynamics": andes.get_case("wecc/wecc_full.dyr")}
    drawn = scenario(24, 7, "7-16", **files).replace(duration=3.0)
    own = milliseconds(drawn, GRID, frames := frames_of(drawn))
    parts = shares(drawn, frames)
    tracemalloc.start()
    milliseconds(drawn, GRID, frames)
    print(
        f"179 buses, 24 PMUs: {own.mean():.0f} ms a frame, {np.median(own):.0f} in a quiet one, and "
        f"{tracemalloc.get_traced_memory()[1] / 2**20:.0f} MiB at the most.\n  {parts}"
    )
    return int(is_missed)


if __name__ == "__main__":
    with threadpool_limits(1):
        raise SystemExit(main())
