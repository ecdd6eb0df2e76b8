"""Arrays made small enough for a web page. `templates/shared.js` unpacks them."""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np

_CHARACTERS_PER_VALUE = 4 * 4 / 3  # a float32 in base64
_LARGEST = 1e30  # a diverged estimate must stay finite as a float32


@dataclass(frozen=True)
class Series:
    """Columns over the run's frames that are thinned together, so they stay aligned."""

    columns: dict[str, np.ndarray]


def extremes(values: np.ndarray, buckets: int) -> np.ndarray:
    """Indices of the least and greatest value in each of at most `buckets` stretches, and of both ends.

    A stretch with no value gives the index of a NaN, so a gap stays a gap.
    """
    width = -(-values.size // buckets)
    table = np.pad(values, (0, -values.size % width), constant_values=np.nan).reshape(-1, width)
    missing = np.isnan(table)
    starts = np.arange(len(table)) * width
    low = starts + np.where(missing, np.inf, table).argmin(axis=1)
    high = starts + np.where(missing, -np.inf, table).argmax(axis=1)
    return np.unique(np.concatenate([low, high, [0, values.size - 1]]))


def frames_that_fit(series: list[Series], frames: int, characters: int) -> int:
    """How many frames each series may keep for all to fit in `characters`."""
    values = characters / _CHARACTERS_PER_VALUE
    columns = sum(len(one.columns) for one in series)
    if (columns + 1) * frames <= values:
        return frames
    return int(values / (columns + len(series)))  # a thinned series carries its own times


def pack_series(series: Series, time: np.ndarray, most: int) -> dict[str, Any]:
    columns = series.columns
    if time.size > most:
        buckets = max(1, (most - 2) // (2 * len(columns)))
        keep = np.unique(np.concatenate([extremes(values, buckets) for values in columns.values()]))
        columns = {name: values[keep] for name, values in {**columns, "time": time}.items()}
    return {name: pack_floats(values) for name, values in columns.items()}


def pack_floats(values: np.ndarray) -> tuple[float, str]:
    """An offset and float32 differences from it, which keeps the digits of a speed or a clock time."""
    finite = np.isfinite(values)
    offset = float(np.clip(values[finite.argmax()], -_LARGEST, _LARGEST)) if finite.any() else 0.0
    differences = np.where(finite, np.clip(values - offset, -_LARGEST, _LARGEST), np.nan)
    return offset, base64.b64encode(differences.astype("<f4").tobytes()).decode()


def pack_flags(flags: np.ndarray, starts: np.ndarray) -> str:
    """One bit for each stretch of frames beginning at `starts`, set if any frame in it is."""
    return base64.b64encode(np.packbits(np.logical_or.reduceat(flags, starts)).tobytes()).decode()
