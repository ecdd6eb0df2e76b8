"""The whole-grid estimator's measured error on the sites of each placement and on random ones, and the expected one."""

from __future__ import annotations

import argparse

import numpy as np
from grid_runs import COUNTS, scenario, scores

import cosim


def errors(runs: list[cosim.Scenario], buses: tuple[int, ...]) -> np.ndarray:
    """Of δ, by run. Every set of sites meets the same events and the same wrong models."""
    placed = (run.merge(pmu={"buses": buses}) for run in runs)
    return np.array([scores(run, cosim.run(run))["delta"] for run in placed])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="ieee39", choices=COUNTS)
    parser.add_argument("--condition", default="all-wrong")
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--seeds", type=int, default=30, help="for each placement")
    parser.add_argument("--sets", type=int, default=30, help="of random sites")
    parser.add_argument("--random-seeds", type=int, default=7, help="for each of those")
    parser.add_argument("--duration", type=float, default=3.0)
    parser.add_argument("--methods", nargs="*", default=["pca", "observability", "critical"])
    given = parser.parse_args()
    case, count, few = cosim.load_case(given.case), COUNTS[given.case], given.random_seeds
    runs = [
        scenario(given.case, given.condition, given.first + k, given.duration) for k in range(given.seeds)
    ]

    def measure(name: str, buses: tuple[int, ...], own: np.ndarray) -> tuple[float, np.ndarray]:
        expected = (cosim.expected_error(case, buses) ** 2).mean() ** 0.5
        found = errors([runs[k] for k in own], buses)
        figures = f"expected {expected:.4f}, median {np.median(found):.4f}, worst {found.max():.4f}"
        figures += f", {np.sum(found > 0.1)} of {len(found)} over 0.1 or failed,"
        print(f"{name:14} {len(buses):2} PMUs: {figures} at {buses}", flush=True)
        return expected, found

    def estimation(size: int) -> np.ndarray:
        return measure("estimation", cosim.place(case, "estimation", count=size).buses, every)[1]

    every, random = np.arange(given.seeds), np.random.default_rng(given.first)
    ours = {count: estimation(count)}
    for method in given.methods:
        buses = cosim.place(case, method, count=count if method == "pca" else None).buses
        theirs, size = measure(method, buses, every)[1], len(buses)
        if size not in ours:
            ours[size] = estimation(size)
        print(f"  estimation is better in {np.sum(ours[size] < theirs)} of {given.seeds} runs")
    beaten, medians, ratios = 0, [], []
    for k in range(given.sets):
        # The sets take the runs in turn, and each is compared with estimation on its own ones.
        own = (k * few + np.arange(few)) % given.seeds
        buses = tuple(sorted(random.choice(case.buses, count, replace=False).tolist()))
        expected, found = measure("random", buses, own)
        medians.append(np.median(found))
        ratios.append(medians[-1] / expected)
        beaten += np.median(ours[count][own]) < medians[-1]
    if medians:
        print(
            f"estimation beats {beaten} of {given.sets} random sets, whose median is {np.median(medians):.4f}."
        )
        print(
            f"Their measured error over the expected one has a median of {np.median(ratios):.2f}, "
            f"and is within a factor of 2 in {np.sum(abs(np.log2(ratios)) <= 1)}."
        )


if __name__ == "__main__":
    main()
