"""Working out the next frames of several plants in one call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.common.vectors import LANES, aligned
from cosim.plant.fast.layout import Layout
from cosim.plant.fast.network import VALUE, X_D, X_Q
from cosim.plant.fast.stepping import ALIVE, N_WORK, Clock, Frames

MOST_KNOTS = 128  # of the loads' drift in a leg, each of which has its own reduced network


class Leg(NamedTuple):
    """What one plant is about to do. `done` takes the frames, and the values that they leave."""

    layout: Layout
    maps: Array  # (knot, machine and then bus, source): the currents and the voltages
    knot: int  # the first of those
    waves: Array
    values: Array
    alive: Array
    reading: Array
    buses: int
    clock: Clock
    times: Array
    widest: float  # the leg ends at a frame with more than this between two rotors
    done: Callable[[Frames, Array], None]

    @property
    def saliency(self) -> Array:
        return self.layout.stator[:, X_Q] - self.layout.stator[:, X_D]

    @property
    def shape(self) -> tuple[object, ...]:
        """Legs can go together if theirs are equal."""
        own = self.layout.sensors.tobytes(), self.reading.tobytes(), self.buses, self.clock.drifting
        return *self.layout.shape, *own, self.layout.is_salient


def _in_lanes(arrays: Sequence[Array]) -> Array:
    lanes = aligned(len(arrays[0]), LANES)
    lanes[:] = np.array(arrays).T
    return lanes


def take_together(legs: Sequence[Leg]) -> None:
    """Up to LANES legs of one shape. Spare lanes hold a copy of the first, and stand still."""
    from cosim.plant.fast.batch_solving import Networks
    from cosim.plant.fast.batch_stepping import Lanes, integrate

    first, spare = legs[0], LANES - len(legs)
    lanes = [*legs, *[first] * spare]
    count, frames = len(first.saliency), max(len(leg.times) for leg in legs)
    in_lanes = aligned(1 + first.clock.drifting, count + first.buses, count, 2, LANES)
    networks = Networks(
        in_lanes,
        aligned(count, count, 2, LANES) if first.clock.drifting else in_lanes[VALUE, :count],
        _in_lanes([leg.saliency for leg in lanes]),
        (0.0,) * count,
        first.layout.sensors,
        first.layout.is_salient,
        first.clock.drifting,
        aligned(count, count + 1, LANES),
        *aligned(6, count, LANES),
    )
    own = Lanes(
        tuple(leg.maps for leg in lanes),
        tuple(leg.waves for leg in lanes),
        tuple(leg.times for leg in lanes),
        any(len(leg.waves) for leg in legs),
        np.array([tuple(leg.clock) for leg in lanes], [(name, float) for name in Clock._fields]),
        np.array([leg.knot for leg in lanes], float),
        np.array([leg.widest for leg in lanes]),
        np.array([len(leg.times) for leg in legs] + [0] * spare),
    )
    constants = _in_lanes([leg.layout.devices.constants for leg in lanes]).reshape(-1)
    devices = first.layout.devices._replace(groups=first.layout.groups_in_lanes(), constants=constants)
    values, work = _in_lanes([leg.values for leg in lanes]), aligned(N_WORK, len(first.values), LANES)
    work[ALIVE] = np.array([leg.alive for leg in lanes]).T
    out = Frames.empty((len(legs), frames), len(first.reading), count, first.buses)
    integrate(devices, networks, own, values, work, first.reading, out)
    for lane, leg in enumerate(legs):
        leg.done(Frames(*(block[lane, : own.frames[lane]] for block in out)), values[:, lane])
