"""Cutting a dataset into labelled windows."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from fnmatch import fnmatchcase
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cosim.common.types import Array
from cosim.errors import InputError, suggest
from cosim.experiments.folder import read_manifest, shard_paths, shard_rows
from cosim.experiments.reading import open_dataset
from cosim.experiments.sampling import happenings
from cosim.experiments.spec import Spec
from cosim.pmu.settings import Pmu
from cosim.pmu.window import half_length

CONTENTS = "contents"
_SPLITS = (None, "train", "validation", "test")
_ALIGNMENTS = ("first", "event", "corruption")
_LOSSES = ("dropout", "packet_loss")


class _Span(NamedTuple):
    """An event or a corruption: the frame of its `onset`, and those that show it, which a PMU's window spreads."""

    type: str
    onset: int
    first: int
    end: int
    is_corruption: bool
    is_code: bool = False  # a user's own corruption, which may change samples or drop them

    @property
    def is_background(self) -> bool:
        return self.is_corruption and self.onset == 0


def _reach(pmu: dict[str, Any], frequency: float | None) -> float:
    """Half the PMUs' window, in seconds. A dataset that gives no frequency has no centred window."""
    settings = Pmu(**{key: pmu[key] for key in ("model", "window", "rate", "rates") if key in pmu})
    if settings.window == "none" or frequency is None:
        return 0.0
    return half_length(settings.window, min(settings.rates.values(), default=settings.rate), frequency)


def _stages(event: dict[str, Any]) -> list[tuple[str, float, float]]:
    """The type, start and duration of an event, and of the switchings that it brings about."""
    start = float(event.get("at") or 0)
    duration = float(
        event.get("duration") or (math.inf if event["type"] in ("oscillation", "load_profile") else 0)
    )
    stages = [(event["type"], start, duration)]
    stages += [("line_trip", start + duration, 0.0)] * (str(event.get("trip")).lower() in ("true", "1"))
    return stages + (
        [("line_close", start + duration + float(event["reclose"]), 0.0)] if event.get("reclose") else []
    )


def _spans(spec: Spec, row: dict[str, Any], time: Array, frequency: float | None) -> list[_Span]:
    def frame(seconds: Any) -> int:
        return int(np.searchsorted(time, float(seconds) - 1e-9))

    events, corruptions, pmu = happenings(spec, row)
    spans, reach = [], _reach(pmu, frequency)
    for event in events:
        for kind, start, duration in _stages(event):
            end = max(frame(start + duration + reach), frame(start) + 1)
            spans.append(_Span(kind, frame(start), frame(start - reach), end, False))
    for own in corruptions:
        first = frame(own.get("start", 0))
        spans.append(
            _Span(own["type"], first, first, frame(own.get("end") or math.inf), True, "is_code" in own)
        )
    return spans


def _onset(spans: Sequence[_Span], align: str) -> int | None:
    wanted = [span for span in spans if align in ("first", "corruption" if span.is_corruption else "event")]
    return min((span.onset for span in wanted if not span.is_background), default=None)


def _contents(spans: Sequence[_Span], start: int, measured: Array, corrupted: Array | None) -> str:
    """Of one window. A corruption must have touched its channels, if the dataset kept that label."""
    found = set()
    for span in spans:
        rows = slice(max(span.first - start, 0), max(span.end - start, 0))
        inside = bool(len(measured[rows])) and not (span.is_background and span.type in _LOSSES)
        if inside and span.is_corruption and corrupted is not None:
            is_like_it = (np.isnan(measured[rows]) == (span.type in _LOSSES)) | span.is_code
            inside = bool((corrupted[rows] & is_like_it).any())
        found |= {span.type} if inside else set()
    return "+".join(sorted(found)) or "none"


def _chosen_channels(names: Array, channels: Sequence[str]) -> Array:
    patterns = [channels] if isinstance(channels, str) else channels
    fits = np.array([[fnmatchcase(name, pattern) for name in names] for pattern in patterns])
    if not fits.any(axis=1).all():
        wrong = patterns[int(fits.any(axis=1).argmin())]
        raise InputError(f"channels: '{wrong}' matches no channel. {suggest(wrong, names)}")
    return np.flatnonzero(fits.any(axis=0))


