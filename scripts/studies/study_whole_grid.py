"""How well `robust` follows the whole grid from `pca`'s few PMUs. Each part prints one table.

The estimator was tuned on seeds below 1000.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from multiprocessing import Pool
from typing import Any

import numpy as np
import pandas as pd
from grid_runs import scenario, scores
from study_damping import swing_energy
from threadpoolctl import threadpool_limits

import cosim

Rows = Iterator[dict[str, Any]]
_QUIET = 50.0  # s


def scored(drawn: cosim.Scenario) -> dict[str, float]:
    return scores(drawn, cosim.run(drawn))


def accuracy(case: str, seed: int) -> Rows:
    """Errors in δ and ω, the share of the time that the 95% band holds the truth, and of events that are named."""
    for condition in ("exact", "all-wrong", "xq-too"):
        yield {"row": condition, **scored(scenario(case, condition, seed))}


def smoothing(case: str, seed: int) -> Rows:
    """The same with `smooth = true`."""
    for condition in ("exact", "all-wrong"):
        drawn = scenario(case, condition, seed).replace(estimators=[{"model": "grid", "smooth": True}])
        yield {"row": condition, **scored(drawn)}


def bad_pmu(case: str, seed: int) -> Rows:
    """All wrong, and one PMU in turn goes bad before the fault or after. `ratio` is to the error without it."""
    drawn = scenario(case, "all-wrong", seed)
    assert isinstance(drawn.pmu.buses, tuple)
    turn, place = divmod(seed, len(drawn.pmu.buses))
    bus, start = drawn.pmu.buses[place], (0.5, 2.0)[turn % 2]
    every, sizes = [f"bus{bus}.*", f"line{bus}-*"], [f"bus{bus}.vm", f"line{bus}-*.im"]
    # Silent from the first frame is the same as absent, and leaves the others the same noise.
    without = scored(drawn.replace(corruptions=[{"type": "dropout", "channels": every}]))
    corruptions: dict[str, dict[str, Any]] = {
        "forged by 10%": {"type": "scale", "channels": sizes, "factor": 1.1},
        "replayed": {"type": "replay", "channels": every},
        "drifting by 0.02 rad/s": {"type": "gps_loss", "channels": every, "drift": 0.02},
        "silent": {"type": "dropout", "channels": every},
    }
    yield {"row": "without it", **without}
    for name, corruption in corruptions.items():
        found = scored(drawn.replace(corruptions=[corruption | {"start": start}]))
        yield {"row": name, **found, "ratio": found["delta"] / without["delta"]}


def damping(case: str, seed: int) -> Rows:
    """The factor by which `damping` cuts the swing energy of 8 s, on these PMUs and with one at every generator."""
    for condition in ("exact", "all-wrong"):
        drawn = scenario(case, condition, seed, duration=8.0)
        undamped, damped = (
            swing_energy(drawn.replace(estimators=[]))[0],
            drawn.replace(controllers=[{"type": "damping"}]),
        )
        everywhere = damped.merge(pmu={"buses": "generators"}).replace(estimators=[{"model": "machine"}])
        for name, own in (("few PMUs", damped), ("every generator", everywhere)):
            yield {"row": f"{condition}, {name}", "cut": undamped / swing_energy(own)[0]}


def inverters(_: str, seed: int) -> Rows:
    """On ieee39-inverters: the worst inverter's error in the second after the clearing, as a share of its rating."""
    drawn = scenario("ieee39-inverters", "exact", seed, duration=2.5)
    case, cleared = cosim.load_case(drawn.case), drawn.events[1].at or 0.0
    names = [
        f"{name}.{part}" for name in np.array(case.generators)[case.is_inverter] for part in ("pe", "qe")
    ]
    data = cosim.run(drawn.replace(record=names)).data.sel(time=slice(cleared, cleared + 1.0))
    errors = np.nan_to_num(np.abs(data.estimate_signal[0] - data.signal).values, nan=np.inf)
    yield {"row": "exact", "RMS": np.sqrt(np.mean(errors**2, axis=0)).max(), "peak": errors.max()}


def quiet(case: str, seed: int) -> Rows:
    """All wrong, and nothing happens for 50 s a seed. Every event and every flag is false."""
    drawn = scenario(case, "all-wrong", seed).replace(events=[], duration=_QUIET)
    run = cosim.run(drawn)
    yield {"row": "all-wrong", **scores(drawn, run), "flagged": float(run.data.flagged.mean())}


def unforeseen(case: str, seed: int) -> Rows:
    """All wrong, with one more error that its model has no term for. `warned` is the share with a verdict."""
    drawn = scenario(case, "all-wrong", seed)
    changes: dict[str, dict[str, Any]] = {
        "five times the noise": {"pmu": {"noise": 0.01}, "assumed": {"noise": 0.002}},
        "loads drift by 5%": {"ambient": 0.05},
        "a quarter of the load is motors": {"loads": {"motor": 0.25}},
        "Xq is right, but doubted": {"estimators": [{"model": "grid", "parameter_std": 0.1}]},
        "10 frames a second": {"pmu": {"rate": 10}},
    }
    for name, change in changes.items():
        run = cosim.run(own := drawn.merge(**change))
        yield {"row": name, **scores(own, run), "warned": any("does not fit" in note for note in run.notes)}


PARTS: dict[str, Callable[[str, int], Rows]] = {
    part.__name__: part for part in (accuracy, smoothing, bad_pmu, damping, inverters, quiet, unforeseen)
}
_MEDIANS = {"delta": "max", "omega": "max", "ratio": "max", "cut": "min", "RMS": "max", "peak": "max"}


def rows_of(part: str, case: str, seed: int) -> list[dict[str, Any]]:
    with threadpool_limits(1):
        return [{"seed": seed, **row} for row in PARTS[part](case, seed)]


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Errors have their median and their worst, and the rest its mean. A run that failed has infinite errors."""
    groups, columns = runs.drop(columns="seed").groupby("row", sort=False), {}
    for name in runs.columns.drop(["seed", "row"]):
        columns[name] = groups[name].agg("median" if name in _MEDIANS else "mean")
        if name in _MEDIANS:
            columns[f"worst {name}"] = groups[name].agg(_MEDIANS[name])
    return pd.DataFrame(columns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--case", default="ieee39", choices=("ieee9", "ieee39", "ieee68"))
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--each", action="store_true", help="print every run too")
    options = parser.parse_args()
    for name in options.parts:
        jobs = [(name, options.case, options.first_seed + k) for k in range(options.seeds)]
        with Pool(options.workers) as pool:
            runs = pd.DataFrame([row for rows in pool.starmap(rows_of, jobs, chunksize=1) for row in rows])
        print(f"{name}, {options.case}. {PARTS[name].__doc__}")
        for table in (runs,) * options.each + (summary(runs),):
            print(table.to_string(float_format="{:.3g}".format), end="\n\n", flush=True)
