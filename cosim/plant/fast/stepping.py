"""The `fast` engine's inner loop: classical Runge-Kutta over every device's kernel.

A control that is too fast for the step takes shorter ones of its own. Within a step nothing that it does
reaches the network, so its inputs at each stage are known first, and it follows them along a straight line.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from cosim.common.compile import by_reference, compiled, inlined, leaf
from cosim.common.runge_kutta import runge_kutta
from cosim.common.types import Array
from cosim.devices.kernels import N_WIRES, RATES, SOURCE, TERMINAL
from cosim.plant.fast import dense_solving, nonlinear_solving, sparse_solving
from cosim.plant.fast.calling import run_group, run_machines
from cosim.plant.fast.layout import Devices
from cosim.plant.fast.network import DELTA, I_D, I_Q, SPEED, Dense, Sparse

# Regulators race to their limits just after a switching, and a limit is only met at a step's end.
_SETTLING_TIME = 0.04  # s
_SETTLING_REFINEMENT = 4
PROBE = 1e-7  # s; frequency is the turn of the voltage over this time

# The rows of `work`, each as long as the states and the board together.
(
    SLOPE,
    TRIAL,
    TOTAL,
    ALIVE,  # 0 for the states of a tripped unit, which stand still
    ORIGIN,  # where the fast controls start their next half step from, and the board then
    GOAL,  # the board at its end
    FINE_TRIAL,
    FINE_TOTAL,
    N_WORK,
) = range(9)


@inlined
def _combine(
    stage: int, h: float, first: int, end: int, x: Array, dx: Array, alive: Array, trial: Array, total: Array
) -> None:
    """Take in the slope of one of the four stages. After the last, `x` has moved by `h`."""
    for k in range(np.uint64(first), np.uint64(end)):
        moved, total[k] = runge_kutta(stage, h, x[k], dx[k] * alive[k], total[k])
        if stage == 3:
            x[k] = moved
        else:
            trial[k] = moved


@inlined
def _copy(target: Array, source: Array, first: int, end: int) -> None:
    for k in range(np.uint64(first), np.uint64(end)):
        target[k] = source[k]


@leaf
def _set_inputs(
    devices: Devices, group: Any, board: Array, before: Array, after: Array, share: float
) -> None:
    for device in range(group.first_device, group.first_device + group.count):
        for k in range(
            np.uint64(devices.units[device] * N_WIRES), np.uint64((devices.units[device] + 1) * N_WIRES)
        ):
            board[k] = after[k] + (1.0 - share) * (before[k] - after[k])


@leaf
def _half_step(devices: Devices, group: Any, span: float, board: Array, work: Array) -> None:
    """Bring a group of fast controls from ORIGIN to the present board. Their states go to TRIAL."""
    states, x, dx, trial = work.shape[1] - len(board), work[TRIAL], work[SLOPE], work[FINE_TRIAL]
    before, after, first, end = work[ORIGIN, states:], work[GOAL, states:], group.first_state, group.end_state
    for device in range(group.first_device, group.first_device + group.count):
        _copy(after, board, devices.units[device] * N_WIRES, (devices.units[device] + 1) * N_WIRES)
    _copy(x, work[ORIGIN], first, end)
    for step in range(group.substeps):
        for stage in range(4):
            if stage != 2:
                _set_inputs(
                    devices, group, board, before, after, (step + (stage + 1) // 2 / 2) / group.substeps
                )
            run_group(devices, group, RATES, trial if stage else x, dx, board)
            _combine(stage, span / group.substeps, first, end, x, dx, work[ALIVE], trial, work[FINE_TOTAL])


@inlined
def force(waves: Array, board: Array, elapsed: float) -> None:
    for wave in waves:
        board[wave.place] = wave.base
    for wave in waves:
        board[wave.place] += wave.amplitude * math.sin(wave.omega * (elapsed - wave.start))


@inlined
def slip(board: Array) -> float:
    """The spread of the units' speeds."""
    slowest = fastest = board[SPEED]
    for k in range(1, len(board) // N_WIRES):
        slowest, fastest = min(slowest, board[k * N_WIRES + SPEED]), max(fastest, board[k * N_WIRES + SPEED])
    return fastest - slowest


@leaf
def evaluate(
    devices: Devices,
    dense: Dense | None,
    sparse: Sparse | None,
    nonlinear: Sparse | None,
    x: Array,
    board: Array,
    work: Array,
    elapsed: float,
    drifting: bool,
    span: float,
) -> bool:
    """Fill in the board and the SLOPE. With a `span`, `x` is the TRIAL, and the fast controls first move by that."""
    dx, solved = work[SLOPE], True
    run_machines(devices, SOURCE, x, dx, board)
    if dense is not None:
        dense_solving.solve(dense, board, elapsed, drifting)
    if sparse is not None:
        solved = sparse_solving.solve(sparse, board, elapsed)
    if nonlinear is not None:
        solved = nonlinear_solving.solve(devices, nonlinear, x, board, elapsed)
    force(devices.waves, board, elapsed)
    run_machines(devices, TERMINAL, x, dx, board)
    for k in range(devices.machine_groups, len(devices.groups)):
        if span > 0 and devices.groups[k].substeps:
            _half_step(devices, devices.groups[k], span, board, work)
        run_group(devices, devices.groups[k], RATES, x, dx, board)
    run_machines(devices, RATES, x, dx, board)
    return solved


@inlined
def _mark_origin(devices: Devices, x: Array, board: Array, work: Array) -> None:
    for group in devices.groups:
        if group.substeps:
            _copy(work[ORIGIN], x, group.first_state, group.end_state)
            for device in range(group.first_device, group.first_device + group.count):
                unit = devices.units[device]
                _copy(work[ORIGIN, work.shape[1] - len(board) :], board, unit * N_WIRES, (unit + 1) * N_WIRES)


@leaf
def _step(
    devices: Devices,
    dense: Dense | None,
    sparse: Sparse | None,
    nonlinear: Sparse | None,
    x: Array,
    board: Array,
    work: Array,
    elapsed: float,
    drifting: bool,
    h: float,
) -> bool:
    """From a state that has been evaluated to the next, which has been too. A step of zero only evaluates."""
    trial, solved = work[TRIAL], True
    for stage in range(0 if h else 3, 4):
        if stage % 2 == 0:
            _mark_origin(devices, trial if stage else x, board, work)
        if h:
            _combine(stage, h, 0, len(x), x, work[SLOPE], work[ALIVE], trial, work[TOTAL])
        for group in devices.groups:
            if h and stage == 3 and group.substeps:
                _copy(x, trial, group.first_state, group.end_state)
        at, span, later = (x, 0.0, h) if stage == 3 else (trial, h / 2, (stage // 2 + 1) * h / 2)
        solved &= evaluate(
            devices, dense, sparse, nonlinear, at, board, work, elapsed + later, drifting, span
        )
    return solved


@leaf
def bus_voltages(
    devices: Devices,
    dense: Dense | None,
    sparse: Sparse | None,
    nonlinear: Sparse | None,
    x: Array,
    board: Array,
    work: Array,
    elapsed: float,
    drifting: bool,
    parts: Array,
) -> None:
    """The real and imaginary parts of the bus voltages now, and then a PROBE later. The board is left as it was."""
    trial, probed = work[TRIAL], work[GOAL, len(x) :]
    for k in range(len(x)):
        trial[k] = x[k] + PROBE * work[SLOPE, k] * work[ALIVE, k]
    _copy(probed, board, 0, len(board))
    run_machines(devices, SOURCE, trial, work[SLOPE], probed)
    if dense is not None:
        dense_solving.voltages(dense, elapsed, drifting, parts[0], parts[1])
        dense_solving.solve(dense, probed, elapsed + PROBE, drifting)
        dense_solving.voltages(dense, elapsed + PROBE, drifting, parts[2], parts[3])
    if sparse is not None:
        sparse_solving.probe(sparse, board, elapsed, probed, elapsed + PROBE)
        sparse_solving.both_voltages(sparse, parts)
    if nonlinear is not None:
        nonlinear_solving.probe(devices, nonlinear, x, board, trial, probed, elapsed + PROBE)
        sparse_solving.both_voltages(nonlinear, parts)


class Clock(NamedTuple):
    origin: float  # the last knot of the loads' drift
    drifting: bool
    now: float
    switched_at: float
    longest_step: float
    most_slipped: float  # a step times the spread of the speeds


class Frames(NamedTuple):
    """A row a frame."""

    read: Array  # the values at `reading`
    current: Array
    voltage: Array
    deviation: Array  # Hz off nominal

    @staticmethod
    def empty(rows: tuple[int, ...], read: int, units: int, buses: int) -> Frames:
        widths, kinds = (read, units, buses, buses), (float, complex, complex, float)
        return Frames(*(np.empty((*rows, width), kind) for width, kind in zip(widths, kinds, strict=True)))


@inlined
def next_step(clock: Clock, now: float, end: float, board: Array) -> tuple[float, float]:
    """Its length, and the time after it. The length is zero once `end` has been reached."""
    if not end - now > 1e-12:
        return 0.0, now
    settling = now - clock.switched_at < _SETTLING_TIME - 1e-9
    step = clock.longest_step / _SETTLING_REFINEMENT if settling else clock.longest_step
    steps_left = math.ceil((end - now) / min(step, clock.most_slipped / min(slip(board), 10.0)) - 1e-9)
    return ((end - now) / steps_left, now + (end - now) / steps_left) if steps_left > 1 else (end - now, end)


@inlined
def frequency_deviation(real: Any, imaginary: Any, later_real: Any, later_imaginary: Any) -> Any:
    """In Hz, from a voltage now and a PROBE later. The numbers may be vectors."""
    turn = (later_imaginary * real - later_real * imaginary) / (real * real + imaginary * imaginary)
    return turn / (2 * math.pi * PROBE)


@inlined
def read_frame(values: Array, board: Array, reading: Array, parts: Array, out: Frames, frame: int) -> None:
    read, current, voltage = out.read[frame], out.current[frame], out.voltage[frame]
    for k in range(len(reading)):
        read[k] = values[reading[k]]
    for k in range(len(current)):
        angle, own = board[k * N_WIRES + DELTA], complex(board[k * N_WIRES + I_D], board[k * N_WIRES + I_Q])
        current[k] = own * complex(math.sin(angle), -math.cos(angle))
    for bus in range(len(voltage)):
        real, imaginary = parts[0, bus], parts[1, bus]
        voltage[bus] = complex(real, imaginary)
        out.deviation[frame, bus] = frequency_deviation(real, imaginary, parts[2, bus], parts[3, bus])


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
) -> int:
    """Move `values` through `times`. Returns how many frames it made before the network had no solution."""
    devices, dense = by_reference(layout), by_reference(dense_form)
    sparse, nonlinear = by_reference(sparse_form), by_reference(nonlinear_form)
    x, board, now, origin, drifting = (
        values[: layout.states],
        values[layout.states :],
        clock.now,
        clock.origin,
        clock.drifting,
    )
    for frame in range(len(times)):
        end = times[frame]
        while end - now > 1e-12 or not is_evaluated:
            h, later = next_step(clock, now, end, board) if is_evaluated else (0.0, now)
            if not _step(devices, dense, sparse, nonlinear, x, board, work, now - origin, drifting, h):
                return frame
            now, is_evaluated = later, True
        bus_voltages(devices, dense, sparse, nonlinear, x, board, work, end - origin, drifting, parts)
        read_frame(values, board, reading, parts, out, frame)
    return len(times)
