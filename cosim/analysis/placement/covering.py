"""The fewest PMUs that meet a set of covering constraints, by integer programming."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array, hstack

from cosim.common.types import Array
from cosim.grid.network.branches import Network

TIME_LIMIT = 120.0  # s, for the whole search
# Up to this many buses, the search takes plain steps that scale badly. The steps for larger grids are exact
# too, but lead to other placements of the same size: moving this limit changes the buses that users get.
SMALL_GRID = 100


@dataclass(frozen=True, eq=False)
class Sites:
    """Masks over the buses."""

    existing: Array
    allowed: Array


@dataclass(frozen=True, eq=False)
class Cover:
    chosen: Array  # a mask over the buses
    at_least: int  # it is proved that no smaller set will do

    @property
    def count(self) -> int:
        return int(self.chosen.sum())


def sparse_reach(network: Network) -> csr_array:
    """(PMU, bus): whether that PMU's voltage and currents give the bus's voltage. It is symmetric."""
    own, start, end = (
        np.arange(len(network.buses)),
        network.start[network.closed],
        network.end[network.closed],
    )
    places = np.concatenate([own, start, end]), np.concatenate([own, end, start])
    return csr_array((np.ones(len(places[0]), bool), places), shape=(len(own), len(own)))


def reach(network: Network) -> Array:
    """The same as a dense array, for small grids."""
    return sparse_reach(network).toarray()


def members(matrix: csr_array) -> list[list[int]]:
    """The columns that each row has."""
    columns, ends = matrix.indices.tolist(), matrix.indptr.tolist()
    return [columns[first:last] for first, last in zip(ends, ends[1:], strict=False)]


def matrix_of(rows: Iterable[Sequence[int]], width: int) -> csr_array:
    """The inverse of `members`."""
    rows = list(rows)
    columns, ends = np.array([column for row in rows for column in row], int), np.cumsum([0, *map(len, rows)])
    return csr_array((np.ones(len(columns), bool), columns, ends), shape=(len(rows), width))


def fewest(
    groups: csr_array, needed: int, sites: Sites, seconds: float, helpers: csr_array | None = None
) -> Cover:
    """A least set of buses with `needed` members in each row of `groups`.

    `helpers` is (group, helper): each can stand in for a member in one of its groups.
    After `seconds` the result is the best set so far, or the existing buses alone if none has been found.
    """
    chosen = sites.existing.copy()
    if not groups.shape[0]:
        return Cover(chosen, int(chosen.sum()))
    useful = np.arange(len(chosen)) if len(chosen) <= SMALL_GRID else np.unique(groups.indices)
    groups, size = groups[:, useful], len(useful)
    constraints, shares = [LinearConstraint(groups.astype(float), lb=needed)], np.zeros(0)
    if helpers is not None:
        # A share for each helper in each of its groups. Matchings are integral, so shares may be fractions.
        group, helper = helpers.nonzero()
        shares, share = np.ones(len(group)), np.arange(len(group))
        received = csr_array((shares, (group, share)), shape=(groups.shape[0], len(share)))
        given = csr_array((shares, (helper, size + share)), shape=(helpers.shape[1], size + len(share)))
        constraints = [LinearConstraint(hstack([groups, received]), lb=needed), LinearConstraint(given, ub=1)]
    is_site = np.append(np.ones(size), 0 * shares)
    result = milp(
        is_site,
        constraints=constraints,
        integrality=is_site,
        bounds=Bounds(
            np.append(sites.existing[useful], 0 * shares), np.append(sites.allowed[useful], shares)
        ),
        options={"time_limit": max(seconds, 0.0), "mip_rel_gap": 0},
    )
    at_least = int(chosen.sum())
    if (bound := result.get("mip_dual_bound")) is not None and math.isfinite(bound):
        added = math.ceil(bound - 1e-4) - int(chosen[useful].sum())  # less the solver's rounding
        at_least += max(added, 0)
    if result.x is not None:
        chosen[useful] = result.x[:size] > 0.5
    return Cover(chosen, at_least)


def filled(start: Array, groups: csr_array, needed: int, allowed: Array) -> Array:
    """`start` and enough more for every group: the site that helps the most groups, again and again."""
    chosen, groups_of = start.copy(), members(csr_array(groups.T))
    short = (needed - groups @ chosen.astype(int)).tolist()

    def helped(bus: int) -> int:
        return sum(short[group] > 0 for group in groups_of[bus])

    def switch(bus: int, on: bool) -> None:
        chosen[bus] = on
        for group in groups_of[bus]:
            short[group] -= 1 if on else -1

    # A site's help only falls, so the figure that it is queued under is checked when its turn comes.
    queue = sorted((-helped(bus), bus) for bus in np.flatnonzero(allowed & ~chosen).tolist())
    while queue and queue[0][0] < 0:
        queued, bus = heapq.heappop(queue)
        if helped(bus) == -queued:
            switch(bus, True)
        else:
            heapq.heappush(queue, (-helped(bus), bus))
    for bus in np.flatnonzero(chosen & ~start).tolist():
        if all(short[group] < 0 for group in groups_of[bus]):  # later choices have made it spare
            switch(bus, False)
    return chosen
