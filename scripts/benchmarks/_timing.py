"""Timing for the benchmarks: warm, on one thread."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

import cosim
from cosim.pmu.frames import Frame
from cosim.simulation import loop_of


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of several calls, which leaves out compiling and other programs."""
    times = []
    with threadpool_limits(1):
        for _ in range(repeats):
            started = time.process_time()
            work()
            times.append(time.process_time() - started)
    return min(times)


def frame_milliseconds(
    scenario: cosim.Scenario, estimator: dict[str, str], frames: list[Frame]
) -> np.ndarray:
    """The CPU time that this estimator takes over each frame."""
    (running,) = loop_of(cosim.Simulation(scenario.replace(estimators=[estimator]))).estimators
    times = []
    for frame in frames:
        started = time.process_time()
        running.update(frame)
        times.append(1e3 * (time.process_time() - started))
    assert running.status == "ok"
    return np.array(times)
