"""Whom the stealth attack fools, a textbook EKF on `state_space` beside ours, and the estimators beside the bound."""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Callable
from multiprocessing import Pool
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import cosim

Row = dict[str, Any]
_ANGLE, _START = 0.05, 1.0
_TARGETS = {"bus 16": [16], "buses 19, 20, 33 and 34": [19, 20, 33, 34], "every bus": list(range(1, 40))}
_WATCHERS: list[Row] = [
    *({"method": method} for method in ("wls", "kf", "innova")),
    {"method": "ukf", "model": "system"},
    {"method": "robust", "name": "robust, machine"},
    {"method": "robust", "model": "grid", "name": "robust, grid"},
]


def stealth(target: str, rise: float, seed: int) -> list[Row]:
    """It is fooled while it is off by half the forged angle: at the first bus, or with no voltages in gen33's δ."""
    attack = {"type": "stealth", "buses": _TARGETS[target], "angle": _ANGLE, "start": _START, "rise": rise}
    keys: Row = {"case": "ieee39", "engine": "fast", "duration": 8, "ambient": 0.01, "pmu": {"buses": "all"}}
    run, rows = cosim.run(cosim.Scenario(corruptions=[attack], estimators=_WATCHERS, seed=seed, **keys)), []
    for name in run.data.estimator.values.tolist():
        own = run.data.sel(estimator=name, time=slice(_START, None))
        error = np.fmax(
            np.abs(own.estimate_va - own.va).sel(bus=_TARGETS[target][0]),
            np.abs(own.estimate - own.truth).sel(generator="gen33", state="delta"),
        )
        row = {
            "row": f"{target}, rise {rise:g}",
            "estimator": name,
            "fooled, s": float((error > _ANGLE / 2).sum()) / 50,
        }
        row["flagged"] = own.flagged.values[own.corrupted.values].mean()
        rows.append(row | {"noted": any(note.startswith(f"{name}:") for note in run.notes)})
    return rows


def textbook_ekf(space: Any, times: np.ndarray, frames: np.ndarray) -> np.ndarray:
    x, p, estimates = space.x0, space.P0, list[np.ndarray]()
    for time, z in zip(times, frames, strict=True):
        now = space.at(time, z)
        if estimates:
            f = now.F(x)
            x, p = now.f(x), f @ p @ f.T + now.Q
        h = now.H(x)
        gain = np.linalg.solve(h @ p @ h.T + now.R, h @ p).T
        x, kept = x + gain @ now.residual(z, now.h(x)), np.eye(len(x)) - gain @ h
        p = kept @ p @ kept.T + gain @ now.R @ gain.T
        estimates.append(x)
    return np.array(estimates)


def ekf(case: str, model: str, seed: int, duration: float = 3.0) -> list[Row]:
    """Its errors over those of `ekf`, from a wrong start and through a fault at a random bus."""
    random = np.random.default_rng(seed)
    fault = cosim.Fault(
        bus=random.choice(cosim.load_case(case).buses), at=random.uniform(0.5, 0.6), duration=0.05
    )
    ours = {"method": "ekf", "model": model, "start_error": {"delta": 0.02, "eq1": -0.02}}
    keys: Row = {"engine": "fast", "duration": duration, "ambient": 0.01, "seed": seed, "estimators": [ours]}
    scenario = cosim.Scenario(case=case, events=(fault,), **keys)
    data, space = cosim.run(scenario).data, cosim.state_space(scenario, model)
    found = textbook_ekf(space, data.time.values, data.measured.sel(channel=space.channels).values)
    row: Row = {"row": case, "estimator": model}
    for state in ("delta", "omega"):
        own = found[:, [space.states.index(f"{name}.{state}") for name in data.generator.values]]
        errors = (
            each - data.truth.sel(state=state).values
            for each in (own, data.estimate[0].sel(state=state).values)
        )
        textbook, built_in = (np.linalg.norm(error[25:]) for error in errors)
        row[state] = textbook / built_in
    return [row]


def bound(seeds: int) -> None:
    fault = {"type": "fault", "bus": "$bus", "at": 0.507, "duration": 0.05}
    entered: list[Row] = [
        {"method": m, "model": "machine"} for m in ("robust", "ukf", "enkf", "gm_ukf", "open_loop")
    ]
    entered += [{"method": m, "model": "grid", "name": f"{m}, grid"} for m in ("robust", "ekf")]
    entered += [{"method": "ukf", "model": "system", "name": "ukf, system"}]
    classes = [{"name": case, "scenario": {"case": case}} for case in ("ieee9", "ieee39")]
    spec = {
        "scenario": {
            "case": "ieee9",
            "duration": 4,
            "ambient": 0.01,
            "events": [fault],
            "estimators": entered,
        }
    }
    with tempfile.TemporaryDirectory() as folder:
        more = {"count": 2 * seeds, "classes": classes, "by": "class", "draw": {"bus": {"choice": "buses"}}}
        print(cosim.compare(spec | more, folder, bound=True).table())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("stealth", "ekf", "bound"))
    parser.add_argument("--seeds", type=int, default=10)
    given = parser.parse_args()
    jobs: dict[str, tuple[Callable[..., list[Row]], list[tuple[Any, Any]]]] = {
        "stealth": (stealth, [(target, rise) for target in _TARGETS for rise in (0, 3)]),
        "ekf": (ekf, [(case, m) for case in ("ieee9", "ieee39") for m in ("machine", "system", "grid")]),
    }
    if given.part == "bound":
        bound(given.seeds)
    else:
        work, kinds = jobs[given.part]
        with threadpool_limits(1), Pool() as pool:
            done = pool.starmap(work, [(*kind, seed) for kind in kinds for seed in range(given.seeds)], 1)
        groups = pd.DataFrame(row for rows in done for row in rows).groupby(["row", "estimator"], sort=False)
        print(groups.agg(["median", "max"]).to_string(float_format="{:.3g}".format))
