"""Scoring estimators against the truth."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cosim.common.types import Array
from cosim.devices.roles import INFINITE_INERTIA
from cosim.pmu.channels import wrap

SETTLING_TIME = 0.5  # s
_FAULTED = 0.1  # pu; the angle of a smaller voltage says nothing of an estimator
BOUND = "bound"  # the Cramér-Rao bound's name among a comparison's estimators
BAND = 1.959964  # standard deviations that hold 95%
COLUMNS = (
    *("estimator", "state", "unit", "rmse", "rmse_settled", "max_error", "coverage", "availability"),
    *("precision", "recall", "ms_per_frame", "status"),
)


def _mean(values: Array) -> float:
    return float(values.mean()) if values.size else np.nan


def _errors(estimate: Array, truth: Array, std: Array | None, unit: str, settled: Array) -> dict[str, float]:
    error = np.abs(wrap(estimate - truth) if unit == "rad" else estimate - truth)
    scored = np.isfinite(error)
    late = scored & settled[:, None]
    expected = np.isfinite(truth) & np.isfinite(estimate).any(axis=0)
    banded = late & np.isfinite(std) if std is not None else np.zeros_like(late)
    return {
        "rmse": np.sqrt(_mean(error[scored] ** 2)),
        "rmse_settled": np.sqrt(_mean(error[late] ** 2)),
        "max_error": error[scored].max() if scored.any() else np.nan,
        "coverage": np.nan if std is None else _mean(error[banded] <= BAND * std[banded]),
        "availability": scored.sum() / max(np.isfinite(truth).sum(), 1) if expected.any() else np.nan,
    }


def _quantities(data: xr.Dataset, index: int) -> Iterator[tuple[str, str, Array, Array | None, Array | None]]:
    """Name, unit, estimate, truth and standard deviation, each (time, place)."""
    known = "truth" in data
    states = None
    if known:  # An infinite bus has nothing to estimate. xarray's `where` would load Dask, which is slow.
        states = np.where(data["inertia"].values[:, None] < INFINITE_INERTIA, data["truth"].values, np.nan)
    estimate, std = data["estimate"].values[index], data["estimate_std"].values[index]
    for k, (state, unit) in enumerate(zip(data["state"].values, data["state_unit"].values, strict=True)):
        yield (
            str(state),
            str(unit),
            estimate[..., k],
            None if states is None else states[..., k],
            std[..., k],
        )
    for name, unit in (("vm", "pu"), ("va", "rad")):
        # A dark bus has no angle.
        truth = (
            np.where((data["vm"].values > 0) | (name == "vm"), data[name].values, np.nan) if known else None
        )
        yield name, unit, data[f"estimate_{name}"].values[index], truth, None


def _signals(data: xr.Dataset, index: int) -> Iterator[tuple[str, str, Array, Array | None, Array | None]]:
    """Likewise for each recorded signal."""
    for k, name in enumerate(data["signal_name"].values.tolist() if "estimate_signal" in data else ()):
        estimate, std = (
            data[own].values[index][:, [k]] for own in ("estimate_signal", "estimate_signal_std")
        )
        truth = data["signal"].values[:, [k]] if "signal" in data else None
        yield name, "rad" if name.endswith(".delta") else "pu", estimate, truth, std


def _held(estimate: Array) -> Array:
    """Each gap filled with the last value before it."""
    rows = np.where(np.isfinite(estimate), np.arange(len(estimate))[:, None], 0)
    return np.take_along_axis(estimate, np.maximum.accumulate(rows, axis=0), axis=0)


def span_errors(data: xr.Dataset, index: int, start: float) -> dict[str, list[float]]:
    """By state: one estimator's RMS error, coverage and availability from `start` on.

    It gains nothing by leaving a frame out: its last estimate stands in, and with none yet its error is infinite.
    """
    late, found = data["time"].values >= start - 1e-9, {}
    for state, unit, estimate, truth, std in _quantities(data, index):
        if truth is not None and (due := np.isfinite(truth) & np.isfinite(estimate).any(axis=0))[late].any():
            held = _held(estimate)
            errors = _errors(held, truth, None if std is None else _held(std), unit, late)
            given = np.isfinite(estimate + truth)[late].sum() / np.isfinite(truth[late]).sum()
            error = errors["rmse_settled"] if np.isfinite(held[late][due[late]]).all() else np.inf
            found[state] = [float(error), float(errors["coverage"]), float(given)]
    return found


class Accuracy(NamedTuple):
    """Of one estimator's view of one quantity, once it has settled. A coverage is NaN where there is no band."""

    unit: str
    rmse: float
    worst_rmse: float
    worst_place: str
    peak: float
    peak_at: float  # s
    coverage: float
    least_coverage: float
    least_covered: str
    given: float  # the share of frames with an estimate, at the places that it estimates


