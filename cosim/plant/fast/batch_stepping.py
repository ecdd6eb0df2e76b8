"""The inner loop for a batch of runs on reduced networks. Every array has the runs as its last axis, one to a lane.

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
from cosim.plant.fast.batch_solving import (
    Networks,
    current,
    enter_span,
    find_sources,
    get,
    put,
    solve,
    voltage,
)
from cosim.plant.fast.calling import run_group, run_machines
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

_NOW, _LENGTH, _END, _STAGE = range(4)  # the rows of a `step`, in seconds


class Lanes(NamedTuple):
    """What each run has of its own, as in its `Leg`."""

    maps: tuple[Array, ...]
    waves: tuple[Array, ...]
    times: tuple[Array, ...]
    are_forced: bool  # whether any has waves
    clocks: Array  # records with the fields of a Clock
    knot: Array
    widest: Array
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
    devices: Devices, net: Networks, lanes: Lanes, values: Array, work: Array, step: Array, first: int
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
        solve(net, board, time - get(lanes.knot, 0) * KNOT_SPACING)
        for lane in range(LANES * lanes.are_forced):
            force(lanes.waves[lane], board[:, lane], step[_STAGE, lane] - lanes.clocks[lane].origin)
        run_machines(devices, TERMINAL, at, dx, board)
        for group in devices.groups[devices.machine_groups :]:
            if group.substeps and stage < 3:
                _half_step(devices, group, h * 0.5, board, work)
            run_group(devices, group, RATES, at, dx, board)
        run_machines(devices, RATES, at, dx, board)


@leaf
def _observe(devices: Devices, net: Networks, x: Array, work: Array, since_knot: Any, seen: Array) -> None:
    """The parts of the machines' currents and the bus voltages, and then the buses' deviations of frequency."""
    trial, probed, machines = work[TRIAL], work[GOAL, len(x) :], len(net.saliency)
    rows = net.maps.shape[1]
    for row in range(rows):
        real, imaginary = current(net, row) if row < machines else voltage(net, row - machines, since_knot)
        put(seen, 2 * row, real)
        put(seen, 2 * row + 1, imaginary)
    for k in range(len(x)):
        put(trial, k, get(x, k) + PROBE * get(work[SLOPE], k) * get(work[ALIVE], k))
    run_machines(devices, SOURCE, trial, work[SLOPE], probed)
    find_sources(net, probed, since_knot + PROBE)
    for row in range(machines, rows):
        later = voltage(net, row - machines, since_knot + PROBE)
        turn = frequency_deviation(get(seen, 2 * row), get(seen, 2 * row + 1), later[0], later[1])
        put(seen, 2 * rows + row - machines, turn)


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
def _angle_spread(board: Array, lane: int) -> float:
    least = most = board[DELTA, lane]
    for k in range(DELTA + N_WIRES, len(board), N_WIRES):
        least, most = min(least, board[k, lane]), max(most, board[k, lane])
    return most - least


@compiled
def integrate(
    layout: Devices, networks: Networks, runs: Lanes, values: Array, work: Array, reading: Array, out: Frames
) -> None:
    """Each of `out` begins with (lane, frame). The lanes wait for each other at every frame, and at every knot."""
    devices, net, lanes = by_reference(layout), by_reference(networks), by_reference(runs)
    x, board, frames = values[: layout.states], values[layout.states :], runs.frames
    seen = np.empty((2 * out.current.shape[2] + 3 * out.voltage.shape[2], LANES))
    step, goal = np.empty((4, LANES)), np.empty(LANES)
    now, h, end = step[_NOW], step[_LENGTH], step[_END]
    made, is_due, span, is_between = np.zeros(LANES, np.int64), np.zeros(LANES, np.bool_), 0, True
    for lane in range(LANES):
        now[lane] = end[lane] = runs.clocks[lane].now
    while True:
        if is_between:
            for lane in range(LANES):
                if made[lane] < frames[lane] or not span:  # one that has finished must stay as it is
                    enter_span(net, lane, runs.maps[lane][span], runs.maps[lane][span + networks.drifting])
                    runs.knot[lane] += span > 0
            _step(devices, net, lanes, values, work, step, 3)
        is_between, is_finished = True, True
        for lane in range(LANES):
            is_due[lane], goal[lane] = False, now[lane]
            if made[lane] < frames[lane]:
                until = (runs.knot[lane] + 1) * KNOT_SPACING if networks.drifting else math.inf
                time = runs.times[lane][made[lane]]
                is_due[lane], goal[lane] = (True, time) if time < until + 1e-9 else (False, until)
                is_between, is_finished = is_between and not is_due[lane], False
        if is_finished:
            return
        while True:
            is_there = True
            for lane in range(LANES):
                h[lane], end[lane] = next_step(runs.clocks[lane], now[lane], goal[lane], board[:, lane])
                is_there &= h[lane] == 0
            if is_there:
                break
            _step(devices, net, lanes, values, work, step, 0)
            put(now, 0, get(end, 0))
        if is_between:
            span += 1
            continue
        _observe(devices, net, x, work, get(goal, 0) - get(runs.knot, 0) * KNOT_SPACING, seen)
        for lane in range(LANES):
            if is_due[lane]:
                _read_frame(values, reading, seen, out, lane, made[lane])
                made[lane] += 1
                if _angle_spread(board, lane) > runs.widest[lane]:
                    frames[lane] = made[lane]
