"""What every engine offers to the loop."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

from cosim.common.types import Array
from cosim.devices.states import N_STATES
from cosim.grid.events.condition import Condition
from cosim.plant.ambient import Drift


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The truth at several instants. Time is the first axis of every array."""

    time: Array
    states: Array  # generator, state; NaN for a tripped unit
    torque: Array  # mechanical, by generator
    current: Array  # phasor, by generator
    voltage: Array  # phasor, by bus
    frequency: Array  # Hz, by bus; NaN where the bus is dark
    signals: Array  # those that the scenario records

    @staticmethod
    def of(time: Array, read: Array, current: Array, voltage: Array, frequency: Array) -> Snapshots:
        """`read` has the values at the truth's places, and then at the signals'."""
        count = current.shape[1]
        truth, signals = (
            read[:, : count * (N_STATES + 1)].reshape(-1, count, N_STATES + 1),
            read[:, count * (N_STATES + 1) :],
        )
        return Snapshots(
            time, truth[..., :N_STATES], truth[..., N_STATES], current, voltage, frequency, signals
        )

    def __getitem__(self, instants: slice | Array) -> Snapshots:
        return Snapshots(*[values[instants] for values in vars(self).values()])

    @staticmethod
    def join(parts: list[Snapshots]) -> Snapshots:
        if len(parts) == 1:
            return parts[0]
        return Snapshots(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Snapshots)))


class Plant(Protocol):
    notes: tuple[str, ...]  # what the user should know about how the case was set up
    block: int  # how many frames are worth computing in one call

    def reset(self, drift: Drift) -> None:
        """Go back to rest at time zero, with these loads to come."""

    def advance(self, times: Array) -> Snapshots:
        """Integrate to each of `times`. After a failure it returns fewer, or raises if none."""

    def change(self, condition: Condition) -> None:
        """Enter `condition` at the present time."""
