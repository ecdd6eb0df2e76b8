"""Draw the manual's figures from the tables that study_robust.py wrote."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from robust_runs import CASES
from study_robust import WRONG

from cosim.figures.style import PALETTE, paper_figure

DOCS = Path(__file__).parents[2] / "docs"
SYMBOLS = {"delta": "δ", "omega": "ω"}


def _dots(axes: Any, groups: dict[str, pd.DataFrame], rows: str, column: str, ticks: list[float]) -> None:
    """Each group's median and quartiles, in a row for each value of `rows`."""
    names = list(dict.fromkeys(next(iter(groups.values()))[rows]))
    for k, (label, runs) in enumerate(groups.items()):
        low, middle, high = (
            runs.groupby(rows)[column]
            .quantile(np.array([0.25, 0.5, 0.75]))
            .unstack()
            .reindex(names)
            .T.to_numpy()
        )
        height = np.arange(len(names)) + (k - (len(groups) - 1) / 2) * 0.24
        axes.errorbar(
            middle,
            height,
            xerr=(middle - low, high - middle),
            fmt="osD"[k],
            markersize=3,
            color=PALETTE[k],
            label=label,
        )
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(ticks[0], ticks[-1]), ylim=(len(names) - 0.4, -0.6))
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_yticks(range(len(names)), names)
    axes.minorticks_off()


def models(folder: Path) -> None:
    files = {case: folder / f"models-{case}.csv" for case in CASES}
    groups = {case: pd.read_csv(file) for case, file in files.items() if file.exists()}
    with paper_figure(3.8) as figure:
        for axes, (state, symbol) in zip(figure.subplots(1, 2, sharey=True), SYMBOLS.items(), strict=True):
            _dots(axes, groups, "condition", f"{state} ratio", [0.25, 0.5, 1, 2])
            axes.set_xlabel(f"Error in {symbol}, over the tuned UKF's")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
        figure.savefig(DOCS / "robust-models.png", dpi=120)


def bad_data(folder: Path) -> None:
    titles = {"bad": "A PMU at every generator", "alone": "One PMU"}
    with paper_figure(6.4) as figure:
        for axes, (part, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
            runs = pd.read_csv(folder / f"{part}-ieee39.csv")
            groups = {f"model {name}": runs[runs["condition"] == name] for name in ("exact", WRONG)}
            _dots(axes, groups, "kind", "delta ratio", [0.003, 0.03, 0.3, 1, 3, 30])
            axes.set(title=title, xlabel="Error in δ, over the oracle's")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
        figure.savefig(DOCS / "robust-bad-data.png", dpi=120)


if __name__ == "__main__":
    for draw in (models, bad_data):
        draw(Path(sys.argv[1] if sys.argv[1:] else "results/study_robust"))
