"""Cutting a dataset into labelled windows. It holds one run at a time, and uses no thread, so it is safe in a fork."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypedDict, Unpack, overload

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cosim.common.netcdf import opened
from cosim.common.types import Array
from cosim.errors import InputError, listing, suggest
from cosim.experiments.folder import Stored
from cosim.experiments.reading import as_array
from cosim.experiments.spans import Span, contents_of, onset_of, spans_of

CONTENTS = "contents"
_SPLITS = (None, "train", "validation", "test")
_ALIGNMENTS = ("first", "event", "corruption")
_FLAGS = ("valid", "corrupted", "flagged")
# Why a run gives no window.
_FAILED, _UNLABELLED = "could not be simulated", "lack the label"
_NO_EVENT = "have no event (omit before_event to keep them)"
_TOO_EARLY = "have their event before the window could begin (lower before_event)"
_TOO_LATE = "end before the window does (use fewer frames)"
_UNSTABLE = "are unstable, and stop before the window ends (pad=True keeps those that reach its start)"


class RunsLeftOut(UserWarning):
    """They may be a whole class, such as the quiet or the unstable runs."""


class _Cut(NamedTuple):
    """One run's windows."""

    run: int
    slot: int  # in its shard
    starts: Sequence[int]
    spans: list[Span]
    label: Any


@dataclass(frozen=True)
class _Request:
    frames: int
    label: str
    split: str | None
    channels: Sequence[str]
    before_event: int | None
    stride: int | None
    align: str
    coordinates: bool
    pad: bool

    def __post_init__(self) -> None:
        if not isinstance(self.label, str):
            raise InputError(f"label: one name is needed, not {self.label!r:.60}.")
        if self.pad not in (True, False):
            raise InputError(f"pad: True or False is needed, not {self.pad!r:.60}.")

    def check(self, most: int) -> None:
        for key in ("frames", "before_event", "stride"):
            if (count := getattr(self, key)) is not None and not isinstance(count, Integral):
                raise InputError(f"{key}: a whole number of frames is needed, not {count!r:.60}.")
        for key, choices in (("split", _SPLITS), ("align", _ALIGNMENTS)):
            if (value := getattr(self, key)) not in choices:
                raise InputError(f"{key}: there is no '{value}'. {suggest(value, filter(None, choices))}")
        if self.align != "first" and self.before_event is None:
            raise InputError(
                "align goes with before_event, which says how many frames come before the onset."
            )
        if not 1 <= (self.frames or 0) <= most or (self.stride is not None and self.stride < 1):
            raise InputError(f"frames should be from 1 to {most}, and stride 1 or more.")


def _chosen_channels(names: Array, channels: Sequence[str]) -> Array:
    patterns = [channels] if isinstance(channels, str) else channels
    fits = np.array([[fnmatchcase(name, pattern) for name in names] for pattern in patterns])
    if not fits.any(axis=1).all():
        wrong = patterns[int(fits.any(axis=1).argmin())]
        raise InputError(f"channels: '{wrong}' matches no channel. {suggest(wrong, names)}")
    return np.flatnonzero(fits.any(axis=0))


@contextmanager
def _shard(path: Path) -> Iterator[netCDF4.Dataset]:
    try:
        with opened(path) as file:
            file.set_auto_maskandscale(False)
            yield file
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error}). Delete it, and make it again.") from None


