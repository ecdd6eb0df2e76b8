"""Placement, as users call it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np

from cosim.analysis.placement.covering import TIME_LIMIT, Cover, Sites
from cosim.analysis.placement.critical import check_size, critical, usual_meters
from cosim.analysis.placement.exchange import check_count, exchange
from cosim.analysis.placement.observability import observability
from cosim.analysis.placement.principal import principal_sites
from cosim.common.threads import default_threads
from cosim.common.types import Array, Table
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
    """The result of `place`."""

    buses: tuple[int, ...]
    """The numbers of the buses with a PMU, including the existing ones."""
    critical: tuple[str, ...]
    """For the method `"critical"`, the meters that were critical before the PMUs were added."""
    at_least: int
    """The number of PMUs that is proved to be needed. For a method that takes a `count`, it is that count."""
    _case: Case = field(repr=False, compare=False)

    @property
    def expected(self) -> pd.Series:
        """The RMS error of each generator's rotor angle, in rad, that `expected_error` predicts for these buses."""
        return expected_error(self._case, self.buses)

    def plot(self) -> Figure:
        """Draw the network with the PMUs marked, and with the `expected` errors if they can be computed."""
        from cosim.figures.network_plot import network_figure

        errors = {}
        with suppress(InputError, ComputationError):
            errors = self.expected.to_dict()
        return network_figure(self._case, self.buses, errors)


def _mask(case: Case, buses: Sequence[int], key: str) -> Array:
    with at(key):
        return np.isin(np.arange(len(case.buses)), [case.network.bus_index(bus) for bus in buses])


@lru_cache(maxsize=8)
@default_threads()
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


class _Options(TypedDict, total=False):
    existing: Sequence[int]
    forbidden: Sequence[int]
    zero_injection: bool
    redundant: bool
    meters: str | Sequence[str] | None
    count: int | None


def place(
    case: str | Path | Case,
    method: str = "observability",
    *,
    outages: Sequence[str] = (),
    **options: Unpack[_Options],
) -> Placed:
    """Choose the buses at which to put PMUs.

    If the fewest PMUs cannot be proved within two minutes, it warns and returns the best placement found.

    :param case: The grid, as in `load_case`.
    :param method: `"observability"` finds the fewest PMUs from which every bus voltage follows. `"critical"` finds
        the fewest that leave no SCADA measurement critical. `"estimation"` minimises the expected error of the
        rotor angles, and `"pca"` captures the principal components of simulated disturbances.
    :param outages: The branches and generators that are out of service.
    :param existing: Buses that already have a PMU.
    :param forbidden: Buses that may not have one.
    :param zero_injection: For `"observability"`, whether to use Kirchhoff's law at buses with no load or
        generation.
    :param redundant: For `"observability"`, whether it must survive the loss of any one PMU.
    :param meters: For `"critical"`, patterns for the SCADA channels that exist.
    :param count: The number of PMUs, which `"estimation"` and `"pca"` need.

    >>> len(cosim.place("ieee39").buses)
    13
    """
    keys: dict[str, Any] = {"method": method, **options}
    return choose(load_case(case, skip_unsupported=method not in COUNTED, outages=outages), Placement(**keys))


def expected_error(
    case: str | Path | Case, buses: Sequence[int] | Array | str | Table, *, outages: Sequence[str] = ()
) -> pd.Series:
    """Predict the RMS error of each generator's rotor angle, in rad, for the whole-grid estimator with these PMUs.

    It assumes field PMUs, errors of 10% in every parameter but Xq, and errors of 5% in the loads and the dispatch.
    `buses` takes the same forms as `Pmu.buses`. `case` and `outages` are as in `load_case`.

    >>> errors = cosim.expected_error("ieee39", [2, 6, 16, 29])
    """
    from cosim.analysis.placement.expected import expectation

    case, listed = load_case(case, outages=outages), Pmu(buses=buses).buses
    if isinstance(listed, Placement):
        listed = choose(case, listed).buses
    elif isinstance(listed, str):
        listed = tuple(case.buses if listed == "all" else case.buses[case.generator_bus])
    if not listed:
        raise InputError("buses: list the number of each bus that has a PMU, like [2, 6].")
    chosen = _mask(case, listed, "buses")
    return expectation(case).error(chosen)
