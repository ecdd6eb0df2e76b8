"""Draw the manual's picture of the whole-grid estimator, from the scenario ieee39-chain."""

from __future__ import annotations

from pathlib import Path

import cosim
from cosim.figures.style import PALETTE, TRUTH_COLOUR, paper_figure

GENERATORS = ("gen32", "gen35", "gen30")

if __name__ == "__main__":
    run = cosim.run("ieee39-chain")
    data = run.data.isel(estimator=0).sel(state="delta")
    # The whole grid turns as its frequency moves, which would hide the swing.
    centre = data["truth"].weighted(data["inertia"]).mean("generator")
    with paper_figure(2.6) as figure:
        axis = figure.subplots()
        for name, colour in zip(GENERATORS, PALETTE, strict=False):
            own = data.sel(generator=name)
            estimate, reach = own["estimate"] - centre, 1.96 * own["estimate_std"]
            axis.fill_between(
                data["time"], estimate - reach, estimate + reach, color=colour, alpha=0.2, linewidth=0
            )
            axis.plot(data["time"], estimate, color=colour, label=name)
            label = "truth" if name == GENERATORS[-1] else None
            axis.plot(
                data["time"], own["truth"] - centre, "--", color=TRUTH_COLOUR, linewidth=0.8, label=label
            )
        axis.set(xlabel="Time (s)", ylabel="δ from the centre of inertia (rad)")
        figure.legend(loc="outside upper center", ncols=4)
        figure.savefig(Path(__file__).parents[2] / "docs" / "whole-grid.png", dpi=120)
