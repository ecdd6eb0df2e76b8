"""A run as one HTML page that needs no network."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import pandas as pd
import xarray as xr
from plotly.offline import get_plotlyjs

from cosim.figures import curves, style
from cosim.figures.outcome import outcome
from cosim.figures.packing import Series, frames_that_fit, pack_floats, pack_series
from cosim.figures.pages import templates
from cosim.figures.sections import BUILDERS, omissions
from cosim.figures.trust import Trust, choice, judge, with_verdicts

_SERIES_CHARACTERS = 3_600_000  # plotly.js takes about 5 MB of the 10 MB a page may have

# Column of the metrics: heading, explanation and number format.
_COLUMNS = {
    "estimator": ("Estimator", "", ""),
    "state": ("State", "", ""),
    "unit": ("Unit", "", ""),
    "verdict": ("Verdict", "", ""),
    "rmse": ("RMSE", "over the whole run", ".2e"),
    "rmse_settled": ("Settled RMSE", "after the first 0.5 s", ".2e"),
    "max_error": ("Largest error", "", ".2e"),
    "coverage": ("Coverage", "share of true values inside the 95% band", ".1%"),
    "availability": ("Availability", "share of true values that have an estimate", ".1%"),
    "precision": ("Precision", "share of flagged samples that were corrupted", ".1%"),
    "recall": ("Recall", "share of corrupted samples that were flagged", ".1%"),
    "ms_per_frame": ("ms a frame", "", ".3g"),
}


def render(data: xr.Dataset, metrics: pd.DataFrame) -> str:
    """Return the page for a run's arrays and its error table."""
    time = data["time"].values
    sections = [section for build in BUILDERS for section in build(data)] if time.size else []
    series = list(_series_in([section.content for section in sections]))
    diagram = sum(len(json.dumps(section.content)) for section in sections if section.kind == "diagram")
    most = frames_that_fit(series, time.size, max(_SERIES_CHARACTERS - diagram, _SERIES_CHARACTERS // 4))
    thinned = most < time.size
    marks = curves.event_marks(data)
    judged, has_truth = judge(data), "truth" in data
    payload = {
        "subject": curves.subject(data),
        "leastSpan": {"value": curves.LEAST_SPAN, "error": curves.LEAST_ERROR_SPAN},
        "time": None if thinned else pack_floats(time),
        "span": time[[0, -1]].tolist() if time.size else [],
        "band": curves.BAND,
        "colours": {"palette": style.PALETTE, "truth": style.TRUTH_COLOUR, "event": style.EVENT_COLOUR},
        "events": [asdict(mark) for mark in marks],
        "sections": {section.key: {"kind": section.kind, **section.content} for section in sections},
    }
    environment = templates()
    environment.policies["json.dumps_kwargs"] = {
        "separators": (",", ":"),
        "allow_nan": False,
        "default": lambda one: pack_series(one, time, most),
    }
    return environment.get_template("report.html").render(
        attrs=data.attrs,
        frames=time.size,
        thinned=thinned,
        has_truth=has_truth,
        outcome=outcome(data),
        judged=judged,
        choice=choice(judged, has_truth) if judged else "",
        notes=[*_other_notes(data, judged), *omissions(data)],
        versions=json.loads(data.attrs.get("versions", "{}")),
        scenario=json.dumps(json.loads(data.attrs.get("scenario", "{}")), indent=2, ensure_ascii=False),
        table=_table(with_verdicts(metrics, judged)),
        sections=sections,
        payload=payload,
        plotly=get_plotlyjs(),
    )


def _series_in(content: Any) -> Iterator[Series]:
    if isinstance(content, Series):
        yield content
    elif isinstance(content, dict | list | tuple):
        for item in content.values() if isinstance(content, dict) else content:
            yield from _series_in(item)


def _other_notes(data: xr.Dataset, judged: list[Trust]) -> list[str]:
    """Those that no estimator's banner gives."""
    given = {f"{one.name}: {reason}".lower() for one in judged for reason in one.reasons}
    return [note for note in json.loads(data.attrs.get("notes", "[]")) if note.lower() not in given]


def _table(metrics: pd.DataFrame) -> dict[str, list]:
    """The metrics as text, less the columns that apply to no row."""
    metrics = metrics.dropna(axis="columns", how="all")
    columns = [_COLUMNS.get(name, (name, "", "")) for name in metrics.columns]
    rows = [
        [
            ("–" if pd.isna(value) else format(value, form), bool(form))
            for value, (_, _, form) in zip(row, columns, strict=True)
        ]
        for row in metrics.itertuples(index=False)
    ]
    return {"columns": columns, "rows": rows}
