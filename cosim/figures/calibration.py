"""A calibration's figures, and its report as one HTML page that needs no network."""

from __future__ import annotations

import base64
import io
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from cosim import __version__
from cosim.figures.advice import advice
from cosim.figures.curves import widened
from cosim.figures.pages import templates
from cosim.figures.style import COLUMN_WIDTH, EVENT_COLOUR, PALETTE, TRUTH_COLOUR, paper_figure

_MOST_DRAWN = 12  # generators in a page


def _playback(curves: pd.DataFrame, is_fitted: bool, title: str, narrow: bool) -> Figure:
    models = {"before": PALETTE[1], "after": PALETTE[0]} if is_fitted else {"before": PALETTE[1]}
    time, bad = curves["time"], curves[curves["bad"]]
    with paper_figure(*((6.4, COLUMN_WIDTH) if narrow else (4.6, 9.0))) as figure:
        if narrow:
            columns = figure.subplots(4, sharex=True, height_ratios=(2, 1, 2, 1)).reshape(2, 2)
        else:
            columns = figure.subplots(2, 2, sharex=True, height_ratios=(2, 1)).T
        for (upper, lower), part, unit in zip(columns, "pq", ("MW", "Mvar"), strict=True):
            upper.plot(time, curves[part], color=TRUTH_COLOUR, linewidth=2.2, alpha=0.45, label="measured")
            for name, colour in models.items():
                style = {"color": colour, "linestyle": "--" if name == "before" else "-"}
                upper.plot(time, curves[f"{part}_{name}"], label=name if is_fitted else "model", **style)
                lower.plot(time, curves[f"{part}_{name}"] - curves[part], **style)
            if len(bad):
                upper.plot(
                    bad["time"], bad[part], "x", color=EVENT_COLOUR, markersize=4, label="hardly counted"
                )
            upper.set(ylabel=f"{part.upper()} ({unit})", ylim=widened(*upper.get_ylim()))
            lower.set(ylabel=f"Residual ({unit})", ylim=widened(*lower.get_ylim()))
            lower.set_xlabel("" if narrow and part == "p" else "Time (s)")
        figure.suptitle(title, fontsize=10, wrap=True)
        figure.legend(
            *upper.get_legend_handles_labels(),
            loc="outside lower center",
            ncols=2 if narrow else 4,
            fontsize=9,
        )
    return figure


def _changes(fitted: pd.DataFrame, title: str, narrow: bool) -> Figure:
    after, low, high = (fitted[name] / fitted["before"] for name in ("after", "low", "high"))
    with paper_figure(1.3 + 0.2 * len(fitted), COLUMN_WIDTH if narrow else 6.0) as figure:
        figure.suptitle(title, fontsize=10)
        axes = figure.subplots()
        axes.axvline(1, color=PALETTE[1], linestyle="--")
        axes.hlines(np.arange(len(fitted)), low, high, color=PALETTE[0])
        axes.plot(after, np.arange(len(fitted)), "o", color=PALETTE[0], markersize=3.5)
        axes.set_yticks(np.arange(len(fitted)), fitted["parameter"])
        axes.set(
            xlabel="Fitted value over the given one,\nwith its 95% interval",
            xscale="log",
            ylim=(len(fitted) - 0.4, -0.6),
            xmargin=0.04,
        )
        is_wide = high.max() > 4 * low.min()
        axes.xaxis.set_major_locator(
            LogLocator(subs=(1, 3) if narrow else (1, 2, 5))
            if is_wide
            else MaxNLocator(6 if narrow else 7, steps=(1, 2, 5, 10))
        )
        axes.xaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    return figure


def figures(parameters: pd.DataFrame, playback: pd.DataFrame, narrow: bool = False) -> dict[str, Figure]:
    """Of one generator's rows. `narrow` lays them out for a phone."""
    fitted, generator, drawn = parameters[parameters["fitted"]], parameters["generator"].iloc[0], {}
    for (name, is_held_out), curves in playback.groupby(["recording", "held_out"], sort=False):
        key = f"{name}{' (held out)' * bool(is_held_out)}"
        drawn[key] = _playback(curves, bool(len(fitted)), f"Playback of {generator}: {key}", narrow)
    if len(fitted):
        drawn["parameters"] = _changes(fitted, f"Fitted parameters of {generator}", narrow)
    return drawn


def _picture(figure: Figure, dpi: int) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return base64.b64encode(buffer.getvalue()).decode()


def page(result: Any, title: str, statuses: dict[str, str], ratings: dict[str, float]) -> str:
    """`result` is a Calibration."""
    sections = []
    for position, (name, verdict) in enumerate(result.verdicts.items()):
        parameters, residuals, playback = (
            table[table["generator"] == name]
            for table in (result.parameters, result.residuals, result.playback)
        )
        wide, narrow = (
            figures(parameters, playback, each) if position < _MOST_DRAWN else {} for each in (False, True)
        )
        sections.append(
            {
                **{"name": name, "status": statuses[name], "verdict": verdict, "rating": ratings[name]},
                "pictures": {key: (_picture(wide[key], 120), _picture(narrow[key], 200)) for key in wide},
                "advice": advice(statuses[name], parameters),
                "residuals": residuals.to_dict("records"),
                "fitted": parameters[parameters["fitted"]].to_dict("records"),
                "others": parameters[~parameters["fitted"]].to_dict("records"),
            }
        )
    template = templates().get_template("calibration.html")
    return template.render(title=title, sections=sections, notes=result.notes, version=__version__)
