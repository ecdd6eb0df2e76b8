"""The buses that best capture the principal components of simulated disturbances."""

from __future__ import annotations

import numpy as np

from cosim.analysis.placement.covering import Sites, reach
from cosim.analysis.placement.exchange import check_count, exchange
from cosim.common.random import stream
from cosim.common.types import Array
from cosim.errors import ComputationError, InputError
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.plant.ambient import Drift
from cosim.plant.engines import make_plant
from cosim.plant.synchronism import LIMIT

MAX_BUSES = 500
_NOISE = 0.002  # components weaker than a PMU's noise are not worth a site
_TIMES = np.arange(1, 76) / 50


def _disturb(case: Case, kind: int, random: np.random.Generator) -> tuple[Condition, Condition]:
    """The grid for the first three frames, and after them: a fault, a line trip or a load step."""
    rest, network = Condition.initial(case), case.network
    if kind == 0:
        return rest.with_value("fault", int(random.integers(len(case.buses))), -1j / 0.01), rest
    if kind == 1:
        opened = rest.with_value("closed", int(random.integers(len(network.start))), False)
        if network.islands(opened.closed).max() == network.islands().max():
            return opened, opened
    loads = np.flatnonzero(case.initial.load_admittance)
    stepped = (
        rest.with_value("load", int(random.choice(loads)), random.uniform(0.5, 1.5)) if loads.size else rest
    )
    return stepped, stepped


def disturbances(case: Case, seed: int = 0) -> Array:
    """(frame, every magnitude and then every angle): how the voltages left the operating point."""
    engine, count = ("fast", 300) if case.is_declared else ("andes", 18)
    random, calm = stream(seed, "placement"), Drift(len(case.buses))
    plant, records = make_plant(engine, case, calm), []
    for number in range(count):
        plant.reset(calm)
        parts = []
        try:
            for condition, times in zip(
                _disturb(case, number % 3, random), (_TIMES[:3], _TIMES[3:]), strict=True
            ):
                plant.change(condition)
                parts.append(plant.advance(times))
        except ComputationError:
            continue
        # An inverter that follows the grid has no angle of its own.
        if parts[-1].time[-1] == _TIMES[-1] and np.ptp(parts[-1].delta[-1, ~case.following]) < LIMIT:
            voltage = np.concatenate([part.voltage for part in parts])
            turn = np.unwrap(np.angle(voltage / case.initial.voltage), axis=0)
            records.append(np.hstack([np.abs(voltage) - np.abs(case.initial.voltage), turn]))
    if not records:
        raise ComputationError(f"{case.name} survived none of the simulated disturbances.")
    return np.vstack(records)


def principal_sites(case: Case, count: int, sites: Sites) -> Array:
    if len(case.buses) > MAX_BUSES:
        raise InputError(
            f"pca placement takes up to {MAX_BUSES} buses, and {case.name} has {len(case.buses)}."
        )
    check_count(count, sites)
    data, seen_by = disturbances(case), reach(case.network)
    variances, components = np.linalg.eigh(data.T @ data / len(data))
    strong = variances > (_NOISE / 10) ** 2
    variances, loadings = variances[strong], components[:, strong] * np.sqrt(variances[strong])

    def unexplained(chosen: Array) -> float:
        """The variance left by the PMUs' own voltages, times that left once their currents are used too."""
        product = 1.0
        for known in (chosen, seen_by[chosen].any(axis=0)):
            rows = loadings[np.tile(known, 2)]
            shares = rows * np.linalg.solve(rows @ rows.T + _NOISE**2 * np.eye(len(rows)), rows)
            product *= variances @ (1 - shares.sum(axis=0))
        return product

    everywhere = np.arange(len(case.buses))
    return exchange(count, sites, lambda chosen: lambda bus: unexplained(chosen | (everywhere == bus)))
