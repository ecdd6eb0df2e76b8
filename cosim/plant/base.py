"""What every engine offers to the loop."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from cosim.common.types import Array
from cosim.grid.events.condition import Condition
from cosim.plant.ambient import Drift
from cosim.plant.readout import ROTOR


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The truth at several instants. Time is the first axis of every array."""

    time: Array
    rotors: Array  # generator, ROTOR; NaN for a unit that is tripped or has no such thing
    current: Array  # phasor, by generator
    voltage: Array  # phasor, by bus
    frequency: Array  # Hz, by bus; NaN where the bus is dark
    signals: Array  # at the further places that the plant was asked to read

    @staticmethod
    def of(time: Array, read: Array, current: Array, voltage: Array, frequency: Array) -> Snapshots:
        """`read` has the values at each generator's rotor, and then at the further places."""
        end = len(ROTOR) * current.shape[1]
        rotors = read[:, :end].reshape(*current.shape, len(ROTOR))
        return Snapshots(time, rotors, current, voltage, frequency, read[:, end:])

    @property
    def delta(self) -> Array:
        return self.rotors[..., 0]

    def __getitem__(self, instants: slice | Array) -> Snapshots:
        return Snapshots(*[values[instants] for values in vars(self).values()])


class Plant(Protocol):
    notes: tuple[str, ...]  # what the user should know about how the case was set up
    block: int  # how many frames are worth computing in one call

    def reset(self, drift: Drift) -> None:
        """Go back to rest at time zero, with these loads to come."""

    def advance(self, times: Array) -> Snapshots:
        """Integrate to each of `times`. After a failure it returns fewer, or raises if none."""

    def change(self, condition: Condition) -> None:
        """Enter `condition` at the present time."""