class _Cutter:
    def __init__(self, folder: str | Path, asked: _Request) -> None:
        self.stored, self._asked, self.left_out = (stored := Stored(folder)), asked, Counter[str]()
        column: str | None = asked.label.removeprefix("run_")
        self._index = index = stored.index([asked.label, str(column)]).set_index("run", drop=False)
        with _shard(next(iter(stored.paths.values()))) as file:
            self._time, self._frequency = file["time"][:], getattr(file, "frequency", None)
            by_frame = {name: own.dimensions[1:] for name, own in file.variables.items() if own.ndim > 1}
            names, taken = np.array(file["channel"][:], str), set(file.variables)
        asked.check(len(self._time))
        column = asked.label if asked.label in index else column if column in taken else None
        self._labels = (
            dict(zip(index["run"], as_array(index[column]), strict=True)) if column in index else {}
        )
        self._marks = None if self._labels else asked.label if asked.label in by_frame else "corrupted"
        if not self._labels and asked.label not in (CONTENTS, *by_frame):
            known = [CONTENTS, *by_frame, *stored.index()]
            raise InputError(f"label: there is no '{asked.label}'. {suggest(asked.label, known)}")
        if "measured" not in by_frame:
            raise InputError(f"the dataset: there is no 'measured'. {suggest('measured', by_frame)}")
        self._is_contents = not self._labels and asked.label == CONTENTS
        self._marks, self._dimensions = (self._marks if self._marks in by_frame else None), by_frame
        self._columns = _chosen_channels(names, asked.channels)
        self._names = names[self._columns]

    def _starts(self, spans: list[Span], reached: int) -> Sequence[int] | str:
        """Or why there are none."""
        asked, whole = self._asked, len(self._time)
        last = min(reached - 1, whole - asked.frames) if asked.pad else reached - asked.frames
        if asked.before_event is None:
            return range(0, last + 1, asked.stride or asked.frames) or _UNSTABLE
        if (onset := onset_of(spans, asked.align)) is None:
            return _NO_EVENT
        if 0 <= (start := onset - asked.before_event) <= last:
            return [start]
        return _TOO_EARLY if start < 0 else _TOO_LATE if start > whole - asked.frames else _UNSTABLE

    def cuts(self, shard: int) -> list[_Cut]:
        rows, asked, found = self.stored.rows(shard), self._asked, []
        with _shard(self.stored.paths[shard]) as file:
            reached = np.count_nonzero(file["valid"][:], axis=1).tolist()
        splits = self._index.loc[[row["run"] for row in rows], "split"]
        for slot, (row, split) in enumerate(zip(rows, splits, strict=True)):
            if asked.split not in (None, split):
                continue
            label = self._labels.get(row["run"])
            if not reached[slot] or label == "" or label != label:
                self.left_out[_UNLABELLED if reached[slot] else _FAILED] += 1
                continue
            spans = spans_of(self.stored.spec, row, self._time, self._frequency)
            if isinstance(starts := self._starts(spans, reached[slot]), str):
                self.left_out[starts] += 1
            else:
                found.append(_Cut(row["run"], slot, starts, spans if self._is_contents else [], label))
        return found

    def _read(self, file: netCDF4.Dataset, name: str, slot: int) -> Array:
        """One run's, with time first."""
        dimensions = self._dimensions[name]
        values = file[name][slot].astype(bool) if name in _FLAGS else file[name][slot]
        if "channel" in dimensions:
            values = values.take(self._columns, dimensions.index("channel"))
        return np.moveaxis(values, dimensions.index("time"), 0)

    def windows(self, cuts: dict[int, list[_Cut]]) -> tuple[Any, Array]:
        """Of these shards."""
        frames, labels = self._asked.frames, list[Any]()
        origins = np.array([(cut.run, k) for own in cuts.values() for cut in own for k in cut.starts], int)
        values = np.empty((len(origins), frames, len(self._names)), np.float32)
        for shard, own in cuts.items():
            with _shard(self.stored.paths[shard]) as file:
                for cut in own:
                    measured = self._read(file, "measured", cut.slot)
                    marks = self._read(file, self._marks, cut.slot) if self._marks else None
                    for start in cut.starts:
                        values[len(labels)] = window = measured[start : start + frames]
                        label = cut.label if marks is None else marks[start : start + frames].copy()
                        labels.append(
                            contents_of(cut.spans, start, window, label) if self._is_contents else label
                        )
        if not self._asked.coordinates:
            return values, np.array(labels)
        runs, firsts = origins.reshape(-1, 2).T
        time = self._time[firsts[:, None] + np.arange(frames)]
        known = {"run": ("window", runs), "time": (("window", "frame"), time), "channel": self._names}
        return xr.DataArray(values, known, ("window", "frame", "channel")), np.array(labels)

    def warn(self) -> None:
        if total := self.left_out.total():
            causes = listing(f"{count:,} {cause}" for cause, count in self.left_out.most_common())
            kind = "runs" if self.left_out.keys() & {_FAILED, _UNLABELLED} else "labelled runs"
            # With no registry, Python does not take a second call's warning for one that it has shown.
            warnings.warn_explicit(
                f"{total:,} {kind} give no window: {causes}.", RunsLeftOut, str(self.stored.folder), 0
            )


class _Cutting(TypedDict, total=False):
    """The options that do not change the type of the result."""

    label: str
    split: str | None
    channels: str | Sequence[str]
    before_event: int | None
    stride: int | None
    align: str
    pad: bool


