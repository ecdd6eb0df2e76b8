"""A comparison's medians and intervals, drawn to read at the width of a journal's column."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.markers import CARETDOWNBASE, CARETLEFTBASE
from matplotlib.ticker import LogLocator, NullFormatter

from cosim.figures.score_tables import error_title, label
from cosim.figures.style import COLUMN_WIDTH, PALETTE, paper_figure
from cosim.results.metrics import BOUND

_MARKERS = "os^Dv<>Ph"
_MOST_ROWS = 8  # values of a number that each get a row; more go along an axis
_TALLEST = 40.0  # inches


def _style(index: int, name: str, across: bool) -> dict[str, Any]:
    """Shape as well as colour, for print in grey. The bound is a black bar."""
    if name == BOUND:
        return {"color": "black", "marker": "|" if across else "_", "markersize": 8, "markeredgewidth": 1.2}
    colour = PALETTE[index % len(PALETTE)]
    face = colour if index < len(PALETTE) else "white"
    return {
        "color": colour,
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 3,
        "markerfacecolor": face,
    }


def _zero_style(across: bool) -> dict[str, Any]:
    """A logarithmic axis has no place for zero, so a caret points off it."""
    return {"marker": CARETLEFTBASE if across else CARETDOWNBASE, "markersize": 5, "linestyle": ""}


def _span(part: pd.DataFrame) -> tuple[float, float]:
    values = part[["low", "median", "high"]].to_numpy()
    usable = values[np.isfinite(values) & (values > 0)]
    return (usable.min() / 1.3, usable.max() * 1.3) if usable.size else (0.1, 1.0)


def _plain_ticks(axis: Axis, low: float, high: float) -> None:
    """The usual labels of a logarithmic axis need markup that the shared style turns off."""
    decades = np.log10(high / low)
    steps = (
        (1.0,)
        if decades > 2
        else (1.0, 3.0)
        if decades > 1
        else (1.0, 2.0, 3.0, 5.0)
        if decades > 0.6
        else (1, 1.5, 2, 3, 5, 7)
    )
    axis.set_major_locator(LogLocator(subs=steps, numticks=12 if decades < 5 else 5))
    axis.set_major_formatter(
        lambda value, _: f"{value:g}" if low >= 1e-3 else re.sub(r"(\.0)?e\+?(-?)0?", r"e\2", f"{value:.1e}")
    )
    axis.set_minor_formatter(NullFormatter())


def _draw(
    axis: Axes, own: pd.DataFrame, at: Any, index: int, span: tuple[float, float], across: bool
) -> None:
    """A cross at the upper edge marks a group with failed runs, and an arrow at the lower edge a median of zero."""
    low, middle, high = own[["low", "median", "high"]].clip(*span).to_numpy().T
    style, failed = _style(index, next(iter(own["estimator"]), ""), across), own["failed"].to_numpy() > 0
    (axis.hlines if across else axis.vlines)(at, low, high, color=style["color"], linewidth=0.7)
    points, edge = (
        (np.where(np.isfinite(own["median"]) & (own["median"] > 0), middle, np.nan), at),
        (np.full(failed.sum(), span[1]), at[failed]),
    )
    axis.plot(*points[:: 1 if across else -1], linestyle="", label=f"estimator {index}", **style)
    axis.plot(
        *edge[:: 1 if across else -1], "x", color=style["color"], markersize=4, clip_on=False, in_layout=False
    )
    if (zero := own["median"].to_numpy() == 0).any():
        floor = (np.full(zero.sum(), span[0]), at[zero])[:: 1 if across else -1]
        axis.plot(*floor, color=style["color"], clip_on=False, in_layout=False, **_zero_style(across))


def _rows(figure: Figure, part: pd.DataFrame, by: Sequence[str], names: list[str], title: str) -> Axes:
    axis, span = figure.subplots(), _span(part)
    keys = [", ".join(label(row[name]) for name in by) or row["estimator"] for row in part.to_dict("records")]
    place, groups = pd.factorize(pd.Series(keys))
    for index, name in enumerate(names):
        chosen, shift = (
            (part["estimator"] == name).to_numpy(),
            0.8 * ((index + 0.5) / len(names) - 0.5) * bool(by),
        )
        _draw(axis, part[chosen], place[chosen] + shift, index, span, across=True)
    for row in range(0, len(groups), 2):
        axis.axhspan(row - 0.5, row + 0.5, color="#F3F3F3", linewidth=0, zorder=0)
    axis.set(xscale="log", xlim=span, ylim=(len(groups) - 0.5, -0.5), xlabel=title)
    axis.set_ylabel(", ".join(name for name in by if name != "class"))
    axis.set_yticks(range(len(groups)), [textwrap.fill(key, 16, max_lines=3) for key in groups])
    axis.tick_params(axis="y", length=0)
    axis.grid(axis="y", visible=False)
    _plain_ticks(axis.xaxis, *span)
    return axis


def _panels(
    figure: Figure, panels: list[tuple[str, pd.DataFrame]], along: str, names: list[str], title: str
) -> Axes:
    axes, span = (
        figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0],
        _span(pd.concat(p for _, p in panels)),
    )
    for axis, (heading, part) in zip(axes, panels, strict=True):
        spacing = np.diff(np.unique(part[along])).min(initial=np.ptp(part[along]) or 1)
        for index, name in enumerate(names):
            own, shift = part[part["estimator"] == name], 0.7 * spacing * ((index + 0.5) / len(names) - 0.5)
            _draw(axis, own, own[along].to_numpy() + shift, index, span, across=False)
        values = np.unique(part[along])
        for value in values[::2]:
            axis.axvspan(value - spacing / 2, value + spacing / 2, color="#F3F3F3", linewidth=0, zorder=0)
        axis.set_xticks(values[:: -(-len(values) // 13)])
        axis.grid(axis="x", visible=False)
        axis.set(yscale="log", ylim=span, xmargin=0.02)
        axis.set_title(heading, fontsize=8)
        _plain_ticks(axis.yaxis, *span)
    axes[-1].set_xlabel(along)
    figure.supylabel(title, multialignment="center", fontsize=8)
    return axes[0]


def interval_figure(summary: pd.DataFrame, by: Sequence[str], state: str) -> Figure:
    part = summary[summary["state"] == state]
    names, title = list(summary["estimator"].unique()), f"{error_title(state)}:\nmedian and 95% interval"
    numbers = [name for name in by if pd.api.types.is_numeric_dtype(part[name]) and part[name].notna().all()]
    along = max(numbers, key=lambda name: part[name].nunique(), default=None)
    along = along if along and part[along].nunique() > _MOST_ROWS else None
    rest = [name for name in by if name != along]
    headings = [", ".join(f"{name} = {label(row[name])}" for name in rest) for row in part.to_dict("records")]
    panels = [(str(heading), own) for heading, own in part.groupby(np.array(headings), sort=False)]
    longest = max(map(len, names)) + len(" is zero") * bool((part["median"] == 0).any())
    columns = max(min(44 // (longest + 5), 4), 1)
    key = 0.16 * -(-len(names) // columns) * bool(by)
    each = 1.5 if along else max(0.065 * len(names), 0.3) if by else 0.25 * len(names)
    with paper_figure(min(0.8 + key + each * len(panels), _TALLEST), COLUMN_WIDTH, font_size=8) as figure:
        axis = (
            _panels(figure, panels, along, names, title) if along else _rows(figure, part, by, names, title)
        )
        figure.set_layout_engine("constrained", w_pad=0.06)
        handles = axis.get_legend_handles_labels()[0]
        if part["failed"].any():
            handles, names = (
                [*handles, *axis.plot([], [], "x", color="#666666", markersize=4)],
                [*names, "failed runs"],
            )
        if len(zero := part["estimator"][part["median"] == 0].unique()):
            handles += axis.plot([], [], color="#666666", **_zero_style(not along))
            names.append(f"{zero[0]} is zero" if len(zero) == 1 else "zero")
        first = 0 if by else len(summary["estimator"].unique())
        if handles[first:]:  # a space, since Matplotlib leaves out a label that begins with an underscore
            shown = [f" {name}" for name in names[first:]]
            figure.legend(
                handles[first:],
                shown,
                loc="outside upper center",
                ncols=columns,
                handletextpad=0,
                columnspacing=0.8,
            )
        return figure
