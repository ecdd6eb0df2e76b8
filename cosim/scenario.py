"""A scenario: what to simulate, measure and estimate."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypedDict, Unpack

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from cosim.assumed import Assumed, assumed_noise
from cosim.common.paths import bundled_cases, bundled_files
from cosim.common.settings import Number, PathText, Positive, Settings, Whole, as_list
from cosim.common.types import Table
from cosim.control.settings import AnyController
from cosim.errors import InputError, at, suggest
from cosim.estimation.base import Setup, Source
from cosim.estimation.running import setups
from cosim.estimation.settings import Estimator
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.overrides import layered
from cosim.grid.events.commands import LoadShed, PowerSetpoint, StabilisingSignal, VoltageSetpoint
from cosim.grid.events.faults import Fault
from cosim.grid.events.switching import Event, GeneratorTrip, LineClose, LineTrip, LoadStep
from cosim.grid.events.variations import LoadRamp, Oscillation
from cosim.grid.network.loads import Loads
from cosim.pmu.channels import Channels
from cosim.pmu.corruptions import Corruption
from cosim.pmu.settings import Placement, Pmu, Scada, measured_channels, true_noise
from cosim.pmu.transport import Transport
from cosim.reading.cases.added import DeviceTables
from cosim.reading.cases.load import OverridesOrFile, load_case, prepared, read_overrides
from cosim.reading.profiles import LoadProfile
from cosim.reading.text import read_toml

CASE_KEYS = ("case", "dynamics", "skip_unsupported")  # the keys that say which grid
TABLES = ("pmu", "scada", "transport", "assumed", "overrides", "loads")
_CHANGE_THE_CASE = ("devices", "loads", "reactive_limits", "overrides", "outages")
MAX_DURATION = 86_400.0  # s

AnyEvent = Annotated[
    Fault
    | LineTrip
    | LineClose
    | GeneratorTrip
    | LoadStep
    | LoadRamp
    | LoadProfile
    | Oscillation
    | StabilisingSignal
    | VoltageSetpoint
    | PowerSetpoint
    | LoadShed,
    Field(discriminator="type"),
]


class _Keys(TypedDict, total=False):
    """The forms in which a Scenario takes its optional keys, which are more than it stores."""

    dynamics: str | Path | None
    skip_unsupported: bool
    overrides: Table | str | Path
    outages: str | Sequence[str]
    duration: float
    seed: int
    engine: str
    tolerance: float | None
    ambient: float
    announce_events: bool
    stop_when_unstable: bool
    reactive_limits: bool
    loads: Loads | Table
    devices: Sequence[Table]
    events: Sequence[Event | Table]
    pmu: Pmu | Table
    scada: Scada | Table | None
    transport: Transport | Table | None
    corruptions: Sequence[Corruption | Table]
    assumed: Assumed | Table
    estimators: Sequence[Estimator | Table]
    controllers: Sequence[AnyController | Table]
    record: str | Sequence[str]


class _Changes(_Keys, total=False):
    case: str | Path


class Scenario(Settings):
    """A study: the grid, what happens to it, what is measured, and which estimators and controllers run.

    It has the keys of a scenario file, and only `case` is required. Give a nested table as an object, such as
    `Pmu`, or as a dict. A scenario cannot be changed, but `replace` and `merge` make changed copies.

    >>> scenario = cosim.Scenario(case="ieee9", events=[cosim.Fault(bus=7, at=1.0, duration=0.08)])
    """

    case: PathText
    """The grid: the name of a bundled case, or the path of a case file or a folder of tables."""
    dynamics: PathText | None = None
    """The DYR file that goes with a PSS/E RAW case."""
    skip_unsupported: bool = False
    """Whether to go on without the imported models that cannot be simulated."""
    overrides: OverridesOrFile = {}
    """Changes to the case, such as `{"gen2.H": {"factor": 0.5}, "KA": 100}`, or a TOML file of them."""
    outages: Annotated[tuple[str, ...], BeforeValidator(as_list)] = ()
    """The branches and generators that are out of service from the start, such as `["5-7", "gen3"]`."""
    duration: Annotated[Positive, Field(le=MAX_DURATION)] = 10.0
    """The length of the run, in seconds."""
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    """The seed of all random numbers. The same seed gives the same run."""
    engine: Literal["andes", "fast"] = "andes"
    """The solver: ANDES, or the compiled one that comes with cosim."""
    tolerance: Annotated[Number, Field(ge=1e-10, le=0.01)] | None = None
    """The error allowed in a state in one step. With it, the fast engine chooses the length of each step."""
    ambient: Annotated[Number, Field(ge=0, le=0.2)] = 0.0
    """The standard deviation of each load's random drift, as a share of that load."""
    announce_events: bool = True
    """Whether estimators are told of each switching and its exact time."""
    stop_when_unstable: bool = True
    """Whether the run ends when the grid loses synchronism or its voltage collapses."""
    reactive_limits: bool = False
    """Whether the power flow keeps the generators within their reactive limits."""
    loads: Loads = Loads()
    """How the loads depend on voltage and frequency. By default they are constant impedances."""
    devices: DeviceTables = ()
    """Device models to add to the case. Each is a dict with a `model`, its place and its parameters."""
    events: tuple[AnyEvent, ...] = ()
    """The faults, switchings and other disturbances. Each needs its time, `at`."""
    pmu: Pmu = Pmu()
    """Where the PMUs are, how often they report, and how noisy they are."""
    scada: Scada | None = None
    """SCADA measurements. By default there are none."""
    transport: Transport | None = None
    """The latency and jitter between the PMUs and the estimators. By default there is no delay."""
    corruptions: tuple[Corruption, ...] = ()
    """Bad data and attacks. Each is a dict whose `type` is a name, or a function of the time and the frame."""
    assumed: Assumed = Assumed()
    """What estimators and controllers are told about the grid. By default it is the truth."""
    estimators: tuple[Estimator, ...] = (Estimator(),)
    """The estimators to run. The default is `robust` alone, and an empty list runs none."""
    controllers: tuple[AnyController, ...] = ()
    """The controllers. Each is a dict whose `type` is a name, or a function of the time and the estimate."""
    record: Annotated[tuple[str, ...], BeforeValidator(as_list)] = ()
    """Patterns for further signals to save, such as `"gen34.*"` or `"gen*.ifd"`."""

    _file: Path | None = PrivateAttr(None)
    _name: str = PrivateAttr("")

    if TYPE_CHECKING:

        def __init__(self, *, case: str | Path, **keys: Unpack[_Keys]) -> None: ...

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for index, event in enumerate(self.events):
            if event.at is None:
                raise ValueError(f"events[{index}].at: this key is required.")
            if event.at > self.duration:
                raise ValueError(
                    f"events[{index}].at: {event.at:g} s is after the end of the run, {self.duration:g} s. "
                    "Move the event or raise `duration`."
                )
        for index, corruption in enumerate(self.corruptions):
            if corruption.start > self.duration:
                raise ValueError(
                    f"corruptions[{index}].start: {corruption.start:g} s is after the end of the run."
                )
        labels = [estimator.label for estimator in self.estimators]
        for index, label in enumerate(labels):
            if label in labels[:index]:
                raise ValueError(
                    f"estimators[{index}].name: '{label}' is taken. Give each estimator its own name."
                )
        return self

    @classmethod
    def load(cls, source: str | Path) -> Scenario:
        """Read a scenario from a TOML file, or by one of the bundled names that `cosim list` shows."""
        if not isinstance(source, str | os.PathLike):
            raise InputError(
                f"a scenario's file or bundled name is needed, not {source!r:.60}. "
                "For a dict of keys, write cosim.Scenario(**keys)."
            )
        path, bundled = Path(source), bundled_files("scenarios")
        if not path.is_file() and str(source) in bundled:
            path = bundled[str(source)]
        elif not path.exists():
            nearby = [str(file) for file in path.parent.glob("*.toml")]
            raise InputError(
                f"'{source}' is neither a file nor a bundled scenario. {suggest(source, [*nearby, *bundled])}"
            )
        try:
            keys = read_toml(path)
        except InputError:
            if path.suffix.lower() not in (".raw", ".dyr", ".m"):
                raise
            advice = 'Write a scenario, a TOML file with case = "FILE" and its events, and run that.'
            raise InputError(f"{path} is part of a case. {advice}") from None
        with at(path, ", "):
            if "scenario" in keys and "case" not in keys:
                raise InputError("this is a spec of many runs. Use `cosim compare` or `cosim dataset`.")
            if "kind" in keys and "mva" in keys:
                raise InputError(f'this describes a unit. Write a scenario with case = "{path.name}".')
            scenario = cls(**beside(path, keys))
        scenario._file, scenario._name = path, Path(source).stem
        return scenario

    def replace(self, **changes: Unpack[_Changes]) -> Self:  # type: ignore[override]
        """Return a copy with these keys changed.

        A table is replaced whole, so `pmu={"noise": 0.01}` also resets the PMUs' other keys. Use `merge` to keep
        them.
        """
        copy = super().replace(**changes)
        copy._file, copy._name = self._file, self._name
        return copy

    def merge(self, **changes: Unpack[_Changes]) -> Self:
        """Like `replace`, but a dict for a table, such as `pmu` or `overrides`, changes only the keys that it has."""
        tables = {key: getattr(self, key) for key in changes if key in TABLES}
        return self.replace(**merged(tables, dict(changes)))


