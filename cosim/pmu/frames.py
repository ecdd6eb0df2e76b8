"""What an estimator receives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cosim.common.types import Array, Floats
from cosim.grid.events.condition import Change
from cosim.pmu.channels import Channels


@dataclass(frozen=True, eq=False)
class Frame:
    """The measurements of one instant. `frame["bus16.vm"]` is one of them, and a missing sample is NaN."""

    time: float
    """Its time stamp, in seconds."""
    values: Floats
    """One read-only value for each channel: in pu on 100 MVA, or in rad, Hz or Hz/s."""
    channels: Channels
    """What each value measures. `channels.names` lists their names, in order."""
    changes: tuple[Change, ...] = ()
    """The switchings and commands that were announced since the last frame, each with its `time`."""

    def __getitem__(self, channel: str) -> float:
        return float(self.values[self.channels.column(channel)])

    def without(self, hidden: Array) -> Frame:
        """The frame with these channels missing.

        :meta private:
        """
        return replace(self, values=received(np.where(hidden, np.nan, self.values)))


def received(values: Array) -> Array:
    """A read-only copy, through which no later frame can be reached. Infinite samples are missing."""
    values = np.where(np.isfinite(values), values, np.nan)
    values.flags.writeable = False
    return values
