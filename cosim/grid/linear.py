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
from cosim.grid.equations import Equations, Variable
from cosim.grid.equipment.case import Case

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


def state_names(case: Case, states: list[Variable]) -> list[str]:
    """As they are recorded: of two with one name, that of the later role has the role before it."""
    first = {(s.unit, s.name): s.role for s in sorted(states, key=lambda s: -ALL_ROLES.index(s.role))}
    return [
        f"{case.unit_names[s.unit]}.{f'{s.role}.' * (first[s.unit, s.name] != s.role)}{s.name}"
        for s in states
    ]


def linearise(case: Case) -> Linear:
    """From the models' own derivatives, with no limit or dead band in force."""
    case.require_declared("linear analysis")
    equations, grid = Equations(case, limits=False), slice(2 * len(case.buses))
    rates, balance = equations.linearised(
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
    inputs = {v.unit: k for k, v in enumerate(equations.variables) if v[2:] == ("", "voltage_change")}
    columns, rates = grid.stop + np.array([*kept, *inputs.values()]), rates[kept]
    slopes, injections = rates[:, columns].toarray(), sparse.csc_array(balance[:, columns])
    factors, sources = splu(sparse.csc_array(balance[:, grid])), np.flatnonzero(np.diff(injections.indptr))
    for chunk in np.array_split(sources, len(sources) // 256 + 1):
        slopes[:, chunk] -= rates[:, grid] @ factors.solve(injections[:, chunk].toarray())
    # A run gives the governor's two states on 100 MVA.
    governors = (case.device(int(unit[k]), GOVERNOR) if state[k] in (VALVE, TURBINE) else None for k in kept)
    scale = np.array([governor.mva / SYSTEM_MVA if governor else 1.0 for governor in governors])
    b = np.zeros((len(kept), len(m)))
    a, b[:, list(inputs)] = np.hsplit(slopes * scale[:, None], [len(kept)])
    return Linear(
        a / scale, b, unit[kept], state[kept], [names[k] for k in kept], [states[k][2:] for k in kept], scale
    )
