"""`damping` against the transport's latency: where it starts to do harm, and where its loop turns unstable.

It writes docs/damping-delay.png.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from multiprocessing import Pool
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from study_damping import swing_energy
from threadpoolctl import threadpool_limits

import cosim
from cosim.control.damping import _WASHOUT, _design, _held
from cosim.figures.style import line_style, paper_figure
from cosim.grid.events.commands import STABILISING_RANGE

CASES = ("ieee9", "ieee39", "ieee68")
LATENCIES = (0.0, 0.03, 0.06, 0.09, 0.12, 0.15, 0.18, 0.21, 0.25, 0.3, 0.4)
PERIOD = 0.02


def growth(case: str, latency: float) -> float:
    """The largest real part among the oscillations of the sampled linear loop, in 1/s.

    Its state is the grid's, the washout's, and the commands that are on their way, newest first.
    """
    grid = cosim.load_case(case)
    units = tuple(np.flatnonzero(grid.machines["exciter"]).tolist())
    linear, gain, _ = _design(grid, units, PERIOD, 0.0)
    (m, n), (whole, part) = gain.shape, divmod(latency, PERIOD)
    (_, early), (after, late) = (_held(linear, linear.b[:, units], own) for own in (part, PERIOD - part))
    size = n + m * (int(whole) + 2)
    signal = np.hstack([-gain, -np.eye(m), np.zeros((m, size - n - m))])
    commands = np.vstack([signal, np.eye(size)[n + m :]])
    moved = np.pad(_held(linear, linear.b[:, units], PERIOD)[0], ((0, 0), (0, size - n)))
    moved += late @ commands[-2 * m : -m] + after @ early @ commands[-m:]
    standing = np.eye(size)[n : n + m] + PERIOD / _WASHOUT * signal
    values = np.linalg.eigvals(np.vstack([moved, standing, commands[:-m]]))
    return float(np.log(np.abs(values[np.abs(values.imag) > 1e-3]).max()) / PERIOD)


def least(holds: Callable[[float], bool], step: float = 0.04, rounds: int = 4) -> float:
    """The first latency at which it holds, to within the step over 2 to the power of `rounds`."""
    low = next(latency - step for latency in np.arange(step, 2.0, step) if holds(latency))
    for _ in range(rounds):
        step /= 2
        low += step * (not holds(low + step))
    return float(low + step / 2)


def hunts(case: str, latency: float, seconds: float = 60.0) -> bool:
    """Whether, with nothing but the PMUs' noise to start it, Vs has grown to its limit in this time."""
    keys: dict[str, Any] = {
        "case": case,
        "engine": "fast",
        "duration": seconds,
        "transport": {"latency": latency},
    }
    run = cosim.run(cosim.Scenario(controllers=[{"type": "damping"}], **keys))
    at_limit = (
        np.abs(run.data.stabilising_signal.sel(time=slice(seconds * 5 / 6, None))) > 0.999 * STABILISING_RANGE
    )
    return run.status != "completed" or bool(at_limit.mean("time").max() > 0.05)


def margins(case: str) -> dict[str, Any]:
    return {
        "case": case,
        "linear margin": least(lambda latency: growth(case, latency) > 0, rounds=6),
        "simulated": least(lambda latency: hunts(case, latency)),
    }


def energies(case: str, seed: int) -> list[dict[str, Any]]:
    """The swing energy after an unannounced fault, over that with no controller."""
    keys: dict[str, Any] = {"case": case, "engine": "fast", "duration": 12, "seed": seed, "ambient": 0.01}
    for bus in np.random.default_rng(seed).permutation(cosim.load_case(case).buses).tolist():
        fault = cosim.Fault(bus=bus, at=0.5, duration=0.05)
        scenario = cosim.Scenario(events=(fault,), announce_events=False, **keys)
        if np.isfinite(free := swing_energy(scenario.replace(estimators=()))[0]):
            break
    rows = []
    for latency in LATENCIES:
        for name, told in (("not told", 0.0), ("told", latency)):
            damped = scenario.replace(
                transport={"latency": latency}, controllers=[{"type": "damping", "latency": told}]
            )
            share = swing_energy(damped)[0] / free
            rows.append({"case": case, "controller": name, "latency": latency, "share": share})
    return rows


def harmful(shares: pd.Series) -> float:
    """Where the median first passes 1, between the latencies that were tried."""
    if not (above := np.flatnonzero(shares > 1)).size:
        return np.nan
    pair = shares.iloc[above[0] - 1 : above[0] + 1]
    return float(np.interp(0, np.log(pair.clip(upper=1e3)), pair.index))


def plot(shares: pd.DataFrame, table: pd.DataFrame, path: Path) -> None:
    with paper_figure(2.6) as figure:
        axes = figure.subplots(1, len(CASES), sharey=True)
        for axis, case in zip(axes, CASES, strict=True):
            for k, name in enumerate(("not told", "told")):
                axis.plot(1e3 * shares.index, shares[case, name], label=f"{name} of it", **line_style(k))
            axis.axhline(1, color="black", linewidth=0.6)
            axis.axvline(
                1e3 * table.loc[case, "linear margin"], color="grey", linestyle=":", label="delay margin"
            )
            axis.set(title=case, xlabel="Latency (ms)", ylim=(0, 3))
        axes[0].set_ylabel("Swing energy, over that\nwith no controller")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
        figure.savefig(path, dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=7)
    seeds = range(parser.parse_args().seeds)
    with threadpool_limits(1), Pool() as pool:
        found = pd.DataFrame(pool.map(margins, CASES, chunksize=1)).set_index("case")
        jobs = pool.starmap(energies, [(case, seed) for case in CASES for seed in seeds], chunksize=1)
    runs = pd.DataFrame(row for rows in jobs for row in rows)
    medians = runs.pivot_table("share", "latency", ["case", "controller"], "median")
    lost = runs[np.isinf(runs["share"])].groupby(["case", "controller", "latency"]).size()
    found = found.join(medians.apply(harmful).unstack().add_prefix("harm, "))
    print(found.round(3), medians.round(2), f"Runs that lost synchronism:\n{lost}", sep="\n\n")
    plot(medians, found, Path(__file__).parents[2] / "docs" / "damping-delay.png")
