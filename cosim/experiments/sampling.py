"""The scenario of each run. It depends on the spec and the number of its draw, and on nothing else."""

from __future__ import annotations

import json
import math
from collections import ChainMap, defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from cosim.common.random import stream
from cosim.common.users_code import MARK
from cosim.errors import InputError
from cosim.experiments import outages
from cosim.experiments.spec import REFERENCE, Kind, Spec, Variable, references
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.overrides import layered, one_apiece
from cosim.scenario import Scenario, merged, pmu_buses

_TRUTH = TypeAdapter(bool)


class _Apiece(dict[str, float]):
    """The draws of a variable with `each`, by place."""


@dataclass(frozen=True)
class Sample:
    kind: str
    values: dict[str, Any]  # what was drawn; a variable with `each` gives an _Apiece
    keys: dict[str, Any]  # of the scenario
    score: dict[str, Any]
    case: Case | None = None  # as the scenario has it, if it was built to test the draw

    @property
    def row(self) -> dict[str, Any]:
        """What was drawn, as columns of a table."""
        row = {"seed": self.keys["seed"]}
        for name, value in self.values.items():
            apiece = isinstance(value, _Apiece)
            row |= {f"{name}_{bus}": v for bus, v in value.items()} if apiece else {name: value}
        return row


def as_text(value: Any) -> Any:
    """A drawn list or table as JSON, which can label a run or name a group. Other values stay as they are."""
    return json.dumps(value) if isinstance(value, list | dict) else value


def _filled(template: Any, values: dict[str, Any]) -> Any:
    """A string that is one variable takes its type. Inside other text, it is written out."""
    if isinstance(template, str) and "$" not in template:
        return template
    if isinstance(template, dict):
        return {str(_filled(key, values)): _filled(value, values) for key, value in template.items()}
    if isinstance(template, list | tuple):
        return [_filled(part, values) for part in template]
    if not isinstance(template, str):
        return template
    if whole := REFERENCE.fullmatch(template):
        return values[whole[1] or whole[2]]
    return REFERENCE.sub(lambda match: str(values[match[1] or match[2]]), template)


@lru_cache(maxsize=16)
def _buses_with(case: Case, what: str) -> list[int]:
    if what == "loads":
        return case.buses[case.schedule.load != 0].tolist()
    return np.unique(case.buses[case.plant_bus[case.has_rotor]]).tolist()


def _sum(terms: list[Any]) -> Any:
    if not all(isinstance(term, int | float) for term in terms):
        raise InputError(f"a sum takes numbers, not {terms}.")
    return sum(terms)


def _layers(spec: Spec, kind: Kind) -> list[dict[str, Any]]:
    """The overrides of the scenario, and those that the class lays over them."""
    tables = [spec.scenario.get("overrides", {}), kind.scenario.get("overrides", {}), kind.overrides]
    for table in (table for table in tables if not isinstance(table, dict)):
        raise InputError(f"overrides: a table of keys is needed, not {table!r:.60}.")
    return tables


def template_of(spec: Spec, kind: Kind) -> dict[str, Any]:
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
    told: list[Any] = [keys.get("assumed") for keys in (spec.scenario, kind.scenario)]
    told = [table.get("overrides") for table in told if isinstance(table, dict)]
    if len(told) == 2 and all(table and isinstance(table, dict) for table in told):
        template["assumed"] = template["assumed"] | {"overrides": reduce(layered, told)}
    return template | {"overrides": reduce(layered, _layers(spec, kind))}


def _as_read(table: dict[str, Any]) -> dict[str, Any]:
    """An event or a corruption, with its words as a scenario takes them."""
    trip = {"trip": _TRUTH.validate_python(table["trip"])} if "trip" in table else {}
    kind = table["type"]
    if kind.startswith(MARK):
        return table | {"type": table.get("name") or kind.removeprefix(MARK), "is_code": True}
    return table | {"type": kind.lower()} | trip


