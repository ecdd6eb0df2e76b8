"""What a model of the grid adds to the filters' Model: frames in, estimates out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Protocol

import numpy as np

from cosim.common.types import Array
from cosim.devices.roles import EXCITER
from cosim.errors import listing
from cosim.estimation.base import Estimate, Setup
from cosim.estimation.filters.base import Gaussian, Model, Observation, diagonal
from cosim.estimation.settings import by_state
from cosim.pmu.channels import wrap
from cosim.pmu.frames import Frame


class GridModel(Model, Protocol):
    @property
    def names(self) -> Array:
        """(batch, n): each state's name, like gen34.delta, or '' for one that users do not set."""

    @property
    def columns(self) -> Array:
        """(batch, m): the channel behind each row of the observation."""

    @property
    def speed_limit(self) -> Array:
        """(batch, n): the largest change that each state can physically make in this step."""

    def begin(self, frame: Frame, belief: Gaussian | None) -> tuple[Gaussian, Observation]:
        """Set up the step that ends at this frame. Returns the belief to step from, and what to update with."""

    def estimate(self, belief: Gaussian) -> Estimate: ...


def _idle(setup: Setup, key: str, names: Array, is_used: Array | bool) -> Iterator[str]:
    """Notes on the machines that lack a state which this table names."""
    case, patterns = setup.case, [pattern.lower().rpartition(".") for pattern in getattr(setup.settings, key)]
    for place, dot, state in (parts for parts in patterns if parts[2].isidentifier()):
        used, present = set(names[is_used & (names != "")]), {name.partition(".")[0] for name in names.flat}
        units = {
            name: case.device(unit, EXCITER)
            for unit, name in enumerate(case.generators)
            if name in present
            and case.has_rotor[unit]
            and not case.infinite[unit]
            and fnmatchcase(name, place or "*")
        }
        title = f"{key}.{place}{dot}{state}"
        if lacking := [name for name in units if f"{name}.{state}" not in used]:
            yield f"{title} has no effect on {listing(lacking, most=6)}, whose model has no such state."
        bare = [name for name, exciter in units.items() if not exciter and name not in lacking]
        if bare and state == "efd" and setup.settings.inputs != "unknown":
            yield f"{title}: there is no exciter at {listing(bare, most=6)}, so it acts on an Efd that is constant."


@dataclass(frozen=True, eq=False)
class Tuning:
    """The user's Q and start, laid out like the state. NaN leaves the model's default."""

    process_noise: Array
    start: Array
    start_error: Array
    start_std: Array

    @classmethod
    def of(cls, setup: Setup, names: Array, is_used: Array | bool = True) -> Tuning:
        """A model may have a place for a state that a unit lacks, and that `is_used` leaves out."""
        keys = ("process_noise", "start", "start_error", "start_std")
        tuning = cls(*(by_state(getattr(setup.settings, key), names, key) for key in keys))
        setup.notes.extend(note for key in keys for note in _idle(setup, key, names, is_used))
        return tuning

    def first(self, mean: Array, std: Array) -> Gaussian:
        mean = np.where(np.isnan(self.start), mean, self.start) + np.nan_to_num(self.start_error)
        return Gaussian(mean, diagonal(np.where(np.isnan(self.start_std), std, self.start_std) ** 2))

    def variance(self, default: Array, frames: float) -> Array:
        """The diagonal of Q for a step that is this many frames long."""
        return np.where(np.isnan(self.process_noise), default, self.process_noise**2 * frames)


def unwrapped(angles: Array, measured: Array) -> Array:
    """Predicted angles (batch, points, m) on one branch, the one nearest the measurement (batch, m)."""
    centre = angles[:, :1]
    target = np.nan_to_num(measured)[:, None]
    return target + wrap(centre - target) + wrap(angles - centre)