def _check(
    data: xr.Dataset, label: str, counts: dict[str, int | None], split: str | None, align: str
) -> None:
    for key, count in counts.items():
        if count is not None and not isinstance(count, Integral):
            raise InputError(f"{key}: a whole number of frames is needed, not {count!r:.60}.")
    for key, value, choices in (("split", split, _SPLITS), ("align", align, _ALIGNMENTS)):
        if value not in choices:
            raise InputError(f"{key}: there is no '{value}'. {suggest(value, filter(None, choices))}")
    if align != "first" and counts["before_event"] is None:
        raise InputError("align goes with before_event, which says how many frames come before the onset.")
    by_run = [CONTENTS, *(name for name in data.variables if "run" in data[name].dims)]
    for key, name in (("label", label), ("the dataset", "measured")):
        if name not in by_run:
            raise InputError(f"{key}: there is no '{name}'. {suggest(name, by_run)}")
    if not 1 <= (counts["frames"] or 0) <= data.sizes["time"] or (
        counts["stride"] is not None and counts["stride"] < 1
    ):
        raise InputError(f"frames should be from 1 to {data.sizes['time']}, and stride 1 or more.")


def load_windows(
    folder: str | Path,
    frames: int,
    *,
    label: str = "class",
    split: str | None = None,
    channels: Sequence[str] = ("*",),
    before_event: int | None = None,
    stride: int | None = None,
    align: str = "first",
    coordinates: bool = False,
) -> tuple[Any, Array]:
    """Windows of measurements, (window, frame, channel), and their labels.

    With `before_event`, a run gives one window, which starts that many frames before its first event or
    corruption, or only one of those as `align` says; otherwise they follow each other by `stride`.
    `label` is a column of the index, `contents` for what is in each window, or `event` or `corrupted` for
    a label a frame. Runs without the label, and windows that a run did not reach the end of, are left out.
    With `coordinates`, the windows are an xarray.DataArray that knows their run, time and channel names.
    """
    with open_dataset(folder) as data:
        label = f"run_{label}" if f"run_{label}" in data else label
        _check(data, label, {"frames": frames, "before_event": before_event, "stride": stride}, split, align)
        spec, time = Spec(**read_manifest(Path(folder))["spec"]), data["time"].values
        marks = label if label in data else "corrupted" if "corrupted" in data else "valid"
        chosen = data[["measured", "valid"]].assign(label=data[marks].variable)
        chosen = chosen.isel(channel=_chosen_channels(data["channel"].values, channels))
        windows, labels, origins, left_out = [], list[Any](), [], 0
        for number, lazy in chosen.isel(run=(data["split"] == (split or data["split"])).values).groupby(
            "shard"
        ):
            shard, rows = (
                lazy.load(),
                {row["run"]: row for row in shard_rows(shard_paths(Path(folder), spec)[number]) or ()},
            )
            for run, measured, valid, value in zip(
                *(shard[name].values for name in ("run", "measured", "valid", "label")), strict=True
            ):
                if not valid.any() or (value.ndim == 0 and (value == "" or value != value)):
                    continue
                spans, starts = (
                    _spans(spec, rows[run], time, data.attrs.get("frequency")),
                    list(range(0, valid.sum(), stride or frames)),
                )
                if before_event is not None:
                    starts = [] if (onset := _onset(spans, align)) is None else [onset - before_event]
                starts = [start for start in starts if 0 <= start <= valid.sum() - frames]
                left_out += not starts
                for start in starts:
                    windows.append(measured[start : start + frames].copy())
                    own = value if value.ndim == 0 else value[start : start + frames].copy()
                    labels.append(
                        own
                        if label in data
                        else _contents(spans, start, windows[-1], own if own.ndim == 2 else None)
                    )
                    origins.append((run, start))
        names = chosen["channel"].values
    if left_out:  # they may be a whole class, such as the quiet or the unstable runs
        cause = "they end before the window does. Use fewer frames."
        if before_event is not None:
            cause = "they have no event, or the window does not fit. Shorten it, or omit before_event."
        warnings.warn(f"{left_out} labelled runs give no window: {cause}", stacklevel=2)
    values = np.array(windows, np.float32).reshape(-1, frames, len(names))
    if not coordinates:
        return values, np.array(labels)
    runs, firsts = np.array(origins, int).reshape(-1, 2).T
    known = {
        "run": ("window", runs),
        "time": (("window", "frame"), time[firsts[:, None] + np.arange(frames)]),
    }
    return xr.DataArray(values, known | {"channel": names}, ("window", "frame", "channel")), np.array(labels)
