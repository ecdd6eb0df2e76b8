"""Solving the factored network where loads or inverters give currents that depend on the voltage.

It is a fixed-point iteration with Aitken's relaxation. It moves as the voltages would if they lagged a little, so
unlike Newton's method it cannot settle on the lower branch of a nose curve. Where it circles round a solution,
Anderson's method finds the centre.
"""

from __future__ import annotations

import math

from cosim.common.compile import inlined, leaf
from cosim.common.loops import add, copy
from cosim.common.types import Array
from cosim.devices.kernels import INJECTOR_COLUMNS, N_WIRES, SOURCE
from cosim.devices.kinds.bus import SCALES
from cosim.grid.network import loads
from cosim.plant import relaxation
from cosim.plant.fast.calling import run_group
from cosim.plant.fast.layout import Devices
from cosim.plant.fast.network import I_D, I_Q, Sparse
from cosim.plant.fast.sparse_solving import (
    BASE,
    CHANGE,
    INJECTION,
    PAUSED,
    START,
    SWEPT,
    TOLERANCE,
    TOLERANCE_OF_CHANGE,
    VOLTAGE,
    find_axes,
    machine_current,
    read_sensors,
    sweep,
)
from cosim.plant.relaxation import MEMORY, MOST_ITERATIONS, MOST_MIXED, PATIENCE, SHORT_COUNT, SHORT_SHARE

_V_REAL, _V_IMAG = INJECTOR_COLUMNS["v_real"], INJECTOR_COLUMNS["v_imag"]
_ACTIVE_SCALE, _REACTIVE_SCALE = (INJECTOR_COLUMNS[name] for name in SCALES)
_LONGEST_MOVE = (
    0.04  # pu, in a step of Anderson's method; a longer one jumps across the bends of an inverter's curves
)
_INDEPENDENT = 1e-3  # the least share of its length that a remembered change must have to itself

_admittance_factor, _next_relaxation = inlined(loads.admittance_factor), inlined(relaxation.next_relaxation)
_by_parts = inlined(loads.by_parts)


@inlined
def _scale_loads(net: Sparse, board: Array, elapsed: float) -> None:
    """What does not depend on the voltage."""
    for load in net.loads:
        drift = load.drift + elapsed * load.drift_slope
        load.present, load.rest = load.own * drift, load.netted * drift - load.factored
        load.multiple = load.steps * drift
    factor = 1.0
    for term in net.terms:
        if term.is_first:
            since = elapsed - term.start
            factor = term.level + term.slope * since + term.amplitude * math.sin(term.omega * since)
        load, parts = (
            net.loads[term.load],
            complex(factor if term.on_p else 1.0, factor if term.on_q else 1.0),
        )
        load.present, load.multiple = _by_parts(load.present, parts), _by_parts(load.multiple, parts)
    for k in range(len(net.scaled)):
        row, multiple = net.scaled[k, 0] * N_WIRES, net.loads[net.scaled[k, 1]].multiple
        board[row + _ACTIVE_SCALE], board[row + _REACTIVE_SCALE] = multiple.real, multiple.imag


@inlined
def _show_injectors(net: Sparse, board: Array) -> None:
    for k in net.injectors:
        voltage = net.work[VOLTAGE, net.bus[k]]
        board[k * N_WIRES + _V_REAL], board[k * N_WIRES + _V_IMAG] = voltage.real, voltage.imag


@leaf
def _inject(devices: Devices, net: Sparse, x: Array, board: Array, currents: Array) -> None:
    """What the factors leave out, at the present guess of the voltages."""
    voltage = net.work[VOLTAGE]
    currents[:] = 0.0
    for load in net.loads:
        own = voltage[load.bus]
        ratio = load.first / max(math.sqrt(own.real**2 + own.imag**2), load.lowest)
        p = load.present.real * _admittance_factor(load.current.real, load.power.real, ratio)
        q = load.present.imag * _admittance_factor(load.current.imag, load.power.imag, ratio)
        currents[net.row[load.bus]] = -(complex(p, q) + load.rest) * own
    for k in net.machines:
        own = voltage[net.bus[k]] * net.axis[k].conjugate()
        currents[net.row[net.bus[k]]] += (
            machine_current(net, board, k, own) + net.norton[k] * own
        ) * net.axis[k]
    _show_injectors(net, board)
    for k in range(devices.first_injector, len(devices.groups)):
        run_group(devices, devices.groups[k], SOURCE, x, x, board)
    for k in net.injectors:
        given = complex(board[k * N_WIRES + I_D], board[k * N_WIRES + I_Q])
        currents[net.row[net.bus[k]]] += given + net.norton[k] * voltage[net.bus[k]]


@leaf
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k].real * second[k].real + first[k].imag * second[k].imag
    return total


