"""Finishing many runs, with their plants stepped a batch at a time where they can be."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import TypeVar

from cosim.common.vectors import LANES
from cosim.errors import ComputationError, InputError
from cosim.loop import Loop
from cosim.plant.fast.batching import Leg, take_together

Tag = TypeVar("Tag")
_FEWEST_FRAMES = 16  # in a leg that is worth a lane
_LONGEST_WAIT = 4 * LANES  # runs


def _next_leg(loop: Loop) -> Leg | None:
    """Go on alone until there is one, or to the end."""
    while not loop.ending:
        if leg := loop.next_leg(_FEWEST_FRAMES):
            return leg
        loop.turn()
    return None


def finish_all(
    loops: Iterable[tuple[Tag, Loop | None]],
) -> Iterator[tuple[Tag, Loop | None, Exception | None]]:
    """Each as it ends, with the error that ended it, if any. None is one that could not be set up.

    No run waits for more than a few later ones, so a caller can put them back in order.
    """
    queues = defaultdict[object, list[tuple[int, Tag, Loop, Leg]]](list)

    def go_on(
        number: int, tag: Tag, loop: Loop | None
    ) -> Iterator[tuple[Tag, Loop | None, Exception | None]]:
        try:
            leg, failure = loop and _next_leg(loop), None
        except (InputError, ComputationError) as error:
            leg, failure = None, error
        if loop and leg:  # a batch lasts as long as its longest leg
            queues[leg.shape, round(math.log(len(leg.times), 4))].append((number, tag, loop, leg))
        else:
            yield tag, loop, failure

    def due(oldest: float) -> object:
        """A queue that fills a batch. Failing that, if a run is this old, the one with the shortest legs."""
        full = (key for key, queue in queues.items() if len(queue) >= LANES)
        late = (key for key, queue in queues.items() if any(number <= oldest for number, *_ in queue))
        return next(full, None) or min(late, key=lambda key: len(queues[key][0][3].times), default=None)

    for count, entry in enumerate(chain(loops, [None])):
        if entry:
            yield from go_on(count, *entry)
        while key := due(count - _LONGEST_WAIT if entry else count):
            batch, queues[key] = queues[key][:LANES], queues[key][LANES:]
            take_together([leg for *_, leg in batch])
            while batch:
                yield from go_on(*batch.pop(0)[:3])
