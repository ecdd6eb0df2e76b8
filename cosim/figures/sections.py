"""The report's plots. To add one, list its builder in `BUILDERS`; a new `kind` also needs a drawer."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from cosim.estimation.verdict import AVERAGING, MISFIT
from cosim.figures import curves
from cosim.figures.curves import Comparison
from cosim.figures.diagram import diagram_content
from cosim.figures.focus import by_interest
from cosim.figures.frequency import WINDOW, frequency
from cosim.figures.inflation import inflated_noise
from cosim.figures.misfit import MOST_MACHINES, misfits
from cosim.figures.packing import Series, pack_flags

_FLAG_CHARACTERS = 400_000
_MOST_FLAG_CELLS = 3000
_MOST_DRAWN_BUSES = 3000
_MOST_VIEWS = 1000  # for each estimator: places times quantities. More would leave each too few frames.


@dataclass(frozen=True)
class Section:
    """A heading and a plot, drawn from `content` by the entry `kind` of `drawers` in report.js.

    `content` is JSON, in which any `Series` is thinned and packed on the way to the page.
    """

    key: str
    kind: str
    title: str
    caption: str = ""
    content: dict[str, Any] = field(default_factory=dict)


def omissions(data: xr.Dataset) -> list[str]:
    """What the page leaves out, for its list of notes."""
    if data.sizes.get("bus", 0) > _MOST_DRAWN_BUSES:
        return [f"The one-line diagram is left out: it is drawn for up to {_MOST_DRAWN_BUSES} buses."]
    return []


def one_line_diagram(data: xr.Dataset) -> Iterator[Section]:
    if "branch_from" not in data or data.sizes["bus"] > _MOST_DRAWN_BUSES:
        return
    content = diagram_content(data, _flag_rows(data)[1])
    caption = (
        f"{'. '.join(content.pop('sources'))}. A needle points up at the centre of inertia's angle, "
        "and turns anticlockwise as its rotor leads."
    )
    if len(content["times"]) < data.sizes["time"]:
        caption += (
            " The slider skips frames but no switching, and shows any flag raised before its next frame."
        )
    yield Section("diagram", "diagram", "One-line diagram", caption, content)


def trajectories(data: xr.Dataset) -> Iterator[Section]:
    for family in map(curves.legible, (*curves.families(data), *inflated_noise(data))):
        content = {"axis": family.axis, "curves": _lines(family.curves)}
        yield Section(family.key, "family", family.title, content=content)
        if family.key == "speeds":
            yield from grid_frequency(data)


def _lines(columns: dict[str, np.ndarray]) -> list[tuple[str, Series]]:
    return [(name, Series({"value": values})) for name, values in columns.items()]


def grid_frequency(data: xr.Dataset) -> Iterator[Section]:
    if found := frequency(data):
        content = {
            "nominal": found.nominal,
            "curves": _lines(found.centres),
            "machines": found.machines and Series(dict(zip(("low", "high"), found.machines, strict=True))),
            "extremes": [asdict(point) for point in found.extremes],
            "slope": found.slope and asdict(found.slope),
        }
        caption = "The centre of inertia's is the mean speed of the machines in service, weighted by inertia."
        caption += f" RoCoF is its fastest change over {WINDOW:g} s." * bool(found.slope)
        yield Section("frequency", "frequency", found.title, caption, content)


def misfit(data: xr.Dataset) -> Iterator[Section]:
    if families := list(misfits(data)):
        means = [max(np.nanmean(values) for values in family.curves.values()) for family in families]
        content = {
            "estimators": [(family.title, _lines(family.curves)) for family in families],
            "first": int(np.argmax(means)),
            "limit": MISFIT,
        }
        caption = (
            f"The squared innovation over its expected size is near 1 where the model fits. An average over "
            f"{AVERAGING:g} s that stays above the dashed line gets a note."
        )
        caption += " It opens on the estimator that fits worst." * (len(families) > 1)
        caption += f" Up to {MOST_MACHINES} machines are drawn, the worst." * (
            data.sizes["generator"] > MOST_MACHINES
        )
        yield Section("misfit", "misfit", "Misfit of each machine", caption, content)


def machine_estimates(data: xr.Dataset) -> Iterator[Section]:
    states = {state: curves.state_axis(data, state) for state in curves.names(data, "state")}
    yield from _comparisons(
        data,
        "Machine",
        "generator",
        {name: name for name in curves.estimated(data, "estimate", "generator")},
        states,
        curves.machine_comparison,
    )


def bus_estimates(data: xr.Dataset) -> Iterator[Section]:
    yield from _comparisons(
        data,
        "Bus",
        "bus",
        {f"bus{bus}": int(bus) for bus in curves.estimated(data, "estimate_vm", "bus")},
        {"vm": "Voltage magnitude (pu)", "va": "Voltage angle (rad)"},
        curves.bus_comparison,
    )


def bad_data(data: xr.Dataset) -> Iterator[Section]:
    corrupted, flagged = _flag_rows(data)
    rows = len(corrupted) + sum(map(len, flagged))
    if not rows:
        return
    time = data["time"].values
    cells = min(_MOST_FLAG_CELLS, max(24, 6 * _FLAG_CHARACTERS // rows))  # six bits a character
    width = -(-time.size // cells)
    starts = np.arange(0, time.size, width)
    last_step = time[-1] - time[-2] if time.size > 1 else 1.0
    content = {
        "edges": [*time[starts].tolist(), float(time[-1] + last_step)],
        "channels": curves.names(data, "channel"),
        "estimators": curves.names(data, "estimator"),
        "labelled": "corrupted" in data,
        "corrupted": {name: pack_flags(row, starts) for name, row in corrupted.items()},
        "flagged": [{name: pack_flags(row, starts) for name, row in one.items()} for one in flagged],
    }
    caption = "Channels that were corrupted, or that the estimator flagged as bad."
    if width > 1:
        caption += f" A cell spans {width} frames and is coloured if any of them is."
    yield Section("flags", "flags", "Bad data", caption, content)


def _flag_rows(data: xr.Dataset) -> tuple[dict[str, np.ndarray], list[dict[str, np.ndarray]]]:
    """The channels that are ever corrupted, and for each estimator those it ever flags."""

    def rows(variable: xr.DataArray) -> dict[str, np.ndarray]:
        flags, names = variable.transpose("channel", "time").values > 0, curves.names(data, "channel")
        return {names[k]: flags[k] for k in np.flatnonzero(flags.any(axis=1))}

    count = data.sizes.get("estimator", 0) if "flagged" in data else 0
    corrupted = rows(data["corrupted"]) if "corrupted" in data else {}
    return corrupted, [rows(data["flagged"].isel(estimator=index)) for index in range(count)]


def _comparisons(
    data: xr.Dataset,
    noun: str,
    dimension: str,
    places: dict[str, Any],
    quantities: dict[str, str],
    compare: Callable[[xr.Dataset, str, Any, str], Comparison | None],
) -> Iterator[Section]:
    estimators = curves.names(data, "estimator")
    views, truths, most = [], {}, _MOST_VIEWS // max(len(quantities), 1)
    if not places:
        return
    ordered, reason = by_interest(data, dimension, list(places))
    shown = set(ordered[:most])
    for index, estimator in enumerate(estimators):
        for place, label in (pair for pair in places.items() if pair[0] in shown):
            for quantity, axis in quantities.items():
                if (view := compare(data, estimator, label, quantity)) is None:
                    continue
                columns = {"value": view.estimate, "std": view.std, "error": view.estimate - view.truth}
                known = {name: values for name, values in columns.items() if np.isfinite(values).any()}
                views.append({"estimator": index, "place": place, "axis": axis, "series": Series(known)})
                if np.isfinite(view.truth).any():
                    truths[f"{place} {axis}"] = Series({"value": view.truth})
    if views:
        title = f"{noun} estimates" + (" against the truth" if truths else "")
        content = {
            "noun": noun,
            "estimators": estimators,
            "views": views,
            "truths": truths,
            "first": ordered[0],
        }
        captions = [f"It opens on {ordered[0]}, which {reason}."] * bool(reason and len(places) > 1)
        captions += [f"The menu has the {most} worst of {len(places)}. run.nc holds them all."] * (
            len(places) > most
        )
        yield Section(f"{noun.lower()}-estimates", "comparison", title, " ".join(captions), content)


BUILDERS = (machine_estimates, bus_estimates, misfit, bad_data, trajectories, one_line_diagram)
