"""The scenario of each run. It depends on the spec and the run's number, and on nothing else."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.common.random import stream
from cosim.errors import InputError
from cosim.experiments.spec import REFERENCE, Kind, Spec, Variable, references
from cosim.grid.case import Case
from cosim.grid.overrides import flattened
from cosim.scenario import merged


@dataclass(frozen=True)
class Sample:
    kind: str
    values: dict[str, Any]  # what was drawn; a variable with `each` gives a dict
    keys: dict[str, Any]  # of the scenario
    score: dict[str, Any]

    @property
    def row(self) -> dict[str, Any]:
        """What was drawn, as columns of a table."""
        row = {"seed": self.keys["seed"]}
        for name, value in self.values.items():
            apiece = isinstance(value, dict) and all(isinstance(bus, int) for bus in value)
            row |= {f"{name}_{bus}": v for bus, v in value.items()} if apiece else {name: value}
        return row


def _filled(template: Any, values: dict[str, Any]) -> Any:
    """A string that is one variable takes its type. Inside other text, it is written out."""
    if isinstance(template, dict):
        return {str(_filled(key, values)): _filled(value, values) for key, value in template.items()}
    if isinstance(template, list | tuple):
        return [_filled(part, values) for part in template]
    if not isinstance(template, str) or "$" not in template:
        return template
    if whole := REFERENCE.fullmatch(template):
        return values[whole[1] or whole[2]]
    return REFERENCE.sub(lambda match: str(values[match[1] or match[2]]), template)


def _sum(terms: list[Any]) -> Any:
    if not all(isinstance(term, int | float) for term in terms):
        raise InputError(f"a sum takes numbers, not {terms}.")
    return sum(terms)


def _template(spec: Spec, kind: Kind) -> dict[str, Any]:
    """The keys of this class's scenarios, with their variables still in them."""
    template = merged(spec.scenario, kind.scenario)
    for key in ("events", "corruptions"):
        template[key] = [*template.get(key, ()), *getattr(kind, key)]
    if (shared := spec.every_estimator | kind.every_estimator) and isinstance(
        template.get("estimators"), list
    ):
        template["estimators"] = [
            shared | own if isinstance(own, dict) else own for own in template["estimators"]
        ]
    return template | {"overrides": {**template.get("overrides", {}), **kind.overrides}}


def happenings(spec: Spec, row: dict[str, Any]) -> list[Any]:
    """The events, the corruptions and the [pmu] table of the run with this row of the index."""
    template = _template(spec, next(kind for kind in spec.classes if kind.name == row["class"]))
    return _filled(
        [template["events"], template["corruptions"], template.get("pmu", {})], defaultdict(str, row)
    )


class Sampler:
    def __init__(self, spec: Spec, case: Case) -> None:
        self.spec, self.case = spec, case
        self._cycle = [kind for kind in spec.classes for _ in range(kind.share)]
        self._plans: dict[str, tuple[dict[str, Any], list[str]]] = {}  # by class: its template and variables
        self._sets: dict[str, list[Any]] = {
            "buses": case.buses.tolist(),
            "generators": np.unique(case.buses[case.generator_bus[case.has_rotor]]).tolist(),
            "loads": case.buses[case.schedule.load != 0].tolist(),
            "lines": (lines := _loop_lines(case))[0],
            "transmission_lines": lines[1],
        }

    def options(self, options: Any) -> list[Any]:
        return self._sets[options] if isinstance(options, str) else list(options)

    def _draw(self, variable: Variable, random: np.random.Generator, values: dict[str, Any]) -> Any:
        if variable.uniform:
            return random.uniform(*variable.uniform)
        if variable.log_uniform:
            return math.exp(random.uniform(*np.log(variable.log_uniform)))
        if variable.normal:
            return random.normal(*variable.normal)
        options = self.options(variable.choice)
        if variable.at:
            options = [line for line in options if str(_filled(variable.at, values)) in line.split("-")]
        if not options:
            raise InputError(f"there are no {variable.choice} to choose from.")
        return options[random.integers(len(options))]

    def kind(self, run: int) -> tuple[Kind, int]:
        """The run's class, and how many of that class came before it. Classes take turns."""
        turns, place = divmod(run, len(self._cycle))
        kind = self._cycle[place]
        return kind, turns * kind.share + place - self._cycle.index(kind)

    def _wanted(self, kind: Kind) -> list[str]:
        """The variables that this class uses, in the order of drawing."""
        wanted = set(references([_template(self.spec, kind), self.spec.score | kind.score]))
        for name, variable in reversed(self.spec.draw.items()):
            wanted |= set(variable._needs()) if name in wanted else set()
        return [name for name in self.spec.draw if name in wanted]

    def coverage(self) -> Iterator[tuple[Kind, int, int]]:
        """Each class, its number of runs, and the number of combinations of its grids."""
        turns, rest = divmod(self.spec.count, len(self._cycle))
        for kind in self.spec.classes:
            grids = (self.spec.draw[name].grid for name in self._wanted(kind))
            size = math.prod(len(self.options(grid)) for grid in grids if grid)
            yield kind, turns * kind.share + self._cycle[:rest].count(kind), size

    def sample(self, run: int) -> Sample:
        kind, earlier = self.kind(run)
        if kind.name not in self._plans:
            self._plans[kind.name] = _template(self.spec, kind), self._wanted(kind)
        (template, wanted), values = self._plans[kind.name], dict[str, Any]()
        for name in wanted:
            variable = self.spec.draw[name]
            if variable.grid:  # the first grid turns fastest
                earlier, place = divmod(earlier, len(self.options(variable.grid)))
                values[name] = self.options(variable.grid)[place]
            elif variable.sum:
                values[name] = _sum(_filled(variable.sum, values))
            else:
                random = stream(self.spec.seed, "draw", name, run)
                values[name] = (
                    {bus: self._draw(variable, random, values) for bus in self._sets[variable.each]}
                    if variable.each
                    else self._draw(variable, random, values)
                )
        template = template | {"overrides": _spread(template["overrides"], values)}
        seed = int(stream(self.spec.seed, "run", run).integers(2**31))
        return Sample(
            kind.name,
            values,
            _filled(template, values) | {"seed": seed},
            _filled(self.spec.score | kind.score, values),
        )


def _spread(overrides: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """An override that uses a variable with `each` becomes one override a bus."""
    spread = {}
    for key, setting in flattened(overrides).items():
        apiece = [name for name in references(setting) if isinstance(values[name], dict)]
        if not apiece:
            spread[key] = setting
        parameter = key.rpartition(".")[2]
        prefix = "bus" if parameter == "load" or parameter.endswith(("_mw", "_mvar", "_pu")) else "gen"
        for bus, value in values[apiece[0]].items() if apiece else ():
            spread[f"{prefix}{bus}.{parameter}"] = _filled(setting, values | {apiece[0]: value})
    return spread


def _loop_lines(case: Case) -> tuple[list[str], list[str]]:
    """The closed first circuits whose loss splits nothing off, and those of them that are not transformers."""
    import networkx as nx

    network = case.network
    ends = list(zip(case.buses[network.start].tolist(), case.buses[network.end].tolist(), strict=True))
    bridges = {
        frozenset(edge)
        for edge in nx.bridges(nx.MultiGraph([e for e, on in zip(ends, network.closed, strict=True) if on]))
    }
    usable = network.closed & (network.circuit == 1) & [frozenset(pair) not in bridges for pair in ends]
    names = np.array([f"{a}-{b}" for a, b in ends], str)
    return names[usable].tolist(), names[usable & ~network.is_transformer].tolist()
