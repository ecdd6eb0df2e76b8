"""Matplotlib figures of a run."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cosim.devices.states import OMEGA
from cosim.errors import InputError, suggest
from cosim.figures import curves
from cosim.figures.curves import BAND, Comparison, Family, Mark
from cosim.figures.focus import corrupted_spans
from cosim.figures.frequency import Frequency, frequency
from cosim.figures.inflation import inflated_noise
from cosim.figures.style import CORRUPTED_COLOUR, EVENT_COLOUR, TRUTH_COLOUR, WIDTH, line_style, paper_figure

_MOST_LEGEND_ENTRIES = 16
_MOST_EVENT_LABELS = 6
_PANEL_WIDTH = 2.2  # inches, at least
_OF_A_BUS = {"vm": "Voltage magnitude (pu)", "va": "Voltage angle (rad)"}

# A quantity's axis label, and each estimator's view of it.
_Panels = dict[str, dict[str, Comparison | None]]


def figures(
    data: xr.Dataset,
    generator: str | None = None,
    states: str | Sequence[str] | None = None,
    size: tuple[float, float] | None = None,
) -> dict[str, Figure]:
    """Draw `angles`, `speeds`, `frequency`, `voltages`, `estimates` and `errors`, less those with no data.

    The last two show one machine, by default the first that is estimated. If only bus voltages
    are estimated, they show that machine's bus.
    """
    if size is not None and not (
        np.shape(size) == (2,) and all(isinstance(n, Real) and 1 <= n <= 100 for n in size)
    ):
        raise InputError(f"plot: size is a width and a height of 1 to 100 inches, not {size!r:.40}.")
    marks, time = curves.event_marks(data), data["time"].values
    chosen = (
        None
        if states is None
        else [str(s).lower() for s in ([states] if isinstance(states, str) else states)]
    )
    place, panels = _choose_panels(data, generator, chosen)
    families = [*map(curves.legible, curves.families(data)), *inflated_noise(data)]
    drawn = {family.key: _family_figure(time, family, marks, size) for family in families}
    if found := frequency(data):
        drawn["frequency"] = _frequency_figure(time, found, marks, size)
    if panels:
        given = time, panels, marks, corrupted_spans(data, place), size
        drawn["estimates"] = _panel_figure(f"Estimates at {place}", False, *given)
        if "truth" in data:
            drawn["errors"] = _panel_figure(f"Estimate minus truth at {place}", True, *given)
    if chosen and "truth" in data:
        name = generator or (place if place.startswith("gen") else curves.names(data, "generator")[0])
        if true := _true_panels(data, name, [state for state in chosen if state not in _OF_A_BUS]):
            drawn["states"] = _panel_figure(f"States of {name}", False, time, true, marks, [], size)
    for figure in drawn.values():
        _caption(figure, curves.subject(data), marks)
    return drawn


def _true_panels(data: xr.Dataset, generator: str, states: list[str]) -> _Panels:
    """Any of the nine that the unit has, and any of its recorded signals."""
    own = {
        signal.partition(".")[2].lower(): (
            signal.partition(".")[2],
            data["signal"].sel(signal_name=signal).values,
        )
        for signal in curves.names(data, "signal_name")
        if signal.startswith(f"{generator}.")
    }
    for state in curves.names(data, "state"):
        if np.isfinite(values := data["truth"].sel(generator=generator, state=state).values).any():
            own[state] = curves.state_axis(data, state), values
    for state in (state for state in states if state not in own):
        raise InputError(
            f"plot: {generator} has no state {state!r}, or it was not recorded. {suggest(state, own)}"
        )
    unknown = np.full(data.sizes["time"], np.nan)
    return {own[state][0]: {"": Comparison(own[state][1], unknown, unknown)} for state in states}


def speeds_picture(time: np.ndarray, truth: np.ndarray, duration: float) -> np.ndarray:
    """(row, column, red, green or blue)."""
    with paper_figure() as figure:
        axes = figure.subplots()
        axes.plot(time, truth[..., OMEGA])
        axes.set(xlim=(0, duration), xlabel="Time (s)", ylabel="Speed ω (pu)")
        axes.set_ylim(curves.widened(*axes.get_ylim()))
        (canvas := FigureCanvasAgg(figure)).draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def _choose_panels(
    data: xr.Dataset, generator: str | None, states: Sequence[str] | None
) -> tuple[str, _Panels]:
    known = [*curves.names(data, "state"), *_OF_A_BUS]
    states = known if states is None else states
    for state in (state for state in states if state not in known and "truth" not in data):
        raise InputError(f"plot: there is no state {state!r}. {suggest(state, known)}")
    generators, estimators = curves.names(data, "generator"), curves.names(data, "estimator")
    if generator is not None and generator not in generators:
        raise InputError(f"plot: this run has no generator {generator!r}. {suggest(generator, generators)}")
    candidates = generators if generator is None else [generator]
    tracked = set(curves.estimated(data, "estimate", "generator"))
    for name in filter(tracked.__contains__, candidates):
        panels = {
            curves.state_axis(data, state): {
                estimator: curves.machine_comparison(data, estimator, name, state) for estimator in estimators
            }
            for state in states
            if state in curves.names(data, "state")
        }
        if panels := _estimated(panels):
            return name, panels
    buses = [name.removeprefix("gen").partition("_")[0] for name in candidates]
    tracked = set(curves.estimated(data, "estimate_vm", "bus"))
    for bus in filter(tracked.__contains__, buses if generator else buses + curves.names(data, "bus")):
        panels = {
            axis: {name: curves.bus_comparison(data, name, int(bus), quantity) for name in estimators}
            for quantity, axis in _OF_A_BUS.items()
            if quantity in states
        }
        if panels := _estimated(panels):
            return f"bus{bus}", panels
    return "", {}


def _estimated(panels: _Panels) -> _Panels:
    return {axis: views for axis, views in panels.items() if any(views.values())}


def _family_figure(
    time: np.ndarray, family: Family, marks: list[Mark], size: tuple[float, float] | None
) -> Figure:
    with paper_figure(*(size or ())[::-1]) as figure:
        axes = figure.subplots()
        for index, (name, values) in enumerate(family.curves.items()):
            axes.plot(time, values, label=name, marker=_marker(time), **line_style(index))
        axes.set(
            title=family.title, xlabel="Time (s)", ylabel=family.axis, ylim=curves.widened(*axes.get_ylim())
        )
        if 0 < len(family.curves) <= _MOST_LEGEND_ENTRIES:
            figure.legend(loc="outside right center", labelspacing=0.3)
        elif len(family.curves) != curves.MOST_CURVES:  # or the title has the count
            axes.set_title(f"{family.title} ({len(family.curves)} curves)")
        _mark_events(axes, marks)
    return figure


def _frequency_figure(
    time: np.ndarray, found: Frequency, marks: list[Mark], size: tuple[float, float] | None
) -> Figure:
    with paper_figure(*(size or (WIDTH, 3.6))[::-1]) as figure:
        axes = figure.subplots()
        axes.axhline(found.nominal, color=EVENT_COLOUR, linewidth=0.6)
        if found.machines:
            axes.fill_between(
                time, *found.machines, color="#DDDDDD", linewidth=0, label="Slowest to fastest machine"
            )
        for index, (name, values) in enumerate(found.centres.items()):
            axes.plot(time, values, label=name, marker=_marker(time), linewidth=1.5, **line_style(index))
        for point in found.extremes:
            axes.plot(
                point.time,
                point.value,
                "v" if point.value < found.nominal else "^",
                color=TRUTH_COLOUR,
                markersize=5,
                clip_on=False,
                label=point.label,
            )
        if slope := found.slope:
            axes.plot(slope.times, slope.values, "o--", color=TRUTH_COLOUR, markersize=2.5, label=slope.label)
        axes.set(xlabel="Time (s)", ylabel="Frequency (Hz)", ylim=curves.widened(*axes.get_ylim()))
        axes.set_title(found.title, wrap=True)
        figure.legend(loc="outside upper center", ncols=2 if figure.get_figwidth() > 5.5 else 1)
        _mark_events(axes, marks)
    return figure


def _panel_figure(
    title: str,
    errors: bool,
    time: np.ndarray,
    panels: _Panels,
    marks: list[Mark],
    corrupted: list[tuple[float, float]],
    size: tuple[float, float] | None,
) -> Figure:
    width = size[0] if size else WIDTH
    columns = max(min(3 if len(panels) > 4 else min(len(panels), 2), int(width / _PANEL_WIDTH)), 1)
    rows = math.ceil(len(panels) / columns)
    with paper_figure(size[1] if size else 1.2 + 1.6 * rows, width) as figure:
        legend: dict[str, Any] = {}
        for index, (axis, views) in enumerate(panels.items()):
            axes = figure.add_subplot(rows, columns, index + 1, sharex=figure.axes[0] if index else None)
            _draw_views(axes, time, views, errors)
            axes.set_ylabel(axis)
            if index >= len(panels) - columns:
                axes.set_xlabel("Time (s)")
            _mark_events(axes, marks)
            legend.update({str(line.get_label()): line for line in axes.lines})
            if corrupted:
                bars, style = (
                    [(start, end - start) for start, end in corrupted],
                    dict[str, Any]({"alpha": 0.2, "linewidth": 0}),
                )
                axes.broken_barh(
                    bars, (0, 1), transform=axes.get_xaxis_transform(), color=CORRUPTED_COLOUR, **style
                )
                legend["Corrupted"] = Patch(color=CORRUPTED_COLOUR, **style)
        legend = {label: line for label, line in legend.items() if not label.startswith("_")}
        banded = any(v and np.isfinite(v.std).any() for views in panels.values() for v in views.values())
        figure.legend(
            legend.values(),
            legend.keys(),
            title=f"{title}, with 95% bands" if banded else title,
            loc="outside upper center",
            ncols=max(int(width / 1.6), 1),
        )
        figure.align_ylabels()
    return figure


def _draw_views(axes: Axes, time: np.ndarray, views: dict[str, Comparison | None], errors: bool) -> None:
    marker = _marker(time)
    truth = next(view.truth for view in views.values() if view)
    if not errors and np.isfinite(truth).any():
        axes.plot(time, truth, color=TRUTH_COLOUR, linewidth=0.7, marker=marker, label="Truth", zorder=3)
    bands = []
    for index, (name, view) in enumerate(views.items()):
        if view is None or np.isnan(view.estimate).all():
            continue
        style = line_style(index)
        values = view.estimate - view.truth if errors else view.estimate
        axes.plot(time, values, marker=marker, label=f"Estimator {name}", **style)
        bands.append((0.0 if errors else values, BAND * view.std, style["color"]))
    low, high = axes.get_ylim()
    if errors:
        low, high = min(low, -high), max(high, -low)
    for centre, half, colour in bands:
        axes.fill_between(time, centre - half, centre + half, color=colour, alpha=0.22, linewidth=0)
    # The wide band of the first frames would flatten every curve, so only its usual width sets the scale.
    room = max((np.nanmedian(half) for _, half, _ in bands if np.isfinite(half).any()), default=0.0)
    axes.set_ylim(
        curves.widened(low - room, high + room, curves.LEAST_ERROR_SPAN if errors else curves.LEAST_SPAN)
    )
    axes.ticklabel_format(axis="y", scilimits=(-3, 4))


def _marker(time: np.ndarray) -> str:
    return "o" if time.size == 1 else ""


def _mark_events(axes: Axes, marks: list[Mark]) -> None:
    limits = axes.get_xlim()
    for mark in marks:
        axes.axvline(mark.start, color=EVENT_COLOUR, linewidth=0.7, linestyle=":", zorder=1)
        if mark.end > mark.start:
            axes.axvspan(mark.start, mark.end, color=EVENT_COLOUR, alpha=0.15, linewidth=0)
    axes.set_xlim(limits)


def _caption(figure: Figure, subject: str, marks: list[Mark]) -> None:
    """Name the run and its events under the plot: a fault and its clearing are too close to label in place."""
    words = [f"{mark.start:.6g} s: {mark.label}" for mark in marks[:_MOST_EVENT_LABELS]]
    if len(marks) > len(words):
        words.append(f"and {len(marks) - len(words)} more")
    each = 2 if figure.get_figwidth() > 5 else 1
    events = ";\n".join(";  ".join(words[start : start + each]) for start in range(0, len(words), each))
    text = f"{subject}. Dotted lines at {events}" if events else subject
    figure.supxlabel(text, fontsize=8, color=EVENT_COLOUR, wrap=True, parse_math=False, usetex=False)
