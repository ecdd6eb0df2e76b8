"""The inner loop for a batch of runs. Every array has the runs as its last axis, one to a lane.

It takes the steps that `stepping` would take for each run alone, and no lane reads another.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from cosim.common.compile import by_reference, compiled, inlined, leaf
from cosim.common.runge_kutta import runge_kutta
from cosim.common.types import Array
from cosim.common.vectors import LANES
from cosim.devices.kernels import N_WIRES, RATES, SOURCE, TERMINAL
from cosim.plant.ambient import KNOT_SPACING
from cosim.plant.fast import batch_iterating, batch_solving
from cosim.plant.fast.batch_iterating import GUESS, Factors
from cosim.plant.fast.batch_solving import Networks
from cosim.plant.fast.calling import run_group, run_machines
from cosim.plant.fast.lanes import get, get_pair, put, put_pair
from cosim.plant.fast.layout import Devices
from cosim.plant.fast.network import DELTA
from cosim.plant.fast.stepping import (
    ALIVE,
    FINE_TOTAL,
    FINE_TRIAL,
    GOAL,
    ORIGIN,
    PROBE,
    SLOPE,
    TOTAL,
    TRIAL,
    Frames,
    force,
    frequency_deviation,
    next_step,
)
from cosim.plant.synchronism import LIMIT

# The rows of a `step`: five times in seconds, and a mask of the lanes whose networks are to be solved.
_NOW, _LENGTH, _END, _STAGE, _GOAL, _MASK = range(6)


class Lanes(NamedTuple):
    """What each run has of its own, as in its `Leg`."""

    by_knot: tuple[Array, ...]
    waves: tuple[Array, ...]
    times: tuple[Array, ...]
    are_forced: bool  # whether any has waves
    drifting: bool
    clocks: Array  # records with the fields of a Clock
    knot: Array
    watched: Array
    frames: Array  # how many to make, and afterwards how many were made


@inlined
def _combine(
    stage: int, h: Any, first: int, end: int, x: Array, work: Array, trial: Array, total: Array
) -> None:
    """Take in the slope of one of the four stages. After the last, `x` has moved by `h`."""
    dx, alive, target = work[SLOPE], work[ALIVE], x if stage == 3 else trial
    for k in range(first, end):
        moved, so_far = runge_kutta(stage, h, get(x, k), get(dx, k) * get(alive, k), get(total, k))
        put(target, k, moved)
        put(total, k, so_far)


@inlined
def _copy(target: Array, source: Array, first: int, end: int) -> None:
    for k in range(first, end):
        put(target, k, get(source, k))


@leaf
def _set_wires(devices: Devices, group: Any, board: Array, before: Array, after: Array, share: float) -> None:
    """Those of a group's units, to this share of the way from `before` to `after`."""
    for unit in devices.units[group.first_device : group.first_device + group.count]:
        for k in range(unit * N_WIRES, (unit + 1) * N_WIRES):
            put(board, k, get(after, k) + (1.0 - share) * (get(before, k) - get(after, k)))


