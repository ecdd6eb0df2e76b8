"""The arrays of a run, filled frame by frame."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.devices.states import N_STATES
from cosim.errors import InputError
from cosim.estimation.base import Estimate
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.pmu.channels import Channels

MAX_BYTES = 4 * 2**30

_GENERATOR, _ESTIMATOR = ("time", "generator", "state"), ("estimator", "time")
_PER_STATE, _PER_CHANNEL = "see state_unit", "see channel_unit"
# name: dimensions, unit, meaning
VARIABLES: dict[str, tuple[tuple[str, ...], str, str]] = {
    "truth": (_GENERATOR, _PER_STATE, "true machine states; NaN once a unit is tripped"),
    "vm": (("time", "bus"), "pu", "true voltage magnitude"),
    "va": (("time", "bus"), "rad", "true voltage angle"),
    "clean": (("time", "channel"), _PER_CHANNEL, "measurements before noise and corruption"),
    "corrupted": (("time", "channel"), "1", "whether the sample was corrupted"),
    "measured": (("time", "channel"), _PER_CHANNEL, "what the estimators received"),
    "estimate": (("estimator", *_GENERATOR), _PER_STATE, "estimated machine states"),
    "estimate_std": (("estimator", *_GENERATOR), _PER_STATE, "standard deviation of the estimate"),
    "estimate_vm": ((*_ESTIMATOR, "bus"), "pu", "estimated voltage magnitude"),
    "estimate_va": ((*_ESTIMATOR, "bus"), "rad", "estimated voltage angle"),
    "misfit": ((*_ESTIMATOR, "generator"), "1", "squared innovation over its expected size"),
    "flagged": ((*_ESTIMATOR, "channel"), "1", "whether the estimator distrusted the sample"),
}
SIGNAL = {
    "signal": (
        ("time", "signal_name"),
        "pu on the device's base; delta in rad",
        "recorded states and outputs of the devices",
    )
}
TRANSPORT: dict[str, tuple[tuple[str, ...], str, str]] = {
    "delay": (("time", "channel"), "s", "from the end of the sample's window to the concentrator"),
    "arrival": (("time",), "s", "when the estimators received the frame"),
}
COMMANDS = {
    "stabilising_signal": ("stabilising", "Vs"),
    "voltage_setpoint": ("voltage_change", "change of Vref"),
    "power_setpoint": ("power_change", "change of Pref"),
}
_TRUTH = ("truth", "vm", "va", "clean", "corrupted")
_LABELS = ("corrupted", "flagged")


class Recorder:
    def __init__(
        self,
        case: Case,
        channels: Channels,
        estimators: Sequence[str],
        frames: int,
        truth: bool = True,
        signals: Sequence[str] = (),
        transport: bool = False,
        states: int = N_STATES,
    ) -> None:
        self.case, self.channels, self.estimators = case, channels, tuple(estimators)
        self.count = 0
        self.variables = {name: v for name, v in VARIABLES.items() if truth or name not in _TRUTH}
        self.signals = tuple(signals)
        self.variables |= SIGNAL if signals and truth else {}
        self.variables |= TRANSPORT if transport else {}
        self._sizes = {
            "signal_name": len(signals),
            "time": frames,
            "generator": len(case.rating),
            "state": states,
            "bus": len(case.buses),
        }
        self._sizes |= {"channel": len(channels), "estimator": len(estimators)}
        self._check_size(frames)
        # Pages that are never written cost no memory, and only written frames are ever read.
        self._arrays = {
            name: np.empty(self._shape(name), bool if name in _LABELS else float) for name in self.variables
        }
        self._time, self._seconds = np.empty(frames), np.empty((len(estimators), frames))
        self.judges = np.zeros(len(estimators), bool)  # which estimators say what they distrust

    def _check_size(self, frames: int) -> None:
        cells = {name: math.prod(self._shape(name)) / max(self._sizes["time"], 1) for name in self.variables}
        size = frames * sum(count * (1 if name in _LABELS else 8) for name, count in cells.items())
        if size > MAX_BYTES:
            raise InputError(
                f"{frames:,} frames would take {size / 2**30:.1f} GiB, and the limit for a run is "
                f"{MAX_BYTES / 2**30:g} GiB. Use a shorter duration, a lower rate, or fewer PMUs or estimators."
            )

    def make_room(self) -> None:
        """For a stream, whose length is not known: grow by half if the arrays are full."""
        if self.count == len(self._time):
            more = self.count // 2 + 1
            self._check_size(self.count + more)
            self._sizes["time"] += more
            for name, array in self._arrays.items():
                widths = [(0, more * (dimension == "time")) for dimension in self.variables[name][0]]
                self._arrays[name] = np.pad(array, widths, constant_values=0 if name in _LABELS else np.nan)
            self._time, self._seconds = (
                np.pad(self._time, (0, more)),
                np.pad(self._seconds, ((0, 0), (0, more))),
            )

    def _shape(self, name: str) -> list[int]:
        return [self._sizes[dimension] for dimension in self.variables[name][0]]

    def add_frames(self, first: int, **blocks: Array) -> None:
        """Write from frame `first` on, ahead of `count`. A frame is part of the run once `count` has passed it."""
        for name, block in blocks.items():
            (self._time if name == "time" else self._arrays[name])[first : first + len(block)] = block

    def room(self, name: str, first: int, frames: int) -> Array:
        """For the caller to write them itself."""
        return self._arrays[name][first : first + frames]

    def add_readings(self, **blocks: Array) -> None:
        """From frame `count` on. Those that are the whole run become its own, and are not copied."""
        if self.count == 0 and all(len(block) == len(self._time) for block in blocks.values()):
            self._arrays |= blocks
        else:
            self.add_frames(self.count, **blocks)

    def add_estimate(self, index: int, estimate: Estimate, seconds: float) -> None:
        arrays, place = self._arrays, (index, self.count)
        arrays["flagged"][place] = False if estimate.flagged is None else estimate.flagged
        arrays["misfit"][place] = np.nan if estimate.misfit is None else estimate.misfit
        self.judges[index] |= estimate.flagged is not None
        self._seconds[place] = seconds
        self._write(place, estimate)

    def revise(self, index: int, estimates: dict[float, Estimate]) -> None:
        """Replace those at these times. A result that was taken earlier keeps what it had."""
        if estimates:
            self._arrays |= {
                name: a.copy() for name, a in self._arrays.items() if name.startswith("estimate")
            }
            for frame, time in enumerate(self.time.tolist()):
                if time in estimates:
                    self._write((index, frame), estimates[time])

    def _write(self, place: tuple[int, int], estimate: Estimate) -> None:
        arrays = self._arrays
        arrays["estimate"][place], arrays["estimate_std"][place] = estimate.states, estimate.std
        arrays["estimate_vm"][place], arrays["estimate_va"][place] = (
            np.abs(estimate.voltage),
            np.angle(estimate.voltage),
        )
        for name, (dimension, values) in estimate.extras.items():
            self.extra(name, (*_ESTIMATOR, dimension), "pu", name.replace("_", " "))[place] = values

    def add_commands(self, condition: Condition, rows: slice) -> None:
        """The set-points in force at these frames. A run that never moves one has no such variable."""
        for name, (field, meaning) in COMMANDS.items():
            if (values := getattr(condition, field)).any():
                self.extra(name, ("time", "generator"), "pu", meaning, 0.0)[rows] = values

    def extra(
        self, name: str, dimensions: tuple[str, ...], unit: str, meaning: str, fill: float = np.nan
    ) -> Array:
        """A variable that only some runs have."""
        if name not in self._arrays:
            self.variables[name] = dimensions, unit, meaning
            self._arrays[name] = np.full(self._shape(name), fill)
        return self._arrays[name]

    @property
    def size(self) -> int:
        """In bytes, once it is full."""
        return sum(array.nbytes for array in self._arrays.values())

    @property
    def time(self) -> Array:
        return self._time[: self.count]

    @property
    def next_time(self) -> float:
        return float(self._time[self.count])

    def array(self, name: str) -> Array:
        axis = self.variables[name][0].index("time")
        return self._arrays[name][(slice(None),) * axis + (slice(self.count),)]

    def timing(self) -> dict[str, Any]:
        """Milliseconds a frame. The first frame, which may compile, is left out."""
        timing = {}
        for name, seconds in zip(self.estimators, self._seconds[:, 1 : self.count], strict=True):
            if (times := 1e3 * seconds[np.isfinite(seconds)]).size:
                timing[name] = {"mean": float(times.mean()), "p99": float(np.percentile(times, 99))}
        return timing
