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
    parser.add_argument("--duration", type=float, default=5.0)
    parser.add_argument("--methods", nargs="*", default=["pca", "observability", "critical"])
    given = parser.parse_args()
    case, count, few = cosim.load_case(given.case), COUNTS[given.case], given.random_seeds
    runs = [
        scenario(given.case, given.condition, given.first + k, given.duration) for k in range(given.seeds)
    ]

    def measure(name: str, buses: tuple[int, ...], seeds: int) -> tuple[float, np.ndarray]:
        expected, found = (cosim.expected_error(case, buses) ** 2).mean() ** 0.5, errors(runs[:seeds], buses)
        figures = f"expected {expected:.4f}, median {np.median(found):.4f}, worst {found.max():.4f}"
        print(f"{name:14} {len(buses):2} PMUs: {figures} at {buses}", flush=True)
        return expected, found

    ours = {count: measure("estimation", cosim.place(case, "estimation", count=count).buses, given.seeds)[1]}
    for method in given.methods:
        buses = cosim.place(case, method, count=count if method == "pca" else None).buses
        theirs, size = measure(method, buses, given.seeds)[1], len(buses)
        if size not in ours:
            ours[size] = measure(
                "estimation", cosim.place(case, "estimation", count=size).buses, given.seeds
            )[1]
        print(f"  estimation is better in {np.sum(ours[size] < theirs)} of {given.seeds} runs")
    random = np.random.default_rng(given.first)
    drawn = (
        tuple(sorted(random.choice(case.buses, count, replace=False).tolist())) for _ in range(given.sets)
    )
    if results := [measure("random", buses, few) for buses in drawn]:
        medians, own = np.array([np.median(found) for _, found in results]), np.median(ours[count][:few])
        ratios = medians / [expected for expected, _ in results]
        print(
            f"On those {few} seeds estimation has {own:.4f}, and beats {np.sum(own < medians)} of {len(medians)}"
        )
        print(
            f"random sets, whose median is {np.median(medians):.4f}. Their measured error over the expected one"
        )
        print(
            f"has a median of {np.median(ratios):.2f}, and is within 2 in {np.sum(abs(np.log2(ratios)) <= 1)}."
        )


if __name__ == "__main__":
    main()
