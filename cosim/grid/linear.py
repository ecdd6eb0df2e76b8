"""The case, linearised at its operating point."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.common.types import Array
from cosim.devices.library import Model
from cosim.devices.programs import Program
from cosim.devices.roles import ALL_ROLES, EXCITER, GOVERNOR, MACHINE, SYSTEM_MVA, wire
from cosim.devices.signals import Signal, jacobian, leaves, unlimited
from cosim.devices.states import ED1, EQ1, N_STATES, STATES, TURBINE, VALVE
from cosim.devices.wiring import wired
from cosim.errors import InputError
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.wired_units import banks_of
from cosim.grid.network.loads import by_parts, shares_of

MAX_STATES = 4000  # the state matrix is dense


@dataclass(frozen=True, eq=False)
class Linear:
    """dx/dt = a·x + b·Vs, for the states that can move.

    Each belongs to a `unit` of the case. `state` is its place among the nine of a run, or N_STATES for any other.
    """

    a: Array
    b: Array
    unit: Array
    state: Array
    names: list[str]
    owners: list[tuple[str, str]]  # each state's role, and its name in its model
    scale: Array  # from its device's base


@cache
def _slopes(models: tuple[Model, ...]) -> tuple[list[Signal], list[Signal], Array, Program]:
    """Of one kind of unit's rates and its current, by its states and then by its inputs."""
    unit = wired(*models).driven_by_voltage()
    roots, states = (
        unlimited([*unit.rates.values(), unit.wires["i_real"], unit.wires["i_imag"]]),
        list(unit.rates),
    )
    sensors = [node for node in leaves(roots, "input") if "." in node.name]
    entries = jacobian(roots, [*states, wire("voltage_change"), wire("v_real"), wire("v_imag"), *sensors])
    return states, sensors, np.array(list(entries)).T, Program(entries.values())


def _network(case: Case) -> sparse.csc_array:
    """The current that the network draws, real parts and then imaginary, by the same of the voltages."""
    start, shunt = case.initial, np.zeros(len(case.buses), complex)
    m = case.machines[case.infinite]
    np.add.at(shunt, case.generator_bus[case.infinite], 1 / (m["ra"] + 1j * m["xd1"]))
    # An admittance that falls by y for a unit relative rise of |V| draws -y·V·Re(dV/V), half of it by conj(dV).
    current, power = shares_of(case.loads)
    half = by_parts(start.own_load, current / 2 + power) * (np.abs(start.voltage) > case.loads.low_voltage)
    y = case.network.sparse_admittance(None, shunt + start.own_load + start.netted - half)
    c = sparse.diags_array(-half * start.voltage / start.voltage.conj())
    return sparse.block_array(
        [[y.real + c.real, c.imag - y.imag], [y.imag + c.imag, y.real - c.real]], format="csc"
    )


def _names(generator: str, states: list[Signal]) -> list[str]:
    """As they are recorded: of two with one name, that of the later role has the role before it."""
    pairs = [state.name.partition("/.")[::2] for state in states]
    first = {name: role for role, name in sorted(pairs, key=lambda pair: -ALL_ROLES.index(pair[0]))}
    return [
        f"{generator}.{name}" if first[name] == role else f"{generator}.{role}.{name}" for role, name in pairs
    ]


def _whole_jacobian(case: Case) -> tuple[sparse.csr_array, list[str], list[str], Array]:
    """With each state's name, signal and unit. Rows and columns are voltages and currents, Vs, and then the states."""
    buses, first = len(case.buses), 2 * len(case.buses) + case.injecting
    entries, names, owners = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))], list[str](), list[int]()
    signals, start = list[str](), case.initial
    for bank in (*banks_of(case, start.voltage, start.fleets), *start.injectors):
        (states, sensors, (rows, columns), program), units = _slopes(bank.models), bank.units.tolist()
        own = first + len(names) + np.arange(len(units) * len(states)).reshape(len(units), len(states)).T
        terminal = [case.unit_bus[units], case.unit_bus[units] + buses]
        by = np.array(
            [
                *own,
                2 * buses + np.array(units),
                *terminal,
                *(bank.buses_of(s) + buses * s.name.endswith("imag") for s in sensors),
            ]
        )
        values = program(bank.values, len(units))
        entries.append((np.array([*own, *terminal])[rows].ravel(), by[columns].ravel(), values.ravel()))
        names += [name for unit in units for name in _names(case.unit_names[unit], states)]
        signals += [state.name for state in states] * len(units)
        owners += np.repeat(units, len(states)).tolist()
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return (
        sparse.csr_array((values, (rows, columns)), (first + len(names),) * 2),
        names,
        signals,
        np.array(owners, int),
    )


def linearise(case: Case) -> Linear:
    """From the models' own derivatives, with no limit or dead band in force."""
    case.require_declared("linear analysis")
    whole, names, signals, unit = _whole_jacobian(case)
    grid, first = slice(2 * len(case.buses)), 2 * len(case.buses) + case.injecting
    state = np.array(
        [STATES.index(own) if (own := name.partition(".")[2]) in STATES else N_STATES for name in names], int
    )
    # An absent block stands still, and so does the flux of a classical machine.
    m = case.machines
    classical = (m["xd"] == m["xd1"]) & (m["xq"] == m["xq1"]) & ~case.departs(MACHINE) & ~case.is_inverter
    classical &= [case.device(k, EXCITER) is None for k in range(len(m))]
    classical = np.append(classical, np.zeros(len(case.at_buses), bool))
    moves = (abs(whole[first:]).sum(axis=1) > 0) & ~(classical[unit] & np.isin(state, (EQ1, ED1)))
    kept = np.array(sorted(np.flatnonzero(moves), key=lambda k: (state[k], unit[k])), int)
    if not 0 < len(kept) <= MAX_STATES:
        raise InputError(
            f"{case.name} has {len(kept):,} states that move, and linear analysis takes 1 to {MAX_STATES:,}, "
            "because its matrix is dense."
            + " The overrides governors = false and stabilisers = false leave fewer."
            * bool(len(kept))
        )
    columns = np.concatenate([first + kept, grid.stop + np.arange(len(m))])
    rates, factors = (
        whole[first + kept],
        splu(sparse.csc_array(_network(case) - whole[grid, grid])),
    )
    slopes, injections = rates[:, columns].toarray(), sparse.csc_array(whole[grid][:, columns])
    sources = np.flatnonzero(np.diff(injections.indptr))
    for chunk in np.array_split(sources, len(sources) // 256 + 1):
        slopes[:, chunk] += rates[:, grid] @ factors.solve(injections[:, chunk].toarray())
    # A run gives the governor's two states on 100 MVA.
    governors = (case.device(int(unit[k]), GOVERNOR) if state[k] in (VALVE, TURBINE) else None for k in kept)
    scale = np.array([governor.mva / SYSTEM_MVA if governor else 1.0 for governor in governors])
    a, b = np.hsplit(slopes * scale[:, None], [len(kept)])
    owners = [signals[k].partition("/.")[::2] for k in kept]
    return Linear(a / scale, b, unit[kept], state[kept], [names[k] for k in kept], owners, scale)
