"""What each model gives to a state space."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.grid.events.condition import Change, Condition
from cosim.pmu.channels import wrap
from cosim.pmu.noise import NoiseSpecification

_NUDGE = 1e-6  # pu


class Leg(NamedTuple):
    """A stretch of time with one condition. Loads and set-points that vary are taken at `time`."""

    seconds: float
    condition: Condition
    time: float


@dataclass(frozen=True, eq=False)
class Interval:
    """From one frame to the next, where the grid is as in `end`."""

    legs: tuple[Leg, ...]
    end: Leg
    measured: Array | None = None  # the columns at its end, if they are known

    @classmethod
    def of(cls, first: Condition, changes: Sequence[Change], start: float, end: float) -> Interval:
        """`first` holds at `start`, and the `changes` come after it, up to `end`."""
        times, conditions = [start, *(c.time for c in changes), end], [first, *(c.condition for c in changes)]
        legs = (Leg(b - a, c, (a + b) / 2) for a, b, c in zip(times[:-1], times[1:], conditions, strict=True))
        return cls(tuple(leg for leg in legs if leg.seconds > 1e-9), Leg(0.0, conditions[-1], end))


class Form:
    """Points are (point, state). Without a model's own, the Jacobians are central differences."""

    names: list[str]
    columns: Array
    is_angle: Array  # by column
    mean: Array
    covariance: Array
    process_noise: Array
    variance: Array  # of each column, at rest
    noise: NoiseSpecification
    colouring: Array | float = 1.0
    unexplained: Array | float = 0.0  # the part of `variance` that is the model's own error

    def variance_at(self, values: Array) -> Array:
        """Of the columns, when they have these values."""
        every = np.full(len(self.noise), np.nan)
        every[self.columns] = values
        return (self.noise.deviation(every) * self.colouring)[self.columns] ** 2 + self.unexplained

    def step(self, points: Array, interval: Interval) -> Array:
        raise NotImplementedError

    def observe(self, points: Array, interval: Interval) -> Array:
        raise NotImplementedError

    def step_slopes(self, point: Array, interval: Interval) -> Array:
        return _differences(lambda points: self.step(points, interval), point, False)

    def observe_slopes(self, point: Array, interval: Interval) -> Array:
        return _differences(lambda points: self.observe(points, interval), point, self.is_angle)


def _differences(function: Callable[[Array], Array], point: Array, is_angle: Array | bool) -> Array:
    nudges = _NUDGE * np.eye(len(point))
    change = np.subtract(*np.split(function(np.vstack([point + nudges, point - nudges])), 2))
    return np.where(is_angle, wrap(change), change).T / (2 * _NUDGE)
