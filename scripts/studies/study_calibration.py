"""Calibration on the 39-bus case: what comes back from one fault, and what it does for another event.

Ten parameters of each unit are off by a Gaussian 10%.
"""

from __future__ import annotations

import argparse
import tempfile
from multiprocessing import Pool
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cosim
from cosim.analysis.calibration.unknowns import quantities_of
from cosim.common.random import stream
from cosim.pmu.channels import wrap

GENERATORS = tuple(f"gen{bus}" for bus in range(31, 39))
WRONG = ("H", "xd", "xq", "xd1", "xq1", "Td10", "Tq10", "KA", "TE", "KF")
SHOWN = ("H", "xd1", "xq")
SITES = (16, 4, 26, 21, 3, 14, 6)
CONDITIONS: dict[str, dict[str, Any]] = {
    "0.02% noise": {"pmu": {"noise": 0.0002}},
    "0.2% noise": {"pmu": {"noise": 0.002}},
    "field PMUs": {"pmu": {"model": "field"}},
    "round rotor": {"pmu": {"noise": 0.0002}, "case": "ieee39-detailed"},
}


def true_values(case: str, generator: str) -> dict[str, float]:
    grid = cosim.load_case(case)
    return {quantity.key: quantity.shown() for quantity in quantities_of(grid, grid.unit_called(generator))}


def wrong_values(case: str, seed: int, generators: tuple[str, ...] = GENERATORS) -> dict[str, float]:
    """As overrides. Errors that would put a transient reactance out of order are drawn again."""
    random, overrides = stream(seed, "study"), dict[str, float]()
    for generator in generators:
        true = true_values(case, generator)
        while True:
            new = true | {
                name: true[name] * (1 + 0.1 * random.standard_normal()) for name in WRONG if name in true
            }
            if all(new.get("xd2", 0) < new[f"{axis}1"] < new[axis] for axis in ("xd", "xq")):
                break
        overrides |= {f"{generator}.{name}": new[name] for name in WRONG if name in true}
    return overrides


def event(seed: int, site: int, **keys: Any) -> cosim.Run:
    """A fault at an instant, and of a length, that no frame marks."""
    random = stream(seed, "fault", str(site))
    fault = cosim.Fault(bus=site, at=1 + 0.02 * random.random(), duration=random.uniform(0.06, 0.1))
    usual: dict[str, Any] = {
        "case": "ieee39",
        "engine": "fast",
        "duration": 10.0,
        "estimators": [],
        "events": [fault],
    }
    return cosim.run(cosim.Scenario(**usual | keys, seed=1000 * seed + site))


def terminals(run: cosim.Run, generators: tuple[str, ...] = GENERATORS) -> pd.DataFrame:
    names = [f"{place}{g[3:]}.{part}" for g in generators for place, part in _CHANNELS]
    return run.data.measured.to_pandas()[names]


_CHANNELS = (("bus", "vm"), ("bus", "va"), ("gen", "im"), ("gen", "ia"))


def robust_error(run: cosim.Run, case: str, overrides: dict[str, float]) -> pd.Series:
    """RMS of δ after 0.5 s, by generator."""
    estimate = cosim.estimate(terminals(run), case, noise=0.0002, overrides=overrides).data.estimate[0]
    error = (estimate - run.data.truth.values).sel(state="delta", time=slice(0.5, None))
    return (wrap(error.to_pandas()) ** 2).mean() ** 0.5


def one(condition: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every parameter's error, and each generator's figures on another event."""
    keys = CONDITIONS[condition]
    case, sites = keys.get("case", "ieee39"), (SITES[seed % len(SITES)], SITES[(seed + 3) % len(SITES)])
    wrong, (first, other) = wrong_values(case, seed), (event(seed, site, **keys) for site in sites)
    result = cosim.calibrate(terminals(first), case, overrides=wrong, hold_out=terminals(other))
    table = result.parameters.assign(condition=condition)
    truth = {generator: true_values(case, generator) for generator in GENERATORS}
    true = np.array([truth[row.generator][row.parameter] for row in table.itertuples()])
    table["error"], table["held"] = (
        table["after"] / true - 1,
        (table["after"] - true).abs() <= 1.96 * table["std"],
    )
    held = result.residuals.query("held_out").set_index(["quantity", "generator"])
    gains = (held["before"] / held["after"]).unstack("quantity").assign(condition=condition)
    gains["closely"] = pd.Series({name: "closely" in verdict for name, verdict in result.verdicts.items()})
    if condition == "0.02% noise":
        gains["delta before"], gains["delta after"] = (
            robust_error(other, case, o) for o in (wrong, result.overrides)
        )
        gains["delta"] = gains["delta before"] / gains["delta after"]
    return table, gains


def recovery(seeds: range) -> None:
    with Pool() as pool:
        parts = pool.starmap(
            one, [(condition, seed) for condition in CONDITIONS for seed in seeds], chunksize=1
        )
    table, gains = (pd.concat(each) for each in zip(*parts, strict=True))
    for condition, rows in table.groupby("condition", sort=False):
        shown, own = (
            rows[rows["parameter"].isin(SHOWN)].groupby("parameter"),
            gains[gains["condition"] == condition],
        )
        print(
            f"\n{condition}: {len(own)} of {len(seeds) * len(GENERATORS)} units, {own['closely'].sum()} close"
        )
        rms = shown["error"].apply(lambda error: 100 * np.sqrt(np.mean(error**2)))
        print(
            pd.DataFrame(
                {"RMS error, %": rms, "held": shown["held"].mean(), "fitted": shown["fitted"].mean()}
            )
        )
        fitted = rows[rows["fitted"]]
        print(
            f"Of {len(fitted) / len(own):.1f} parameters fitted a unit, the intervals hold {fitted['held'].mean():.1%}"
        )
        print(own.select_dtypes("number").quantile(np.array([0, 0.1, 0.5])).dropna(axis=1).to_string())


def itaipu(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for stabiliser in ("none", "IEEEST", "PSS2A"):
            unit = Path(folder, "itaipu.toml")
            unit.write_text(f'kind = "hydro"\nmva = 737\nkv = 18\n[stabiliser]\nmodel = "{stabiliser}"\n')
            result = cosim.calibrate(path, unit, end=4.0)
            print(f"\nStabiliser {stabiliser}\n{result}\n{result.residuals}")
            print(result.parameters.query("fitted").set_index("parameter")["on_rating"].round(3).to_dict())
            for name, overrides in (("typical", {}), ("calibrated", result.overrides)):
                run = cosim.estimate(pd.read_csv(path).query("time <= 4"), unit, overrides=overrides)
                print(
                    f"robust, {name}: {float(run.data.flagged.any('channel').mean()):.1%} of frames flagged",
                    run.notes[2:],
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0, help="the constants were set on 1000 and up")
    parser.add_argument("--itaipu", type=Path, help="that recording, in place of the study")
    options = parser.parse_args()
    if options.itaipu:
        itaipu(options.itaipu)
    else:
        recovery(range(options.first_seed, options.first_seed + options.seeds))
