"""Steps that follow an error tolerance: Kutta's 3/8 rule, with an embedded formula of order 3.

That formula has the weights 1/12, 1/2, 1/4, 0 and 1/6, of which the last is for the slope at the step's end. The
classical method's pair compares two slopes at the same instant, and so misses a limit that is met within a step.

The steps run ahead of the frames and take no notice of them. A frame's states are on Hermite's cubic through the ends
of its step, and the network is then solved for those states.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cosim.common.compile import by_reference, compiled, inlined, leaf
from cosim.common.loops import copy
from cosim.common.types import Array
from cosim.plant.fast.layout import Devices
from cosim.plant.fast.network import Dense, Sparse
from cosim.plant.fast.sparse_solving import VOLTAGE
from cosim.plant.fast.stepping import ALIVE, SLOPE, Clock, Frames, bus_voltages, evaluate, read_frame, slip

SHORTEST_STEP = 1e-7  # s; one so short is kept whatever its error
CRAWL, MOST_CRAWLED = 1e-5, 20_000  # after so many steps that are on the whole shorter than this, it gives up
# s. As a voltage collapses, the network's solution may end and a lower one take over. Its iteration stalls just
# there, so a step that finds none however short it is made is tried once more at this length, to get across.
_LEAP = 2e-3
_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.9, 0.2, 4.0

# The rows of `Ahead.rows`: the states at the start of a step and at a stage, those before any limit held them, and the
# most by which one did in mid-step. Then the slopes at the five stages, of which the last is the step's end.
START, TRIAL, FREE, OVERSHOOT, FIRST, SECOND, THIRD, FOURTH, LAST, N_ROWS = range(10)
# From the second stage on: its share of the step, and the weights of the slopes before it.
_STAGES = (
    (1 / 3, 1 / 3, 0.0, 0.0, 0.0),
    (2 / 3, -1 / 3, 1.0, 0.0, 0.0),
    (1.0, 1.0, -1.0, 1.0, 0.0),
    (1.0, 1 / 8, 3 / 8, 3 / 8, 1 / 8),
)

PROGRESS = np.dtype(
    [
        *((name, float) for name in ("start", "end")),  # of the last step
        ("step", float),  # the next to try
        ("crawled", float),
        ("state", np.int64),  # the one whose error was largest in the last try
        # The largest error that had to be kept, in tolerances, and where.
        *((name, float) for name in ("missed_by", "missed_at")),
        ("missed_state", np.int64),
    ]
)


class Ahead(NamedTuple):
    """The integration, which is ahead of the last frame."""

    progress: Array  # one PROGRESS
    rows: Array
    board: Array
    weights: Array  # by state: one over the error that it may have
    guesses: Array  # the network's at the last step's end, to go back to


@inlined
def _hold_guesses(net: Sparse, guesses: Array, is_going_back: bool) -> None:
    """A try that is thrown away may have left the network's iteration far from its solution, or on another."""
    for own, kept in ((net.work[VOLTAGE], guesses), (net.guess, guesses[net.work.shape[1] :])):
        copy(own, kept) if is_going_back else copy(kept[: len(own)], own)


@inlined
def _place_stage(rows: Array, stage: int, h: float) -> float:
    """Set the TRIAL for the slope in row `stage`, and return its share of the step."""
    share, a, b, c, d = _STAGES[stage - SECOND]
    second, third, fourth = rows[min(SECOND, stage - 1)], rows[min(THIRD, stage - 1)], rows[stage - 1]
    start, first, trial, free = rows[START], rows[FIRST], rows[TRIAL], rows[FREE]
    for k in range(np.uint64(len(trial))):
        trial[k] = free[k] = start[k] + h * (a * first[k] + b * second[k] + c * third[k] + d * fourth[k])
    return share


@inlined
def _keep_slope(work: Array, slope: Array) -> None:
    found, alive = work[SLOPE], work[ALIVE]
    for k in range(np.uint64(len(slope))):
        slope[k] = found[k] * alive[k]


@inlined
def _note_overshoot(rows: Array, is_first: bool) -> None:
    trial, free, most = rows[TRIAL], rows[FREE], rows[OVERSHOOT]
    for k in range(np.uint64(len(trial))):
        most[k] = max(abs(free[k] - trial[k]), 0.0 if is_first else most[k])


@leaf
def _error(ahead: Ahead, h: float) -> float:
    """The largest in any state, in tolerances. One that cannot be computed is infinite.

    The embedded formula misses two errors, which are added to it. A state may run past its limit within a step, and
    is put back at the end. If it has turned meanwhile, it was held for too long, by as much as it has come back.
    And the slopes of a relay that chatters can pass for a parabola.
    """
    rows, largest = ahead.rows, 0.0
    for k in range(np.uint64(rows.shape[1])):
        a, b, c, d, e = rows[FIRST, k], rows[SECOND, k], rows[THIRD, k], rows[FOURTH, k], rows[LAST, k]
        wound_up = max(rows[OVERSHOOT, k] - abs(rows[FREE, k] - rows[TRIAL, k]), 0.0) if a else 0.0
        chatter = min(abs(a), abs(b)) if a * b < 0 and a * e > 0 else 0.0
        error = ((abs(a - 3 * b + 3 * c + 3 * d - 4 * e) + chatter) * h / 24 + wound_up) * ahead.weights[k]
        if not error <= largest:
            largest, ahead.progress[0].state = error if error < math.inf else math.inf, k
    return largest


