"""Setting a PSS/E case up again, beside 10 s of a fault on it. Give the RAW file, with its DYR file beside it."""

from __future__ import annotations

import argparse
import time

import cosim


def seconds(scenario: cosim.Scenario) -> tuple[float, float]:
    started = time.process_time()
    simulation = cosim.Simulation(scenario)
    ready = time.process_time()
    simulation.run()
    return ready - started, time.process_time() - ready


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("raw")
    raw = parser.parse_args().raw
    fault = cosim.Fault(bus=int(cosim.load_case(raw).buses[0]), at=1, duration=0.05, reactance=0.01)
    scenario = cosim.Scenario(case=raw, engine="fast", events=[fault], estimators=[])
    setting_up, running = map(min, zip(*(seconds(scenario) for _ in range(20)), strict=True))
    print(f"Setting up takes {1e3 * setting_up:.1f} ms, which is {setting_up / running:.0%} of the run.")
