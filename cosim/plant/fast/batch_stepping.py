"""The inner loop for a batch of runs on reduced networks. Every array has the runs as its last axis, one to a lane.

It takes the steps that `stepping` would take for each run alone, and no lane reads another.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cosim.common.compile import by_reference, compiled, inlined, leaf
from cosim.common.runge_kutta import runge_kutta
from cosim.common.types import Array
from cosim.common.vectors import LANES, load, sin_cos, store, zeros
from cosim.devices.kernels import N_WIRES, RATES, SOURCE, TERMINAL
from cosim.plant.fast.calling import run_group, run_machines
from cosim.plant.fast.layout import Devices
from cosim.plant.fast.network import DELTA, E_D, E_Q, I_D, I_Q, IMAGINARY, REAL
from cosim.plant.fast.stepping import (
    ALIVE,
    GOAL,
    PROBE,
    SLOPE,
    TOTAL,
    TRIAL,
    Clock,
    Frames,
    next_step,
    read_frame,
)

_A_VECTOR = (0.0,) * LANES


class Networks(NamedTuple):
    currents: Array  # (REAL or IMAGINARY, machine, source)
    voltages: Array  # (REAL or IMAGINARY, bus, source)
    saliency: Array
    system: Array  # scratch, as are the rest: a row a machine, with its right-hand side at the end
    sin: Array
    cos: Array
    source_real: Array
    source_imaginary: Array


@inlined
def _get(array: Array, index: int) -> Any:
    return load(array, index * LANES, zeros(_A_VECTOR))


@inlined
def _put(array: Array, index: int, vector: Any) -> None:
    store(array, index * LANES, vector)


@inlined
def _product(net: Networks, matrix: Array, row: int) -> tuple[Any, Any]:
    """The real and imaginary parts of one row times the sources."""
    real, imaginary, count = zeros(_A_VECTOR), zeros(_A_VECTOR), matrix.shape[2]
    for j in range(count):
        g, b = _get(matrix[REAL], row * count + j), _get(matrix[IMAGINARY], row * count + j)
        e_re, e_im = _get(net.source_real, j), _get(net.source_imaginary, j)
        real, imaginary = real + (g * e_re - b * e_im), imaginary + (g * e_im + b * e_re)
    return real, imaginary


@inlined
def _eliminate(system: Array) -> None:
    """Gauss's method. The solution takes the place of the right-hand side."""
    count, width = system.shape[:2]
    for k in range(count):
        pivot = 1.0 / _get(system, k * width + k)
        _put(system, k * width + k, pivot)
        for i in range(k + 1, count):
            factor = _get(system, i * width + k) * pivot
            for j in range(k + 1, width):
                _put(
                    system, i * width + j, _get(system, i * width + j) - factor * _get(system, k * width + j)
                )
    for k in range(count - 1, -1, -1):
        left = _get(system, k * width + count)
        for j in range(count - 1, k, -1):
            left -= _get(system, k * width + j) * _get(system, j * width + count)
        _put(system, k * width + count, left * _get(system, k * width + k))


@leaf
def _solve(net: Networks, board: Array) -> None:
    """As `dense_solving.solve`."""
    sin, cos, e_re, e_im = net.sin, net.cos, net.source_real, net.source_imaginary
    maps, saliency, system, count = net.currents, net.saliency, net.system, len(net.saliency)
    for k in range(count):
        s, c = sin_cos(_get(board, k * N_WIRES + DELTA))
        e_d, e_q = _get(board, k * N_WIRES + E_D), _get(board, k * N_WIRES + E_Q)
        _put(sin, k, s)
        _put(cos, k, c)
        _put(e_re, k, e_d * s + e_q * c)
        _put(e_im, k, e_q * s - e_d * c)
    for i in range(count):
        s, c, total, row = _get(sin, i), _get(cos, i), zeros(_A_VECTOR), i * (count + 1)
        for j in range(count):
            g, b = _get(maps[REAL], i * count + j), _get(maps[IMAGINARY], i * count + j)
            u, v = c * g + s * b, s * g - c * b
            total += u * _get(e_re, j) + v * _get(e_im, j)
            _put(system, row + j, (v * _get(cos, j) - u * _get(sin, j)) * _get(saliency, j))
        _put(system, row + i, _get(system, row + i) + 1.0)
        _put(system, row + count, total)
    _eliminate(system)
    for k in range(count):
        i_q = _get(system, k * (count + 1) + count)
        _put(board, k * N_WIRES + I_Q, i_q)
        _put(e_re, k, _get(e_re, k) + _get(saliency, k) * i_q * _get(sin, k))
        _put(e_im, k, _get(e_im, k) - _get(saliency, k) * i_q * _get(cos, k))
    for k in range(count):
        real, imaginary = _product(net, maps, k)
        _put(board, k * N_WIRES + I_D, real * _get(sin, k) - imaginary * _get(cos, k))


