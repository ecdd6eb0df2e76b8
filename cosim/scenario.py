"""A scenario: what to simulate, measure and estimate."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from cosim.assumed import Assumed, assumed_noise
from cosim.common.paths import bundled_cases, bundled_files
from cosim.common.settings import Number, PathText, Positive, Settings, Whole, as_list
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
MAX_DURATION = 86_400.0  # s
_Table = Mapping[str, object]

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


class Scenario(Settings):
    """The keys of a scenario file. Nested tables may be given as objects or as dicts.

    >>> scenario = cosim.Scenario(case="ieee9", events=[cosim.Fault(bus=7, at=1.0, duration=0.08)])
    """

    case: PathText
    dynamics: PathText | None = None
    skip_unsupported: bool = False
    overrides: OverridesOrFile = {}
    outages: Annotated[tuple[str, ...], BeforeValidator(as_list)] = ()
    duration: Annotated[Positive, Field(le=MAX_DURATION)] = 10.0
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    engine: Literal["andes", "fast"] = "andes"
    tolerance: Annotated[Number, Field(ge=1e-10, le=0.01)] | None = None
    ambient: Annotated[Number, Field(ge=0, le=0.2)] = 0.0
    announce_events: bool = True
    stop_when_unstable: bool = True
    reactive_limits: bool = False
    loads: Loads = Loads()
    devices: DeviceTables = ()
    events: tuple[AnyEvent, ...] = ()
    pmu: Pmu = Pmu()
    scada: Scada | None = None
    transport: Transport | None = None
    corruptions: tuple[Corruption, ...] = ()
    assumed: Assumed = Assumed()
    estimators: tuple[Estimator, ...] = (Estimator(),)
    controllers: tuple[AnyController, ...] = ()
    record: Annotated[tuple[str, ...], BeforeValidator(as_list)] = ()

    _file: Path | None = PrivateAttr(None)
    _name: str = PrivateAttr("")

    if TYPE_CHECKING:  # it takes more forms than it stores

        def __init__(
            self,
            *,
            case: str | Path,
            dynamics: str | Path | None = ...,
            skip_unsupported: bool = ...,
            overrides: _Table | str | Path = ...,
            outages: str | Sequence[str] = ...,
            duration: float = ...,
            seed: int = ...,
            engine: str = ...,
            tolerance: float | None = ...,
            ambient: float = ...,
            announce_events: bool = ...,
            stop_when_unstable: bool = ...,
            reactive_limits: bool = ...,
            loads: Loads | _Table = ...,
            devices: Sequence[_Table] = ...,
            events: Sequence[Event | _Table] = ...,
            pmu: Pmu | _Table = ...,
            scada: Scada | _Table | None = ...,
            transport: Transport | _Table | None = ...,
            corruptions: Sequence[Corruption | _Table] = ...,
            assumed: Assumed | _Table = ...,
            estimators: Sequence[Estimator | _Table] = ...,
            controllers: Sequence[AnyController | _Table] = ...,
            record: str | Sequence[str] = ...,
        ) -> None: ...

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
        """From a TOML file, or by a bundled name."""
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

    def replace(self, **changes: Any) -> Self:
        """A copy with these keys changed. `pmu={"noise": 0.01}` resets the table's other keys: `merge` keeps them."""
        copy = super().replace(**changes)
        copy._file, copy._name = self._file, self._name
        return copy

    def merge(self, **changes: Any) -> Self:
        """As `replace`, but a dict for a table, such as `pmu` or `overrides`, changes only the keys that it has."""
        return self.replace(**merged({key: getattr(self, key) for key in changes if key in TABLES}, changes))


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
    return as_in(scenario, case, models)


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
