"""`robust` under errors that it has no model of. Each part prints one table.

The yardstick of `named` and `drawn` is a UKF on the same data, with its Q chosen in hindsight, for each of δ and ω.
The constants were set on seeds below 9000.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from functools import cache, partial
from multiprocessing import Pool
from typing import Any

import numpy as np
import pandas as pd
import unforeseen
from robust_runs import CASES, CONDITIONS, DURATION, END, START, Keys, run
from threadpoolctl import threadpool_limits
from trial import Trial

import cosim

Row = dict[str, Any]
STATES = ("delta", "omega")
# √Q a frame of ω, of E'q with 30 times as much for Efd, and of E'd. Zero is the default. A search of all their
# decades ended at one of these in every named condition.
_NOISES = (
    (0, 3e-3, 3e-4),
    (0, 1e-2, 3e-4),
    (0, 3e-2, 1e-3),
    (1e-5, 3e-4, 1e-3),
    (3e-5, 1e-3, 3e-4),
    (3e-4, 3e-3, 3e-4),
    (3e-4, 3e-2, 1e-2),
    (1e-3, 1e-2, 3e-3),
)
_SEARCHED = 3  # seeds on which a condition's Q is chosen


def _ukf_errors(trial: Trial, noise: tuple[float, float, float]) -> np.ndarray:
    sizes = dict(zip(("omega", "eq1", "ed1", "efd"), (*noise, 30 * noise[1]), strict=True))
    found = trial.scores(
        {"method": "ukf", "process_noise": {key: size for key, size in sizes.items() if size}}
    )
    return np.array([found[state] for state in STATES])


def against(trial: Trial, baseline: Sequence[float], **keys: Any) -> Row:
    own = trial.scores({})
    return (
        keys
        | own
        | {f"{state} ratio": own[state] / least for state, least in zip(STATES, baseline, strict=True)}
    )


def named(case: str, name: str, seeds: Sequence[int]) -> list[Row]:
    trials = {seed: unforeseen.named(case, name, seed) for seed in seeds}
    errors = cache(lambda seed, noise: _ukf_errors(trials[seed], noise))
    losses = [np.log([errors(seed, noise) for seed in seeds[:_SEARCHED]]).mean(axis=0) for noise in _NOISES]
    best = [_NOISES[k] for k in np.argmin(losses, axis=0)]
    return [
        against(trial, [errors(seed, noise)[k] for k, noise in enumerate(best)], row=name)
        for seed, trial in trials.items()
    ]


def drawn(case: str, seed: int) -> list[Row]:
    """Here Q is chosen for each run."""
    trial = unforeseen.drawn(case, seed)
    baseline = np.min([_ukf_errors(trial, noise) for noise in _NOISES], axis=0)
    return [against(trial, baseline, row=", ".join(trial.names), seed=seed)]


def several(case: str, count: int, seed: int) -> list[Row]:
    """So many PMUs read a current or a voltage 20% low. The errors are those of their machines, from then on."""
    grid, rows = cosim.load_case(case), []
    units = np.random.default_rng(seed).permutation(len(grid.generators))[:count].tolist()
    terminals = [(f"{grid.generators[u]}.i", f"bus{grid.buses[grid.generator_bus[u]]}.v") for u in units]
    alone: list[Keys] = [{"channels": [f"{own}[ma]" for own in pair]} for pair in terminals]
    for phasor, name in enumerate(("currents", "voltages")):
        bad = {"type": "scale", "channels": [f"{pair[phasor]}m" for pair in terminals], "factor": 0.8}
        changes = {"duration": DURATION, "corruptions": [bad | {"start": START, "end": END}]}
        changes |= CONDITIONS[("exact", "10% off but Xq")[seed % 2]]
        outcome = run(case, seed, changes, [{}, {"method": "ukf", "oracle": True}, *alone])
        own, oracle = (outcome.rms(k, START, units=units) for k in range(2))
        singly = np.sqrt(
            np.mean([outcome.rms(k, START, units=[u]) ** 2 for k, u in enumerate(units, 2)], axis=0)
        )
        row: Row = {"row": f"{count} {name}", "delta": own[0]}
        for title, other in (("alone", singly), ("oracle", oracle)):
            row |= {f"{state} over {title}": ratio for state, ratio in zip(STATES, own / other, strict=True)}
        rows.append(row)
    return rows


def lost_rows(case: str, seed: int) -> list[Row]:
    """A recording with four rows missing, over the same one whole."""
    whole, holed = (
        unforeseen.until_whole(case, seed, partial(unforeseen.missing_rows, count=n)) for n in (0, 4)
    )
    errors = whole.scores({})
    return [against(holed, [errors[state] for state in STATES], row="four rows lost")]


def hours(count: float, seed: int) -> list[Row]:
    """Clean data of the 9-bus case at 20 frames a second, after a step of load. A row is an hour."""
    keys: Keys = {
        "engine": "fast",
        "ambient": 0.01,
        "pmu": {"rate": 20},
        "seed": seed,
        "duration": 3600 * count,
    }
    found = cosim.run(cosim.Scenario(case="ieee9", events=[cosim.LoadStep(bus=5, at=1, factor=1.4)], **keys))
    data, rows = found.data.sel(time=slice(1.5, None)).isel(estimator=0), list[Row]()
    for hour, own in data.groupby(np.minimum(data.time // 3600, np.ceil(count) - 1)):
        error = (own.estimate - own.truth).sel(state="delta").values
        figures = {"delta": np.sqrt(np.mean(error**2)), "largest": np.abs(error).max()}
        rows.append({"row": f"hour {hour + 1:g}", **figures, "flagged": float(own.flagged.mean())})
    print(*found.notes, sep="\n")
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=("named", "drawn", "several", "lost_rows", "hours"))
    parser.add_argument("--case", default="ieee39", choices=CASES)
    parser.add_argument("--seeds", type=int, default=30, help="`drawn` makes 200 draws for each 30")
    parser.add_argument("--first-seed", type=int, default=9000)
    parser.add_argument("--hours", type=float, default=10.0)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    case, first, most = given.case, given.first_seed, len(cosim.load_case(given.case).generators)
    seeds, counts = range(first, first + given.seeds), sorted({1, 2, 3, most // 2, most})
    parts: dict[str, tuple[Any, list[tuple[Any, ...]]]] = {
        "named": (named, [(case, name, seeds) for name in unforeseen.NAMED]),
        "drawn": (drawn, [(case, first + k) for k in range(given.seeds * 20 // 3)]),
        "several": (several, [(case, count, seed) for count in counts for seed in seeds]),
        "lost_rows": (lost_rows, [(case, seed) for seed in seeds]),
        "hours": (hours, [(given.hours, first)]),
    }
    for part in given.parts:
        with threadpool_limits(1), Pool(given.workers) as pool:
            runs = pd.DataFrame(row for rows in pool.starmap(*parts[part], chunksize=1) for row in rows)
        print(f"{part}, {case}")
        if part == "drawn":
            is_far = (runs["delta ratio"] > 2) | (runs["omega ratio"] > 2)
            is_silent = runs["held unwarned"] < 0.5
            print(
                f"Of {len(runs)}, {is_far.sum()} are over twice the UKF's error, and in {is_silent.sum()} a machine"
            )
            print("with no verdict is outside its band for most of the run.")
            print(
                f"Of those, {(is_silent & ~runs['warned']).sum()} have no verdict at all. The medians, and the runs:"
            )
            table = pd.concat([runs.median(numeric_only=True).to_frame().T, runs[is_far | is_silent]])
        else:
            means = {name: "mean" for name in ("held", "warned") if name in runs}
            table = runs.groupby("row", sort=False).agg(dict.fromkeys(runs.columns[1:], "median") | means)
        print(table.to_string(float_format="{:.3g}".format), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
