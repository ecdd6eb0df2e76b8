"""The spec of a dataset or a comparison: a scenario with $variables in it, and how each is drawn."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cosim.common.paths import bundled_files
from cosim.common.settings import Count, NonNegative, Number, Positive, Settings, Whole, as_list
from cosim.errors import InputError, at, listing, suggest
from cosim.grid.equipment.case import Case
from cosim.reading.text import read_toml
from cosim.results.metrics import SETTLING_TIME
from cosim.scenario import CASE_KEYS, Scenario, beside, case_of, events_beside

MAX_RUNS = 1_000_000
REFERENCE = re.compile(r"\$(\w+)|\$\{(\w+)\}")
LABELS = (
    *("run", "shard", "split", "class", "seed", "outcome", "reason", "stable", "lost_synchronism_at"),
    *("peak_angle_spread", "lowest_frequency", "lowest_voltage", "event_time"),
)
# A spec may have a variable of one of these names. It keeps the name, and `Spec._column` gives the label another.
FURTHER_LABELS = (
    "margin",
    "decided",
    "fault_bus",
    "voltage_recovery_time",
    "outages",
    "weight",
    "draw",
    "notes",
)
OUTCOMES = ("completed", "lost_synchronism", "voltage_collapse")
_STRATA = ("class", "outcome", "stable")
_Set = Literal["buses", "generators", "loads", "lines", "transmission_lines", "outages"]
_Values = Annotated[tuple[Any, ...], Field(min_length=1)]
_Kept = Literal["measured", "clean", "corrupted", "vm", "va", "truth", "delay"]


def references(template: Any) -> list[str]:
    """The variables that a scenario's keys and values refer to."""
    if isinstance(template, dict):
        return references([*template, *template.values()])
    if isinstance(template, list | tuple):
        return [name for part in template for name in references(part)]
    return (
        [plain or braced for plain, braced in REFERENCE.findall(template)]
        if isinstance(template, str)
        else []
    )


class Variable(Settings):
    uniform: tuple[Number, Number] | None = None
    log_uniform: tuple[Positive, Positive] | None = None
    normal: tuple[Number, NonNegative] | None = None
    choice: _Set | _Values | None = None
    grid: _Set | _Values | None = None
    sum: _Values | None = None
    at: str | None = None  # with a choice of "lines": the variable that holds a bus at one end
    each: Literal["generators", "loads"] | None = None  # one draw apiece, for an override
    k: Annotated[Count, Field(le=10)] | None = None  # with a choice of "outages": how many at once
    of: Literal["branches", "generators"] | None = None  # and of which kind

    @model_validator(mode="before")
    @classmethod
    def _is_a_table(cls, value: Any) -> Any:
        if isinstance(value, list):
            raise ValueError(f"say how it is drawn, as in {{ grid = {value!r:.60} }}.")
        return value

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        ways = ("uniform", "log_uniform", "normal", "choice", "grid", "sum")
        if sum(getattr(self, way) is not None for way in ways) != 1:
            raise ValueError(f"give one of {listing(ways, 'or')}.")
        if (bounds := self.uniform or self.log_uniform) and bounds[0] > bounds[1]:
            raise ValueError("the lower bound comes first.")
        if self.at and self.choice not in ("lines", "transmission_lines"):
            raise ValueError('`at` goes with choice = "lines".')
        if (self.k and self.choice != "outages") or (self.of and "outages" not in (self.choice, self.grid)):
            raise ValueError('`k` and `of` go with choice = "outages".')
        if self.each and not (bounds or self.normal):
            raise ValueError("`each` goes with uniform, log_uniform or normal.")
        return self

    def _needs(self) -> list[str]:
        return references([self.sum, self.at])


class Score(Settings):
    """What a comparison scores in each run: from `start` up to `end`, on these generators or on all."""

    start: NonNegative = SETTLING_TIME
    end: Positive | None = None
    generators: Annotated[tuple[str, ...], BeforeValidator(as_list)] = ()

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError(f"end, {self.end:g} s, must be after start, {self.start:g} s.")
        return self


class Kind(Settings):
    """A class of runs: what it adds to the base scenario."""

    name: Annotated[str, Field(min_length=1, max_length=80)]
    share: Annotated[Count, Field(le=1000)] = 1
    events: tuple[dict[str, Any], ...] = ()
    corruptions: tuple[dict[str, Any], ...] = ()
    overrides: dict[str, Any] = {}
    scenario: dict[str, Any] = {}  # keys that it changes
    every_estimator: dict[str, Any] = {}
    score: dict[str, Any] = {}

    def _has_own_case(self) -> bool:
        return any(key in self.scenario for key in CASE_KEYS)


class Split(Settings):
    validation: Annotated[NonNegative, Field(le=1)] = 0.15
    test: Annotated[NonNegative, Field(le=1)] = 0.15
    hold_out: str | None = None  # a variable: all runs with one value of it go to one split
    stratify: str | None = None  # a variable or a label: each of its values is split in the same shares


_Share = Annotated[NonNegative, Field(le=1)]


class Balance(Settings):
    """The share of the runs that are to have a label. Outcomes that are not named make up the rest together."""

    stable: _Share | None = None
    decided: _Share | None = None
    outcome: dict[str, _Share] | None = None

    @model_validator(mode="after")
    def _one_label(self) -> Self:
        if len(self.model_dump(exclude_none=True)) != 1 or self.outcome == {}:
            raise ValueError("give one of stable, decided or outcome, as in { stable = 0.5 }.")
        for name in (name for name in self.outcome or () if name not in OUTCOMES):
            raise ValueError(f"outcome: there is no '{name}'. {suggest(name, OUTCOMES)}")
        total = sum((self.outcome or {}).values())
        if total > 1 + 1e-9 or (len(self.outcome or ()) == len(OUTCOMES) and total < 1 - 1e-9):
            raise ValueError(f"outcome: the shares add up to {total:g}, and not to 1.")
        return self


