"""Placement, as users call it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.analysis.placement.covering import TIME_LIMIT, Cover, Sites
from cosim.analysis.placement.critical import check_size, critical, usual_meters
from cosim.analysis.placement.exchange import check_count, exchange
from cosim.analysis.placement.observability import observability
from cosim.analysis.placement.principal import principal_sites
from cosim.common.types import Array
from cosim.errors import ComputationError, InputError, at
from cosim.grid.equipment.case import Case
from cosim.pmu.settings import COUNTED, Placement, Pmu, scada_meters
from cosim.reading.cases.load import load_case

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class UnprovedPlacement(UserWarning):
    """The placement does its job, but a smaller one may exist."""


@dataclass(frozen=True)
class Placed:
    buses: tuple[int, ...]  # existing PMUs included
    critical: tuple[str, ...]  # the meters that were critical without them; only for that method
    at_least: int  # proved to be needed, so any further `buses` may be spare; for a method with a count, that
    _case: Case = field(repr=False, compare=False)

    @property
    def expected(self) -> pd.Series:
        """The RMS error of each generator's δ, in rad, that the whole-grid estimator should have with them."""
        return expected_error(self._case, self.buses)

    def plot(self) -> Figure:
        """The network, with the PMUs marked. It shows `expected` too, if the estimator takes the case."""
        from cosim.figures.network_plot import network_figure

        errors = {}
        with suppress(InputError, ComputationError):
            errors = self.expected.to_dict()
        return network_figure(self._case, self.buses, errors)


def _mask(case: Case, buses: Sequence[int], key: str) -> Array:
    with at(key):
        return np.isin(np.arange(len(case.buses)), [case.network.bus_index(bus) for bus in buses])


@lru_cache(maxsize=8)
def _search(case: Case, how: Placement) -> Placed:
    sites = Sites(_mask(case, how.existing, "existing"), ~_mask(case, how.forbidden, "forbidden"))
    names: tuple[str, ...] = ()
    count = how.count or 0
    if how.method == "observability":
        cover = observability(case, sites, how.zero_injection, how.redundant, TIME_LIMIT)
    elif how.method == "critical":
        check_size(case)
        with at("meters"):
            cover, names = critical(
                case, scada_meters(case, how.meters) if how.meters else usual_meters(case), sites, TIME_LIMIT
            )
    elif how.method == "pca":
        cover = Cover(principal_sites(case, count, sites), count)
    else:
        from cosim.analysis.placement.expected import expectation

        check_count(count, sites)
        cover = Cover(exchange(count, sites, expectation(case).variance_with), count)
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


def place(
    case: str | Path | Case, method: str = "observability", *, outages: Sequence[str] = (), **options: Any
) -> Placed:
    """Choose buses for PMUs.

    Every method takes `existing` and `forbidden`. `observability` takes `zero_injection` and
    `redundant`, `critical` takes `meters`, and `pca` and `estimation` need `count`. If the least count cannot be
    proved in two minutes, the result is the best placement found, with a warning; `at_least` is the proved bound.

    >>> len(cosim.place("ieee39").buses)
    13
    """
    keys: dict[str, Any] = {"method": method, **options}
    return choose(load_case(case, skip_unsupported=method not in COUNTED, outages=outages), Placement(**keys))


def expected_error(
    case: str | Path | Case, buses: Sequence[int] | str, *, outages: Sequence[str] = ()
) -> pd.Series:
    """The RMS error of each generator's δ, in rad, that the whole-grid estimator should have with PMUs at these buses.

    It holds for field PMUs, parameters that are 10% off but for Xq, and loads and a dispatch that are 5% off.
    `buses` takes the same forms as in a scenario.

    >>> errors = cosim.expected_error("ieee39", [2, 6, 16, 29])
    """
    from cosim.analysis.placement.expected import expectation

    case, listed = load_case(case, outages=outages), Pmu(buses=buses).buses  # type: ignore[arg-type]
    if isinstance(listed, Placement):
        listed = choose(case, listed).buses
    elif isinstance(listed, str):
        listed = tuple(case.buses if listed == "all" else case.buses[case.generator_bus])
    if not listed:
        raise InputError("buses: list the number of each bus that has a PMU, like [2, 6].")
    chosen = _mask(case, listed, "buses")
    return expectation(case).error(chosen)
