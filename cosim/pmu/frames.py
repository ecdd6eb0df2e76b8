"""What an estimator receives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cosim.common.types import Array
from cosim.grid.events.condition import Change
from cosim.pmu.channels import Channels


@dataclass(frozen=True, eq=False)
class Frame:
    """One instant's measurements. `frame["bus16.vm"]` is one of them; a missing sample is NaN."""

    time: float
    values: Array
    channels: Channels
    changes: tuple[Change, ...] = ()  # the announced switchings and commands since the last frame

    def __getitem__(self, channel: str) -> float:
        return float(self.values[self.channels.column(channel)])

    def without(self, hidden: Array) -> Frame:
        """The frame with these channels missing."""
        return replace(self, values=received(np.where(hidden, np.nan, self.values)))


def received(values: Array) -> Array:
    """A read-only copy, through which no later frame can be reached. Infinite samples are missing."""
    values = np.where(np.isfinite(values), values, np.nan)
    values.flags.writeable = False
    return values
