"""Events that go on: ramps of load, and forced oscillations. Estimators are never told of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cosim.common.settings import Count, Number, Positive, Whole
from cosim.common.types import Array
from cosim.devices.roles import EXCITER, GOVERNOR
from cosim.errors import InputError
from cosim.grid.equipment.case import Case
from cosim.grid.events.commands import VOLTAGE_RANGE, commanded_unit
from cosim.grid.events.condition import Condition
from cosim.grid.events.courses import LOAD, PARTS, POWER_CHANGE, VOLTAGE_CHANGE, Course
from cosim.grid.events.switching import Event, Factor, Part, Sequels, loaded_buses, part_of

HIGHEST_FREQUENCY = 15.0  # Hz; phasors of a network with no dynamics of its own say little beyond it
_TARGETS = {GOVERNOR: POWER_CHANGE, EXCITER: VOLTAGE_CHANGE, LOAD: LOAD}

# The kth stretch of an event's courses: when it starts, and those courses. None after the last.
Stretches = Callable[[int], tuple[float, tuple[Course, ...]] | None]


class Stretch(Event):
    """Puts some courses in force, and brings about the next."""

    type: Literal["stretch"] = "stretch"
    stretches: Any
    number: int = 0

    _is_logged: ClassVar[bool] = False
    _is_told: ClassVar[bool] = False

    def _apply(self, case: Case, condition: Condition) -> Condition:
        new = self.stretches(self.number)[1]
        field, keys = "courses" if new[0].target == LOAD else "forcing", {course.key for course in new}
        others = (course for course in getattr(condition, field) if course.key not in keys)
        changes: dict[str, Any] = {field: (*others, *new)}
        return replace(condition, **changes)

    def _then(self) -> Sequels:
        following = self.stretches(self.number + 1)
        return [(following[0], self.model_copy(update={"number": self.number + 1}))] if following else []


class Variation(Event):
    """It acts through its stretches."""

    _is_told: ClassVar[bool] = False

    def _stretches(self, case: Case, time: float, number: int) -> Stretches:
        raise NotImplementedError

    def _apply(self, case: Case, condition: Condition) -> Condition:
        self._stretches(case, 0.0, 0)
        return condition

    def _sequels(self, case: Case, time: float, number: int) -> Sequels:
        return [(time, Stretch(stretches=self._stretches(case, time, number)))]


@dataclass(frozen=True, eq=False)
class Polyline:
    """Straight between its points, and level after the last. `values` has a column for each of `courses`."""

    courses: tuple[Course, ...]
    times: Array
    values: Array

    def __call__(self, number: int) -> tuple[float, tuple[Course, ...]] | None:
        if number >= len(self.times):
            return None
        time, levels, following = (
            float(self.times[number]),
            self.values[number],
            min(number + 1, len(self.times) - 1),
        )
        slopes = (self.values[following] - levels) / (self.times[following] - time or 1.0)
        rows = zip(self.courses, levels.tolist(), slopes.tolist(), strict=True)
        return time, tuple(
            replace(course, start=time, level=level, slope=slope) for course, level, slope in rows
        )


class LoadRamp(Variation):
    """Change a load at a steady rate, starting at the time `at`.

    >>> ramp = cosim.LoadRamp(factor=1.1, at=1.0, duration=20.0)
    """

    type: Literal["load_ramp"] = "load_ramp"
    bus: Whole | None = None
    """The number of the load's bus. Leave it out to change every load."""
    factor: Factor
    """What the load has been multiplied by when the ramp ends."""
    duration: Positive
    """The length of the ramp, in seconds."""
    part: Part = "both"
    """Whether it acts on the active power, the reactive power or both."""

    def _stretches(self, case: Case, time: float, number: int) -> Stretches:
        course = Course(
            (number, 0), LOAD, loaded_buses(case, self.bus, self.part), PARTS[self.part], time, 1.0
        )
        return Polyline((course,), np.array([time, time + self.duration]), np.array([[1.0], [self.factor]]))

    def _label(self) -> str:
        return f"{part_of(self.part, self.bus)} ramps to × {self.factor:g} in {self.duration:g} s"


