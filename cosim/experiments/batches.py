"""Finishing many runs, with their plants stepped a batch at a time where they can be."""

from __future__ import annotations

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Generic, NamedTuple, TypeVar

from cosim.common.vectors import LANES
from cosim.errors import ComputationError, InputError
from cosim.loop import Loop
from cosim.plant.fast.batching import Leg, take_together

Tag = TypeVar("Tag")
Ended = tuple[Tag, Loop | None, Exception | None]
_FEWEST_FRAMES = 16  # in a leg that is worth a lane
_LONGEST_WAIT = 4 * LANES  # runs


class _Run(NamedTuple, Generic[Tag]):
    number: int
    tag: Tag
    loop: Loop


class _Queues(Generic[Tag]):
    """Runs that wait for a batch, by the shape of their next leg and its rough length."""

    def __init__(self) -> None:
        self._waiting = defaultdict[object, list[tuple[_Run[Tag], Leg]]](list)

    def add(self, run: _Run[Tag], leg: Leg) -> None:
        self._waiting[leg.shape, round(math.log(len(leg.times), 4))].append((run, leg))

    def take(self, overdue: int) -> list[tuple[_Run[Tag], Leg]]:
        """A full batch. Failing that, of those that hold a run up to this number, the one with the shortest legs."""
        full = [key for key, queue in self._waiting.items() if len(queue) >= LANES]
        late = [key for key, queue in self._waiting.items() if any(run.number <= overdue for run, _ in queue)]
        if not (full or late):
            return []
        queue = self._waiting.pop(
            key := min(full or late, key=lambda own: len(self._waiting[own][0][1].times))
        )
        if queue[LANES:]:
            self._waiting[key] = queue[LANES:]
        return queue[:LANES]


def _go_on(runs: deque[_Run[Tag]], queues: _Queues[Tag]) -> Iterator[Ended[Tag]]:
    """They take turns, until each has ended or waits for a batch."""
    while runs:
        _, tag, loop = run = runs.popleft()
        failure = None
        try:
            if leg := loop.next_leg(_FEWEST_FRAMES):
                queues.add(run, leg)
                continue
            loop.turn(may_hold=True)
        except (InputError, ComputationError) as error:
            failure = error
        if failure or loop.ending:
            yield tag, loop, failure
        else:
            runs.append(run)


def finish_all(loops: Iterable[tuple[Tag, Loop | None]]) -> Iterator[Ended[Tag]]:
    """Each as it ends, with the error that ended it, if any. None is one that could not be set up.

    No run waits for more than a few later ones, so a caller can put them back in order.
    """
    queues = _Queues[Tag]()
    for number, entry in enumerate(chain(loops, [None])):
        if entry and entry[1]:
            yield from _go_on(deque([_Run(number, entry[0], entry[1])]), queues)
        elif entry:
            yield entry[0], None, None
        while batch := queues.take(number - _LONGEST_WAIT if entry else number):
            take_together([leg for _, leg in batch])
            runs, batch = deque(run for run, _ in batch), []
            yield from _go_on(runs, queues)
