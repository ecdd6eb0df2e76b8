"""The s-plane and mode shapes."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosim.common.types import Array
from cosim.figures.style import EVENT_COLOUR, PALETTE, line_style, paper_figure

_DAMPING_RATIOS = (0.03, 0.05, 0.1, 0.2, 0.3, 0.5)
_ZERO = 5e-3  # 1/s; the double zero of an undamped grid splits by less than this
_ROUNDING = 1e-5  # 1/s, in the real part of an undamped swing
_MOST_NUMBERED = 20
_MOST_ARROWS = 14


def _described(mode: pd.Series) -> str:
    return (
        f"Mode {mode.name}: {mode['frequency']:.2f} Hz, {round(mode['damping_ratio'], 3) + 0.0:.1%} damping"
    )


def _damping_lines(plane: Axes, left: float, top: float) -> None:
    """Rays from the origin, σ = -ω·ζ/√(1 - ζ²), each labelled where it leaves the axes."""
    for ratio in _DAMPING_RATIOS:
        lean = ratio / np.sqrt(1 - ratio**2)
        height = min(top, -left / lean)
        if lean * top < -0.03 * left or height < 0.1 * top:  # too close to an axis to be told from it
            continue
        end, at_top = (-lean * height, height), height == top
        plane.plot(
            [0, end[0]], [0, end[1]], "--", color=EVENT_COLOUR, linewidth=0.6, label="Equal damping ratio"
        )
        plane.annotate(
            f"{ratio:.0%}",
            end,
            xytext=(0, 2) if at_top else (3, 1),
            textcoords="offset points",
            ha="center" if at_top else "left",
            va="bottom",
            size=8,
            color=EVENT_COLOUR,
            annotation_clip=False,
        )


def _plane(plane: Axes, eigenvalues: Array, swings: pd.DataFrame) -> None:
    """The axes hold every swing mode and whatever is unstable."""
    upper = eigenvalues[eigenvalues.imag >= 0]
    marked = (swings["real"] + 1j * swings["imaginary"]).to_numpy()
    unstable = upper[(upper.real > _ROUNDING) & (np.abs(upper) > _ZERO)]
    needed = np.concatenate([marked if marked.size else upper[np.argsort(-upper.real)[:10]], unstable])
    top = max(1.15 * needed.imag.max(initial=0), 1.0)
    left = min(1.25 * needed.real.min(initial=0), -0.06 * top)
    right = 1.1 * needed.real.max(initial=0) - 0.06 * left
    _damping_lines(plane, left, top)
    plane.axvline(0, color="black", linewidth=0.8)
    shown = upper[(upper.real >= left) & (upper.imag <= top)]
    others = shown[~np.isin(shown, marked)]
    for label, points, style in (
        ("Swing mode", marked, {"marker": "x", "color": PALETTE[0], "markeredgewidth": 1.5}),
        ("Other eigenvalue", others, {"marker": "x", "color": "#999999", "markersize": 4}),
        ("Unstable", unstable, {"marker": "o", "color": PALETTE[1], "markersize": 10, "fillstyle": "none"}),
    ):
        if points.size:
            plane.plot(points.real, points.imag, linestyle="", label=label, clip_on=False, **style)  # type: ignore[arg-type]
    for number, point in list(zip(swings.index, marked, strict=True))[:_MOST_NUMBERED]:
        plane.annotate(
            str(number), (point.real, point.imag), xytext=(5, -3), textcoords="offset points", size=7
        )
    plane.set(xlabel="Real part (1/s)", ylabel="Imaginary part (rad/s)", xlim=(left, right), ylim=(0, top))
    plane.grid(False)
    hertz = plane.secondary_yaxis(
        "right", functions=(lambda w: np.divide(w, 2 * np.pi), lambda f: np.multiply(f, 2 * np.pi))
    )
    hertz.set_ylabel("Frequency (Hz)")
    beyond = len(upper) - len(shown)
    plane.set_title(
        "Eigenvalues" + f" ({beyond} more, none unstable, lie beyond these axes)" * bool(beyond), pad=14
    )
    entries = dict(zip(*plane.get_legend_handles_labels()[::-1], strict=True))
    plane.figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=4)


def mode_figure(
    eigenvalues: Array, swings: pd.DataFrame, shapes: pd.DataFrame, count: int | None = None
) -> Figure:
    """All of `swings` in the plane, and the shapes of the `count` slowest."""
    slowest = swings.sort_values("frequency")[:count]
    rows = -(-len(slowest) // 2)
    with paper_figure(3.6 + 1.6 * rows) as figure:
        grid = figure.add_gridspec(1 + rows, 2, height_ratios=[2.6] + [1] * rows)
        _plane(figure.add_subplot(grid[0, :]), eigenvalues, swings)
        labels = [name.removeprefix("gen") for name in shapes.columns]
        for place, (number, mode) in enumerate(slowest.iterrows()):
            axis, speeds = (
                figure.add_subplot(grid[1 + place // 2, place % 2]),
                shapes.loc[number].to_numpy().real,
            )
            axis.bar(np.arange(len(labels)), speeds, color=np.where(speeds > 0, PALETTE[0], PALETTE[1]))
            every = -(-len(labels) // 16)
            axis.set_xticks(np.arange(len(labels))[::every], labels[::every], size=7)
            axis.set(
                xlabel="Generator bus", ylabel="Speed (relative)", ylim=(-1.05, 1.05), title=_described(mode)
            )
    return figure


def compass_figure(mode: pd.Series, shape: pd.Series, is_swing: bool) -> Figure:
    """An arrow for each generator's speed. The longest are named, and the rest are grey."""
    speeds = shape.to_numpy(complex)
    order = np.argsort(-np.abs(speeds), kind="stable")
    with paper_figure(3.8, 5.4) as figure:
        axes = figure.add_subplot(projection="polar")
        for rank, unit in enumerate(order):
            size, angle = abs(speeds[unit]), float(np.angle(speeds[unit]))
            style = line_style(rank) if rank < _MOST_ARROWS else {"color": "#BBBBBB", "zorder": 1}
            label = f"{shape.index[unit]}: {size:.2f} at {round(np.degrees(angle))}°".replace("at -", "at −")
            if rank >= _MOST_ARROWS:
                label = f"{len(order) - rank} smaller" if rank == _MOST_ARROWS else "_"
            axes.plot([angle, angle], [0, size], label=label, linewidth=1.3, **style)
            if size > 0.08:  # a head would be longer than a shorter arrow
                head = {"arrowstyle": "-|>", "color": style["color"], "shrinkA": 0, "shrinkB": 0}
                axes.annotate(
                    "", (angle, size), (angle, size - 0.02), arrowprops=head, zorder=style.get("zorder", 3)
                )
        axes.set_ylim(0, 1.05)
        axes.set_yticks([0.5, 1.0])
        axes.set_xticks(
            np.radians(range(0, 360, 45)),
            [f"{d}°".replace("-", "−") for d in (0, 45, 90, 135, 180, -135, -90, -45)],
        )
        remark = f"\nThe rotors have only {mode['swing_share']:.0%} of the participation in it" * (
            not is_swing
        )
        figure.suptitle(_described(mode) + remark, fontsize=10)
        figure.legend(loc="outside right center", title="Speed, relative\nto the largest", labelspacing=0.3)
    return figure
