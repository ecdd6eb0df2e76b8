"""The [pmu] and [scada] tables of a scenario."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cosim.common.settings import Count, Number, Patterns, Positive, Settings, Whole
from cosim.common.types import Array, Table
from cosim.errors import InputError, at, listing, suggest
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import Channels, pmu_channels, scada_channels
from cosim.pmu.field import DERIVED, PHASE_LIMITS, field_noise, with_derived
from cosim.pmu.noise import DEFAULT_NOISE, Noise, NoiseSpecification

MAX_RATE = 240
_LEAST_RATE = 1e-5  # less than a frame a day, which is the longest run
_LEAST_PERIOD = 1e-6  # s
USUAL_CLASS = 0.5
PlacementMethod = Literal["observability", "critical", "pca", "estimation"]
COUNTED = ("pca", "estimation")  # the methods that need a count, and the case's dynamics
_NAMED_SETS = ("generators", "all")


class Placement(Settings):
    """A way of choosing the buses for PMUs."""

    method: PlacementMethod = "observability"
    existing: tuple[Whole, ...] = ()
    forbidden: tuple[Whole, ...] = ()
    zero_injection: bool = False
    redundant: bool = False
    meters: Patterns | None = None
    count: Count | None = None

    @model_validator(mode="after")
    def _fits_the_method(self) -> Self:
        owners = {
            "zero_injection": ("observability",),
            "redundant": ("observability",),
            "meters": ("critical",),
            "count": COUNTED,
        }
        for key, owner in owners.items():
            if getattr(self, key) and self.method not in owner:
                raise ValueError(f"{key} goes with the method {listing(owner, 'or')}, not {self.method}.")
        if self.method in COUNTED and not self.count:
            raise ValueError(f"{self.method} needs a count: how many PMUs to place.")
        if both := set(self.existing) & set(self.forbidden):
            raise ValueError(f"bus {min(both)} is both existing and forbidden.")
        return self


def _buses(value: Any) -> Any:
    if isinstance(value, dict | Placement):
        return Placement(**value) if isinstance(value, dict) else value
    if isinstance(value, str):
        if (value := value.lower()) not in (names := (*_NAMED_SETS, *get_args(PlacementMethod))):
            raise ValueError(f"'{value}' is not a set of buses. {suggest(value, names)} A list is fine too.")
        return value if value in _NAMED_SETS else _buses({"method": value})
    listed = isinstance(value, list | tuple | range | np.ndarray)
    if not listed or any(isinstance(bus, bool) or not isinstance(bus, int | np.integer) for bus in value):
        raise ValueError(f'a list of bus numbers, "generators" or "all" is needed, not {value!r:.60}.')
    return tuple(dict.fromkeys(int(bus) for bus in value))


def _by_bus_number(table: Any) -> Any:
    """bus30 is 30."""
    if not isinstance(table, dict):
        return table
    return {key.removeprefix("bus") if isinstance(key, str) else key: rate for key, rate in table.items()}


def _often_enough(rate: float) -> float:
    if rate < _LEAST_RATE:
        raise ValueError(f"it is in frames a second, and should be at least {_LEAST_RATE:g}, not {rate:g}.")
    return rate


_Rate = Annotated[Positive, AfterValidator(_often_enough)]


class Pmu(Settings):
    """The `pmu` table of a scenario: where the PMUs are, how often they report, and how noisy they are.

    >>> pmu = cosim.Pmu(model="field", rate=60, buses=[2, 6, 16])
    """

    model: Literal["independent", "field"] = "independent"
    """`"independent"` adds noise to each channel separately.

    `"field"` follows the signal path of a real instrument, and has its own defaults for `noise` and `window`.
    """
    rate: Annotated[_Rate, Field(le=MAX_RATE)] = 50.0
    """The reporting rate, in frames a second."""
    rates: Annotated[dict[int, _Rate], BeforeValidator(_by_bus_number)] = {}
    """The rates of slower PMUs, by bus number. Each must divide `rate`."""
    buses: Annotated[str | tuple[int, ...] | Placement, BeforeValidator(_buses)] = "generators"
    """The buses with a PMU: `"generators"`, `"all"`, a list of numbers, or a method of `place` with its options."""
    noise: Noise = Field(default=DEFAULT_NOISE, validate_default=True)  # type: ignore[assignment]
    """A Gaussian standard deviation, a table for another distribution, or a table of either by quantity.

    It is in radians for angles, in Hz and Hz/s for frequency and ROCOF, and relative for the rest.
    """
    form: Literal["polar", "rectangular"] = "polar"
    """Whether a phasor is reported as magnitude and angle, or as real and imaginary parts."""
    machine_signals: bool = False
    """Whether a PMU at a generator also reports its `delta`, `omega`, `tm` and `efd`."""
    window: Literal["none", "p_class", "m_class"] = "none"
    """The filter over which each phasor is estimated. With `"none"`, a phasor is that of one instant."""
    accuracy_class: Number = USUAL_CLASS
    """The accuracy class of a field PMU's instrument transformers: 0, 0.1, 0.2, 0.5 or 1."""

    if TYPE_CHECKING:  # it takes more forms than it stores

        def __init__(
            self,
            *,
            model: str = ...,
            rate: float = ...,
            rates: Mapping[int, float] | Mapping[str, float] = ...,
            buses: str | Sequence[int] | Array | Placement | Table = ...,
            noise: float | Table = ...,
            form: str = ...,
            machine_signals: bool = ...,
            window: str = ...,
            accuracy_class: float = ...,
        ) -> None: ...

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for bus, rate in self.rates.items():
            if (
                abs(self.rate / rate - round(self.rate / rate)) > 1e-9
                or not 1 <= self.rate / rate <= MAX_RATE
            ):
                raise ValueError(
                    f"rates: {rate:g} at bus {bus} does not divide rate, {self.rate:g}. "
                    f"Make rate a multiple of every PMU's, and up to {MAX_RATE} times the slowest."
                )
        if self.accuracy_class not in PHASE_LIMITS:
            classes = listing((f"{each:g}" for each in PHASE_LIMITS), "or")
            raise ValueError(f"accuracy_class: it must be {classes}, not {self.accuracy_class:g}.")
        if self.model == "field":
            given = self.model_fields_set
            if derived := [quantity for quantity in DERIVED if quantity in self.noise]:
                raise ValueError(
                    f"noise: a field PMU works {derived[0]} out from its phasors. Give the noise of those."
                )
            vars(self)["noise"] = field_noise(self.noise if "noise" in given else {})
            vars(self)["window"] = self.window if "window" in given else "p_class"
        elif self.accuracy_class not in (0, USUAL_CLASS):
            raise ValueError('accuracy_class: only model = "field" has transformers.')
        return self


