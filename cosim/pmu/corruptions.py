"""Ways for measurements to go wrong, as a scenario describes them."""

from __future__ import annotations

from typing import Annotated, ClassVar, Literal, Protocol, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from cosim.common.settings import NonNegative, Number, Patterns, Positive, Settings, Whole
from cosim.common.types import Array
from cosim.common.users_code import CODE, Options, OwnCode, code_name, kind_of
from cosim.pmu.distributions import Distribution

_LONGEST_DELAY = 1e9  # s; any that is longer than the run holds the first sample
Probability = Annotated[Number, Field(gt=0, le=1)]


class Window(Protocol):
    """Frames inside a corruption's window, for its channels: arrays are (frame, channel)."""

    values: Array
    elapsed: Array  # seconds since the start: (frame, 1)

    def uniform(self, name: str) -> Array: ...
    def draw(self, distribution: Distribution) -> Array: ...
    def by_device(self, draws: Array) -> Array: ...
    def earlier(self, seconds: float) -> Array: ...
    def first(self) -> Array: ...
    def rotated(self, angle: Array, rate: float) -> tuple[Array, Array]: ...


class _Corruption(Settings):
    """Acts from `start` up to, but not at, `end`.

    In a field PMU it acts on the phasors, before other channels are worked out from them, unless it is on the `link`.
    """

    channels: Patterns
    start: NonNegative = 0.0
    end: Positive | None = None
    link: bool = False

    _whole_pmu: ClassVar[bool] = False

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError(f"end, {self.end:g} s, must be after start, {self.start:g} s.")
        return self

    def _is_on(self, times: Array) -> Array:
        return (times >= self.start - 1e-9) & (times < (self.end or np.inf) - 1e-9)

    def _memory(self) -> float:
        """How many seconds of the past it needs."""
        return 0.0

    def _corrupt(self, window: Window) -> tuple[Array | float, Array | bool]:
        """The wrong values, and the samples that take them."""
        raise NotImplementedError


class Scale(_Corruption):
    type: Literal["scale"] = "scale"
    factor: Number

    def _corrupt(self, window: Window) -> tuple[Array, bool]:
        return window.values * self.factor, True


class Offset(_Corruption):
    """Adds `value`, a fresh draw from `distribution` at every sample, or both."""

    type: Literal["offset"] = "offset"
    value: Number | None = None
    distribution: Distribution | None = None

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if self.value is None and self.distribution is None:
            raise ValueError("an offset needs a value or a distribution.")
        return self

    def _corrupt(self, window: Window) -> tuple[Array, bool]:
        drawn = window.draw(self.distribution) if self.distribution else 0.0
        return window.values + (self.value or 0.0) + drawn, True


class SetValue(_Corruption):
    type: Literal["set"] = "set"
    value: Number

    def _corrupt(self, window: Window) -> tuple[float, bool]:
        return self.value, True


class Ramp(_Corruption):
    type: Literal["ramp"] = "ramp"
    slope: Number  # the channel's unit a second

    def _corrupt(self, window: Window) -> tuple[Array, Array]:
        return window.values + self.slope * window.elapsed, window.elapsed > 1e-9


class Spikes(_Corruption):
    type: Literal["spikes"] = "spikes"
    value: Number  # added, with a random sign
    probability: Probability = 0.1

    def _corrupt(self, window: Window) -> tuple[Array, Array]:
        sign = np.where(window.uniform("sign") < 0.5, -1.0, 1.0)
        return window.values + sign * self.value, window.uniform("when") < self.probability


class Dropout(_Corruption):
    type: Literal["dropout"] = "dropout"

    def _corrupt(self, window: Window) -> tuple[float, bool]:
        return np.nan, True


class PacketLoss(_Corruption):
    """The chosen channels of one PMU are lost together."""

    type: Literal["packet_loss"] = "packet_loss"
    probability: Probability
    link: bool = True

    def _corrupt(self, window: Window) -> tuple[float, Array]:
        return np.nan, window.by_device(window.uniform("when")) < self.probability


class Frozen(_Corruption):
    """Repeats the last sample before the window."""

    type: Literal["frozen"] = "frozen"

    def _corrupt(self, window: Window) -> tuple[Array, bool]:
        return window.first(), True


class Delay(_Corruption):
    """Each sample is the latest that is at least `delay` seconds old."""

    type: Literal["delay"] = "delay"
    delay: Annotated[Positive, Field(le=_LONGEST_DELAY)]

    def _memory(self) -> float:
        return self.delay

    def _corrupt(self, window: Window) -> tuple[Array, bool]:
        return window.earlier(self.delay), True


class Replay(_Corruption):
    """Plays back what was measured from the time `source` on."""

    type: Literal["replay"] = "replay"
    source: NonNegative = 0.0

    @model_validator(mode="after")
    def _from_the_past(self) -> Self:
        if self.source >= self.start:
            raise ValueError(f"source, {self.source:g} s, must be before start, {self.start:g} s.")
        return self

    def _memory(self) -> float:
        return self.start - self.source

    def _corrupt(self, window: Window) -> tuple[Array, bool]:
        return window.earlier(self._memory()), True


class GpsLoss(_Corruption):
    """Turns every phasor of each PMU that `channels` touches by offset + drift·t."""

    type: Literal["gps_loss"] = "gps_loss"
    drift: Number  # rad/s
    offset: Number = 0.0  # rad

    _whole_pmu: ClassVar[bool] = True

    def _corrupt(self, window: Window) -> tuple[Array, Array]:
        return window.rotated(self.offset + self.drift * window.elapsed, self.drift)


class Stealth(_Corruption):
    """The channels move as if these buses' voltages were turned by `angle` and scaled by `factor`."""

    type: Literal["stealth"] = "stealth"
    buses: Annotated[tuple[Whole, ...], Field(min_length=1)]
    angle: Number = 0.0  # rad
    factor: Positive = 1.0
    rise: NonNegative = 0.0  # s that it takes to reach its full size
    channels: Patterns = ("*",)  # those that the attacker can reach

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if not {"angle", "factor"} & self.model_fields_set:
            raise ValueError("stealth needs an angle or a factor.")
        return self


class Function(_Corruption):
    """A user's own: `type` is a function of (time, frame), or a class with that as `update`."""

    type: OwnCode
    name: str | None = None
    options: Options = {}
    channels: Patterns = ("*",)  # those that it may change

    @property
    def label(self) -> str:
        return self.name or code_name(self.type)


Corruption = Annotated[
    Annotated[Scale, Tag("scale")]
    | Annotated[Offset, Tag("offset")]
    | Annotated[SetValue, Tag("set")]
    | Annotated[Ramp, Tag("ramp")]
    | Annotated[Spikes, Tag("spikes")]
    | Annotated[Dropout, Tag("dropout")]
    | Annotated[PacketLoss, Tag("packet_loss")]
    | Annotated[Frozen, Tag("frozen")]
    | Annotated[Delay, Tag("delay")]
    | Annotated[Replay, Tag("replay")]
    | Annotated[GpsLoss, Tag("gps_loss")]
    | Annotated[Stealth, Tag("stealth")]
    | Annotated[Function, Tag(CODE)],
    Discriminator(kind_of),
]
