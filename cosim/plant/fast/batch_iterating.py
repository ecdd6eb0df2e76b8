"""Solving a batch's factored networks, as `nonlinear_solving` solves one. Every array has the runs as its last axis.

A mask has 1 in the lanes that it marks. A run that would need Anderson's method is marked `stuck`, and left.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from cosim.common.compile import inlined, leaf
from cosim.common.registers import limited, sqrt, where_equal, where_less
from cosim.common.types import Array
from cosim.common.vectors import LANES, sin_cos
from cosim.devices import stator
from cosim.devices.kernels import INJECTOR_COLUMNS, N_WIRES, SOURCE
from cosim.devices.kinds.bus import SCALES
from cosim.grid.network import loads
from cosim.plant.ambient import KNOT_SPACING
from cosim.plant.fast.calling import run_group
from cosim.plant.fast.lanes import filled, get, get_pair, minus, plus, put, put_pair, times
from cosim.plant.fast.layout import Devices
from cosim.plant.fast.network import DELTA, E_D, I_D, LOAD, RA, X_D, X_Q, Triangle
from cosim.plant.fast.sparse_solving import TOLERANCE, TOLERANCE_OF_CHANGE
from cosim.plant.relaxation import LEAST_SHARE, MOST_SHARE, PATIENCE, SHORT_COUNT, SHORT_SHARE

# The rows of `work`: where the next iteration starts, the voltages that the board has, and scratch.
GUESS, SOLVED, INJECTION, SWEPT, CHANGE, N_ROWS = range(6)
# Where each field of a LOAD begins, counted in real numbers.
_WIDTH, _AT = LOAD.itemsize // 8, {name: field[1] // 8 for name, field in (LOAD.fields or {}).items()}
_OWN, _NETTED, _FACTORED, _CURRENT, _POWER = (
    _AT[n] for n in ("own", "netted", "factored", "current", "power")
)
_PRESENT, _REST, _STEPS, _MULTIPLE = (_AT[name] for name in ("present", "rest", "steps", "multiple"))
_FIRST, _LOWEST, _DRIFT, _SLOPE = (_AT[name] for name in ("first", "lowest", "drift", "drift_slope"))
_V_REAL, _ACTIVE_SCALE = (
    INJECTOR_COLUMNS["v_real"],
    INJECTOR_COLUMNS[SCALES[0]],
)  # each is the first of a pair
_admittance_factor, _terminal_current = inlined(loads.admittance_factor), inlined(stator.terminal_current)


class Factors(NamedTuple):
    """As `Sparse`, with a complex number as two vectors. The runs share the indices."""

    lower: Triangle
    upper: Triangle
    pivot: Array
    row: Array
    column: Array
    bus: Array
    stator: Array
    norton: Array
    axis: Array
    sensors: Array
    work: Array
    machines: Array
    injectors: Array
    scaled: Array
    load_bus: Array
    loads: Array  # (load, number of a LOAD)
    terms: tuple[Array, ...]  # by lane, with their starts from the run's
    stuck: Array  # a mask
    moving: Array  # scratch


@leaf
def enter_span(net: Factors, lane: int, start: Array, end: Array) -> None:
    """Give a run its loads' multiples at a knot of their drift, and at the next."""
    for load, bus in enumerate(net.load_bus):
        net.loads[load, _DRIFT, lane] = start[bus]
        net.loads[load, _SLOPE, lane] = (end[bus] - start[bus]) / KNOT_SPACING


@inlined
def _scaled(pair: tuple[Any, Any], factor: Any) -> tuple[Any, Any]:
    return pair[0] * factor, pair[1] * factor


@inlined
def _follow_courses(net: Factors, lane: int, time: float) -> None:
    factor = 1.0
    for term in net.terms[lane]:
        if term.is_first:
            since = time - term.start
            factor = term.level + term.slope * since + term.amplitude * math.sin(term.omega * since)
        for first in (_PRESENT, _MULTIPLE):
            net.loads[term.load, first, lane] *= factor if term.on_p else 1.0
            net.loads[term.load, first + 1, lane] *= factor if term.on_q else 1.0