def happenings(spec: Spec, row: dict[str, Any]) -> list[Any]:
    """The events, the corruptions and the [pmu] table of the run with this row of the index."""
    template = template_of(spec, next(kind for kind in spec.classes if kind.name == row["class"]))
    *lists, pmu = _filled(
        [template["events"], template["corruptions"], template.get("pmu", {})], defaultdict(str, row)
    )
    return [*(list(map(_as_read, tables)) for tables in lists), pmu]


def _outages_vary(spec: Spec) -> bool:
    listed = [merged(spec.scenario, kind.scenario).get("outages") for kind in spec.classes]
    return bool(references(listed)) or any(own != listed[0] for own in listed)


class Sampler:
    """`cases` are by class, for those that have their own."""

    def __init__(
        self, spec: Spec, case: Case, cases: dict[str, Case] | None = None, models: Sequence[str | Path] = ()
    ) -> None:
        self.spec, self.case, self._models = spec, case, models
        self.outages_vary = _outages_vary(spec)
        self._source = ("training",) * bool(spec.training)
        self.cases = {kind.name: case for kind in spec.classes} | (cases or {})
        self._apiece: dict[tuple[str, str, bool, str], dict[str, str]] = {}
        self._outages: dict[str | None, list[Any]] = {}
        self._cycle = [kind for kind in spec.classes for _ in range(kind.share)]
        self._plans: dict[str, tuple[dict[str, Any], list[str]]] = {}  # by class: its template and variables
        self._sets: dict[str, list[Any]] = {
            "buses": case.buses.tolist(),
            "generators": _buses_with(case, "generators"),
            "loads": _buses_with(case, "loads"),
            "lines": (lines := _loop_lines(case))[0],
            "transmission_lines": lines[1],
        }

    def options(self, options: Any, of: str | None = None) -> list[Any]:
        if options == "outages":  # each takes a power flow, so they are found only when asked for
            if of not in self._outages:
                self._outages[of] = outages.single_outages(self.case, of)
            found = self._outages[of]
        else:
            found = self._sets[options] if isinstance(options, str) else list(options)
        if not found:
            raise InputError(f"there are no {options} to choose from.")
        return found

    def _stream(self, *name: object) -> np.random.Generator:
        return stream(self.spec.seed, *self._source, *name)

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
        wanted = set(references([template_of(self.spec, kind), self.spec.score | kind.score]))
        for name, variable in reversed(self.spec.draw.items()):
            wanted |= set(variable._needs()) if name in wanted else set()
        return [name for name in self.spec.draw if name in wanted]

    def coverage(self) -> Iterator[tuple[Kind, int, int]]:
        """Each class, its number of runs, and the number of combinations of its grids."""
        turns, rest = divmod(self.spec.count, len(self._cycle))
        for kind in self.spec.classes:
            variables = (self.spec.draw[name] for name in self._wanted(kind))
            size = math.prod(
                len(self.options(variable.grid, variable.of)) for variable in variables if variable.grid
            )
            yield kind, turns * kind.share + self._cycle[:rest].count(kind), size

    def _template(self, kind: Kind) -> dict[str, Any]:
        """PMUs are placed on the whole grid, and do not move when something is out."""
        template = template_of(self.spec, kind)
        pmu, scada = (own if isinstance(own := template.get(key), dict) else {} for key in ("pmu", "scada"))
        meters: dict[str, Any] = {"pmu": {"buses": pmu.get("buses")}} | (
            {"scada": {"channels": scada["channels"]}} if "channels" in scada else {}
        )
        if self.outages_vary and "buses" in pmu and not references(meters):
            buses = pmu_buses(Scenario(case=template["case"], **meters), self.cases[kind.name])
            template["pmu"] = pmu | {"buses": buses if isinstance(buses, str) else list(buses)}
        return template

    def sample(self, run: int) -> Sample:
        kind, earlier = self.kind(run)
        if kind.name not in self._plans:
            self._plans[kind.name] = self._template(kind), self._wanted(kind)
        wanted, values, last = self._plans[kind.name][1], dict[str, Any](), {}
        for name in wanted:
            variable = self.spec.draw[name]
            if variable.grid:  # the first grid turns fastest
                earlier, place = divmod(earlier, len(self.options(variable.grid, variable.of)))
                values[name] = self.options(variable.grid, variable.of)[place]
            elif variable.choice == "outages":
                last[name] = outages.candidates(
                    self.cases[kind.name], variable, self._stream("draw", name, run)
                )
                values[name] = None
            elif variable.sum:
                values[name] = _sum(_filled(variable.sum, values))
            elif variable.each:
                random = self._stream("draw", name, run)
                buses = _buses_with(self.cases[kind.name], variable.each)
                values[name] = _Apiece({str(bus): self._draw(variable, random, values) for bus in buses})
            else:
                values[name] = self._draw(variable, self._stream("draw", name, run), values)
        return self._with_outages(kind, run, values, last) if last else self._sample(kind, run, values)

    def _with_outages(
        self, kind: Kind, run: int, values: dict[str, Any], last: dict[str, Iterator[str]]
    ) -> Sample:
        """The first candidates that the rest of the run can bear."""
        case, causes = self.cases[kind.name], list[str]()
        for drawn in zip(*last.values(), strict=False):
            sample = self._sample(kind, run, values | dict(zip(last, drawn, strict=True)))
            try:
                return replace(sample, case=outages.bearable(sample.keys, case, self._models))
            except InputError as error:
                if not causes and not outages.has_power_flow(sample.keys, case, self._models):
                    return Sample(
                        kind.name, values, sample.keys | {"outages": ()}, sample.score
                    )  # to fail as it is
                causes.append(str(error))
        raise InputError(
            f"draw.{next(iter(last))}: none of the {len(causes)} outages that were tried suits the run. "
            f"For one, {max(causes, key=causes.count)}"
        )

    def _sample(self, kind: Kind, run: int, values: dict[str, Any]) -> Sample:
        template, overrides = self._plans[kind.name][0], self._overrides(kind, run, values)
        seed = int(self._stream("run", run).integers(2**31))
        return Sample(
            kind.name,
            values,
            _filled(template | {"overrides": {}}, values) | {"overrides": overrides, "seed": seed},
            _filled(self.spec.score | kind.score, values),
        )

    def _overrides(self, kind: Kind, run: int, values: dict[str, Any]) -> dict[str, Any]:
        """Keys are compared once their variables are filled in. One with `each` then becomes one a place."""
        single = {name: f"${{{name}}}" for name in self.spec.draw}
        single |= {name: value for name, value in values.items() if not isinstance(value, _Apiece)}
        plain = reduce(layered, _filled(_layers(self.spec, kind), single))
        spread: dict[str, Any] = {}
        for key, setting in plain.items():
            name = next((n for n in references(setting) if isinstance(values.get(n), _Apiece)), None)
            if name is None:
                spread[key] = setting
                continue
            variable, drawn = self.spec.draw[name], values[name]
            for place, own in self._places(kind, key, isinstance(setting, dict), variable.each or "").items():
                if place not in drawn:  # as for a bus's second unit, or an inverter
                    drawn[place] = self._draw(variable, self._stream("draw", name, run, place), values)
                own = _unlike(own, ChainMap(spread, plain) if own != key else spread)
                spread[own] = _filled(setting, values | {name: drawn[place]})
        return spread

    def _places(self, kind: Kind, key: str, is_factor: bool, each: str) -> dict[str, str]:
        if (asked := (kind.name, key, is_factor, each)) not in self._apiece:
            case = self.cases[kind.name]
            self._apiece[asked] = one_apiece(case, key, is_factor, _buses_with(case, each))
        return self._apiece[asked]


def _unlike(key: str, taken: Container[str]) -> str:
    """A pattern that means the same, such as [g]en2.H, where the key is taken. Both overrides must act."""
    spellings = (f"[{key[0] * times}]{key[1:]}" if times else key for times in count())
    return next(spelling for spelling in spellings if spelling not in taken)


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
