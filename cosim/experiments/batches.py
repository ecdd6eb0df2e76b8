"""Finishing many runs, with their plants stepped a batch at a time where they can be."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import TypeVar

from cosim.common.vectors import LANES
from cosim.errors import ComputationError, InputError
from cosim.loop import Loop
from cosim.plant.fast.batching import Leg, take_together

Tag = TypeVar("Tag")
_FEWEST_FRAMES = 64  # in a leg that is worth a lane
_LONGEST_WAIT = 16  # runs


def _next_leg(loop: Loop) -> Leg | None:
    """Go on alone until there is one, or to the end."""
    while not loop.ending:
        if (leg := loop.next_leg()) and len(leg.times) >= _FEWEST_FRAMES:
            return leg
        loop.turn()
    return None


def finish_all(
    loops: Iterable[tuple[Tag, Loop | None]],
) -> Iterator[tuple[Tag, Loop | None, Exception | None]]:
    """Each as it ends, with the error that ended it, if any. None is one that could not be set up.

    No run waits for more than a few later ones, so a caller can put them back in order.
    """
    waiting: list[tuple[Tag, Loop, Leg]] = []
    for count, entry in enumerate(chain(loops, [None]), 1):
        moving = [entry] if entry else []
        while moving or len(waiting) >= LANES or (waiting and (entry is None or count % _LONGEST_WAIT == 0)):
            if not moving:
                batch = [each for each in waiting if each[2].shape == waiting[0][2].shape][:LANES]
                waiting = [each for each in waiting if not any(each is other for other in batch)]
                take_together([leg for *_, leg in batch])
                moving = [each[:2] for each in batch]
            tag, loop = moving.pop()
            try:
                leg, failure = loop and _next_leg(loop), None
            except (InputError, ComputationError) as error:
                leg, failure = None, error
            if loop and leg:
                waiting.append((tag, loop, leg))
            else:
                yield tag, loop, failure