@leaf
def _half_step(devices: Devices, group: Any, span: Any, board: Array, work: Array) -> None:
    """Bring a group of fast controls from ORIGIN to the present board. Their states go to TRIAL."""
    x, trial, first, end = work[TRIAL], work[FINE_TRIAL], group.first_state // LANES, group.end_state // LANES
    before, after = work[ORIGIN, devices.states :], work[GOAL, devices.states :]
    _set_wires(devices, group, after, board, board, 1.0)
    _copy(x, work[ORIGIN], first, end)
    for step in range(group.substeps):
        for stage in range(4):
            if stage != 2:
                _set_wires(
                    devices, group, board, before, after, (step + (stage + 1) // 2 / 2) / group.substeps
                )
            run_group(devices, group, RATES, trial if stage else x, work[SLOPE], board)
            _combine(stage, span / float(group.substeps), first, end, x, work, trial, work[FINE_TOTAL])


@leaf
def _step(
    devices: Devices,
    reduced: Networks | None,
    factored: Factors | None,
    lanes: Lanes,
    values: Array,
    work: Array,
    step: Array,
    first: int,
) -> None:
    """Runge-Kutta 4, from its `first` stage. From the last it only evaluates. A step of zero changes nothing."""
    x, board, dx, trial = values[: devices.states], values[devices.states :], work[SLOPE], work[TRIAL]
    h = get(step, _LENGTH)
    for stage in range(first, 4):
        for group in devices.groups:
            if group.substeps and stage % 2 == 0:
                _copy(
                    work[ORIGIN], trial if stage else x, group.first_state // LANES, group.end_state // LANES
                )
                _set_wires(devices, group, work[ORIGIN, len(x) :], board, board, 1.0)
        if not first:
            _combine(stage, h, 0, len(x), x, work, trial, work[TOTAL])
        for group in devices.groups:
            if group.substeps and stage == 3 and not first:
                _copy(x, trial, group.first_state // LANES, group.end_state // LANES)
        at, time = (x, get(step, _END)) if stage == 3 else (trial, get(step, _NOW) + (stage // 2 + 1) / 2 * h)
        put(step, _STAGE, time)
        run_machines(devices, SOURCE, at, dx, board)
        since_knot = time - get(lanes.knot, 0) * KNOT_SPACING
        if reduced is not None:
            batch_solving.solve(reduced, board, since_knot)
        if factored is not None:
            batch_iterating.solve(devices, factored, at, board, step[_STAGE], since_knot, step[_MASK])
        for lane in range(LANES * lanes.are_forced):
            force(lanes.waves[lane], board[:, lane], step[_STAGE, lane] - lanes.clocks[lane].origin)
        run_machines(devices, TERMINAL, at, dx, board)
        for group in devices.groups[devices.machine_groups :]:
            if group.substeps and stage < 3:
                _half_step(devices, group, h * 0.5, board, work)
            run_group(devices, group, RATES, at, dx, board)
        run_machines(devices, RATES, at, dx, board)


@leaf
def _observe(
    devices: Devices,
    reduced: Networks | None,
    factored: Factors | None,
    lanes: Lanes,
    values: Array,
    work: Array,
    step: Array,
    seen: Array,
) -> None:
    """The parts of the generators' currents and the bus voltages, and then the buses' deviations of frequency."""
    x, board, trial, probed = (
        values[: devices.states],
        values[devices.states :],
        work[TRIAL],
        work[GOAL, devices.states :],
    )
    machines, since_knot = lanes.watched.shape[1], get(step, _GOAL) - get(lanes.knot, 0) * KNOT_SPACING
    buses = (len(seen) - 2 * machines) // 3
    if reduced is not None:
        for k in range(machines):
            put_pair(seen, 2 * k, batch_solving.current(reduced, k))
        for bus in range(buses):
            put_pair(seen, 2 * (machines + bus), batch_solving.voltage(reduced, bus, since_knot))
    if factored is not None:
        batch_iterating.read_solution(devices, factored, x, board, seen)
        _copy(probed, board, 0, len(board))
    for k in range(len(x)):
        put(trial, k, get(x, k) + PROBE * get(work[SLOPE], k) * get(work[ALIVE], k))
    run_machines(devices, SOURCE, trial, work[SLOPE], probed)
    put(step, _STAGE, get(step, _GOAL) + PROBE)
    if reduced is not None:
        batch_solving.find_sources(reduced, probed, since_knot + PROBE)
    if factored is not None:
        batch_iterating.probe(devices, factored, trial, probed, step[_STAGE], since_knot + PROBE, step[_MASK])
    for bus in range(buses):
        now = later = get_pair(seen, 2 * (machines + bus))
        if reduced is not None:
            later = batch_solving.voltage(reduced, bus, since_knot + PROBE)
        if factored is not None:
            later = get_pair(factored.work[GUESS], 2 * bus)
        put(seen, 2 * (machines + buses) + bus, frequency_deviation(now[0], now[1], later[0], later[1]))


@inlined
def _read_frame(values: Array, reading: Array, seen: Array, out: Frames, lane: int, frame: int) -> None:
    read, deviation = out.read[lane, frame], out.deviation[lane, frame]
    currents, voltages = out.current[lane, frame], out.voltage[lane, frame]
    for k in range(len(reading)):
        read[k] = values[reading[k], lane]
    for k in range(len(currents)):
        currents[k] = complex(seen[2 * k, lane], seen[2 * k + 1, lane])
    phasors, turns = seen[2 * len(currents) :], seen[2 * (len(currents) + len(voltages)) :]
    for k in range(len(voltages)):
        voltages[k], deviation[k] = complex(phasors[2 * k, lane], phasors[2 * k + 1, lane]), turns[k, lane]


@inlined
def _angle_spread(board: Array, watched: Array, lane: int) -> float:
    least, most = math.inf, -math.inf
    for k in range(len(watched)):
        if watched[k]:
            least, most = (
                min(least, board[k * N_WIRES + DELTA, lane]),
                max(most, board[k * N_WIRES + DELTA, lane]),
            )
    return most - least


@compiled
def integrate(
    layout: Devices,
    reduced_form: Networks | None,
    factored_form: Factors | None,
    runs: Lanes,
    values: Array,
    work: Array,
    reading: Array,
    out: Frames,
) -> None:
    """Each of `out` begins with (lane, frame). The lanes wait for each other at every frame, and at every knot."""
    devices, lanes = by_reference(layout), by_reference(runs)
    reduced, factored = by_reference(reduced_form), by_reference(factored_form)
    board, frames = values[layout.states :], runs.frames
    seen, step = np.empty((2 * out.current.shape[2] + 3 * out.voltage.shape[2], LANES)), np.empty((6, LANES))
    now, h, end, goal, mask = step[_NOW], step[_LENGTH], step[_END], step[_GOAL], step[_MASK]
    made, is_due, span, is_between = np.zeros(LANES, np.int64), np.zeros(LANES, np.bool_), 0, True
    for lane in range(LANES):
        now[lane] = end[lane] = runs.clocks[lane].now
    while True:
        if is_between:
            for lane in range(LANES):
                mask[lane] = made[lane] < frames[lane] or not span  # one that has finished must stay as it is
                if mask[lane]:
                    start, then = runs.by_knot[lane][span], runs.by_knot[lane][span + runs.drifting]
                    if reduced_form is not None:
                        batch_solving.enter_span(reduced, lane, start, then)
                    if factored_form is not None:
                        batch_iterating.enter_span(factored, lane, start, then)
                    runs.knot[lane] += span > 0
            _step(devices, reduced, factored, lanes, values, work, step, 3)
        is_between, is_finished = True, True
        for lane in range(LANES):
            is_due[lane], goal[lane] = False, now[lane]
            if factored_form is not None:
                frames[lane] *= not factored_form.stuck[lane]
            if made[lane] < frames[lane]:
                until = (runs.knot[lane] + 1) * KNOT_SPACING if runs.drifting else math.inf
                time = runs.times[lane][made[lane]]
                is_due[lane], goal[lane] = (True, time) if time < until + 1e-9 else (False, until)
                is_between, is_finished = is_between and not is_due[lane], False
        if is_finished:
            return
        while True:
            is_there = True
            for lane in range(LANES):
                h[lane], end[lane] = next_step(runs.clocks[lane], now[lane], goal[lane], board[:, lane])
                is_there, mask[lane] = is_there and h[lane] == 0, h[lane] != 0
            if is_there:
                break
            _step(devices, reduced, factored, lanes, values, work, step, 0)
            put(now, 0, get(end, 0))
        if is_between:
            span += 1
            continue
        for lane in range(LANES):
            mask[lane] = is_due[lane]
        _observe(devices, reduced, factored, lanes, values, work, step, seen)
        for lane in range(LANES):
            if is_due[lane]:
                _read_frame(values, reading, seen, out, lane, made[lane])
                made[lane] += 1
                if _angle_spread(board, runs.watched[lane], lane) > LIMIT:
                    frames[lane] = made[lane]