@overload
def load_windows(
    folder: str | Path, frames: int, *, coordinates: Literal[False] = ..., **options: Unpack[_Cutting]
) -> tuple[NDArray[np.float32], Array]: ...
@overload
def load_windows(
    folder: str | Path, frames: int, *, coordinates: Literal[True], **options: Unpack[_Cutting]
) -> tuple[xr.DataArray, Array]: ...
@overload
def load_windows(
    folder: str | Path, frames: int, *, coordinates: bool, **options: Unpack[_Cutting]
) -> tuple[NDArray[np.float32] | xr.DataArray, Array]: ...
def load_windows(
    folder: str | Path,
    frames: int,
    *,
    label: str = "class",
    split: str | None = None,
    channels: str | Sequence[str] = ("*",),
    before_event: int | None = None,
    stride: int | None = None,
    align: str = "first",
    coordinates: bool = False,
    pad: bool = False,
) -> tuple[NDArray[np.float32] | xr.DataArray, Array]:
    """Cut a dataset's measurements into windows, and return them with their labels, as `(x, y)`.

    `x` has the shape (window, frame, channel). A warning says how many runs give no window, and why.

    :param folder: The dataset's folder.
    :param frames: The length of each window, in frames.
    :param label: A column of the index, `"contents"` for what happens within each window, or `"event"` or
        `"corrupted"` for a label on each frame.
    :param split: `"train"`, `"validation"` or `"test"`. By default all runs are used.
    :param channels: Patterns for the channels to keep, such as `"bus*.vm"`.
    :param before_event: Take just one window from each run, starting this many frames before its first event or
        corruption.
    :param stride: Without `before_event`, the number of frames from the start of one window to that of the next. By
        default it is `frames`.
    :param align: What `before_event` counts back from: the first `"event"`, the first `"corruption"`, or whichever
        comes `"first"`.
    :param coordinates: Whether `x` is an xarray DataArray, which also has each window's run, times and channel
        names.
    :param pad: Whether to keep a window in which an unstable run stopped. Such a window ends in NaN.

    >>> spec = {"count": 2, "scenario": {"case": "ieee9", "duration": 0.2}}
    >>> index = cosim.make_dataset(spec, "runs")
    >>> x, y = cosim.load_windows("runs", 5, label="stable", channels="bus*.vm")
    >>> x.shape
    (4, 5, 3)
    """
    cutter = _Cutter(
        folder, _Request(frames, label, split, channels, before_event, stride, align, coordinates, pad)
    )
    found = cutter.windows({shard: cutter.cuts(shard) for shard in cutter.stored.paths})
    cutter.warn()
    return found


@overload
def iter_windows(
    folder: str | Path,
    frames: int,
    *,
    coordinates: Literal[False] = ...,
    part: tuple[int, int] = ...,
    **options: Unpack[_Cutting],
) -> Iterator[tuple[NDArray[np.float32], Array]]: ...
@overload
def iter_windows(
    folder: str | Path,
    frames: int,
    *,
    coordinates: Literal[True],
    part: tuple[int, int] = ...,
    **options: Unpack[_Cutting],
) -> Iterator[tuple[xr.DataArray, Array]]: ...
@overload
def iter_windows(
    folder: str | Path,
    frames: int,
    *,
    coordinates: bool,
    part: tuple[int, int] = ...,
    **options: Unpack[_Cutting],
) -> Iterator[tuple[NDArray[np.float32] | xr.DataArray, Array]]: ...
def iter_windows(
    folder: str | Path,
    frames: int,
    *,
    label: str = "class",
    split: str | None = None,
    channels: str | Sequence[str] = ("*",),
    before_event: int | None = None,
    stride: int | None = None,
    align: str = "first",
    coordinates: bool = False,
    pad: bool = False,
    part: tuple[int, int] = (0, 1),
) -> Iterator[tuple[NDArray[np.float32] | xr.DataArray, Array]]:
    """Yield what `load_windows` returns, one shard at a time, for a dataset that does not fit in memory.

    `part=(k, n)` takes every nth shard, starting at shard k, so that n workers can share the dataset.

    >>> spec = {"count": 2, "scenario": {"case": "ieee9", "duration": 0.2}}
    >>> index = cosim.make_dataset(spec, "runs")
    >>> [len(y) for x, y in cosim.iter_windows("runs", 5)]
    [4]
    """
    if (
        np.shape(part) != (2,)
        or not all(isinstance(own, Integral) for own in part)
        or not 0 <= part[0] < part[1]
    ):
        raise InputError(f"part: (k, n) is needed, with k from 0 to n - 1, not {part!r:.60}.")
    cutter = _Cutter(
        folder, _Request(frames, label, split, channels, before_event, stride, align, coordinates, pad)
    )

    def by_shard() -> Iterator[tuple[Any, Array]]:
        for shard in list(cutter.stored.paths)[part[0] :: part[1]]:
            if cuts := cutter.cuts(shard):
                yield cutter.windows({shard: cuts})
        cutter.warn()

    return by_shard()
