"""Critical measurements, and the fewest PMUs that leave none (Khosravi et al., section 5)."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lu, solve_triangular
from scipy.sparse import csr_array

from cosim.analysis.placement.covering import Cover, Sites, fewest, filled, sparse_reach
from cosim.common.types import Array
from cosim.errors import InputError, listing
from cosim.grid.equipment.case import Case
from cosim.grid.network.powerflow import SLACK
from cosim.pmu.channels import Channels, scada_channels
from cosim.pmu.equations import MAX_DENSE_BUSES, NetworkEquations, unobservable_buses

_NOTHING = 1e-8


def check_size(case: Case) -> None:
    """Which meters are critical is a question of rank, which needs the pivoting of a dense factorisation."""
    if len(case.buses) > MAX_DENSE_BUSES:
        raise InputError(
            f"critical placement takes up to {MAX_DENSE_BUSES} buses, and {case.name} has {len(case.buses)}. "
            "Use the method observability."
        )


def usual_meters(case: Case) -> Channels:
    """The flow at one end of every branch, and the voltage magnitude at the slack bus."""
    every = scada_channels(case)
    return Channels(
        c
        for c in every
        if c.element == "start" or (c.quantity == "vm" and case.schedule.kind[c.bus] == SLACK)
    )


def critical_measurements(case: Case, meters: Channels) -> tuple[Array, Array]:
    """Their columns, and for each the change of (angles, magnitudes) that it alone would notice."""
    jacobian = NetworkEquations(case, meters).evaluate(case.initial.voltage, case.network.closed)[1]
    if (blind := unobservable_buses(jacobian, False)).any():
        raise InputError(
            f"these meters leave bus {listing(case.buses[blind])} unobservable. Add meters there."
        )
    rows = jacobian[:, 1:]  # the first angle is the reference
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)
    # Peters-Wilkinson: pivoting puts an essential set first, so that [H1; H2] = [L1; M2]·U (eq. 10).
    order, lower, upper = lu(rows, p_indices=True)
    states = rows.shape[1]
    inverse = solve_triangular(lower[:states], np.eye(states), lower=True)
    alone = np.flatnonzero(np.abs(lower[states:] @ inverse).max(axis=0, initial=0) < _NOTHING)  # T = M2·L1⁻¹
    changes = np.vstack([np.zeros(len(alone)), solve_triangular(upper, inverse[:, alone])]).T
    return np.argsort(order)[alone], changes


def critical(case: Case, meters: Channels, sites: Sites, seconds: float) -> tuple[Cover, tuple[str, ...]]:
    """PMUs miss a change only if, to every one of them, it looks like the same turn of the angle reference."""
    columns, changes = critical_measurements(case, meters)
    (pmu, bus), groups = sparse_reach(case.network).nonzero(), []
    for column, change in zip(columns, changes, strict=True):
        angles, magnitudes = change.reshape(2, -1) / np.abs(change).max()
        notices = np.zeros(len(angles), bool)
        notices[pmu[np.abs(magnitudes[bus]) + np.abs(angles[bus] - angles[pmu]) > _NOTHING]] = True
        for turn in np.unique(angles[~notices].round(7)) if not notices.all() else [0.0]:
            groups.append(notices | (np.abs(angles - turn) > 1e-6))
            if not (groups[-1] & sites.allowed).any():
                raise InputError(f"no allowed site makes {meters.names[column]} redundant.")
    matrix = csr_array(np.array(groups, bool).reshape(-1, len(case.buses)))
    cover = fewest(matrix, 1, sites, seconds)
    chosen = min(
        (filled(start, matrix, 1, sites.allowed) for start in (cover.chosen, sites.existing)), key=np.sum
    )
    return Cover(chosen, cover.at_least), tuple(meters.names[column] for column in np.sort(columns))
