"""How much `damping` cuts the swing energy after a 0.08 s fault, while loads drift by 1%.

It acts on `robust`, and as a yardstick on the true states with about the noise of a filter that has an exact model.
"""

from __future__ import annotations

import argparse
from multiprocessing import Pool
from typing import Any

import numpy as np
import pandas as pd

import cosim
from cosim.loop import Loop, start
from cosim.pmu.frames import Frame

DURATION = 12.0
_NOISE = np.array([1e-3, 2e-5, 1e-3, 1e-3, 3e-3, 3e-4, 1e-2, 1e-3, 1e-3])  # by state
_WRONG: dict[str, Any] = {"assumed": {"parameter_error": 0.1, "noise": "unknown"}, "pmu": {"noise": 0.004}}


class TruthAndNoise:
    loop: Loop

    def __init__(self, setup: Any) -> None:
        self._setup = setup

    def update(self, frame: Frame) -> cosim.Estimate:
        estimate, recorder = cosim.Estimate(self._setup.case), self.loop.recorder
        recorder.count += 1
        truth = recorder.array("truth")[-1]
        recorder.count -= 1
        estimate.states = truth + _NOISE * self._setup.random.standard_normal(truth.shape)
        return estimate


def swing_energy(scenario: cosim.Scenario) -> np.ndarray:
    """Σ 2H·(ω - ω_coi)² over the whole run, and over its second half. It is infinite if synchronism was lost."""
    TruthAndNoise.loop = loop = start(scenario)
    loop.finish()
    omega, inertia = loop.recorder.array("truth")[..., 1], loop.case.machines["H"]
    energy = (2 * inertia * (omega - np.average(omega, axis=1, weights=inertia)[:, None]) ** 2).sum(axis=1)
    return np.array([energy.sum(), energy[len(energy) // 2 :].sum()]) + (
        0 if loop.watch.lost_at is None else np.inf
    )


def cuts(case: str, condition: str, seed: int) -> dict[str, Any]:
    """The hard condition also has a 100 ms delay, and a 25% error on one machine's current from 2 to 4 s."""
    grid, is_hard = cosim.load_case(case), condition == "wrong, delay, bad data"
    keys: dict[str, Any] = {
        "case": case,
        "engine": "fast",
        "duration": DURATION,
        "seed": seed,
        "ambient": 0.01,
    }
    sites = np.random.default_rng(seed).permutation(grid.buses).tolist()
    for bus in sites:  # the first that the grid survives by itself
        free = cosim.Scenario(
            events=(cosim.Fault(bus=bus, at=0.5, duration=0.08),),
            estimators=(),
            announce_events=False,
            **keys,
        )
        if np.isfinite(undamped := swing_energy(free)).all():
            break
    victim = grid.generators[seed * 3 % len(grid.generators)]
    error = {"type": "scale", "channels": f"{victim}.im", "factor": 1.25, "start": 2, "end": 4}
    changes: dict[str, Any] = {
        "controllers": [{"type": "damping", "delay": 0.1 * is_hard}],
        "corruptions": [error] * is_hard,
    }
    row: dict[str, Any] = {"case": case, "condition": condition}
    for name, method in (("robust", "robust"), ("truth", TruthAndNoise))[: 1 if grid.departures else 2]:
        damped = free.replace(
            estimators=[{"method": method}], **changes, **(_WRONG if condition != "exact" else {})
        )
        row[name], row[f"{name} tail"] = undamped / swing_energy(damped)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, default=30, help="of the wrong model; a third as many of the others"
    )
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    jobs = [
        (case, condition, options.first_seed + seed)
        for case in ("ieee68", "ieee39", "ieee9", "ieee39-detailed")
        for condition in ("exact", "wrong", "wrong, delay, bad data")
        for seed in range(
            options.seeds if condition == "wrong" and case != "ieee39-detailed" else options.seeds // 3
        )
    ]
    with Pool() as pool:
        runs = pd.DataFrame(pool.starmap(cuts, jobs, chunksize=1))
    runs["share"], runs["share tail"] = (
        runs["robust"] / runs["truth"],
        runs["robust tail"] / runs["truth tail"],
    )
    groups = runs.groupby(["case", "condition"], sort=False)
    print(
        groups.median().join(groups["robust"].min().rename("worst")).to_string(float_format="{:.3g}".format)
    )