@leaf
def _prepare(net: Factors, board: Array, time: Array, elapsed: Any) -> None:
    """What does not depend on the voltage. `elapsed` is each run's time since its last knot."""
    for k in range(len(net.axis)):
        sin, cos = sin_cos(get(board, k * N_WIRES + DELTA))
        put_pair(net.axis, 2 * k, (sin, 0.0 - cos))
    table = net.loads
    for at in range(0, len(table) * _WIDTH, _WIDTH):
        drift = get(table, at + _DRIFT) + elapsed * get(table, at + _SLOPE)
        put_pair(table, at + _PRESENT, _scaled(get_pair(table, at + _OWN), drift))
        put_pair(table, at + _MULTIPLE, _scaled(get_pair(table, at + _STEPS), drift))
        netted = _scaled(get_pair(table, at + _NETTED), drift)
        put_pair(table, at + _REST, minus(netted, get_pair(table, at + _FACTORED)))
    for lane in range(LANES):
        _follow_courses(net, lane, time[lane])
    for k in range(len(net.scaled)):
        multiple = get_pair(table, net.scaled[k, 1] * _WIDTH + _MULTIPLE)
        put_pair(board, net.scaled[k, 0] * N_WIRES + _ACTIVE_SCALE, multiple)


@inlined
def _machine_current(net: Factors, board: Array, voltage: Array, k: int) -> tuple[Any, Any]:
    """It and the terminal voltage, both in the rotor's frame."""
    sin, minus_cos = get_pair(net.axis, 2 * k)
    own = times(get_pair(voltage, 2 * net.bus[k]), (sin, 0.0 - minus_cos))
    ra, x_d, x_q = get(net.stator, 3 * k + RA), get(net.stator, 3 * k + X_D), get(net.stator, 3 * k + X_Q)
    e_d, e_q = get_pair(board, k * N_WIRES + E_D)
    i_d, i_q = _terminal_current(ra, x_d, x_q, e_d, e_q, own[0], own[1])
    susceptance = get(net.norton, 2 * k + 1)  # zero only if it is tripped
    return (where_equal(susceptance, 0.0, 0.0, i_d), where_equal(susceptance, 0.0, 0.0, i_q)), own


@inlined
def _show_injectors(net: Factors, board: Array, voltage: Array) -> None:
    for k in net.injectors:
        put_pair(board, k * N_WIRES + _V_REAL, get_pair(voltage, 2 * net.bus[k]))


@leaf
def _inject(devices: Devices, net: Factors, x: Array, board: Array, voltage: Array, currents: Array) -> None:
    """What the factors leave out, at these voltages."""
    table = net.loads
    for k in range(2 * len(currents)):
        put(currents, k, filled(0.0))
    for load, bus in enumerate(net.load_bus):
        at, own = load * _WIDTH, get_pair(voltage, 2 * bus)
        size, lowest = sqrt(own[0] * own[0] + own[1] * own[1], own[0]), get(table, at + _LOWEST)
        ratio = get(table, at + _FIRST) / where_less(size, lowest, lowest, size)
        present, rest = get_pair(table, at + _PRESENT), get_pair(table, at + _REST)
        current, power = get_pair(table, at + _CURRENT), get_pair(table, at + _POWER)
        p = present[0] * _admittance_factor(current[0], power[0], ratio)
        q = present[1] * _admittance_factor(current[1], power[1], ratio)
        put_pair(currents, 2 * net.row[bus], _scaled(times(plus((p, q), rest), own), -1.0))
    for k in net.machines:
        (given, own), row = _machine_current(net, board, voltage, k), 2 * net.row[net.bus[k]]
        given = times(plus(given, times(get_pair(net.norton, 2 * k), own)), get_pair(net.axis, 2 * k))
        put_pair(currents, row, plus(get_pair(currents, row), given))
    _show_injectors(net, board, voltage)
    for group in devices.groups[devices.first_injector :]:
        run_group(devices, group, SOURCE, x, x, board)
    for k in net.injectors:
        own, row = (
            times(get_pair(net.norton, 2 * k), get_pair(voltage, 2 * net.bus[k])),
            2 * net.row[net.bus[k]],
        )
        put_pair(currents, row, plus(get_pair(currents, row), plus(get_pair(board, k * N_WIRES + I_D), own)))


@inlined
def _eliminate(factor: Triangle, values: Array) -> None:
    for entry in range(len(factor.row)):
        row, taken = 2 * factor.row[entry], get_pair(values, 2 * factor.column[entry])
        put_pair(values, row, minus(get_pair(values, row), times(get_pair(factor.value, 2 * entry), taken)))


