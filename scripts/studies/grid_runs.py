"""The runs on which the whole-grid estimator is judged: few PMUs, and a fault and a line trip that nobody announces."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

import cosim

COUNTS = {"ieee9": 2, "ieee39": 6, "ieee68": 10, "ieee39-inverters": 6, "ieee39-detailed": 6}
SETTLED = 0.5  # s, from which errors count
FIELD = {"pmu": {"model": "field"}}
PARAMETERS = {"assumed": {"parameter_error": 0.1, "exact": ["xq"]}}
DISPATCH = {"assumed": {"dispatch_error": 0.05}}
LOADS = {"loads": {"current": 0.3, "power": 0.3}, "assumed": {"loads": {}}}
CONDITIONS: dict[str, list[dict[str, Any]]] = {
    "exact": [],
    "field": [FIELD],
    "parameters": [PARAMETERS],
    "dispatch": [DISPATCH],
    "loads": [LOADS],
    "all-wrong": [FIELD, PARAMETERS, DISPATCH, LOADS],
    "xq-too": [FIELD, {"assumed": {"parameter_error": 0.1}}, DISPATCH, LOADS],
    "lines-too": [FIELD, PARAMETERS, DISPATCH, LOADS, {"assumed": {"line_error": 0.05}}],
}


@cache
def sites(case: str) -> list[int]:
    """Those of `pca`. The variants of the 39-bus case take that case's."""
    return list(cosim.place(case.partition("-")[0], "pca", count=COUNTS[case]).buses)


def scenario(case: str, condition: str, seed: int, duration: float = 5.0) -> cosim.Scenario:
    """Its events are drawn until they leave the grid whole and stable. A third of the faults are not at the line."""
    network, random = cosim.load_case(case).network, np.random.default_rng(seed)
    keys: dict[str, Any] = {"engine": "fast", "ambient": 0.01, "announce_events": False, "estimators": []}
    base = cosim.Scenario(case=case, seed=seed, duration=duration, pmu={"buses": sites(case)}, **keys)
    for changes in CONDITIONS[condition]:
        base = base.merge(**changes)
    while True:
        branch = random.integers(len(network.start))
        ends, closed = network.buses[[network.start[branch], network.end[branch]]], network.closed.copy()
        closed[branch] = False
        bus = random.choice(ends if random.random() < 2 / 3 else network.buses)
        at, lasting = random.uniform(0.8, 1.2), random.uniform(0.05, 0.1)
        trip = cosim.LineTrip(
            line=f"{ends[0]}-{ends[1]}", circuit=int(network.circuit[branch]), at=at + lasting
        )
        drawn = base.replace(events=[cosim.Fault(bus=int(bus), at=at, duration=lasting), trip])
        is_whole = not (network.is_transformer[branch] or network.islands(closed).any())
        if is_whole and cosim.run(drawn).data.attrs["outcome"] == "completed":
            return drawn.replace(estimators=[{"model": "grid"}])


def scores(scenario: cosim.Scenario, run: cosim.Run) -> dict[str, float]:
    """A run whose estimator stopped has infinite errors."""
    data = run.data.isel(estimator=0).sel(time=slice(SETTLED, None), state=["delta", "omega"])
    data = data.isel(generator=np.isfinite(data.truth[-1, :, 0]).values)
    errors = np.nan_to_num(np.abs(data.estimate - data.truth).values, nan=np.inf)
    found = dict(zip(("delta", "omega"), np.sqrt(np.mean(errors**2, axis=(0, 1))), strict=True))
    held = np.mean(errors <= 1.96 * data.estimate_std.values, axis=(0, 1))
    found |= {"delta band": held[0], "omega band": held[1], "events": len(run.inferred)}
    if [event.type for event in scenario.events] == ["fault", "line_trip"]:
        network, (fault, trip) = cosim.load_case(scenario.case).network, scenario.events
        near = {fault.bus, *network.buses[network.neighbours(network.bus_index(fault.bus))]}  # type: ignore[union-attr, arg-type]

        def named(event: Any, **keys: Any) -> bool:
            own = (f for f in run.inferred if f["type"] == event.type and f["named_at"] <= event.at + 0.5)
            return any(all(f[key] in allowed for key, allowed in keys.items()) for f in own)

        found |= {"line": named(trip, line=[trip.line]), "fault": named(fault, bus=near)}  # type: ignore[union-attr]
    return found