@leaf
def _try(
    devices: Devices,
    dense: Dense | None,
    sparse: Sparse | None,
    nonlinear: Sparse | None,
    ahead: Ahead,
    work: Array,
    clock: Clock,
    h: float,
) -> float:
    """A step from START to TRIAL. Returns its error, which is infinite if the network has no solution."""
    rows, board = ahead.rows, ahead.board
    for stage in range(SECOND, LAST + 1):
        elapsed = ahead.progress[0].end + _place_stage(rows, stage, h) * h - clock.origin
        if not evaluate(
            devices, dense, sparse, nonlinear, rows[TRIAL], board, work, elapsed, clock.drifting, 0.0
        ):
            return math.inf
        _keep_slope(work, rows[stage])
        if stage <= THIRD:
            _note_overshoot(rows, stage == SECOND)
    return _error(ahead, h)


@leaf
def _step(
    devices: Devices,
    dense: Dense | None,
    sparse: Sparse | None,
    nonlinear: Sparse | None,
    ahead: Ahead,
    work: Array,
    clock: Clock,
    until: float,
) -> bool:
    """Take one, as long as the tolerance allows, but not beyond `until`. False if there is none to take."""
    rows, progress, now = ahead.rows, ahead.progress[0], ahead.progress[0].end
    copy(rows[START], rows[TRIAL])
    copy(rows[FIRST], rows[LAST])
    wanted = min(progress.step, clock.longest_step, clock.most_slipped / min(slip(ahead.board), 10.0))
    growth, is_leap = _MOST_GROWTH, False
    while True:
        # Near `until` the steps are made equal, so that the last is not tiny.
        h = (until - now) / math.ceil((until - now) / wanted) if until - now < 3 * wanted else wanted
        error = _try(devices, dense, sparse, nonlinear, ahead, work, clock, h)
        is_kept = error <= 1 or (error < math.inf and (is_leap or wanted <= SHORTEST_STEP))
        if sparse is not None:
            _hold_guesses(sparse, ahead.guesses, not is_kept)
        if nonlinear is not None:
            _hold_guesses(nonlinear, ahead.guesses, not is_kept)
        wanted = max(h * min(max(_SAFETY * error**-0.25, _MOST_SHRINK), growth), SHORTEST_STEP)
        if is_kept:
            break
        if is_leap:
            return False
        growth, is_leap = 1.0, error == math.inf and h < _LEAP / 10
        wanted = min(_LEAP, clock.longest_step) if is_leap else wanted
    progress.start, progress.end, progress.step = now, now + h, wanted
    progress.crawled = max(progress.crawled + 1 - h / CRAWL, 0.0)
    if error > max(progress.missed_by, 1.0):
        progress.missed_by, progress.missed_at, progress.missed_state = error, now, progress.state
    return progress.crawled < MOST_CRAWLED


@inlined
def _interpolate(ahead: Ahead, time: float, x: Array) -> None:
    """Towards the end as no limit held it, with which the slopes agree. Evaluating it applies the limits."""
    progress, rows = ahead.progress[0], ahead.rows
    h = progress.end - progress.start
    s = (time - progress.start) / h
    a, b, c = s * s * (3 - 2 * s), h * s * (1 - s) ** 2, h * s * s * (s - 1)
    start, end, first, last = rows[START], rows[FREE], rows[FIRST], rows[LAST]
    for k in range(np.uint64(len(x))):
        x[k] = start[k] + a * (end[k] - start[k]) + b * first[k] + c * last[k]


@compiled
def integrate(
    layout: Devices,
    dense_form: Dense | None,
    sparse_form: Sparse | None,
    nonlinear_form: Sparse | None,
    values: Array,
    work: Array,
    parts: Array,
    reading: Array,
    is_evaluated: bool,
    clock: Clock,
    times: Array,
    out: Frames,
    integration: Ahead,
    until: float,
) -> int:
    """As `stepping.integrate`. Unless `values` `is_evaluated`, the steps start again from there."""
    devices, dense, ahead = by_reference(layout), by_reference(dense_form), by_reference(integration)
    sparse, nonlinear = by_reference(sparse_form), by_reference(nonlinear_form)
    x, board, progress = values[: layout.states], values[layout.states :], integration.progress[0]
    for frame in range(0 if is_evaluated else -1, len(times)):
        time = times[frame] if frame >= 0 else clock.now
        while frame >= 0 and time - progress.end > 1e-9:
            if not _step(devices, dense, sparse, nonlinear, ahead, work, clock, until):
                return frame
        if frame >= 0 and progress.end > progress.start:
            _interpolate(ahead, time, x)
        elapsed = time - clock.origin
        if not evaluate(devices, dense, sparse, nonlinear, x, board, work, elapsed, clock.drifting, 0.0):
            return max(frame, 0)
        if frame >= 0:
            bus_voltages(devices, dense, sparse, nonlinear, x, board, work, elapsed, clock.drifting, parts)
            read_frame(values, board, reading, parts, out, frame)
            continue
        progress.start = progress.end = time
        copy(integration.rows[TRIAL], x)
        copy(integration.board, board)
        _keep_slope(work, integration.rows[LAST])
        if sparse_form is not None:
            _hold_guesses(sparse, integration.guesses, False)
        if nonlinear_form is not None:
            _hold_guesses(nonlinear, integration.guesses, False)
    return len(times)
