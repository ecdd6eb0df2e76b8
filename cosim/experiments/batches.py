"""Finishing many runs, with their plants stepped a batch at a time where they can be."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from typing import TypeVar

from cosim.common.vectors import LANES
from cosim.errors import ComputationError, InputError
from cosim.loop import Loop
from cosim.plant.ambient import KNOT_SPACING
from cosim.plant.fast.batching import MOST_KNOTS, Leg, take_together
from cosim.plant.fast.network import is_small

Tag = TypeVar("Tag")
_Waiting = tuple[Tag, Loop, Leg]
_FEWEST_FRAMES = 16  # in a leg that is worth a lane
_ROOM, _MOST_BATCHES = 2**28, 8  # bytes, for the runs that are under way
_ALIKE = 4  # the most that legs of one round differ in length by, as a factor


def runs_at_once(example: Loop) -> int:
    """How many such runs to finish together. Only those that take the fast engine's fixed steps gain from company."""
    buses, units, scenario = len(example.case.buses), len(example.case.rating), example.scenario
    if scenario.engine != "fast" or scenario.tolerance:
        return 1
    recorded = 2 * example.recorder.size
    if not is_small(example.case):  # it gains less, and only from whole batches
        return LANES if LANES * recorded <= _ROOM else 1
    maps = 16 * (buses + units) * units * min(scenario.duration / KNOT_SPACING + 2, MOST_KNOTS)
    batches = int(_ROOM / (recorded + maps) / LANES)
    return LANES * min(batches, 1 if scenario.estimators else _MOST_BATCHES) or LANES // 2


def _next_leg(loop: Loop) -> Leg | None:
    """Go on alone until there is one, or to the end."""
    while not loop.ending:
        if leg := loop.next_leg(_FEWEST_FRAMES):
            return leg
        loop.turn(may_hold=True)
    return None


def _next_round(waiting: list[_Waiting[Tag]]) -> deque[list[_Waiting[Tag]]]:
    """Take the shortest legs out, as batches. One lasts as long as its longest leg, so they are cut in order."""
    waiting.sort(key=lambda run: -len(run[2].times))
    by_shape, longest = defaultdict(list), _ALIKE * len(waiting[-1][2].times)
    while waiting and len(waiting[-1][2].times) <= longest:
        by_shape[waiting[-1][2].shape].append(waiting.pop())
    return deque(
        own[max(end - LANES, 0) : end] for own in by_shape.values() for end in range(len(own), 0, -LANES)
    )


def finish_all(loops: Iterable[tuple[Tag, Loop]]) -> Iterator[tuple[Tag, Loop, Exception | None]]:
    """Each as it ends, with the error that ended it, if any. They may all be under way at once."""
    moving, waiting, batches = deque(loops), list[_Waiting[Tag]](), deque[list[_Waiting[Tag]]]()
    while moving or waiting or batches:
        if not moving:
            batches = batches or _next_round(waiting)
            take_together([leg for *_, leg in batches[0]])
            moving.extend(run[:2] for run in batches.popleft())
        (tag, loop), leg, failure = moving.popleft(), None, None
        try:
            leg = _next_leg(loop)
        except (InputError, ComputationError) as error:
            failure = error
        if leg:
            waiting.append((tag, loop, leg))
        else:
            yield tag, loop, failure
