"""The CPU time of a frame on the pseudo-dynamic model: 39 buses, each with a PMU, through a fault."""

from __future__ import annotations

import numpy as np
from _timing import frame_milliseconds
from threadpoolctl import threadpool_limits

import cosim

FRAME = 20.0  # ms


def main() -> int:
    # The pre-filter learns from the first 4 s, so the second fault is the one that it screens.
    faults = [cosim.Fault(bus=16, at=at, duration=0.06) for at in (0.1, 5.0)]
    scenario = cosim.Scenario(
        case="ieee39",
        engine="fast",
        duration=8.0,
        ambient=0.01,
        events=faults,
        pmu={"buses": "all"},
        estimators=[],
    )
    frames, is_late = [step.frame for step in cosim.Simulation(scenario)], False
    for method in ("wls", "pca_ekf"):
        with threadpool_limits(1):
            times = np.min(
                [frame_milliseconds(scenario, {"method": method}, frames) for _ in range(2)], axis=0
            )
        mean, high = times.mean(), np.percentile(times, 99)
        is_late |= high > FRAME
        print(
            f"{method}: {mean:.1f} ms a frame; the 99th percentile is {high / FRAME:.0%} of {FRAME:g} ms "
            f"(target: below 100%), and the slowest frame takes {times.max():.0f} ms"
        )
    return int(is_late)


if __name__ == "__main__":
    raise SystemExit(main())