def accuracies(data: xr.Dataset, index: int) -> dict[str, Accuracy]:
    """By state. It names the worst place, since a mean over a large grid would hide one machine that is lost."""
    time, found = data["time"].values, {}
    late = (time >= time[:1].sum() + SETTLING_TIME)[:, None]
    for state, unit, estimate, truth, std in (*_quantities(data, index), *_signals(data, index)):
        if truth is None:
            continue
        due = late & np.isfinite(truth) & np.isfinite(estimate).any(axis=0)
        if state == "va":
            due &= data["vm"].values > _FAULTED
        scored = due & np.isfinite(estimate)
        if not scored.any():
            continue
        error = np.where(scored, np.abs(wrap(estimate - truth) if unit == "rad" else estimate - truth), 0.0)
        rmse = np.sqrt((error**2).sum(axis=0) / np.maximum(scored.sum(axis=0), 1))
        band = np.where(scored, np.nan if std is None else BAND * std, np.nan)
        inside, banded = (error <= band).sum(axis=0), np.isfinite(band).sum(axis=0)
        coverage = np.where(banded > 0, inside / np.maximum(banded, 1), np.inf)
        places = (
            [f"bus{bus}" for bus in data["bus"].values] if state in ("vm", "va") else data["generator"].values
        )
        worst, least = (state if "." in state else str(places[k]) for k in (rmse.argmax(), coverage.argmin()))
        found[state] = Accuracy(
            unit=unit,
            rmse=float(np.sqrt(_mean(error[scored] ** 2))),
            worst_rmse=float(rmse.max()),
            worst_place=worst,
            peak=float(error.max()),
            peak_at=float(time[error.max(axis=1).argmax()]),
            coverage=float(inside.sum() / banded.sum()) if banded.any() else np.nan,
            least_coverage=float(coverage.min()) if banded.any() else np.nan,
            least_covered=least,
            given=float(scored.sum() / due.sum()),
        )
    return found


def _detection(data: xr.Dataset, index: int) -> dict[str, float]:
    """Over the samples that arrived: a missing one needs no detecting."""
    if "corrupted" not in data or not data["estimator_flags"].values[index]:
        return {}
    arrived = np.isfinite(data["measured"].values)
    flagged, corrupted = data["flagged"].values[index][arrived], data["corrupted"].values[arrived]
    return {"precision": _mean(corrupted[flagged]), "recall": _mean(flagged[corrupted])}


def score(data: xr.Dataset) -> pd.DataFrame:
    """A row for each estimator and each quantity that it estimates."""
    time, timing = data["time"].values, json.loads(data.attrs["timing"])
    settled = time >= time[:1].sum() + SETTLING_TIME
    rows: list[dict[str, Any]] = []
    for index, name in enumerate(data["estimator"].values.tolist()):
        status = str(data["estimator_status"].values[index])
        common = {"estimator": name, "status": status, "ms_per_frame": timing.get(name, {}).get("mean")}
        common |= _detection(data, index)
        own = []
        for state, unit, estimate, truth, std in (*_quantities(data, index), *_signals(data, index)):
            if np.isfinite(estimate).any():
                errors = {} if truth is None else _errors(estimate, truth, std, unit, settled)
                if status != "ok":  # the frames before it diverged would flatter it
                    errors = {"availability": errors.get("availability", np.nan)}
                own.append({"state": state, "unit": unit, **common, **errors})
        rows += own or [{"state": "", "unit": "", **common}]
    return pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[3:-1], float))
