"""`robust` with wrong models, unknown noise and every kind of bad data, on three grids.

`models` compares it with a UKF that is told the true noise, and whose Q is chosen in hindsight for each condition
and for each of δ and ω. `bad` compares it with the oracle, and `alone` does so with a single PMU.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from multiprocessing import Pool
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from robust_runs import CASES, CONDITIONS, DURATION, END, START, Keys, bad_data, run

import cosim

SETTLED = 0.5  # s
WRONG = "10% off but Xq"
# √Q a frame of ω, and of E'q and E'd with 30 times as much for Efd. Zero is the default.
_SPEED = (0, 3e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3)
_FLUX = (0, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2)
_SEARCHED = 4  # seeds on which Q is searched for; the best few are then tried on all

Row = dict[str, Any]


def _ukf(point: tuple[int, int]) -> Keys:
    speed, flux = _SPEED[point[0]], _FLUX[point[1]]
    sizes = {"omega": speed, "eq1": flux, "ed1": flux, "efd": 30 * flux}
    return {"method": "ukf", "process_noise": {state: size for state, size in sizes.items() if size}}


def tuned_ukf(case: str, condition: str, seeds: Sequence[int]) -> np.ndarray:
    """(seed, 2): its errors in δ and ω."""
    changes = CONDITIONS[condition]
    told = {key: value for key, value in changes.get("assumed", {}).items() if key != "noise"}

    @cache
    def error(point: tuple[int, int], seed: int) -> np.ndarray:
        return run(case, seed, changes | {"assumed": told}, [_ukf(point)]).rms(0, SETTLED)

    def loss(point: tuple[int, int], state: int, chosen: Sequence[int]) -> float:
        return float(np.mean([np.log(error(point, seed)[state]) for seed in chosen]))

    found = {(0, 0)}
    for state in range(2):
        point, last = (3, 3) if told else (0, 0), None
        while point != last:
            near = [(point[0] + i, point[1] + j) for i, j in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))]
            inside = [(i, j) for i, j in near if 0 <= i < len(_SPEED) and 0 <= j < len(_FLUX)]
            last, point = point, min(inside, key=lambda each: loss(each, state, seeds[:_SEARCHED]))
        found.add(point)
    best = [min(found, key=lambda each: loss(each, state, seeds)) for state in range(2)]
    return np.array([[error(best[state], seed)[state] for state in range(2)] for seed in seeds])


def wrong_model(case: str, condition: str, seeds: Sequence[int]) -> list[Row]:
    rows = []
    for seed, baseline in zip(seeds, tuned_ukf(case, condition, seeds), strict=True):
        outcome = run(case, seed, CONDITIONS[condition], [{"method": "robust"}])
        late, error = outcome.time >= SETTLED, outcome.rms(0, SETTLED)
        held = (np.abs(outcome.error[0, late]) <= 1.96 * outcome.std[0, late]).mean(axis=(0, 1))
        row: Row = {"case": case, "condition": condition, "seed": seed, "delta": error[0], "omega": error[1]}
        row |= {"delta ratio": error[0] / baseline[0], "omega ratio": error[1] / baseline[1]}
        rows.append(
            row
            | {"delta held": held[0], "omega held": held[1], "false flags": np.nanmean(outcome.flags(0)[0])}
        )
    return rows


def corrupted(
    case: str, condition: str, seed: int, alone: bool = False, kinds: Sequence[str] = ()
) -> list[Row]:
    """Errors are the corrupted machine's. Kinds that spoil the same samples share an oracle."""
    unit, corruptions = bad_data(case, seed)
    grid, oracles, rows = cosim.load_case(case), {}, []
    pmu = {"pmu": {"buses": [int(grid.buses[grid.generator_bus[unit]])]}} if alone else {}
    for kind in kinds or corruptions:
        changes = CONDITIONS[condition] | pmu | {"corruptions": [corruptions[kind]], "duration": DURATION}
        own = run(case, seed, changes, [{"method": "robust"}])
        flags, bad = own.flags(0)
        if bad.tobytes() not in oracles:
            oracles[bad.tobytes()] = run(case, seed, changes, [{"method": "ukf", "oracle": True}])
        (error, after), (least, least_after) = (
            (each.rms(0, START, END, [unit]), each.rms(0, END + SETTLED, units=[unit])[0])
            for each in (own, oracles[bad.tobytes()])
        )
        caught = min(own.time[((flags > 0) & bad).any(axis=1)], default=np.inf)
        row: Row = {"case": case, "condition": condition, "kind": kind, "seed": seed, "delta": error[0]}
        row |= {"oracle": least[0], "delta ratio": error[0] / least[0], "omega ratio": error[1] / least[1]}
        row |= {"back": after < 2 * least_after, "flagged after": caught - START}
        row["worst once flagged"] = np.abs(own.error[0, own.time >= min(caught, START + 1), unit, 0]).max()
        arrived = flags[bad][np.isfinite(flags[bad])]
        rows.append(
            row
            | {"false flags": np.nanmean(flags[~bad]), "recall": arrived.mean() if arrived.size else np.nan}
        )
    return rows


def summarise(runs: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Medians of errors and their ratios, and means of shares."""
    shares = ("delta held", "omega held", "false flags", "recall", "back")
    columns = runs.select_dtypes(["number", "bool"]).columns.drop("seed")
    return runs.groupby(list(by), sort=False).agg(
        {name: "mean" if name in shares else "median" for name in columns}
    )


def recovery(runs: pd.DataFrame) -> str:
    clock = runs[runs["kind"] == "clock: 0.02 rad/s"]
    worst = runs.groupby(["condition", "kind"])[["delta ratio", "omega ratio"]].median().max()
    shares = {
        f"Back under twice the oracle's error, of {len(runs)} runs": runs["back"],
        "The slow clock is flagged within 1 s": clock["flagged after"] <= 1,
        "and δ stays within 0.015 rad": clock["worst once flagged"] <= 0.015,
    }
    lines = [f"  {name}: {passed.mean():.1%}" for name, passed in shares.items()]
    return "\n".join(["  The worst kind over the oracle: δ {:.2f}, ω {:.2f}".format(*worst), *lines])


def _gather(work: Callable[..., list[Row]], jobs: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
    with Pool() as pool:
        return pd.DataFrame(row for rows in pool.starmap(work, jobs, chunksize=1) for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("models", "bad", "alone"))
    parser.add_argument("--cases", nargs="+", default=CASES, choices=CASES)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=0, help="the constants were set on 1000 and up")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/study_robust"))
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    if options.part == "models":
        pairs = [
            (case, name)
            for case in options.cases
            for name, keys in CONDITIONS.items()
            if "case" not in keys or case == "ieee39"
        ]
        runs, by = _gather(wrong_model, [(*pair, seeds) for pair in pairs]), ["case", "condition"]
    else:
        jobs = [
            (case, model, seed, options.part == "alone")
            for case in options.cases
            for model in ("exact", WRONG)
            for seed in seeds
        ]
        runs, by = _gather(corrupted, jobs), ["case", "condition", "kind"]
        for case, own in runs.groupby("case"):
            print(case, recovery(own), sep="\n")
    options.output.mkdir(parents=True, exist_ok=True)
    for case, own in runs.groupby("case"):
        own.to_csv(options.output / f"{options.part}-{case}.csv", index=False)
    print(summarise(runs, by).to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