@leaf
def _evaluate(devices: Devices, net: Networks, x: Array, dx: Array, board: Array) -> None:
    run_machines(devices, SOURCE, x, dx, board)
    _solve(net, board)
    run_machines(devices, TERMINAL, x, dx, board)
    for k in range(devices.machine_groups, len(devices.groups)):
        run_group(devices, devices.groups[k], RATES, x, dx, board)
    run_machines(devices, RATES, x, dx, board)


@leaf
def _step(devices: Devices, net: Networks, x: Array, board: Array, work: Array, h: Any) -> None:
    """Runge-Kutta 4. A lane whose step is zero stays as it was."""
    dx, alive, trial, total = work[SLOPE], work[ALIVE], work[TRIAL], work[TOTAL]
    for stage in range(4):
        target = x if stage == 3 else trial
        for k in range(len(x)):
            moved, so_far = runge_kutta(stage, h, _get(x, k), _get(dx, k) * _get(alive, k), _get(total, k))
            _put(target, k, moved)
            _put(total, k, so_far)
        _evaluate(devices, net, target, dx, board)


@leaf
def _voltages(devices: Devices, net: Networks, x: Array, work: Array, parts: Array) -> None:
    """Their real and imaginary parts now, and then a PROBE later."""
    trial, probed, buses = work[TRIAL], work[GOAL, len(x) :], parts.shape[1]
    for later in range(2):
        if later:
            for k in range(len(x)):
                _put(trial, k, _get(x, k) + PROBE * _get(work[SLOPE], k) * _get(work[ALIVE], k))
            run_machines(devices, SOURCE, trial, work[SLOPE], probed)
            _solve(net, probed)
        for bus in range(buses):
            real, imaginary = _product(net, net.voltages, bus)
            _put(parts, 2 * later * buses + bus, real)
            _put(parts, (2 * later + 1) * buses + bus, imaginary)


@compiled
def integrate(
    layout: Devices,
    networks: Networks,
    values: Array,
    work: Array,
    reading: Array,
    clocks: tuple[Clock, ...],
    times: Array,
    out: Frames,
) -> None:
    """`times` is (lane, frame), and so begins each of `out`. A lane that has finished repeats its last time."""
    devices, net, states = (
        by_reference(layout),
        by_reference(networks),
        len(values) - len(networks.sin) * N_WIRES,
    )
    x, board, parts = values[:states], values[states:], np.empty((4, out.voltage.shape[2], LANES))
    now, h = np.empty(LANES), np.empty(LANES)
    for lane in range(LANES):
        now[lane] = clocks[lane].now
    _evaluate(devices, net, x, work[SLOPE], board)
    for frame in range(times.shape[1]):
        while True:
            is_there = True
            for lane in range(LANES):
                h[lane], now[lane] = next_step(clocks[lane], now[lane], times[lane, frame], board[:, lane])
                is_there &= h[lane] == 0
            if is_there:
                break
            _step(devices, net, x, board, work, _get(h, 0))
        _voltages(devices, net, x, work, parts)
        for lane in range(LANES):
            own = Frames(out.read[lane], out.current[lane], out.voltage[lane], out.deviation[lane])
            read_frame(values[:, lane], board[:, lane], reading, parts[:, :, lane], own, frame)
