"""The time to calibrate one machine from a file, beside that of `ukf` on the same file, and as the file grows."""

from __future__ import annotations

import tempfile
import timeit
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

import cosim

WRONG = {
    "H": 1.1,
    "xd": 0.92,
    "xq": 0.9,
    "xd1": 1.08,
    "xq1": 0.95,
    "Td10": 1.1,
    "Tq10": 0.9,
    "KA": 1.15,
    "TE": 0.9,
}


def seconds(bus: int, duration: float, path: Path) -> tuple[float, float]:
    events, overrides = (
        [cosim.Fault(bus=16, at=1.01, duration=0.08)],
        {n: {"factor": f} for n, f in WRONG.items()},
    )
    scenario = cosim.Scenario(case="ieee39", duration=duration, events=events, pmu={"noise": 0.0002})
    run = cosim.run(scenario.replace(engine="fast", estimators=[]))
    run.data.measured.to_pandas()[[f"bus{bus}.vm", f"bus{bus}.va", f"gen{bus}.im", f"gen{bus}.ia"]].to_csv(
        path
    )
    own = {f"gen{bus}.{name}": change for name, change in overrides.items()}
    calibrate = partial(cosim.calibrate, path, "ieee39", overrides=own)
    ukf = partial(cosim.estimate, path, "ieee39", estimators=[{"method": "ukf"}], noise=0.0002, overrides=own)
    return min(timeit.repeat(calibrate, number=1, repeat=3)), min(timeit.repeat(ukf, number=1, repeat=3))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for bus in (31, 34, 38):
            (short, ukf), (long, _) = (
                seconds(bus, duration, Path(folder, "pmu.csv")) for duration in (10.0, 100.0)
            )
            print(
                f"gen{bus}: {short:.2f} s, or {short / ukf:.1f} runs of ukf; "
                f"ten times the length, {long / short:.1f} times"
            )
