"""Distributions of measurement error."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from cosim.common.normals import normal
from cosim.common.random import stream
from cosim.common.settings import NonNegative, Number, Positive, Settings
from cosim.common.types import Array

# Returns the named random stream. Each stream is drawn from once a sample, in order, so the
# numbers do not depend on how many frames are made in one call.
Streams = Callable[[str], np.random.Generator]


class _Distribution(Settings):
    absolute: bool = False  # in the channel's own unit, even for a magnitude
    correlation_time: NonNegative = 0.0  # s; above zero the noise is coloured

    def draw(self, streams: Streams, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError

    @property
    def centre(self) -> float:
        return 0.0

    @property
    def spread(self) -> float:
        """The root-mean-square error, which is what a filter takes its R from."""
        raise NotImplementedError


class Gaussian(_Distribution):
    type: Literal["gaussian"] = "gaussian"
    std: NonNegative
    mean: Number = 0.0

    def draw(self, streams: Streams, shape: tuple[int, ...]) -> Array:
        if not self.std:
            return np.full(shape, self.mean)
        samples = normal(streams("value"), self.std, shape)
        return samples + self.mean if self.mean else samples

    @property
    def spread(self) -> float:
        return math.hypot(self.mean, self.std)

    @property
    def centre(self) -> float:
        return self.mean


class Mixture(_Distribution):
    """Gaussians with these weights. Different means make it bimodal."""

    type: Literal["mixture"] = "mixture"
    weights: tuple[Positive, ...]
    stds: tuple[NonNegative, ...]
    means: tuple[Number, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.stds) != len(self.weights) or len(self.means) not in (0, len(self.weights)):
            raise ValueError("weights, stds and means must be equally long.")
        if abs(sum(self.weights) - 1) > 1e-6:
            raise ValueError(f"the weights must add up to 1, not {sum(self.weights):g}.")
        return self

    def _means(self) -> Array:
        return np.array(self.means or [0.0] * len(self.weights))

    def draw(self, streams: Streams, shape: tuple[int, ...]) -> Array:
        part = np.searchsorted(np.cumsum(self.weights)[:-1], streams("part").random(shape))
        return self._means()[part] + np.array(self.stds)[part] * streams("value").standard_normal(shape)

    @property
    def spread(self) -> float:
        return math.sqrt(np.dot(self.weights, self._means() ** 2 + np.square(self.stds)))

    @property
    def centre(self) -> float:
        return float(np.dot(self.weights, self._means()))


class Laplace(_Distribution):
    type: Literal["laplace"] = "laplace"
    scale: NonNegative

    def draw(self, streams: Streams, shape: tuple[int, ...]) -> Array:
        return streams("value").laplace(0.0, self.scale, shape)

    @property
    def spread(self) -> float:
        return math.sqrt(2) * self.scale


class StudentT(_Distribution):
    type: Literal["student_t"] = "student_t"
    scale: NonNegative
    dof: Positive

    def draw(self, streams: Streams, shape: tuple[int, ...]) -> Array:
        return self.scale * streams("value").standard_t(self.dof, shape)

    @property
    def spread(self) -> float:
        if self.dof >= 3:
            return self.scale * math.sqrt(self.dof / (self.dof - 2))
        from scipy.special import ndtr, stdtrit

        # The variance is huge or infinite: take the half-width that holds 68% instead.
        return self.scale * float(stdtrit(self.dof, ndtr(1.0)))


class Cauchy(_Distribution):
    type: Literal["cauchy"] = "cauchy"
    scale: NonNegative

    def draw(self, streams: Streams, shape: tuple[int, ...]) -> Array:
        return self.scale * streams("value").standard_cauchy(shape)

    @property
    def spread(self) -> float:
        return StudentT(scale=self.scale, dof=1).spread


class Uniform(_Distribution):
    type: Literal["uniform"] = "uniform"
    low: Number
    high: Number

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.high < self.low:
            raise ValueError("high is below low.")
        return self

    def draw(self, streams: Streams, shape: tuple[int, ...]) -> Array:
        return streams("value").uniform(self.low, self.high, shape)

    @property
    def spread(self) -> float:
        return math.sqrt((self.low**2 + self.low * self.high + self.high**2) / 3)

    @property
    def centre(self) -> float:
        return (self.low + self.high) / 2


def _number_means_gaussian(value: Any) -> Any:
    if isinstance(value, _Distribution):
        return value
    return {"type": "gaussian", **value} if isinstance(value, dict) else {"type": "gaussian", "std": value}


Distribution = Annotated[
    Gaussian | Mixture | Laplace | StudentT | Cauchy | Uniform,
    Field(discriminator="type"),
    BeforeValidator(_number_means_gaussian),
]


class Source:
    """Samples of one distribution for several channels, coloured if it asks for that."""

    def __init__(
        self, distribution: _Distribution, width: int, rate: float, seed: int, *name: object
    ) -> None:
        self._distribution, self._width, self._seed, self._name = distribution, width, seed, name
        self._streams: dict[str, np.random.Generator] = {}
        memory = distribution.correlation_time
        self._kept = math.exp(-1 / (rate * memory)) if rate * memory else 0.0
        self._last: Array | None = None

    def _stream(self, part: str) -> np.random.Generator:
        if part not in self._streams:
            self._streams[part] = stream(self._seed, *self._name, part)
        return self._streams[part]

    def draw(self, count: int) -> Array:
        samples = self._distribution.draw(self._stream, (count, self._width))
        if self._kept:  # first-order autoregression about the mean, which keeps the variance
            mean, fresh = self._distribution.centre, math.sqrt(1 - self._kept**2)
            for row in samples:
                if self._last is not None:
                    row[:] = mean + self._kept * (self._last - mean) + fresh * (row - mean)
                self._last = row.copy()
        return samples
