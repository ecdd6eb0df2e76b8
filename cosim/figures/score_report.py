"""A comparison as one HTML page that needs no network."""

from __future__ import annotations

import base64
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from cosim.errors import listing
from cosim.figures import score_tables
from cosim.figures.pages import templates
from cosim.results.metrics import BOUND

_OF_FLAGS = {
    "false_flags": "Good samples that were flagged, on the channels that the estimator uses.",
    "recall": "Corrupted samples that were flagged.",
}


def _answer(summary: pd.DataFrame, differences: pd.DataFrame, by: Sequence[str], state: str) -> str:
    """Who has the lowest median, and whether the paired runs bear that out against every rival."""
    part = summary[summary["state"] == state]
    winners = part[score_tables.is_best(part)].to_dict("records")
    if not winners:
        return ""

    def group(row: dict[Any, Any]) -> tuple[str, ...]:
        return tuple(score_tables.label(row[name]) for name in by)

    unsure = set()
    for pair in differences[(differences["state"] == state) & (differences["estimator"] != BOUND)].to_dict(
        "records"
    ):
        if pair["against"] != BOUND:
            unsure |= set() if pair["high"] < 0 else {(group(pair), pair["estimator"])}
            unsure |= set() if pair["low"] > 0 else {(group(pair), pair["against"])}
    clear = sum((group(row), row["estimator"]) not in unsure for row in winners)
    wins, rows = Counter(row["estimator"] for row in winners), len(set(map(group, part.to_dict("records"))))
    who = listing(
        f"{name} in {count} of {rows} rows" if rows > 1 else name for name, count in wins.most_common()
    )
    if clear == len(winners):
        lead = "each row's winner leads" if len(wins) > 1 else "it leads"
        support = (
            f"Compared on the same runs, {lead} every other by more than chance, though perhaps by little."
        )
    elif clear:
        support = f"Run by run, the lead over every other is beyond chance in only {clear} of those rows."
    else:
        support = "But run by run, the lead could be chance."
    return f"The lowest median is that of {who}. {support}"


def render(
    facts: dict[str, Any],
    summary: pd.DataFrame,
    differences: pd.DataFrame,
    by: Sequence[str],
    pictures: dict[str, bytes],
) -> str:
    """`pictures` has a PNG file for each state to show."""
    sections = [
        {
            "title": score_tables.error_title(state),
            "answer": _answer(summary, differences, by, state),
            "picture": base64.b64encode(picture).decode(),
            "tables": [
                score_tables.medians(summary, by, state),
                score_tables.ratios(differences, by, state),
                score_tables.shares(
                    summary, by, state, "coverage", "True values inside the estimator's 95% band."
                ),
            ],
        }
        for state, picture in pictures.items()
    ]
    flags = [score_tables.shares(summary, by, next(iter(pictures)), *pair) for pair in _OF_FLAGS.items()]
    sections += [{"title": "Flags", "answer": "", "picture": "", "tables": flags}] if any(flags) else []
    return templates().get_template("comparison.html").render(sections=sections, **facts)