class Spec(Settings):
    scenario: dict[str, Any]
    count: Annotated[Count, Field(le=MAX_RUNS)]
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    draw: dict[str, Variable] = {}
    classes: Annotated[tuple[Kind, ...], Field(min_length=1)] = (Kind(name="all"),)
    split: Split = Split()
    keep: tuple[_Kept, ...] = ("measured", "corrupted", "vm", "va")
    shard_size: Count = 50
    balance: Balance | None = None
    training: bool | None = None  # a dataset then has random numbers that no comparison has
    every_estimator: dict[str, Any] = {}  # keys that each has, unless it gives its own
    by: Annotated[
        tuple[str, ...], BeforeValidator(as_list)
    ] = ()  # this and the next three are a comparison's
    score: dict[str, Any] = {}
    version: Count | None = None
    bound: bool | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        known: list[str] = []
        for name, variable in self.draw.items():
            if name in LABELS or not name.isidentifier():
                raise ValueError(f"draw.{name}: this name is taken, or is not one word. Choose another.")
            _require(variable._needs(), known, f"draw.{name}", "drawn before it")
            known.append(name)
        used = references(
            [self.scenario, self.every_estimator, self.score, [kind.model_dump() for kind in self.classes]]
        )
        _require([*used, *filter(None, [self.split.hold_out])], known, "draw", "drawn")
        if idle := set(known) - {
            *used,
            *(name for variable in self.draw.values() for name in variable._needs()),
        }:
            raise ValueError(
                f'draw.{min(idle)}: nothing uses it. Write "${min(idle)}" where its value belongs.'
            )
        _require(list(filter(None, [self.split.stratify])), [*known, *_STRATA], "split.stratify", "drawn")
        outages = [name for name, variable in self.draw.items() if variable.choice == "outages"]
        for name in (name for name in outages for other in self.draw.values() if name in other._needs()):
            raise ValueError(f"draw.{name}: an outage is drawn last, so no other variable can use it.")
        if varied := references([self.scenario.get(key) for key in CASE_KEYS]):
            raise ValueError(f"scenario: ${varied[0]} would vary the case, which all runs share.")
        if len({kind.name for kind in self.classes}) < len(self.classes):
            raise ValueError("classes: two have the same name.")
        if self.split.validation + self.split.test > 1:
            raise ValueError("split: validation and test add up to more than 1.")
        return self

    def _case(self, models: Sequence[str | Path] = (), kind: Kind | None = None) -> Case:
        """Before any override. A class that names a case has none of the base's files."""
        own = kind.scenario if kind else {}
        keys = own if "case" in own else self.scenario | own
        with at(f"class '{kind.name}', scenario" if kind else "scenario", "."):
            return case_of(Scenario(**{key: keys[key] for key in CASE_KEYS if key in keys}), models)

    def _column(self, label: str) -> str:
        while label in self.draw:
            label += "_label"
        return label

    def _shards(self) -> int:
        return -(-self.count // self.shard_size)

    def _runs(self, shard: int) -> range:
        return range(shard * self.shard_size, min((shard + 1) * self.shard_size, self.count))


def _require(names: list[str], known: list[str], place: str, state: str) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"{place}: ${name} is not {state}. {suggest(name, known)}")


def load_spec(source: str | Path | dict[str, Any], kind: str = "datasets") -> Spec:
    """From a file, a bundled name, or a dict. `scenario` may name a scenario instead of holding one."""
    if isinstance(source, dict):
        return _with_base(source, Path("spec").absolute())
    path, bundled = Path(source), bundled_files(kind)
    if not path.is_file():
        if str(source) not in bundled:
            raise InputError(f"'{source}' is neither a file nor a bundled spec. {suggest(source, bundled)}")
        path = bundled[str(source)]
    keys = read_toml(path)
    with at(path, ", "):
        return _with_base(keys, path)


def _with_base(keys: dict[str, Any], file: Path) -> Spec:
    if "case" in keys and "scenario" not in keys:
        raise InputError(
            "this looks like a scenario. A spec has a count, and the scenario's keys under [scenario]."
        )
    for key in (key for key in keys if key in Scenario.model_fields and key not in Spec.model_fields):
        raise InputError(f"{key}: this is a key of the scenario. Put it under [scenario], as scenario.{key}.")
    base = keys.get("scenario")
    if isinstance(base, str | Path):
        with at("scenario"):
            base = Scenario.load(file.parent / base if (file.parent / base).is_file() else base)
    if isinstance(base, Scenario):
        base = base.model_dump(mode="json", include=base.model_fields_set)
    if isinstance(base, dict):
        keys = keys | {"scenario": {"engine": "fast", "estimators": [], **beside(file, base)}}
    if isinstance(keys.get("classes"), list | tuple):
        keys = keys | {"classes": [_class_beside(file, table) for table in keys["classes"]]}
    return Spec(**keys)


def _class_beside(file: Path, table: Any) -> Any:
    if isinstance(table, dict) and isinstance(table.get("scenario"), dict):
        table = table | {"scenario": beside(file, table["scenario"])}
    if isinstance(table, dict) and isinstance(table.get("overrides"), str | Path):
        with at(f"class '{table.get('name')}', overrides"):
            table = table | beside(file, {"overrides": table["overrides"]})
    if isinstance(table, dict) and isinstance(table.get("events"), list):
        table = table | {"events": events_beside(file, table["events"])}
    return table