def merged(keys: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The keys of a scenario, with others laid over them, and into their tables."""
    result = keys | changes
    for name in TABLES:
        old, new = keys.get(name), changes.get(name)
        if isinstance(old, Settings):
            old = {key: getattr(old, key) for key in old.model_fields_set}
        if isinstance(old, dict) and isinstance(new, dict):
            result[name] = layered(old, new) if name == "overrides" else old | new
    return result


def file_of(scenario: Scenario) -> Path | None:
    return scenario._file


def name_of(scenario: Scenario) -> str:
    """Its file's or bundled name, if it has one."""
    return scenario._name


def frame_count(scenario: Scenario) -> int:
    return math.floor(scenario.duration * scenario.pmu.rate + 1e-6) + 1


def pmu_buses(scenario: Scenario, case: Case) -> str | Sequence[int]:
    """As the scenario has them, or what its placement comes to."""
    buses = scenario.pmu.buses
    if isinstance(buses, Placement):
        from cosim.analysis.placement.sites import choose

        if buses.method == "critical" and scenario.scada and not buses.meters:
            buses = buses.replace(meters=scenario.scada.channels)
        with at("pmu.buses"):
            buses = choose(case, buses).buses
    return buses


def channels_of(scenario: Scenario, case: Case) -> Channels:
    return measured_channels(case, scenario.pmu, pmu_buses(scenario, case), scenario.scada)


def setups_of(
    scenario: Scenario, case: Case, channels: Channels, signals: Sequence[Source] = ()
) -> list[Setup]:
    """What each estimator is told. `case` is the assumed one."""
    pmu, assumed = scenario.pmu, scenario.assumed
    if assumed.noise is None:
        noise = true_noise(channels, pmu, scenario.scada)
    else:
        noise = assumed_noise(assumed.noise, channels, scenario.scada)
    return setups(
        scenario.estimators,
        case,
        channels,
        noise,
        pmu.rate,
        scenario.seed,
        assumed.parameter_error,
        pmu.window,
        pmu.accuracy_class * (pmu.model == "field"),
        assumed.line_error,
        assumed.dispatch_error,
        signals,
        assumed.exact,
    )


def case_of(scenario: Scenario, models: Sequence[str | Path] = ()) -> Case:
    with at("case"):
        case = load_case(
            scenario.case,
            dynamics=scenario.dynamics,
            skip_unsupported=scenario.skip_unsupported,
            models=models,
        )
    if models:  # their files may have changed
        return as_in(scenario, case, models)
    slot = _slot(case, repr([getattr(scenario, key) for key in _CHANGE_THE_CASE]))
    if not slot:
        slot.append(as_in(scenario, case))
    return slot[0]


@lru_cache(maxsize=4)
def _slot(case: Case, changes: str) -> list[Case]:
    """For the case with these changes, so that it too is solved and started once."""
    return []


def as_in(scenario: Scenario, case: Case, models: Sequence[str | Path] = ()) -> Case:
    """The case that its files give, with the scenario's devices, loads, overrides and outages."""
    return prepared(
        case,
        scenario.devices,
        scenario.loads,
        scenario.reactive_limits,
        scenario.overrides,
        models,
        scenario.outages,
    )


def beside(file: Path, keys: dict[str, Any]) -> dict[str, Any]:
    """The keys of a scenario, with its paths taken from the folder of its file."""
    keys = dict(keys)
    for key in ("case", "dynamics", "overrides"):
        value = keys.get(key)
        if isinstance(value, str) and value.lower() not in bundled_cases():
            path = file.parent / Path(value.replace("\\", "/")).expanduser()
            if path.exists() or path.name != value or key != "case":
                keys[key] = str(path.resolve())
    if isinstance(keys.get("overrides"), str | Path):
        keys["overrides"] = read_overrides(keys["overrides"])
    if isinstance(keys.get("assumed"), dict):
        keys["assumed"] = beside(file, keys["assumed"])
    if isinstance(keys.get("estimators"), list):
        keys["estimators"] = [_source_beside(file, table) for table in keys["estimators"]]
    if isinstance(keys.get("events"), list):
        keys["events"] = events_beside(file, keys["events"])
    return keys


def _path_beside(file: Path, name: str) -> str:
    return str((file.parent / Path(name.replace("\\", "/")).expanduser()).resolve())


def events_beside(file: Path, events: list[Any]) -> list[Any]:
    return [
        event | {"file": _path_beside(file, event["file"])}
        if isinstance(event, dict) and isinstance(event.get("file"), str)
        else event
        for event in events
    ]


def _source_beside(file: Path, table: Any) -> Any:
    prefilter = table.get("prefilter") if isinstance(table, dict) else None
    if not (isinstance(prefilter, dict) and isinstance(prefilter.get("source"), str)):
        return table
    return table | {"prefilter": prefilter | {"source": _path_beside(file, prefilter["source"])}}
