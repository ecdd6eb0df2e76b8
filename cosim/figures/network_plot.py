"""A picture of the network and its PMUs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cosim.figures.positions import positions
from cosim.figures.style import PALETTE, paper_figure
from cosim.grid.equipment.case import Case

_MOST_LABELS = 150
_MOST_FULL_SIZE = 300  # buses


def _draw_errors(axis: Axes, errors: Mapping[str, float]) -> None:
    axis.bar(list(errors), list(errors.values()), color=PALETTE[1], width=0.6)
    axis.set_title(
        f"Expected RMS error of δ: {np.sqrt(np.mean(np.square([*errors.values()]))):.2g} rad in all"
    )
    axis.set_ylabel("rad")
    axis.tick_params(axis="x", labelsize=min(8, 300 / len(errors)), labelrotation=90 * (len(errors) > 12))
    axis.grid(False, axis="x")
    axis.margins(x=0.02)


def network_figure(case: Case, pmus: Sequence[int], errors: Mapping[str, float]) -> Figure:
    """`errors` are those of δ, by generator. They may be none."""
    network, points = case.network, positions(case)
    has_pmu, has_generator = np.isin(case.buses, pmus), np.isin(np.arange(len(points)), case.generator_bus)
    measured = has_pmu[network.start] | has_pmu[network.end]
    labelled = len(points) <= _MOST_LABELS
    scale = min(
        1.0, (_MOST_FULL_SIZE / len(points)) ** 0.5
    )  # of the symbols; also the lines' width in points
    heights = [4.0 if len(points) < 20 else 6.0, *[1.5] * bool(errors)]
    with paper_figure(sum(heights)) as figure:
        axis, *below = figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        if errors:
            _draw_errors(below[0], errors)
        segments = np.stack([points[network.start], points[network.end]], axis=1)
        colours = np.where(measured, PALETTE[0], "#BBBBBB").tolist()
        axis.add_collection(LineCollection(list(segments), colors=colours, linewidths=scale))
        for marker, chosen in (("s", has_generator), ("o", ~has_generator)):
            fill = np.where(has_pmu[chosen], PALETTE[0], "#FFFFFF")
            x, y = points[chosen].T
            axis.scatter(
                x,
                y,
                s=150 if labelled else 12 * scale,
                c=fill,
                marker=marker,
                edgecolors="#555555",
                linewidths=scale,
                zorder=2,
            )
        for point, number, filled in zip(points, case.buses, has_pmu, strict=True) if labelled else ():
            axis.annotate(
                str(number), point, ha="center", va="center", size=6.5, color="white" if filled else "black"
            )
        key = {"PMU": ("o", PALETTE[0]), "bus": ("o", "white"), "generator bus": ("s", "white")}
        handles = [
            Line2D([], [], ls="", marker=m, mfc=c, mec="#555555", label=name) for name, (m, c) in key.items()
        ]
        handles.append(Line2D([], [], color=PALETTE[0], label="measured current"))
        axis.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4)
        axis.set_title(f"{case.name}: {len(pmus)} PMUs")
        axis.margins(0.04)
        axis.set_axis_off()
    return figure
