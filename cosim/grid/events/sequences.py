"""Faults as the positive sequence sees them: a shunt, made of the other two sequences' impedances at the fault."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import spsolve

from cosim.common.types import Array
from cosim.devices.roles import MACHINE
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition, Short
from cosim.grid.network.branches import Network

THREE_PHASE, LINE_GROUND, LINE_LINE = "three_phase", "line_ground", "line_line"
# Usual for overhead lines and for machines, over the positive- or the negative-sequence value.
_LINE_IMPEDANCE, _LINE_CHARGING, _MACHINE_REACTANCE = 3.0, 0.6, 0.5
_LEAK = 1e-7  # pu at every bus, so that a part with no ground has a large impedance and not an infinite one
_UNGROUNDED = 1e3  # pu


def _stators(case: Case) -> Array:
    """Each unit's negative-sequence admittance: from the mean of the two reactances behind which it is a source."""
    records = case.machines
    impedance = records["ra"] + 0.5j * (records["xd1"] + records["xq1"])
    for fleet in case.initial.fleets:
        if fleet.model.role == MACHINE:
            impedance[fleet.units] = fleet.wire("ra") + 0.5j * (fleet.wire("x_d") + fleet.wire("x_q"))
    return ~case.following / impedance


def _seen_from(network: Network, closed: Array, shunt: Array, short: Short) -> complex:
    """Thévenin's impedance. A current into a line reaches its ends in the inverse ratio of the distances."""
    current, within = np.zeros(len(shunt), complex), 0j
    if short.branch < 0:
        current[short.bus] = 1
    else:
        near, far = short.position, 1 - short.position
        current[[network.start[short.branch], network.end[short.branch]]] = far, near
        within = near * far * network.impedance[short.branch]
    return complex(current @ spsolve(network.sparse_admittance(closed, shunt + _LEAK), current) + within)


def _negative(case: Case, condition: Condition, short: Short) -> complex:
    shunt = condition.load_admittance(case, time := _start_of_courses(condition))
    units = np.append(_stators(case) * condition.online, condition.sudden_admittance(case, time))
    np.add.at(shunt, case.unit_bus[: case.injecting], units)
    network = replace(condition, along=()).network(case)
    return _seen_from(replace(network, tap=network.tap.conj()), condition.closed, shunt, short)


def _start_of_courses(condition: Condition) -> float:
    return max((course.start for course in condition.courses), default=0.0)


def _deltas(case: Case) -> tuple[Array, Array]:
    """By branch and end: whether that winding is a delta, and whether it is a grounded star. A line has neither."""
    network = case.network
    ends, is_line = np.array([network.start, network.end]), ~network.is_transformer
    is_terminal = np.isin(ends, case.generator_bus) & ~np.isin(ends, ends[:, is_line])
    delta = is_terminal & ~is_terminal[::-1] & ~is_line
    grounded = ~delta & ~is_line
    for branch in np.flatnonzero(network.windings != "") if network.windings is not None else ():
        both = np.array(network.windings[branch].split("-"))  # type: ignore[index]
        delta[:, branch], grounded[:, branch] = both == "d", both == "yn"
    return delta, grounded


def _zero(case: Case, condition: Condition, short: Short) -> complex:
    """A grounded star passes zero-sequence current to another, and to ground if the other winding is a delta."""
    if short.zero is not None:
        return short.zero
    network, (delta, grounded) = case.network, _deltas(case)
    is_line, ratio = ~network.is_transformer, np.abs(network.tap)
    impedance = network.impedance * np.where(is_line, _LINE_IMPEDANCE, 1.0)
    if network.zero_impedance is not None:
        impedance = np.where(np.isnan(network.zero_impedance), impedance, network.zero_impedance)
    shunt, to_ground = np.zeros(len(case.buses), complex), grounded & delta[::-1] & condition.closed
    np.add.at(shunt, network.start, to_ground[0] / impedance / ratio**2)
    np.add.at(shunt, network.end, to_ground[1] / impedance)
    np.add.at(
        shunt,
        case.generator_bus,
        _stators(case) / _MACHINE_REACTANCE * (condition.online & ~case.is_inverter),
    )
    charging = _LINE_CHARGING * network.half_charging * is_line
    zero = replace(
        network, shunt=shunt, impedance=impedance, start_shunt=charging, end_shunt=charging, tap=ratio + 0j
    )
    return _seen_from(zero, condition.closed & (is_line | grounded.all(axis=0)), 0 * shunt, short)


def equivalent(case: Case, condition: Condition, short: Short) -> complex:
    """The impedance from the fault to ground in the positive sequence."""
    if short.kind == THREE_PHASE:
        return short.impedance
    negative = _negative(case, condition, short)
    if short.kind == LINE_LINE:
        return negative + short.impedance
    to_ground = _zero(case, condition, short) + 3 * short.impedance
    return negative + to_ground if short.kind == LINE_GROUND else 1 / (1 / negative + 1 / to_ground)


def with_equivalents(case: Case, condition: Condition) -> Condition:
    """With `fault` and `along` worked out from its `shorts`."""
    fault, along = np.zeros(len(case.buses), complex), []
    for short in condition.shorts:
        if short.branch < 0:
            fault[short.bus] += 1 / equivalent(case, condition, short)
        elif condition.closed[short.branch]:
            along.append((short.branch, short.position, 1 / equivalent(case, condition, short)))
    return replace(condition, fault=fault, along=tuple(along))


def assumptions(case: Case, condition: Condition, short: Short) -> str:
    """Of an unbalanced fault, for the notes."""
    network, negative = case.network, _negative(case, condition, short)
    text = (
        f"is simulated as its positive-sequence equivalent. Z2 = {negative:.4f} pu there, "
        "with each machine at the mean of its two fastest reactances, and the loads as impedances."
    )
    if short.kind == LINE_LINE:
        return text
    zero = _zero(case, condition, short)
    if short.zero is not None:
        return f"{text} Z0 = {zero:.4f} pu was given."
    found = "There is no path to ground" if abs(zero) > _UNGROUNDED else f"Z0 = {zero:.4f} pu"
    lacking = " where the case gives none" * (
        network.zero_impedance is not None or network.windings is not None
    )
    return (
        f"{text} {found}, with these zero-sequence data assumed{lacking}: lines have {_LINE_IMPEDANCE:g} times their "
        f"impedance and {_LINE_CHARGING:g} of their charging; a unit's transformer is a delta on its side, and other "
        f"windings are grounded stars; machines are grounded, with {_MACHINE_REACTANCE:g} of their X2; loads and "
        "inverters are not. To set Z0, give the fault an x0."
    )
