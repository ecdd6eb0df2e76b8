"""Which estimator to believe: by its errors where the truth is known, and by its verdict in a recording."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cosim.devices.roles import INFINITE_INERTIA
from cosim.errors import listing
from cosim.estimation.verdict import is_doubt, is_rejection
from cosim.figures.curves import SYMBOLS, names, notes_of
from cosim.results.metrics import SETTLING_TIME, Accuracy, accuracies

GOOD, DOUBTFUL, UNJUDGED, BAD = GRADES = ("good", "doubtful", "unjudged", "bad")  # from best to worst
_ADVICE = {GOOD: "believe it", DOUBTFUL: "use with care", UNJUDGED: "not judged", BAD: "do not believe it"}

# The RMS errors at one place above which an estimate is rough, and above which it is wrong.
LIMITS = {"delta": (0.05, 0.15), "omega": (5e-4, 2e-3), "vm": (0.01, 0.05), "va": (0.05, 0.15)}
_PEAK = 2.0  # times the second limit: too much even for one frame
_COVERAGE, _COVERAGE_AT_ONE_PLACE = 0.8, 0.5  # below these, a 95% band is too narrow
_FRAMES = 0.9  # the share that needs an estimate


class Finding(NamedTuple):
    grade: str
    label: str  # for a table
    sentence: str = ""


@dataclass(frozen=True)
class Trust:
    """What the report says of one estimator."""

    name: str
    grade: str
    reasons: list[str]
    states: dict[str, Finding]
    machines: int  # how many it estimates
    error: float = math.inf  # RMS, of δ

    @property
    def advice(self) -> str:
        return _ADVICE[self.grade]


def _finding(state: str, own: Accuracy) -> Finding:
    """A state that has no limits is judged by its band alone."""
    symbol, (rough, wrong) = SYMBOLS.get(state, state), LIMITS.get(state, (math.inf, math.inf))
    error = f"{symbol} is {own.worst_rmse:.2g} {own.unit} off (RMS) at {own.worst_place}"
    band = f"{own.coverage:.0%} of the truth"
    if own.worst_rmse > rough:
        grade, label = (BAD, "wrong") if own.worst_rmse > wrong else (DOUBTFUL, "rough")
        return Finding(
            grade, label, error + f", and its 95% band holds {band}" * (own.coverage < _COVERAGE) + "."
        )
    if own.coverage < _COVERAGE or own.least_coverage < _COVERAGE_AT_ONE_PLACE:
        worst = f", and {own.least_coverage:.0%} at {own.least_covered}" * (own.coverage >= _COVERAGE)
        return Finding(DOUBTFUL, "band too narrow", f"The 95% band of {symbol} holds only {band}{worst}.")
    if own.peak > _PEAK * wrong:
        return Finding(
            DOUBTFUL, "wrong at times", f"{symbol} is {own.peak:.2g} {own.unit} off at {own.peak_at:.6g} s."
        )
    if state not in LIMITS:
        return Finding(UNJUDGED, "no band" if math.isnan(own.coverage) else "band holds")
    sentence = f"{symbol} is within {own.worst_rmse:.2g} {own.unit} (RMS) wherever it is estimated"
    return Finding(GOOD, "close", sentence + f", and its 95% band holds {band}" * (own.coverage >= 0) + ".")


def _by_truth(found: dict[str, Accuracy], states: dict[str, Finding]) -> tuple[str, list[str]]:
    judged = [finding for state, finding in states.items() if state in LIMITS]
    if not judged:
        return UNJUDGED, [f"It has no estimate of δ, ω or a voltage after the first {SETTLING_TIME:g} s."]
    if (given := min(found[state].given for state in states if state in LIMITS)) < _FRAMES:
        judged.append(Finding(DOUBTFUL, "", f"It has an estimate in only {given:.0%} of the frames."))
    grade = max((finding.grade for finding in judged), key=GRADES.index)
    reasons = [finding.sentence for finding in judged if (finding.grade == GOOD) == (grade == GOOD)]
    narrow = [state for state, finding in states.items() if state not in LIMITS and finding.grade == DOUBTFUL]
    if narrow and grade == GOOD:
        reasons.append(f"But its band is too narrow for {listing(narrow, most=7)}.")
    return grade, reasons


def _by_verdict(data: xr.Dataset, index: int, name: str) -> tuple[str, list[str]]:
    if doubts := list(filter(is_doubt, notes_of(data, name))):
        return BAD if any(map(is_rejection, doubts)) else DOUBTFUL, [
            note[0].upper() + note[1:] for note in doubts
        ]
    if "misfit" not in data or not np.isfinite(data["misfit"].values[index]).any():
        return UNJUDGED, ["It gives no misfit, so nothing checks it against the data."]
    return GOOD, [
        "Its model fits the data. An error that the data cannot show, as from a wrong Xq, would go unseen."
    ]


def _rank(one: Trust) -> tuple[float, ...]:
    faults = sum(finding.grade != GOOD for state, finding in one.states.items() if state in LIMITS)
    return GRADES.index(one.grade), -one.machines, faults, one.error


def judge(data: xr.Dataset) -> list[Trust]:
    """Every estimator, the most believable first."""
    judged, finite = [], data["inertia"].values < INFINITE_INERTIA
    for index, name in enumerate(names(data, "estimator")):
        machines = int(np.isfinite(data["estimate"].values[index]).any(axis=(0, 2))[finite].sum())
        if (status := str(data["estimator_status"].values[index])) != "ok":
            judged.append(Trust(name, BAD, [f"It {status.rstrip('.')}."], {}, machines))
            continue
        found = accuracies(data, index)
        states = {state: _finding(state, own) for state, own in found.items()}
        grade, reasons = _by_truth(found, states) if "truth" in data else _by_verdict(data, index, name)
        if 0 < machines < (total := int((finite & (data["inertia"].values > 0)).sum())):
            reasons.append(f"It estimates {machines} of the {total} machines.")
        error = found["delta"].rmse if "delta" in found else math.inf
        judged.append(Trust(name, grade, reasons, states, machines, error))
    return sorted(judged, key=_rank)


def choice(judged: list[Trust], has_truth: bool) -> str:
    """The answer in a sentence or two, from what `judge` gives."""
    first = judged[0]
    peers = [one.name for one in judged if one.grade == first.grade]
    basis = "" if has_truth else " A recording has no truth, so this goes by how each model fits the data."
    if first.grade == GOOD:
        scored = [one for one in judged if one.grade == GOOD and one.error < math.inf]
        if len(scored) > 1 and len({one.machines for one in scored}) == 1:
            return (
                f"Believe {first.name}, whose error of δ is the least in this run: {first.error:.2g} rad (RMS). "
                f"{listing(peers[1:])} can be believed too."
            )
        return f"Believe {listing(peers, 'or')}.{basis}"
    if first.grade == DOUBTFUL:
        return f"No estimator can be believed outright. Use {listing(peers, 'or')} with care.{basis}"
    if first.grade == UNJUDGED:
        return f"This run cannot show whether to believe {listing(peers, 'or')}."
    return f"Believe no estimator of this run.{basis}"


def with_verdicts(metrics: pd.DataFrame, judged: list[Trust]) -> pd.DataFrame:
    """The error table with a verdict on each row, in place of a status that says "ok" of whatever kept running."""
    by_name = {one.name: one for one in judged}

    def verdict(row: dict) -> str:
        one = by_name[row["estimator"]]
        if row.get("status", "ok") != "ok":
            return row["status"]
        finding = one.states.get(row["state"])
        return finding.label if finding else _ADVICE[UNJUDGED] if one.states else one.advice

    table = metrics.drop(columns="status", errors="ignore")
    table.insert(2, "verdict", [verdict(row) for row in metrics.to_dict("records")])
    return table
