"""Watching for the loss of synchronism."""

from __future__ import annotations

import numpy as np

from cosim.common.compile import compiled
from cosim.common.types import Array
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition

LIMIT = 2 * np.pi


@compiled
def _widen(delta: Array, group: Array, turns: Array, spread: Array) -> None:
    for frame in range(len(delta)):
        least, most = np.inf, -np.inf
        for unit in group:
            angle = delta[frame, np.uint64(unit)] - turns[np.uint64(unit)]
            least, most = np.minimum(least, angle), np.maximum(most, angle)
        spread[frame] = np.maximum(spread[frame], most - least)


class Synchronism:
    """The spread of rotor angles within each island. Separate islands may drift apart freely."""

    def __init__(self, case: Case, stops: bool) -> None:
        self._case, self.stops = case, stops
        self._turns = np.zeros(len(case.rating))  # whole turns slipped while in another island
        self._last = (0.0, 0.0)
        self._groups: list[Array] = []
        self.peak = 0.0  # rad
        self.lost_at: float | None = None
        self.change(Condition.initial(case), self._turns)

    def change(self, condition: Condition, delta: Array) -> None:
        islands = self._case.network.islands(condition.closed)[self._case.generator_bus]
        islands = np.where(condition.online & ~self._case.following, islands, -1)
        reference: dict[int, float] = {}
        for group in self._groups if len(self._groups) > 1 else ():
            members = group[condition.online[group]]
            if members.size and len(set(islands[members])) == 1:
                centre = float(np.mean(delta[members] - self._turns[members]))
                gap = centre - reference.setdefault(islands[members[0]], centre)
                self._turns[members] += LIMIT * round(gap / LIMIT)
        self._groups = [np.flatnonzero(islands == island) for island in set(islands.tolist()) - {-1}]

    @property
    def watched(self) -> Array:
        """Marks some units that stop the run if two of them are over LIMIT apart."""
        marked = np.zeros(len(self._turns), bool)
        if self.stops and len(self._groups) == 1 and not self._turns.any():
            marked[self._groups[0]] = True
        return marked

    def spread(self, delta: Array) -> Array:
        """By frame: the largest in any island."""
        spread, delta = np.zeros(len(delta)), np.array(delta, order="C")
        for group in self._groups:
            _widen(delta, group, self._turns, spread)
        return spread

    def frames_kept(self, spread: Array) -> int:
        """All, or if that `stops` the run, up to the first one past the limit."""
        return int((spread > LIMIT).argmax()) + 1 if self.stops and spread.max() > LIMIT else len(spread)

    def follow(self, times: Array, spread: Array) -> None:
        self.peak = max(self.peak, float(spread.max()))
        if self.peak > LIMIT and self.lost_at is None:
            first = int((spread > LIMIT).argmax())
            time, below = (times[first - 1], spread[first - 1]) if first else self._last
            self.lost_at = float(np.interp(LIMIT, [below, spread[first]], [time, times[first]]))
        self._last = (times[-1], spread[-1])
