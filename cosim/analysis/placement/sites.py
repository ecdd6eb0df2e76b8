"""Placement, as users call it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.analysis.placement.covering import TIME_LIMIT, Cover, Sites
from cosim.analysis.placement.critical import check_size, critical, usual_meters
from cosim.analysis.placement.observability import observability
from cosim.analysis.placement.principal import principal_sites
from cosim.common.types import Array
from cosim.errors import at
from cosim.grid.equipment.case import Case
from cosim.pmu.settings import Placement, scada_meters
from cosim.reading.cases.load import load_case

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class UnprovedPlacement(UserWarning):
    """The placement does its job, but a smaller one may exist."""


@dataclass(frozen=True)
class Placed:
    buses: tuple[int, ...]  # existing PMUs included
    critical: tuple[str, ...]  # the meters that were critical without them; only for that method
    at_least: int  # proved to be needed, so any further `buses` may be spare; for pca, its count
    _case: Case = field(repr=False, compare=False)

    def plot(self) -> Figure:
        """The network, with the PMUs marked."""
        from cosim.figures.network_plot import network_figure

        return network_figure(self._case, self.buses)


def _mask(case: Case, buses: Sequence[int], key: str) -> Array:
    with at(key):
        return np.isin(np.arange(len(case.buses)), [case.network.bus_index(bus) for bus in buses])


@lru_cache(maxsize=8)
def _search(case: Case, how: Placement) -> Placed:
    sites = Sites(_mask(case, how.existing, "existing"), ~_mask(case, how.forbidden, "forbidden"))
    names: tuple[str, ...] = ()
    if how.method == "observability":
        cover = observability(case, sites, how.zero_injection, how.redundant, TIME_LIMIT)
    elif how.method == "critical":
        check_size(case)
        with at("meters"):
            cover, names = critical(
                case, scada_meters(case, how.meters) if how.meters else usual_meters(case), sites, TIME_LIMIT
            )
    else:
        cover = Cover(principal_sites(case, how.count or 0, sites), how.count or 0)
    return Placed(tuple(sorted(case.buses[cover.chosen].tolist())), names, cover.at_least, case)


def caveat(placed: Placed) -> str:
    """What to tell the user of a count that is not proved least, or nothing."""
    if len(placed.buses) == placed.at_least:
        return ""
    return (
        f"{len(placed.buses)} PMUs are enough, but are not proved to be the fewest: the search ended after "
        f"{TIME_LIMIT:g} s, knowing that at least {placed.at_least} are needed. Another search may choose "
        "other buses, so list these in a scenario that must repeat."
    )


def choose(case: Case, how: Placement) -> Placed:
    placed = _search(case, how)
    if note := caveat(placed):
        warnings.warn(note, UnprovedPlacement, stacklevel=3)
    return placed


def place(case: str | Path | Case, method: str = "observability", **options: Any) -> Placed:
    """Choose buses for PMUs.

    Every method takes `existing` and `forbidden`. `observability` takes `zero_injection` and
    `redundant`, `critical` takes `meters`, and `pca` needs `count`. If the least count cannot be proved in
    two minutes, the result is the best placement found, with a warning; `at_least` is the proved bound.
    """
    keys: dict[str, Any] = {"method": method, **options}
    return choose(load_case(case, skip_unsupported=method != "pca"), Placement(**keys))  # only pca simulates
