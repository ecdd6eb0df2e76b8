"""Working out the next frames of several plants in one call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.common.vectors import LANES, aligned
from cosim.plant.fast.layout import Layout
from cosim.plant.fast.network import VALUE, X_D, X_Q, Sparse, Triangle
from cosim.plant.fast.sparse_solving import VOLTAGE
from cosim.plant.fast.stepping import ALIVE, N_WORK, Clock, Frames

if TYPE_CHECKING:
    from cosim.plant.fast.batch_iterating import Factors
    from cosim.plant.fast.batch_solving import Networks

MOST_KNOTS = 128  # of the loads' drift in a leg, each of which has its own reduced network


class Leg(NamedTuple):
    """What one plant is about to do. `done` takes the frames and the values that they leave, or None if it is stuck."""

    layout: Layout
    sparse: Sparse | None  # its network, unless that is reduced
    # By knot: the loads' multiples, or else (machine and then bus, source), the reduced currents and voltages.
    by_knot: Array
    knot: int  # the first of those
    waves: Array
    values: Array
    alive: Array
    reading: Array
    buses: int
    clock: Clock
    times: Array
    watched: Array  # by generator: the leg ends at a frame in which these have lost synchronism
    done: Callable[[Frames | None, Array], None]

    @property
    def saliency(self) -> Array:
        return self.layout.stator[:, X_Q] - self.layout.stator[:, X_D]

    @property
    def shape(self) -> tuple[object, ...]:
        """Legs can go together if theirs are equal."""
        shared = [self.layout.sensors, self.reading]
        if net := self.sparse:
            shared += [
                net.row,
                net.column,
                net.bus,
                net.machines,
                net.injectors,
                net.scaled,
                net.loads["bus"],
            ]
        own = self.buses, self.clock.drifting, self.layout.is_salient
        return *self.layout.shape, *own, *(array.tobytes() for array in shared)


def _in_lanes(arrays: Sequence[Array]) -> Array:
    """A complex number becomes two."""
    stacked = np.array(arrays)
    stacked = stacked[..., None].view(float) if stacked.dtype == complex else stacked
    lanes = aligned(*stacked.shape[1:], LANES)
    lanes[:] = np.moveaxis(stacked, 0, -1)
    return lanes


def _reduced(lanes: Sequence[Leg]) -> Networks:
    from cosim.plant.fast.batch_solving import Networks

    first = lanes[0]
    count, drifting = len(first.saliency), first.clock.drifting
    maps = aligned(1 + drifting, count + first.buses, count, 2, LANES)
    return Networks(
        maps,
        aligned(count, count, 2, LANES) if drifting else maps[VALUE, :count],
        _in_lanes([leg.saliency for leg in lanes]),
        (0.0,) * count,
        first.layout.sensors,
        first.layout.is_salient,
        drifting,
        aligned(count, count + 1, LANES),
        *aligned(6, count, LANES),
    )


def _merged(factors: Sequence[Triangle], size: int, order: int) -> Triangle:
    """With every entry that any has, column by column, forwards (1) or backwards (-1). An open line makes zeros."""
    keys = [order * (factor.column.astype(int) * size + factor.row) for factor in factors]
    every = np.unique(np.concatenate(keys))
    values = np.zeros((LANES, len(every)), complex)
    for own, key, factor in zip(values, keys, factors, strict=True):
        own[np.searchsorted(every, key)] = factor.value
    column, row = np.array(np.divmod(order * every, size), np.uint32)
    return Triangle(row, column, _in_lanes(list(values)))


def _factored(nets: Sequence[Sparse]) -> Factors:
    from cosim.plant.fast.batch_iterating import GUESS, N_ROWS, Factors

    first, size = nets[0], len(nets[0].pivot)
    work = aligned(N_ROWS, size, 2, LANES)
    work[GUESS] = _in_lanes([net.work[VOLTAGE] for net in nets])
    shared = {
        name: getattr(first, name)
        for name in ("row", "column", "bus", "sensors", "machines", "injectors", "scaled")
    }
    return Factors(
        **shared,
        **{
            name: _in_lanes([getattr(net, name) for net in nets])
            for name in ("pivot", "stator", "norton", "axis")
        },
        lower=_merged([net.lower for net in nets], size, 1),
        upper=_merged([net.upper for net in nets], size, -1),
        work=work,
        load_bus=first.loads["bus"].astype(np.uint32),
        loads=_in_lanes([net.loads[:, None].view(float) for net in nets]),
        terms=tuple(net.terms for net in nets),
        stuck=aligned(LANES),
        moving=aligned(LANES),
    )


def take_together(legs: Sequence[Leg]) -> None:
    """Up to LANES legs of one shape. Spare lanes hold a copy of the first, and stand still."""
    from cosim.plant.fast.batch_iterating import GUESS
    from cosim.plant.fast.batch_stepping import Lanes, integrate

    first, spare = legs[0], LANES - len(legs)
    lanes = [*legs, *[first] * spare]
    factors = _factored([leg.sparse for leg in lanes if leg.sparse]) if first.sparse else None
    own = Lanes(
        tuple(leg.by_knot for leg in lanes),
        tuple(leg.waves for leg in lanes),
        tuple(leg.times for leg in lanes),
        any(len(leg.waves) for leg in legs),
        first.clock.drifting,
        np.array([tuple(leg.clock) for leg in lanes], [(name, float) for name in Clock._fields]),
        np.array([leg.knot for leg in lanes], float),
        np.array([leg.watched for leg in lanes]),
        np.array([len(leg.times) for leg in legs] + [0] * spare),
    )
    constants = _in_lanes([leg.layout.devices.constants for leg in lanes]).reshape(-1)
    devices = first.layout.devices._replace(groups=first.layout.groups_in_lanes(), constants=constants)
    values, work = _in_lanes([leg.values for leg in lanes]), aligned(N_WORK, len(first.values), LANES)
    work[ALIVE] = np.array([leg.alive for leg in lanes]).T
    out = Frames.empty((len(legs), own.frames.max()), len(first.reading), len(first.watched), first.buses)
    integrate(devices, None if factors else _reduced(lanes), factors, own, values, work, first.reading, out)
    for lane, leg in enumerate(legs):
        if factors and factors.stuck[lane]:
            leg.done(None, leg.values)
            continue
        if factors and leg.sparse:
            leg.sparse.work[VOLTAGE] = factors.work[GUESS, :, :, lane] @ [1, 1j]
        leg.done(Frames(*(block[lane, : own.frames[lane]] for block in out)), values[:, lane])
