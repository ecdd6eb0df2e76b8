"""Solving a batch's reduced networks, as `dense_solving` solves one. Every array has the runs as its last axis."""

from __future__ import annotations

from typing import Any, NamedTuple

from cosim.common.compile import inlined, leaf
from cosim.common.types import Array
from cosim.common.vectors import LANES, sin_cos
from cosim.devices.kernels import N_WIRES
from cosim.plant.ambient import KNOT_SPACING
from cosim.plant.fast.lanes import filled, get, put
from cosim.plant.fast.network import DELTA, E_D, E_Q, I_D, I_Q, IMAGINARY, REAL, SLOPE, VALUE


class Networks(NamedTuple):
    maps: Array  # (VALUE or SLOPE, machine and then bus, source, REAL or IMAGINARY)
    present: Array  # (machine, source, REAL or IMAGINARY): the currents' map at this instant
    saliency: Array
    machines: tuple[float, ...]  # as long as there are machines, so that the loops over them are unrolled
    sensors: Array  # as in `Sparse`, and the same for all runs
    is_salient: bool
    drifting: bool
    system: Array  # scratch, as are the rest: a row a machine, with its right-hand side at the end
    sin: Array
    cos: Array
    salient_sin: Array  # times the saliency
    salient_cos: Array
    source_real: Array
    source_imaginary: Array


@leaf
def enter_span(net: Networks, lane: int, start: Array, end: Array) -> None:
    """Give a run the maps that it has at a knot of its loads' drift, and at the next."""
    for row in range(start.shape[0]):
        for j in range(start.shape[1]):
            value, slope = start[row, j], (end[row, j] - start[row, j]) * (1 / KNOT_SPACING)
            net.maps[VALUE, row, j, REAL, lane], net.maps[VALUE, row, j, IMAGINARY, lane] = (
                value.real,
                value.imag,
            )
            if net.drifting:
                net.maps[SLOPE, row, j, REAL, lane] = slope.real
                net.maps[SLOPE, row, j, IMAGINARY, lane] = slope.imag


@inlined
def _product(net: Networks, matrix: Array, row: int) -> tuple[Any, Any]:
    """The real and imaginary parts of one row times the sources. Four sums do not wait for each other."""
    count, source_real, source_imaginary = len(net.machines), net.source_real, net.source_imaginary
    g_re = g_im = b_re = b_im = filled(0.0)
    for j in range(count):
        g, b = get(matrix, 2 * (row * count + j) + REAL), get(matrix, 2 * (row * count + j) + IMAGINARY)
        e_re, e_im = get(source_real, j), get(source_imaginary, j)
        g_re, g_im, b_re, b_im = g_re + g * e_re, g_im + g * e_im, b_re + b * e_re, b_im + b * e_im
    return g_re - b_im, g_im + b_re


@inlined
def voltage(net: Networks, bus: int, elapsed: Any) -> tuple[Any, Any]:
    """Of the last solution."""
    real, imaginary = _product(net, net.maps[VALUE], len(net.machines) + bus)
    if net.drifting:
        slopes = _product(net, net.maps[SLOPE], len(net.machines) + bus)
        return real + elapsed * slopes[0], imaginary + elapsed * slopes[1]
    return real, imaginary


@inlined
def _eliminate(system: Array, count: int) -> None:
    """Gauss's method, two columns at a time. The solution takes the place of the right-hand side."""
    width = count + 1
    for k in range(0, count, 2):
        upper, lower = k * width, (k + 1) * width
        first = 1.0 / get(system, upper + k)
        put(system, upper + k, first)
        if k + 1 == count:
            break
        factor = get(system, lower + k) * first
        for j in range(k + 1, width):
            put(system, lower + j, get(system, lower + j) - factor * get(system, upper + j))
        second = 1.0 / get(system, lower + k + 1)
        put(system, lower + k + 1, second)
        for row in range(lower + width, count * width, width):
            a = get(system, row + k) * first
            b = (get(system, row + k + 1) - a * get(system, upper + k + 1)) * second
            for j in range(k + 2, width):
                put(
                    system,
                    row + j,
                    get(system, row + j) - a * get(system, upper + j) - b * get(system, lower + j),
                )
    for k in range(count - 1, -1, -1):
        left = get(system, k * width + count)
        for j in range(count - 1, k, -1):
            left -= get(system, k * width + j) * get(system, j * width + count)
        put(system, k * width + count, left * get(system, k * width + k))


@inlined
def _add_saliency(net: Networks) -> None:
    """Find each Iq, and add (Xq - Xd)·Iq to the d part of its source."""
    sin, cos, e_re, e_im = net.sin, net.cos, net.source_real, net.source_imaginary
    currents, saliency, system, count = net.present, net.saliency, net.system, len(net.machines)
    along, across = net.salient_sin, net.salient_cos
    for j in range(count):
        put(along, j, get(sin, j) * get(saliency, j))
        put(across, j, get(cos, j) * get(saliency, j))
    for i in range(count):
        s, c, row = get(sin, i), get(cos, i), i * (count + 1)
        of_real = of_imaginary = filled(0.0)
        for j in range(count):
            g, b = get(currents, 2 * (i * count + j) + REAL), get(currents, 2 * (i * count + j) + IMAGINARY)
            u, v = c * g + s * b, s * g - c * b
            of_real, of_imaginary = of_real + u * get(e_re, j), of_imaginary + v * get(e_im, j)
            put(system, row + j, v * get(across, j) - u * get(along, j))
        put(system, row + i, get(system, row + i) + 1.0)
        put(system, row + count, of_real + of_imaginary)
    _eliminate(system, count)
    for k in range(count):
        i_q = get(system, k * (count + 1) + count)
        put(e_re, k, get(e_re, k) + i_q * get(along, k))
        put(e_im, k, get(e_im, k) - i_q * get(across, k))


@leaf
def find_sources(net: Networks, board: Array, elapsed: Any) -> None:
    """`elapsed` is each run's time since its last knot."""
    sin, cos, e_re, e_im = net.sin, net.cos, net.source_real, net.source_imaginary
    for k in range(net.drifting * net.present.size // LANES):
        put(net.present, k, get(net.maps[VALUE], k) + elapsed * get(net.maps[SLOPE], k))
    for k in range(len(net.machines)):
        s, c = sin_cos(get(board, k * N_WIRES + DELTA))
        e_d, e_q = get(board, k * N_WIRES + E_D), get(board, k * N_WIRES + E_Q)
        put(sin, k, s)
        put(cos, k, c)
        put(e_re, k, e_d * s + e_q * c)
        put(e_im, k, e_q * s - e_d * c)
    if net.is_salient:
        _add_saliency(net)


@inlined
def current(net: Networks, machine: int) -> tuple[Any, Any]:
    """Of the last solution, in the network's frame."""
    return _product(net, net.present, machine)


@leaf
def solve(net: Networks, board: Array, elapsed: Any) -> None:
    find_sources(net, board, elapsed)
    for k in range(len(net.machines)):
        (real, imaginary), sin, cos = current(net, k), get(net.sin, k), get(net.cos, k)
        put(board, k * N_WIRES + I_D, real * sin - imaginary * cos)
        put(board, k * N_WIRES + I_Q, real * cos + imaginary * sin)
    for sensor in range(len(net.sensors)):
        real, imaginary = voltage(net, net.sensors[sensor, 1], elapsed)
        put(board, net.sensors[sensor, 0], real)
        put(board, net.sensors[sensor, 0] + 1, imaginary)
