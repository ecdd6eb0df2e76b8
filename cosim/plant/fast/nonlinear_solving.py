"""Solving the factored network where loads or inverters give currents that depend on the voltage.

It is a fixed-point iteration with Aitken's relaxation. It moves as the voltages would if they lagged a little, so
unlike Newton's method it cannot settle on the lower branch of a nose curve.
"""

from __future__ import annotations

import math

from cosim.common.compile import inlined, leaf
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
    SWEPT,
    VOLTAGE,
    find_axes,
    machine_current,
    read_sensors,
    sweep,
)
from cosim.plant.relaxation import MOST_ITERATIONS

_V_REAL, _V_IMAG = INJECTOR_COLUMNS["v_real"], INJECTOR_COLUMNS["v_imag"]
_ACTIVE_SCALE, _REACTIVE_SCALE = (INJECTOR_COLUMNS[name] for name in SCALES)
_TOLERANCE, _TOLERANCE_OF_CHANGE = 1e-8, 1e-11  # pu of voltage; the second gives a frequency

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
def _settle(
    devices: Devices, net: Sparse, x: Array, board: Array, elapsed: float, from_base: bool, tolerance: float
) -> bool:
    voltage, swept, last, share = net.work[VOLTAGE], net.work[SWEPT], net.work[CHANGE], 1.0
    find_axes(net, board)
    _scale_loads(net, board, elapsed)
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
        share = _next_relaxation(share, overlap, square) if iteration else 1.0
        for bus in range(len(voltage)):
            voltage[bus] += (share if moved > tolerance else 1.0) * last[bus]
        if not moved > tolerance:
            return True
    return False


@leaf
def solve(devices: Devices, net: Sparse, x: Array, board: Array, elapsed: float) -> bool:
    settled = _settle(devices, net, x, board, elapsed, False, _TOLERANCE)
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
    for bus in range(net.work.shape[1]):
        net.work[BASE, bus] = net.work[VOLTAGE, bus]
    _settle(devices, net, moved, moved_board, elapsed, True, _TOLERANCE_OF_CHANGE)