def strides(case: Case, pmu: Pmu, channels: Channels) -> Array:
    """By bus: the number of frames from one of its PMU's samples to the next."""
    by_bus = np.ones(len(case.buses), int)
    with at("pmu.rates"):
        for bus, rate in pmu.rates.items():
            by_bus[case.network.bus_index(bus)] = round(pmu.rate / rate)
            if not any(f"bus{bus}.{part}" in channels for part in ("vm", "vr")):
                raise InputError(f"there is no PMU at bus {bus}.")
    return by_bus


def true_noise(channels: Channels, pmu: Pmu, scada: Scada | None) -> NoiseSpecification:
    table = with_derived(pmu.noise, pmu.rate) if pmu.model == "field" else pmu.noise
    return _specification(channels, tuple(table.items()), tuple(scada.noise.items()) if scada else ())


@lru_cache(maxsize=2)
def _specification(channels: Channels, pmu: tuple[Any, ...], scada: tuple[Any, ...]) -> NoiseSpecification:
    return NoiseSpecification(channels, dict(pmu), dict(scada))


class Scada(Settings):
    """The `scada` table of a scenario: slow measurements of voltage magnitudes, injections and flows.

    >>> scada = cosim.Scada(period=2.0)
    """

    period: Annotated[Positive, Field(ge=_LEAST_PERIOD)] = 1.0
    """The time between scans, in seconds. A scan arrives in the first frame at or after each multiple of it."""
    noise: Noise = Field(default=0.01, validate_default=True)  # type: ignore[assignment]
    """The relative standard deviation of each meter, or any other form that `Pmu.noise` takes."""
    channels: Patterns = ("all",)
    """`"all"`, or patterns for the meters, such as `"bus*.vm"` or `"line4-5.p"`."""

    if TYPE_CHECKING:  # it takes more forms than it stores

        def __init__(
            self, *, period: float = ..., noise: float | Table = ..., channels: str | Sequence[str] = ...
        ) -> None: ...


def scada_meters(case: Case, patterns: Sequence[str]) -> Channels:
    """Patterns may leave out the leading `scada.`."""
    every = scada_channels(case)
    named = ["*" if p == "all" else p if p.lower().startswith("scada.") else f"scada.{p}" for p in patterns]
    return every.subset(every.match(named))


def measured_channels(case: Case, pmu: Pmu, buses: str | Sequence[int], scada: Scada | None) -> Channels:
    """`buses` is the PMUs' own setting, or what their placement came to."""
    if isinstance(buses, str):
        idle = [
            outage.bus for outage in case.outages if outage.bus >= 0
        ]  # the PMU of a unit that is out stays
        sites = (
            list(range(len(case.buses))) if buses == "all" else sorted({*case.generator_bus.tolist(), *idle})
        )
    else:
        with at("pmu.buses"):
            sites = [case.network.bus_index(bus) for bus in buses]
    if case.high_side is not None:  # a PMU at a plant sees both sides of a unit's own step-up transformer
        at_plant = np.isin(case.plant_bus, sites) | (buses == "generators")
        sites = list(
            dict.fromkeys(
                (*sites, *case.plant_bus[at_plant].tolist(), *case.generator_bus[at_plant].tolist())
            )
        )
    channels = pmu_channels(case, tuple(sites), pmu.form, pmu.machine_signals)
    if scada is None:
        if not sites:
            raise InputError("pmu.buses: nothing is measured. List a bus, or add a [scada] table.")
        return channels
    with at("scada.channels"):
        return Channels([*channels, *scada_meters(case, scada.channels)])
