"""Which frames of a dataset's run show each of its events and corruptions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.experiments.sampling import happenings
from cosim.experiments.spec import Spec
from cosim.pmu.settings import Pmu
from cosim.pmu.window import half_length

_LOSSES = ("dropout", "packet_loss")


class Span(NamedTuple):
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


def spans_of(spec: Spec, row: dict[str, Any], time: Array, frequency: float | None) -> list[Span]:
    def frame(seconds: Any) -> int:
        return int(np.searchsorted(time, float(seconds) - 1e-9))

    events, corruptions, pmu = happenings(spec, row)
    spans, reach = [], _reach(pmu, frequency)
    for event in events:
        for kind, start, duration in _stages(event):
            end = max(frame(start + duration + reach), frame(start) + 1)
            spans.append(Span(kind, frame(start), frame(start - reach), end, False))
    for own in corruptions:
        first = frame(own.get("start", 0))
        spans.append(
            Span(own["type"], first, first, frame(own.get("end") or math.inf), True, "is_code" in own)
        )
    return spans


def onset_of(spans: Sequence[Span], align: str) -> int | None:
    wanted = [span for span in spans if align in ("first", "corruption" if span.is_corruption else "event")]
    return min((span.onset for span in wanted if not span.is_background), default=None)


def contents_of(spans: Sequence[Span], start: int, measured: Array, corrupted: Array | None) -> str:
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
