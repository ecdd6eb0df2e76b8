"""The case, linearised at its operating point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.common.types import Array
from cosim.devices.roles import ALL_ROLES, EXCITER, GOVERNOR, MACHINE, SYSTEM_MVA
from cosim.devices.states import ED1, EQ1, N_STATES, STATES, TURBINE, VALVE
from cosim.errors import InputError
from cosim.grid.equations import INPUT, Equations, Variable
from cosim.grid.equipment.case import Case

MAX_STATES = 4000  # the state matrix is dense


@dataclass(frozen=True, eq=False)
class Linear:
    """dx/dt = a·x + b·u, for the states that can move.

    Each belongs to a `unit` of the case. `state` is its place among the nine of a run, or N_STATES for any other.
    """

    a: Array
    b: Array
    unit: Array
    state: Array
    names: list[str]
    owners: list[tuple[str, str]]  # each state's role, and its name in its model
    scale: Array  # from its device's base
    wires: Array  # if they were asked for: their slopes by the states and the inputs
    voltages: Array  # likewise


def state_names(case: Case, states: list[Variable]) -> list[str]:
    """As they are recorded: of two with one name, that of the later role has the role before it."""
    first = {(s.unit, s.name): s.role for s in sorted(states, key=lambda s: -ALL_ROLES.index(s.role))}
    return [
        f"{case.unit_names[s.unit]}.{f'{s.role}.' * (first[s.unit, s.name] != s.role)}{s.name}"
        for s in states
    ]


def linearise(case: Case) -> Linear:
    """From the models' own derivatives, with no limit or dead band in force. The inputs are each generator's Vs."""
    case.require_declared("linear analysis")
    inputs = [[Variable(INPUT, unit, "", "voltage_change")] for unit in range(len(case.rating))]
    return linearise_with(case, Equations(case, limits=False), inputs)


def linearise_with(
    case: Case, equations: Equations, inputs: list[list[Variable]], has_outputs: bool = False
) -> Linear:
    """Each input moves some variables of the equations together."""
    grid = slice(2 * len(case.buses))
    rates, balance, wires = equations.linearised(
        equations.rest, case.network.sparse_admittance(None, case.initial.netted)
    )
    names = state_names(case, states := equations.variables[: equations.states])
    unit, own = np.array([s.unit for s in states], int), [name.partition(".")[2] for name in names]
    state = np.array([STATES.index(name) if name in STATES else N_STATES for name in own], int)
    # An absent block stands still, and so do an infinite bus and the flux of a classical machine.
    m = case.machines
    classical = (m["xd"] == m["xd1"]) & (m["xq"] == m["xq1"]) & ~case.departs(MACHINE) & ~case.is_inverter
    classical &= [case.device(k, EXCITER) is None for k in range(len(m))]
    still = np.isin(unit, np.flatnonzero(classical)) & np.isin(state, (EQ1, ED1))
    moves = (abs(rates).sum(axis=1) > 0) & ~still & ~np.isin(unit, np.flatnonzero(case.infinite))
    kept = np.array(sorted(np.flatnonzero(moves), key=lambda k: (state[k], unit[k])), int)
    if not 0 < len(kept) <= MAX_STATES:
        raise InputError(
            f"{case.name} has {len(kept):,} states that move, and linear analysis takes 1 to {MAX_STATES:,}, "
            "because its matrix is dense."
            + " The overrides governors = false and stabilisers = false leave fewer."
            * bool(len(kept))
        )
    position = {variable: k for k, variable in enumerate(equations.variables)}
    moved = [
        *enumerate(kept),
        *((k, position[v]) for k, own in enumerate(inputs, len(kept)) for v in own if v in position),
    ]
    columns, variables = np.transpose(moved)
    chosen = sparse.csc_array(
        (np.ones(len(moved)), (grid.stop + variables, columns)), (rates.shape[1], len(kept) + len(inputs))
    )
    rows = sparse.vstack(
        [rates[kept], *[wires, sparse.eye_array(grid.stop, rates.shape[1])] * has_outputs]
    ).tocsr()
    slopes, injections = (rows @ chosen).toarray(), sparse.csc_array(balance @ chosen)
    factors, sources = splu(sparse.csc_array(balance[:, grid])), np.flatnonzero(np.diff(injections.indptr))
    for chunk in np.array_split(sources, len(sources) // 256 + 1):
        slopes[:, chunk] -= rows[:, grid] @ factors.solve(injections[:, chunk].toarray())
    # A run gives the governor's two states on 100 MVA.
    governors = (case.device(int(unit[k]), GOVERNOR) if state[k] in (VALVE, TURBINE) else None for k in kept)
    scale = np.array([governor.mva / SYSTEM_MVA if governor else 1.0 for governor in governors])
    slopes[: len(kept)] *= scale[:, None]
    slopes[:, : len(kept)] /= scale
    of_states, of_wires, real, imaginary = np.vsplit(
        slopes, np.cumsum([len(kept), wires.shape[0], len(case.buses)])
    )
    a, b = np.hsplit(of_states, [len(kept)])
    described = unit[kept], state[kept], [names[k] for k in kept], [states[k][2:] for k in kept], scale
    return Linear(a.copy(), b.copy(), *described, of_wires, real + 1j * imaginary)
