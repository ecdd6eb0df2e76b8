"""Watching for a collapse of the voltage."""

from __future__ import annotations

import numpy as np

from cosim.common.types import Array
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition

LOW_VOLTAGE, LOW_TIME = 0.7, 1.0  # pu and s


class Collapse:
    """Some live bus has stayed low for that long with no fault on, and has not come back. `at` is when it went low."""

    def __init__(self, case: Case, stops: bool) -> None:
        self._case, self.stops = case, stops
        self._since: float | None = None
        self.at: float | None = None
        self.bus = 0  # the lowest, when it was found

    @property
    def is_low(self) -> bool:
        return self._since is not None

    def frames_kept(self, times: Array, voltage: Array, condition: Condition) -> int:
        """All of these, or up to the one that shows a collapse which `stops` the run. `voltage` has magnitudes."""
        if condition.shorts:
            self._since = self.at
        elif voltage.min() >= LOW_VOLTAGE:
            self._since = self.at = None
        else:
            watched = condition.live_buses(self._case) & (np.abs(self._case.initial.voltage) > LOW_VOLTAGE)
            return self._follow(times, np.where(watched, voltage, np.inf))
        return len(times)

    def _follow(self, times: Array, voltage: Array) -> int:
        for k, (time, lowest) in enumerate(zip(times.tolist(), voltage.min(axis=1).tolist(), strict=True)):
            if lowest >= LOW_VOLTAGE:
                self._since = self.at = None
            elif self._since is None:
                self._since = time
            elif self.at is None and time - self._since > LOW_TIME - 1e-9:
                self.at, self.bus = self._since, int(self._case.buses[voltage[k].argmin()])
                if self.stops:
                    return k + 1
        return len(times)

    def __str__(self) -> str:
        depth = f"below {LOW_VOLTAGE:g} pu for {LOW_TIME:g} s, lowest at bus {self.bus}"
        return f"voltage collapse at {self.at:.3f} s ({depth})"
