"""The power flow on a one-line diagram, and the nose curve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cosim.common.types import Array
from cosim.figures.positions import positions
from cosim.figures.style import EVENT_COLOUR, PALETTE, line_style, paper_figure
from cosim.grid.equipment.case import Case

_MOST_LABELLED, _MOST_WITH_FIGURES = 150, 40  # buses
_BACKING = {"facecolor": "white", "linewidth": 0, "pad": 0.5, "alpha": 0.85}
_SHOWN = 4  # curves


def _draw_branches(axis: Axes, case: Case, points: Array, branches: pd.DataFrame) -> None:
    """Circuits between the same two buses are drawn as one, with their total."""
    network = case.network
    turned = network.start > network.end
    pairs = pd.DataFrame(
        {"low": np.minimum(network.start, network.end), "high": np.maximum(network.start, network.end)}
    )
    pairs["power"] = np.where(turned, branches["p_to_mw"], branches["p_from_mw"])
    pairs["closed"], pairs["loading"] = network.closed, branches["loading"].to_numpy()
    lines = pairs.groupby(["low", "high"], as_index=False).agg(
        {"power": "sum", "closed": "any", "loading": "max"}
    )
    ends, power = points[lines[["low", "high"]].to_numpy()], lines["power"].to_numpy()
    scale, closed = min(1.0, (_MOST_LABELLED / len(points)) ** 0.5), lines["closed"].to_numpy()
    widths = scale * (0.6 + 3 * np.abs(power) / max(np.abs(power).max(), 1e-9))
    colours = np.where(lines["loading"] > 1, PALETTE[1], "#999999").tolist()
    styles = np.where(closed, "-", ":").tolist()
    axis.add_collection(LineCollection(list(ends), colors=colours, linewidths=widths, linestyles=styles))
    for (first, second), flow in (
        zip(ends[closed], power[closed], strict=True) if len(points) <= _MOST_LABELLED else ()
    ):
        middle, along = (first + second) / 2, (second - first) * np.sign(flow) * 1e-3
        arrow = {
            "arrowstyle": "-|>",
            "color": "#333333",
            "linewidth": 0,
            "mutation_scale": 9,
            "shrinkA": 0,
            "shrinkB": 0,
        }
        axis.annotate("", middle + 60 * along, middle - along, arrowprops=arrow)
        if len(points) <= _MOST_WITH_FIGURES:
            is_flat = abs(along[0]) > abs(along[1])
            place = {"ha": "center", "va": "bottom"} if is_flat else {"ha": "left", "va": "center"}
            offset = (0, 3) if is_flat else (4, 0)
            axis.annotate(f"{abs(flow):.0f}", middle, offset, textcoords="offset points", size=6.5, **place)  # type: ignore[arg-type]


def flow_figure(case: Case, buses: pd.DataFrame, branches: pd.DataFrame, generators: pd.DataFrame) -> Figure:
    points, size = positions(case), buses["vm"].to_numpy()
    is_labelled, generates = len(points) <= _MOST_LABELLED, buses.index.isin(generators["bus"])
    reach = max(np.abs(size - 1).max(), 0.05)
    with paper_figure(4.4 if len(points) < 20 else 6.4) as figure:
        axis = figure.subplots()
        _draw_branches(axis, case, points, branches)
        for marker, chosen in (("s", generates), ("o", ~generates)):
            dots = axis.scatter(
                points[chosen, 0],
                points[chosen, 1],
                s=150 if is_labelled else 2000 / len(points) ** 0.8,
                c=size[chosen],
                norm=Normalize(1 - 1.4 * reach, 1 + 1.4 * reach),
                cmap="RdBu",
                marker=marker,
                edgecolors="#555555",
                linewidths=0.6 * is_labelled,
                zorder=3,
            )
        for point, number, own in zip(points, buses.index, size, strict=True) if is_labelled else ():
            colour = "white" if abs(own - 1) > 0.8 * reach else "black"
            axis.annotate(str(number), point, ha="center", va="center", size=6.5, color=colour, zorder=4)
            if len(points) < 20:
                text = f"{own:.3f}\n{buses.loc[number, 'va']:.1f}°"
                axis.annotate(
                    text,
                    point,
                    (7, -8),
                    textcoords="offset points",
                    size=6.5,
                    va="top",
                    color=PALETTE[0],
                    bbox=_BACKING,
                )
        figure.colorbar(dots, ax=axis, label="Voltage (pu)", shrink=0.6, aspect=30)
        handles = [Line2D([], [], ls="", marker="s", mfc="white", mec="#555555", label="generator bus")]
        handles.append(Line2D([], [], color="#999999", marker=">", mfc="#333333", mew=0, label="flow (MW)"))
        handles += [Line2D([], [], color="#999999", ls=":", label="open")] * (not branches["closed"].all())
        handles += [Line2D([], [], color=PALETTE[1], label="over its rating")] * bool(
            (branches["loading"] > 1).any()
        )
        axis.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4)
        load, lost = buses["p_load_mw"].sum(), branches["p_loss_mw"].sum()
        axis.set_title(f"{case.name}: {load:,.0f} MW of load, {lost:,.1f} MW of losses")
        axis.margins(0.07)
        axis.set_axis_off()
    return figure


def nose_figure(
    table: pd.DataFrame, limits: pd.DataFrame, title: str, buses: Sequence[int] | None, weakest: int
) -> Figure:
    top, sizes = int(table["factor"].to_numpy().argmax()), table.iloc[:, 2:]
    fallen = (sizes.iloc[0] - sizes.iloc[top]).sort_values(ascending=False)
    usual = list(dict.fromkeys([f"bus{weakest}", *fallen.index[fallen > 1e-6]]))[:_SHOWN]
    in_mw = table["load_mw"].iloc[top] > 0
    load = table["load_mw" if in_mw else "factor"]
    with paper_figure(3.6) as figure:
        axis = figure.subplots()
        for k, name in enumerate([f"bus{bus}" for bus in buses] if buses else usual):
            colour = line_style(k)["color"]
            axis.plot(
                load[: top + 1], sizes[name][: top + 1], color=colour, label=f"bus {name[3:]}", linewidth=1.3
            )
            axis.plot(load[top:], sizes[name][top:], color=colour, linestyle="--")
            axis.plot(load[top], sizes[name][top], "o", color=colour, markersize=3.5)
        axis.plot([], [], "--", color=EVENT_COLOUR, label="past the nose")
        for k, factor in enumerate(limits["factor"]):
            label = "a reactive limit" if k == 0 else None
            axis.axvline(
                factor * load[top] / table["factor"][top], color=EVENT_COLOUR, ls=":", lw=0.7, label=label
            )
        reached = f"{table['factor'][top]:.3f} times" + f", {load[top]:,.0f} MW" * bool(in_mw)
        axis.set(
            xlabel="Load (MW)" if in_mw else "Factor on the load",
            ylabel="Voltage (pu)",
            ylim=(0, None),
            xmargin=0.03,
        )
        axis.set_title(f"{title}. The nose is at {reached}.")
        axis.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