@leaf
def _correct(net: Factors, from_solved: bool) -> tuple[Any, Any, Any]:
    """From the currents in SWEPT to the voltages' CHANGE. Returns its size, and what Aitken's rule needs."""
    guess, solved, swept, last = net.work[GUESS], net.work[SOLVED], net.work[SWEPT], net.work[CHANGE]
    for k in range(2 * len(swept) * from_solved):
        put(swept, k, get(swept, k) - get(net.work[INJECTION], k))
    _eliminate(net.lower, swept)
    for k in range(0, 2 * len(swept), 2):
        put_pair(swept, k, times(get_pair(swept, k), get_pair(net.pivot, k)))
    _eliminate(net.upper, swept)
    moved = overlap = square = filled(0.0)
    for bus in range(len(swept)):
        size = filled(0.0)
        for part in range(2):
            k = 2 * bus + part
            change = get(swept, 2 * net.column[bus] + part) - (
                get(guess, k) - get(solved, k) if from_solved else get(guess, k)
            )
            turn = change - get(last, k)
            overlap, square = overlap + get(last, k) * turn, square + turn * turn
            size = size + where_less(change, 0.0, 0.0 - change, change)
            put(last, k, change)
        moved = where_less(moved, size, size, moved)
    return moved, overlap, square


@leaf
def _settle(devices: Devices, net: Factors, x: Array, board: Array, from_solved: bool, mask: Array) -> None:
    """Move the GUESS of the marked lanes to their solutions."""
    guess, last, going = net.work[GUESS], net.work[CHANGE], net.moving
    tolerance = filled(TOLERANCE_OF_CHANGE if from_solved else TOLERANCE)
    moving, share, patience = get(mask, 0) * (1.0 - get(net.stuck, 0)), filled(1.0), filled(float(PATIENCE))
    for iteration in range(PATIENCE):
        _inject(devices, net, x, board, guess, net.work[SWEPT])
        moved, overlap, square = _correct(net, from_solved)
        if iteration:
            aitken = limited((0.0 - share) * overlap / square, filled(LEAST_SHARE), filled(MOST_SHARE))
            share = where_less(overlap, 0.0, aitken, 1.0)
        taken = where_less(tolerance, moved, share, 1.0)
        for k in range(2 * len(guess)):
            put(guess, k, where_equal(moving, 0.0, get(guess, k), get(guess, k) + taken * get(last, k)))
        patience = patience - where_less(share, SHORT_SHARE, float(SHORT_COUNT), 1.0)
        unsettled = where_less(tolerance, moved, moving, 0.0)
        moving = where_less(patience, 0.5, 0.0, unsettled)
        put(net.stuck, 0, get(net.stuck, 0) + unsettled - moving)
        put(going, 0, moving)
        if not going.any():
            return


@leaf
def solve(
    devices: Devices, net: Factors, x: Array, board: Array, time: Array, elapsed: Any, mask: Array
) -> None:
    """The lanes that are not marked keep the solutions that they have."""
    guess, solved = net.work[GUESS], net.work[SOLVED]
    _prepare(net, board, time, elapsed)
    _settle(devices, net, x, board, False, mask)
    for k in range(2 * len(solved)):
        put(solved, k, where_equal(get(mask, 0), 0.0, get(solved, k), get(guess, k)))
    for k in net.machines:
        put_pair(board, k * N_WIRES + I_D, _machine_current(net, board, solved, k)[0])
    _show_injectors(net, board, solved)
    for sensor in range(len(net.sensors)):
        put_pair(board, net.sensors[sensor, 0], get_pair(solved, 2 * net.sensors[sensor, 1]))


@leaf
def read_solution(devices: Devices, net: Factors, x: Array, board: Array, seen: Array) -> None:
    """The generators' currents and then the bus voltages. It also makes ready to `probe`."""
    solved = net.work[SOLVED]
    _inject(devices, net, x, board, solved, net.work[INJECTION])
    for k in range(len(net.axis)):
        put_pair(seen, 2 * k, times(get_pair(board, k * N_WIRES + I_D), get_pair(net.axis, 2 * k)))
    for k in range(2 * len(solved)):
        put(seen, 2 * len(net.axis) + k, get(solved, k))


@leaf
def probe(
    devices: Devices, net: Factors, x: Array, board: Array, time: Array, elapsed: Any, mask: Array
) -> None:
    """Solve for states that have moved very little since the solution was read. The voltages are the GUESS."""
    _prepare(net, board, time, elapsed)
    _settle(devices, net, x, board, True, mask)