@leaf
def _remember(net: Sparse, size: int) -> int:
    """Add to `size` changes of the correction, which are kept orthonormal, and to those of the corrected voltage.

    Returns how many there are now. The old ones are dropped if they fill the memory, or explain the new one.
    """
    voltage, change, turns, moves = net.work[VOLTAGE], net.work[CHANGE], net.past[0], net.past[1]
    for new in (size % MEMORY, 0):
        turn, move = turns[new], moves[new]
        for bus in range(len(turn)):
            turn[bus], move[bus] = change[bus] - turns[-1, bus], voltage[bus] + change[bus] - moves[-1, bus]
        whole = math.sqrt(_dot(turn, turn))
        for old in range(new):
            part = _dot(turns[old], turn)
            add(turn, -part, turns[old])
            add(move, -part, moves[old])
        length = math.sqrt(_dot(turn, turn))
        if length > _INDEPENDENT * whole:
            for bus in range(len(turn)):
                turn[bus], move[bus] = turn[bus] / length, move[bus] / length
            return new + 1
    return 0


@leaf
def _mix(net: Sparse, size: int) -> None:
    """A step of Anderson's method: to where that many remembered changes say that the correction is least."""
    voltage, change, step, longest = net.work[VOLTAGE], net.work[CHANGE], net.work[SWEPT], _LONGEST_MOVE
    for bus in range(len(voltage)):
        step[bus], net.past[0, -1, bus], net.past[1, -1, bus] = (
            change[bus],
            change[bus],
            voltage[bus] + change[bus],
        )
    for old in range(size):
        add(step, -_dot(net.past[0, old], change), net.past[1, old])
    for bus in range(len(voltage)):
        longest = max(longest, abs(step[bus].real) + abs(step[bus].imag))
    add(voltage, _LONGEST_MOVE / longest, step)


@leaf
def _settle(
    devices: Devices, net: Sparse, x: Array, board: Array, elapsed: float, from_base: bool, tolerance: float
) -> bool:
    voltage, swept, last, share = net.work[VOLTAGE], net.work[SWEPT], net.work[CHANGE], 1.0
    find_axes(net, board)
    _scale_loads(net, board, elapsed)
    # Anderson's method starts from the guess, to stay on its branch. If that fails, Aitken's goes on where it was,
    # and the next attempt starts where that moved fastest: it is slow where a solution has just ceased to exist.
    start, paused = net.work[START], net.work[PAUSED]
    fastest, patience, mixed, size = math.inf, PATIENCE, 0, 0
    copy(start, voltage)
    for iteration in range(MOST_ITERATIONS):
        _inject(devices, net, x, board, swept)
        for row in range(len(swept) * from_base):
            swept[row] -= net.work[INJECTION, row]
        sweep(net, swept)
        moved, overlap, square = 0.0, 0.0, 0.0
        for bus in range(len(voltage)):
            change = swept[net.column[bus]] - (
                voltage[bus] - net.work[BASE, bus] if from_base else voltage[bus]
            )
            turn = change - last[bus]
            overlap += last[bus].real * turn.real + last[bus].imag * turn.imag
            square += turn.real**2 + turn.imag**2
            moved, last[bus] = max(moved, abs(change.real) + abs(change.imag)), change
        if patience <= 0 and mixed < MOST_MIXED and moved > tolerance:
            size = _remember(net, size) if mixed else 0
            _mix(net, size)
            mixed += 1
            continue
        if moved > fastest:
            fastest = moved
            copy(start, voltage)
        share = _next_relaxation(share, overlap, square) if iteration else 1.0
        add(voltage, share if moved > tolerance else 1.0, last)
        if not moved > tolerance:
            return True
        patience -= SHORT_COUNT if share < SHORT_SHARE else 1
        if mixed:
            copy(voltage, paused)
            patience, mixed, fastest = PATIENCE, 0, 0.0
        elif patience <= 0:
            copy(paused, voltage)
            copy(voltage, start)
    return False


@leaf
def solve(devices: Devices, net: Sparse, x: Array, board: Array, elapsed: float) -> bool:
    settled = _settle(devices, net, x, board, elapsed, False, TOLERANCE)
    for k in net.machines:
        current = machine_current(net, board, k, net.work[VOLTAGE, net.bus[k]] * net.axis[k].conjugate())
        board[k * N_WIRES + I_D], board[k * N_WIRES + I_Q] = current.real, current.imag
    _show_injectors(net, board)
    read_sensors(net, board)
    return settled


@leaf
def probe(
    devices: Devices, net: Sparse, x: Array, board: Array, moved: Array, moved_board: Array, elapsed: float
) -> None:
    """Keep the last solution as the BASE, and solve again for states that have moved very little from it."""
    _inject(devices, net, x, board, net.work[INJECTION])
    copy(net.work[BASE], net.work[VOLTAGE])
    _settle(devices, net, moved, moved_board, elapsed, True, TOLERANCE_OF_CHANGE)
