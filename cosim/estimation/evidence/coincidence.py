"""A sensor seldom fails just as the grid changes, but that is when a wrong network shows, and can look like one."""

from __future__ import annotations

import math

import numpy as np

from cosim.estimation.evidence.candidates import Candidates
from cosim.estimation.evidence.sensors import Phasors


class Coincidence:
    """Whether a sensor has become suspect with a jump of the grid, and with no jump of its own.

    Phasors may go on jumping with the grid for `echo` seconds.
    """

    def __init__(self, candidates: Candidates, echo: float) -> None:
        self._candidates, self._echo = candidates, echo
        self._jumped_alone, self._event_at = np.ones(len(candidates.is_voltage), bool), -math.inf
        self.since: float | None = None

    def follow(
        self, time: float, phasors: Phasors, sensors: list[int], earlier: list[int], is_new: bool
    ) -> None:
        """`sensors` are suspect now, and `earlier` were before the grid's last jump, which `is_new` or not."""
        if phasors.grid_jumped:
            self._jumped_alone[:], self._event_at = False, time
        elif is_new and time - self._event_at > self._echo:
            self._jumped_alone |= phasors.jumped
        if sensors and (is_new or self.since is not None):
            excused = self._candidates.touches[earlier].any(axis=0) | self._jumped_alone
            if not (self._candidates.touches[sensors] & excused).any(axis=1).all():
                self.since = time if self.since is None else self.since
                return
        self.since = None
