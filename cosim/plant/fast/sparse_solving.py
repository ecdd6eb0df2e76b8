"""Solving the factored network for the machines' currents, given their sources on the board."""

from __future__ import annotations

from cosim.common.compile import inlined, leaf
from cosim.common.loops import copy
from cosim.common.types import Array
from cosim.common.vectors import sin_cos
from cosim.devices import stator
from cosim.devices.kernels import N_WIRES
from cosim.plant.fast.network import (
    DELTA,
    E_D,
    E_Q,
    I_D,
    I_Q,
    RA,
    SLOPE,
    VALUE,
    X_D,
    X_Q,
    Sparse,
    Triangle,
)

VOLTAGE, INJECTION, BASE, SWEPT, CHANGE, START, PAUSED = range(7)  # the rows of Sparse.work

TOLERANCE = 1e-8  # pu of voltage
TOLERANCE_OF_CHANGE = 1e-11  # for `probe`, which gives a frequency
_MOST_ITERATIONS = 500

_terminal_current = inlined(stator.terminal_current)


@inlined
def _eliminate(factor: Triangle, values: Array) -> None:
    row, column, value = factor.row, factor.column, factor.value
    for entry in range(len(value)):
        values[row[entry]] -= value[entry] * values[column[entry]]


@inlined
def sweep(net: Sparse, values: Array) -> None:
    """From currents in the order of the rows to voltages in the order of the columns."""
    _eliminate(net.lower, values)
    for row in range(len(values)):
        values[row] *= net.pivot[row]
    _eliminate(net.upper, values)


@inlined
def machine_current(net: Sparse, board: Array, k: int, voltage: complex) -> complex:
    """Both in the rotor's frame."""
    source = board[k * N_WIRES + E_D], board[k * N_WIRES + E_Q]
    i_d, i_q = _terminal_current(
        net.stator[k, RA], net.stator[k, X_D], net.stator[k, X_Q], *source, voltage.real, voltage.imag
    )
    return complex(i_d, i_q) if net.norton[k] != 0 else 0j


@inlined
def find_axes(net: Sparse, board: Array) -> None:
    for k in range(len(net.axis)):
        sin, cos = sin_cos(board[k * N_WIRES + DELTA])
        net.axis[k] = complex(sin, -cos)


@inlined
def read_sensors(net: Sparse, board: Array) -> None:
    for sensor in range(len(net.sensors)):
        place, phasor = net.sensors[sensor, 0], net.work[VOLTAGE, net.sensors[sensor, 1]]
        board[place], board[place + 1] = phasor.real, phasor.imag


@inlined
def _inject(net: Sparse, board: Array, elapsed: float, currents: Array) -> None:
    """What the factors leave out, at the present guess of the voltages."""
    currents[:] = 0.0
    for bus in range(net.drift.shape[1]):
        currents[net.row[bus]] = (
            -(net.drift[VALUE, bus] + elapsed * net.drift[SLOPE, bus]) * net.work[VOLTAGE, bus]
        )
    for k in range(len(net.bus)):
        currents[net.row[net.bus[k]]] += (
            machine_current(net, board, k, net.guess[k]) + net.norton[k] * net.guess[k]
        ) * net.axis[k]


@leaf
def _settle(net: Sparse, board: Array, elapsed: float, from_base: bool, tolerance: float) -> bool:
    """Iterate on the voltages. `from_base` solves for their change from the last solution, which keeps its digits."""
    voltage, swept = net.work[VOLTAGE], net.work[SWEPT]
    find_axes(net, board)
    for _ in range(_MOST_ITERATIONS):
        _inject(net, board, elapsed, swept)
        for row in range(len(swept) * from_base):
            swept[row] -= net.work[INJECTION, row]
        sweep(net, swept)
        moved = 0.0
        for bus in range(len(voltage)):
            new = swept[net.column[bus]] + net.work[BASE, bus] if from_base else swept[net.column[bus]]
            if net.drift.size:
                moved = max(moved, abs(new.real - voltage[bus].real) + abs(new.imag - voltage[bus].imag))
            voltage[bus] = new
        for k in net.salient:
            new = voltage[net.bus[k]] * net.axis[k].conjugate()
            moved = max(moved, abs(new.real - net.guess[k].real) + abs(new.imag - net.guess[k].imag))
            net.guess[k] = new
        if not moved > tolerance:
            return True
    return False


@leaf
def solve(net: Sparse, board: Array, elapsed: float) -> bool:
    settled, voltage = _settle(net, board, elapsed, False, TOLERANCE), net.work[VOLTAGE]
    for k in range(len(net.bus)):
        current = machine_current(net, board, k, voltage[net.bus[k]] * net.axis[k].conjugate())
        board[k * N_WIRES + I_D], board[k * N_WIRES + I_Q] = current.real, current.imag
    read_sensors(net, board)
    return settled


@leaf
def probe(net: Sparse, board: Array, elapsed: float, moved_board: Array, later: float) -> None:
    """Keep the last solution as the BASE, and solve again for sources that have moved very little from it."""
    _inject(net, board, elapsed, net.work[INJECTION])
    copy(net.work[BASE], net.work[VOLTAGE])
    _settle(net, moved_board, later, True, TOLERANCE_OF_CHANGE)


@inlined
def both_voltages(net: Sparse, parts: Array) -> None:
    """The real and imaginary parts of the BASE, and then of the last solution."""
    for bus in range(net.work.shape[1]):
        now, later = net.work[BASE, bus], net.work[VOLTAGE, bus]
        parts[0, bus], parts[1, bus] = now.real, now.imag
        parts[2, bus], parts[3, bus] = later.real, later.imag
