"""The fewest PMUs that make every bus voltage known.

Every blind group needs a PMU within reach, or two to survive a loss. There are too many groups to list, so
they are added as placements turn out to leave them. The least count for some groups is a bound for all.
"""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from cosim.analysis.placement.blind import Blindness
from cosim.analysis.placement.covering import (
    SMALL_GRID,
    Cover,
    Sites,
    fewest,
    filled,
    matrix_of,
    sparse_reach,
)
from cosim.common.random import stream
from cosim.common.types import Array
from cosim.errors import InputError, listing
from cosim.grid.equipment.case import Case
from cosim.grid.network.powerflow import PQ

_MEMBERS_A_BUS = 50  # a round takes in no more groups than this allows, which keeps its cost linear
_GROUP_SIZES = (4, 16, 64, 256)  # small groups are quick to find and say the most, so they come first
_PROVING_SHARE = 0.5  # of the time; the rest goes to improving a placement that is not proved least
_DISTRICT = 500  # buses: few enough to be solved exactly in a fraction of a second
_DISTRICT_SHARE = 0.02  # of the time, at most, for one district

Demands = set[tuple[int, ...]]  # for each of some blind groups, the sites within its reach


class _Search:
    def __init__(self, case: Case, allowed: Array, zero_injection: bool, redundant: bool) -> None:
        self._seen_by, schedule = sparse_reach(case.network), case.schedule
        idle = (schedule.kind == PQ) & (schedule.load == 0) & (schedule.generation == 0)
        idle[case.generator_bus] = False
        self._blindness = Blindness(self._seen_by, idle & zero_injection)
        self._buses, self._allowed = case.buses, allowed
        self._redundant, self._needed = redundant, 1 + redundant
        self._at_once = zero_injection and not redundant and len(idle) > SMALL_GRID

    def _unmet(self, chosen: Array, hasty: bool = False) -> Demands:
        """Empty only if these PMUs are enough.

        `hasty` asks for PMUs by the bus that each group was found from. That is more than is needed, but
        groups that overlap then take one round, not one each.
        """
        sizes = (*(_GROUP_SIZES if len(chosen) > SMALL_GRID else ()), len(chosen))
        return next(filter(None, (self._unmet_up_to(chosen, most, hasty) for most in sizes)), Demands())

    def _unmet_up_to(self, chosen: Array, most: int, hasty: bool) -> Demands:
        allowed, demands, stuck, taken = self._allowed.tolist(), Demands(), set[int](), 0
        for group in self._blindness.groups(chosen, self._redundant, most):
            for buses in (group[:1], group) if hasty else (group,):
                sites = {site for bus in buses for site in self._blindness.near[bus]}
                if sum(allowed[site] for site in sites) >= self._needed:
                    demands.add(tuple(sorted(sites)))
                    break
            else:
                stuck.update(group)
            if (taken := taken + len(group)) > _MEMBERS_A_BUS * len(chosen):
                break
        if stuck:
            how = "after the loss of a PMU" if self._redundant else "at all"
            raise InputError(
                f"no placement observes bus {listing(self._buses[sorted(stuck)])} {how}: "
                "too few PMUs are allowed there or next to it."
            )
        return demands

    def _matrix(self, demands: Demands) -> csr_array:
        """The order of the rows decides between equally small placements, so it is fixed."""
        return matrix_of(sorted(demands, key=lambda sites: [-site for site in sites]), len(self._buses))

    def completed(self, chosen: Array) -> Array:
        """These PMUs, and enough more."""
        while demands := self._unmet(chosen, hasty=True):
            chosen = filled(chosen, self._matrix(demands), self._needed, self._allowed)
        return chosen

    def least(self, sites: Sites, deadline: float) -> Cover:
        """A placement that is enough. It is the least unless time runs out."""
        if self._at_once:  # the program itself matches unseen buses with equations
            unseen = np.flatnonzero(~(self._seen_by @ sites.existing))
            equations = self._blindness.appears[unseen]
            cover = fewest(self._seen_by[unseen], 1, sites, deadline - time.monotonic(), equations)
            return Cover(self.completed(cover.chosen), cover.at_least)
        cover, demands = Cover(sites.existing, int(sites.existing.sum())), Demands()
        while unmet := self._unmet(cover.chosen):
            demands |= unmet
            before = cover
            cover = fewest(self._matrix(demands), self._needed, sites, deadline - time.monotonic())
            if cover.count > cover.at_least or time.monotonic() >= deadline:
                chosen = min(self.completed(cover.chosen), self.completed(before.chosen), key=np.sum)
                return Cover(chosen, max(cover.at_least, before.at_least))
        return cover

    def districts(self, random: np.random.Generator) -> Iterator[Array]:
        """Masks of the buses nearest to random centres, until every bus has been in one."""
        visited = np.zeros(len(self._buses), bool)
        for centre in random.permutation(len(visited)).tolist():
            if visited[centre]:
                continue
            district, queue = np.arange(len(visited)) == centre, [centre]
            for bus in queue:
                if len(queue) >= _DISTRICT:
                    break
                new = [other for other in self._blindness.near[bus] if not district[other]]
                district[new] = True
                queue += new
            visited |= district
            yield district


def observability(case: Case, sites: Sites, zero_injection: bool, redundant: bool, seconds: float) -> Cover:
    """The least placement, or the best that is found in about `seconds`."""
    started, search = time.monotonic(), _Search(case, sites.allowed, zero_injection, redundant)
    cover = search.least(sites, started + _PROVING_SHARE * seconds)
    if cover.count == cover.at_least:
        return cover
    best = min(cover.chosen, search.completed(sites.existing), key=np.sum)
    deadline, random = started + seconds, stream(0, "districts")
    while True:  # place one district's PMUs afresh, and hold the others
        for district in search.districts(random):
            if best.sum() == cover.at_least or (now := time.monotonic()) >= deadline:
                return Cover(best, cover.at_least)
            held = sites.existing | best & ~district
            local = Sites(held, held | sites.allowed & district)
            best = min(
                search.least(local, min(deadline, now + _DISTRICT_SHARE * seconds)).chosen, best, key=np.sum
            )
