"""The events still to come, the grid's condition, and what estimators have been told of it."""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

from cosim.errors import InputError, at
from cosim.grid.equipment.case import Case
from cosim.grid.events import switching as rules
from cosim.grid.events.condition import Change, Condition
from cosim.grid.events.switching import Event, LineClose, LineTrip, after

SAME_INSTANT = 1e-9  # s


@dataclass(frozen=True, order=True)
class _Entry:
    time: float
    order: int
    event: Event = field(compare=False)
    source: str = field(compare=False)
    announced: bool = field(compare=False)


class Timeline:
    """Of a run that lasts until `end`."""

    def __init__(self, case: Case, events: Sequence[Event], announce: bool, end: float) -> None:
        self._case, self._announce, self._end = case, announce, end
        self.condition = self._known = Condition.initial(case)
        self.log: list[dict[str, Any]] = []
        self.notes: list[str] = []
        self.history: list[Change] | None = None  # every condition, announced or not, once it is given a list
        self._queue: list[_Entry] = []
        self._count = 0
        self._news: list[Change] = []
        self._rehearsed: dict[
            int, tuple[Condition, Condition]
        ] = {}  # before and after, by order in the queue
        places = {}
        for index, event in sorted(enumerate(events), key=lambda pair: pair[1].at or 0.0):
            places[self._count + 1] = place = f"events[{index}]"
            with at(place, "."):
                self.add(event.at or 0.0, event, "scenario")
        self._rehearse(places)

    def _rehearse(self, places: dict[int, str]) -> None:
        """`places` name the scenario's own events, by their order in the queue."""
        condition = self.condition
        for entry in sorted(self._queue):
            event, place = entry.event, places.get(entry.order)
            with at(place, ".") if place else nullcontext():
                self.check(event, entry.time, condition)
                changed = after(event, self._case, condition)
                if (
                    place
                    and isinstance(event, LineTrip | LineClose)
                    and (changed.closed == condition.closed).all()
                ):
                    state = "closed" if isinstance(event, LineClose) else "open"
                    raise InputError(f"line: {event.line} is already {state} at {event.at:g} s.")
            self._rehearsed[entry.order], condition = (condition, changed), changed

    def check(self, event: Event, time: float, condition: Condition) -> None:
        self.notes += rules.check(event, self._case, condition, time, self._end)

    def add(self, time: float, event: Event, source: str, commanded: bool = False) -> None:
        """Estimators hear of every command, and of other switchings if the scenario announces them."""
        announced = (self._announce or commanded or not rules.is_switching(event)) and rules.can_be_told(
            event
        )
        self._count += 1
        # Rounding makes 0.1 + 0.2 and 0.3 one instant, taken in the order given.
        heapq.heappush(self._queue, _Entry(round(time, 10), self._count, event, source, announced))
        for later, sequel in rules.sequels_of(event, self._case, time, self._count):
            self.add(later, sequel, source, commanded)

    @property
    def next_time(self) -> float:
        return self._queue[0].time if self._queue else math.inf

    def take(self) -> Condition:
        """Carry out everything that is due at `next_time`."""
        now, known = self.next_time, self._known
        while self.next_time <= now + SAME_INSTANT:
            entry = heapq.heappop(self._queue)
            event, before = entry.event, self.condition
            expected, changed = self._rehearsed.pop(entry.order, (None, before))
            self.condition = changed if expected is before else after(event, self._case, before)
            if entry.announced:
                self._known = (
                    self.condition if self._known is before else after(event, self._case, self._known)
                )
            # Set-points that may change at every frame are recorded as arrays instead.
            if rules.is_logged(event) and (rules.is_switching(event) or entry.source == "scenario"):
                self.log.append(
                    event.model_dump() | {"at": now, "source": entry.source, "label": rules.label(event)}
                )
            for later, following in rules.next_after(event):
                self.add(later, following, entry.source)
        if self.history is not None:
            self.history.append(Change(now, self.condition))
        if self._known is not known:
            self._news.append(Change(now, self._known))
        return self.condition

    def news(self, until: float) -> tuple[Change, ...]:
        """What estimators have not been told yet, up to a frame's stamp. The plant may be further on."""
        news = tuple(change for change in self._news if change.time <= until + SAME_INSTANT)
        del self._news[: len(news)]
        return news
