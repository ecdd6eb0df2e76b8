"""Solving the reduced network for the machines' currents, given their sources on the board.

Only the Iq are coupled by saliency, so they solve a real linear system, which needs no pivoting.
A matrix is stored as a vector a column.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cosim.common.compile import inlined, leaf
from cosim.common.types import Array
from cosim.common.vectors import load, sin_cos, store, zeros
from cosim.devices.kernels import N_WIRES
from cosim.plant.fast.network import DELTA, E_D, E_Q, I_D, I_Q, IMAGINARY, REAL, SLOPE, VALUE, Dense


@inlined
def _find_sources(net: Dense, board: Array) -> tuple[Any, Any]:
    """Returns the sines and cosines of the rotors' angles."""
    angles, e_re, e_im, zero = net.sin, net.source_real, net.source_imaginary, zeros(net.width)
    for k in range(len(net.identity)):
        angles[k] = board[k * N_WIRES + DELTA]
        e_re[k], e_im[k] = board[k * N_WIRES + E_D], board[k * N_WIRES + E_Q]
    (sin, cos), e_d, e_q = sin_cos(load(angles, 0, zero)), load(e_re, 0, zero), load(e_im, 0, zero)
    store(net.sin, 0, sin)
    store(net.cos, 0, cos)
    store(e_re, 0, e_d * sin + e_q * cos)
    store(e_im, 0, e_q * sin - e_d * cos)
    return sin, cos


@inlined
def _form_system(net: Dense, sin: Any, cos: Any) -> None:
    """For Iq, which is u·Re(E) + v·Im(E) from each source. The last column is the right-hand side."""
    sines, cosines, e_re, e_im = net.sin, net.cos, net.source_real, net.source_imaginary
    saliency, system, identity, total = net.saliency, net.system, net.identity, zeros(net.width)
    conductance, susceptance, width = net.present[REAL], net.present[IMAGINARY], len(net.width)
    for j in range(len(net.identity)):
        g, b = load(conductance, j * width, sin), load(susceptance, j * width, sin)
        u, v = cos * g + sin * b, sin * g - cos * b
        total += u * e_re[j] + v * e_im[j]
        column = (v * cosines[j] - u * sines[j]) * saliency[j]
        store(system, j * width, column + load(identity, j * width, sin))
    store(system, len(net.identity) * width, total)


@inlined
def _eliminate(net: Dense) -> None:
    """Gauss and Jordan's method. The solution takes the place of the right-hand side."""
    system, identity, zero, width = net.system, net.identity, zeros(net.width), len(net.width)
    for k in range(len(identity)):
        factor = (load(system, k * width, zero) - load(identity, k * width, zero)) * (1.0 / system[k, k])
        for j in range(np.uint64(k + 1), np.uint64(len(system))):  # unsigned, so not tested for a sign
            store(system, j * width, load(system, j * width, zero) - factor * system[j, k])


@inlined
def _product(net: Dense, matrix: Array, row: int) -> tuple[Any, Any]:
    """From this row on, a vector of the real and of the imaginary part of a matrix times the sources."""
    e_re, e_im, real, imaginary = net.source_real, net.source_imaginary, zeros(net.width), zeros(net.width)
    _, sources, rows = matrix.shape
    for j in range(sources):
        g, b = load(matrix, j * rows + row, real), load(matrix, (sources + j) * rows + row, real)
        real, imaginary = real + g * e_re[j] - b * e_im[j], imaginary + g * e_im[j] + b * e_re[j]
    return real, imaginary


@leaf
def solve(net: Dense, board: Array, elapsed: float, drifting: bool) -> None:
    maps, present, saliency, zero = net.currents, net.present, net.saliency, zeros(net.width)
    for k in range(0, present.size * drifting, len(net.width)):
        store(present, k, load(maps[VALUE], k, zero) + elapsed * load(maps[SLOPE], k, zero))
    sin, cos = _find_sources(net, board)
    _form_system(net, sin, cos)
    _eliminate(net)
    currents = net.system[len(net.identity)]
    for k in range(len(net.identity)):
        board[k * N_WIRES + I_Q] = currents[k]
    salient = load(saliency, 0, zero) * load(currents, 0, zero)
    store(net.source_real, 0, load(net.source_real, 0, zero) + salient * sin)
    store(net.source_imaginary, 0, load(net.source_imaginary, 0, zero) - salient * cos)
    real, imaginary = _product(net, present, 0)
    store(currents, 0, real * sin - imaginary * cos)
    for k in range(len(net.identity)):
        board[k * N_WIRES + I_D] = currents[k]


@leaf
def voltages(net: Dense, elapsed: float, drifting: bool, real: Array, imaginary: Array) -> None:
    """The bus voltages of the last solution. The arrays have room for a vector beyond the last bus."""
    for bus in range(0, net.voltages.shape[3], len(net.width)):
        first, second = _product(net, net.voltages[VALUE], bus)
        if drifting:
            slopes = _product(net, net.voltages[SLOPE], bus)
            first, second = first + elapsed * slopes[0], second + elapsed * slopes[1]
        store(real, bus, first)
        store(imaginary, bus, second)