def _wave(sine: Course, is_square: bool, end: float, number: int) -> tuple[float, tuple[Course, ...]] | None:
    """A square wave has a stretch for each half cycle, and a sine one in all. The last stretch is at rest."""
    span = math.pi / sine.omega if is_square else end - sine.start
    time, rest = sine.start + number * span if number else sine.start, replace(sine, amplitude=0.0, omega=0.0)
    if time < end - 1e-9:
        return time, (
            replace(rest, level=sine.level + sine.amplitude * (-1) ** number) if is_square else sine,
        )
    return (end, (rest,)) if math.isfinite(end) and time - span < end - 1e-9 else None


class Oscillation(Variation):
    """A forced oscillation of a generator's set-point or of a load, starting at the time `at`.

    >>> forcing = cosim.Oscillation(device="governor", bus=2, frequency=0.6, amplitude=0.01, at=1.0)
    """

    type: Literal["oscillation"] = "oscillation"
    device: Literal["governor", "exciter", "load"]
    """What oscillates: the governor's set-point, the exciter's set-point or the load."""
    bus: Whole
    """The number of its bus."""
    unit: Count = 1
    """Which of several generators at that bus it is, counting from 1."""
    frequency: Annotated[Number, Field(gt=0, le=HIGHEST_FREQUENCY)]
    """Its frequency, in Hz."""
    amplitude: Positive
    """Its peak: in pu on 100 MVA for a governor, in pu of voltage for an exciter, and as a share of a load."""
    shape: Literal["sine", "square"] = "sine"
    """Its waveform, which starts upwards."""
    duration: Positive | None = None
    """How long it lasts, in seconds. By default it goes on to the end of the run."""
    part: Part = "both"
    """For a load, whether it acts on the active power, the reactive power or both."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.device == LOAD and (self.amplitude > 1 or self.unit != 1):
            raise ValueError("a load has no unit, and its amplitude is a share of it, up to 1.")
        if self.device != LOAD and self.part != "both":
            raise ValueError(f"part goes with a load, not with the {self.device}.")
        if self.device == EXCITER and self.amplitude > VOLTAGE_RANGE:
            raise ValueError(f"an exciter's amplitude is in pu of voltage, up to {VOLTAGE_RANGE:g}.")
        return self

    def _stretches(self, case: Case, time: float, number: int) -> Stretches:
        if self.device == LOAD:
            where = loaded_buses(case, self.bus, self.part)
        else:
            where = np.array([commanded_unit(case, self.bus, self.unit, self.device)])
        if self.device == GOVERNOR and self.amplitude > (rating := case.rating[where[0]]):
            raise InputError(f"amplitude: it is in pu on 100 MVA, and the unit's rating is {rating:g}.")
        level, omega = float(self.device == LOAD), 2 * math.pi * self.frequency
        sine = Course(
            (number, 0),
            _TARGETS[self.device],
            where,
            PARTS[self.part],
            time,
            level,
            0.0,
            self.amplitude,
            omega,
        )
        return partial(_wave, sine, self.shape == "square", time + (self.duration or math.inf))

    def _source(self) -> str:
        unit = f"gen{self.bus}" + f"_{self.unit}" * (self.unit > 1)
        return f"bus{self.bus}.load" if self.device == LOAD else f"{unit}.{self.device}"

    def _label(self) -> str:
        return f"{self.frequency:.3g} Hz {self.shape} wave forced in {self._source()}"


def sources_of(events: tuple[Event, ...]) -> str:
    """Of the forced oscillations, like gen34.governor or bus8.load. Several are joined by +."""
    return "+".join(dict.fromkeys(event._source() for event in events if isinstance(event, Oscillation)))
