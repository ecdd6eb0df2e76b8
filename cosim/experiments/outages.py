"""Drawing what is out of service, among the outages that a run can bear."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from cosim.errors import InputError
from cosim.experiments.spec import Variable
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.outages import branch_called, names_of, with_outages
from cosim.scenario import CASE_KEYS, Scenario, as_in
from cosim.timeline import Timeline

_MOST_TRIED = 300
_OF_THE_GRID = (
    *CASE_KEYS,
    "devices",
    "loads",
    "reactive_limits",
    "overrides",
    "outages",
    "events",
    "duration",
)


def elements(case: Case, of: str | None) -> list[str]:
    """The branches that are in, and the generators."""
    network = case.network
    branches = [names[0] for names, on in zip(network.branch_names, network.closed, strict=True) if on]
    units = np.array(case.generators, str)[~case.infinite].tolist()
    return branches * (of != "generators") + units * (of != "branches")


def single_outages(case: Case, of: str | None) -> list[str]:
    """Those that leave the case as it is given one grid, with a power flow."""
    found = []
    for name in elements(case, of):
        try:
            _ = with_outages(case, name).initial
        except InputError:
            continue
        found.append(name)
    return found


def candidates(case: Case, variable: Variable, random: np.random.Generator) -> Iterator[str]:
    """Sets of k elements in a random order, like "15-16,gen34". A set is always spelt alike, so it can be held out."""
    names, k = elements(case, variable.of), variable.k or 1
    if k > len(names):
        raise InputError(f"{case.name} has only {len(names)} {variable.of or 'elements'} to take out.")
    if k == 1:
        yield from islice((names[index] for index in random.permutation(len(names))), _MOST_TRIED)
        return
    for _ in range(_MOST_TRIED):
        yield ",".join(names[index] for index in np.sort(random.choice(len(names), k, replace=False)))


def _opened(case: Case, scenario: Scenario) -> list[int]:
    lines = (
        event for event in map(vars, scenario.events) if event["type"] == "line_trip" or event.get("trip")
    )
    return [case.network.branch_index(event["line"], event["circuit"]) for event in lines]


def _spellings(case: Case, name: str) -> tuple[str, ...]:
    """As channels have it."""
    branch = branch_called(case.network, name)
    return (name,) if branch is None else tuple(f"line{own}" for own in case.network.branch_names[branch])


def _named(keys: dict[str, Any]) -> set[str]:
    """The generators and lines that corruptions, estimators, controllers and the like name."""
    text = repr([value for key, value in keys.items() if key not in _OF_THE_GRID])
    listed = (table.get("buses") for table in keys.get("controllers", ()) if isinstance(table, dict))
    commanded = {f"gen{bus}" for buses in listed if isinstance(buses, list | tuple) for bus in buses}
    return commanded | set(re.findall(r"\b(?:gen\d+|line\d+-\d+)(?:_\d+)?\b", text))


def has_power_flow(keys: dict[str, Any], case: Case, models: Sequence[str | Path]) -> bool:
    """With nothing out."""
    try:
        own = {key: keys[key] for key in _OF_THE_GRID if key in keys and key not in ("outages", "events")}
        _ = as_in(Scenario(**own), case, models).initial
    except InputError:
        return False
    return True


def bearable(keys: dict[str, Any], case: Case, models: Sequence[str | Path]) -> Case:
    """The run's case. It must have one grid with a power flow, and all that its events and its other keys name.

    A line that it opens may split the grid only if it would with nothing out.
    """
    scenario = Scenario(**{key: keys[key] for key in _OF_THE_GRID if key in keys})
    spellings = [_spellings(case, name) for name in names_of(scenario.outages)]
    if len(set(spellings)) < len(spellings):
        raise InputError("it is out already.")
    for name in _named(keys) & {name for own in spellings for name in own}:
        raise InputError(f"the scenario needs {name}.")
    smaller = as_in(scenario, case, models)
    Timeline(smaller, scenario.events, False, scenario.duration)
    if opened := _opened(case, scenario):
        kept = ~np.isin(np.arange(len(case.network.closed)), opened)
        intact, left = (case.network.islands(own.network.closed & kept).max() for own in (case, smaller))
        if left > intact:
            raise InputError("a line that opens would then split the grid.")
    _ = smaller.initial
    return smaller
