"""The `fast` engine: any declared models, in Numba."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cosim.common.compile import IS_TUNED
from cosim.common.types import Array
from cosim.common.vectors import padded
from cosim.devices.kernels import INJECTOR_COLUMNS, N_WIRES, WIRES
from cosim.devices.kinds.bus import SCALES
from cosim.errors import ComputationError
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.inventory import kept
from cosim.grid.events.condition import Condition
from cosim.grid.events.courses import POWER_CHANGE, VOLTAGE_CHANGE
from cosim.plant.ambient import KNOT_SPACING, Drift, knot_at
from cosim.plant.base import Snapshots
from cosim.plant.fast import network
from cosim.plant.fast.batching import MOST_KNOTS, Leg
from cosim.plant.fast.layout import WAVE, Devices, Layout, layout_of
from cosim.plant.fast.stepping import ALIVE, N_WORK, Clock, Frames, integrate
from cosim.plant.readout import Place
from cosim.plant.relaxation import first_guess

LONGEST_STEP = 0.01  # s
_MOST_SLIPPED = 0.3  # rad between two rotors in a step
_BLOCK_CELLS = 2**15  # frames times buses in one call, so that a block of a large grid stays in the cache


def _read_at(layout: Layout, places: Sequence[Place | None]) -> tuple[Array, Array, Array]:
    """The index, the scale and the unit of each."""
    return (
        np.array([layout.index(place) if place else 0 for place in places], np.uint32),
        np.array([place.scale if place else np.nan for place in places]),
        np.array([place.unit if place else 0 for place in places]),
    )


class FastPlant:
    def __init__(self, case: Case, drift: Drift, places: Sequence[Place | None]) -> None:
        case.require_declared("the fast engine", 'A plain ANDES model needs engine = "andes".')
        self._case, self._longest_step, self.notes = case, LONGEST_STEP, tuple[str, ...]()
        self.block = min(512, max(_BLOCK_CELLS // len(case.buses), 16))
        layout = self._layout
        self._reading, self._scale, self._owner = kept(
            case, (layout.shape, *places), lambda: _read_at(layout, places)
        )
        self._is_small = network.is_small(case)
        self._is_dense = self._is_small and case.is_linear and not len(layout.sensors) and layout.is_salient
        self._parts = np.empty((4, len(case.buses) + padded(len(case.rating))))
        self.reset(drift)

    @cached_property
    def _layout(self) -> Layout:
        return layout_of(self._case, self._longest_step)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_layout"}

    def _wire(self, name: str) -> Array:
        """A view of the board, by generator."""
        return self._values[self._layout.states + WIRES.index(name) :: N_WIRES][: len(self._case.rating)]

    def reset(self, drift: Drift) -> None:
        self._drift, self._now, self._values = drift, 0.0, self._layout.rest.copy()
        self._failure: str | None = None
        self._first: tuple[Condition, network.ReducedNetwork] | None = None
        self._ahead: Frames | None = None  # from a batch
        self._is_stuck = False  # a batch could not solve its next leg
        self._work = np.zeros((N_WORK, len(self._values)))
        self._condition = Condition.initial(self._case)
        self._voltage = self._case.initial.voltage
        self._switch()
        self._switched_at = -1.0

    def change(self, condition: Condition) -> None:
        previous, self._condition = self._condition, condition
        self._wire(VOLTAGE_CHANGE)[:], self._wire(POWER_CHANGE)[:] = condition.set_points(self._now)
        self._is_evaluated = False
        if not condition.same_network(previous):
            self._switch()

    def _reduced(self) -> network.ReducedNetwork:
        """The first is kept, since a fault that clears comes back to it."""
        if self._first and self._condition.equal_network(self._first[0]):
            return self._first[1]
        reduced = network.ReducedNetwork(self._case, self._condition, self._layout.stator)
        self._first = self._first or (self._condition, reduced)
        return reduced

    def _switch(self) -> None:
        layout, condition = self._layout, self._condition
        self._network: network.ReducedNetwork | network.FactoredNetwork
        if not (self._case.is_linear and condition.are_loads_steady):
            guess = first_guess(self._case, self._voltage)
            self._network = network.NonlinearNetwork(
                self._case, condition, self._now, layout.stator, guess, layout.sensors
            )
        elif self._is_dense:
            self._network = self._reduced()
        else:
            terminal = self._wire("v_d") + 1j * self._wire("v_q")
            self._network = network.FactoredNetwork(
                self._case, condition, self._now, layout.stator, terminal, layout.sensors
            )
        if self._case.at_buses:
            rows = self._values[layout.states :].reshape(-1, N_WIRES)[len(self._case.rating) :]
            scales = condition.scales(self._case, self._now)
            rows[:, [INJECTOR_COLUMNS[name] for name in SCALES]] = np.column_stack([scales.real, scales.imag])
        running = condition.running(self._case)
        self._work[ALIVE, : layout.states] = running[layout.state_unit]
        self._shown = np.where(running[self._owner], self._scale, np.nan)
        self._switched_at, self._knot = self._now, -2

    def _prepare_network(self) -> float:
        """Bring it up to date, and return the time until which it holds."""
        drifting = self._drift.deviation > 0
        knot, start, end = self._drift.span(self._now if drifting else 0.0)
        if knot != self._knot:
            self._forms, self._knot, self._is_evaluated = (
                self._network.between(knot, start, end, drifting),
                knot,
                False,
            )
        return (knot + 1) * KNOT_SPACING if drifting else np.inf

    def _devices(self) -> Devices:
        """With the sines that are on their set-points."""
        devices, condition = self._layout.devices, self._condition
        if not (sines := [course for course in condition.forcing if course.amplitude]):
            return devices
        without = replace(
            condition, forcing=tuple(course for course in condition.forcing if not course.amplitude)
        )
        bases = dict(zip((VOLTAGE_CHANGE, POWER_CHANGE), without.set_points(self._now), strict=True))
        waves = [
            (
                unit * N_WIRES + WIRES.index(c.target),
                bases[c.target][unit],
                c.start - self._knot * KNOT_SPACING,
                c.amplitude,
                c.omega,
            )
            for c in sines
            for unit in c.where.tolist()
        ]
        return devices._replace(waves=np.array(waves, WAVE))

    def _clock(self) -> Clock:
        return Clock(
            self._knot * KNOT_SPACING,
            self._drift.deviation > 0,
            self._now,
            self._switched_at,
            min(float(self._layout.step), self._condition.longest_step),
            _MOST_SLIPPED / (2 * np.pi * self._case.frequency),
        )

    def _for_a_batch(self, knot: int, last: int) -> tuple[network.Sparse | None, Array]:
        """Its network and what changes by knot, as a `Leg` has them. A reduced one is solved without iterating."""
        case, condition, layout, own = self._case, self._condition, self._layout, self._network
        drifts = self._drift.multiples(knot, last) if last else np.ones((1, len(case.buses)))
        if not isinstance(own, network.NonlinearNetwork):
            if self._is_dense or (self._is_small and not (last or layout.is_salient)):
                own = own if isinstance(own, network.ReducedNetwork) else self._reduced()
                if last:
                    return None, own.reduction.maps_at(drifts)
                return None, np.ascontiguousarray(np.concatenate(own.reduction.steady_maps))[None]
            own = network.NonlinearNetwork(
                case, condition, self._now, layout.stator, self._voltage, layout.sensors
            )
        return own.sparse, drifts

    def leg(self, times: Array, watched: Array) -> Leg | None:
        """The next `advance`, for a batch to work out first. None if it cannot join one."""
        drifting = self._drift.deviation > 0
        if self._ahead or self._failure or self._is_stuck or not IS_TUNED:
            return None
        knot = knot_at(self._now) if drifting else 0
        if drifting and not len(times := times[times < (knot + MOST_KNOTS) * KNOT_SPACING]):
            return None

        def done(frames: Frames | None, values: Array) -> None:
            self._ahead, self._is_stuck = frames, frames is None
            if frames:
                self._values[:], self._voltage = values, frames.voltage[-1].copy()
                self._now, self._is_evaluated = float(times[len(frames.read) - 1]), False

        sparse, by_knot = self._for_a_batch(knot, (knot_at(times[-1]) + 1) * drifting)
        given = self._devices().waves, self._values, self._work[ALIVE], self._reading, len(self._case.buses)
        return Leg(self._layout, sparse, by_knot, knot, *given, self._clock(), times, watched, done)

    def _arguments(self) -> tuple[Any, ...]:
        state = self._values, self._work, self._parts, self._reading, self._is_evaluated
        return self._devices(), *self._forms, *state, self._clock()

    def _run(self, times: Array, out: Frames) -> int:
        return integrate(*self._arguments(), times, out)

    def _why_it_stopped(self, time: float) -> str:
        return f"the fast engine found no solution of the network before {time:.3f} s."

    def _integrate(self, times: Array) -> tuple[Array, ...]:
        out = Frames.empty((len(times),), len(self._reading), len(self._case.rating), len(self._case.buses))
        made = self._run(times, out)
        frames, self._now, self._is_evaluated = tuple(block[:made] for block in out), float(times[-1]), True
        if len(frames[0]) == len(times):
            self._voltage = frames[2][-1].copy()
        else:
            self._failure = self._why_it_stopped(times[len(frames[0])])
        return frames

    def advance(self, times: Array) -> Snapshots:
        """A failure waits for the next call, since the frames before it may already end the run."""
        parts, done = ([tuple(self._ahead)], len(times)) if self._ahead else ([], 0)
        self._ahead, self._is_stuck = None, False
        while done < len(times) and not self._failure:
            until = self._prepare_network()
            within = int(np.searchsorted(times, until + 1e-9))
            if within > done:
                parts.append(self._integrate(times[done:within]))
                done = within
            else:
                self._integrate(np.array([until]))
        if not any(len(part[0]) for part in parts):
            raise ComputationError(self._failure)
        read, current, voltage, deviation = (
            parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        )
        sound = len(read)
        if not np.isfinite(read).all():
            sound = int(np.isfinite(read).all(axis=1).argmin())
            self._failure = f"the fast engine's states overflowed before {times[sound]:.3f} s."
            if not sound:
                raise ComputationError(self._failure)
        if self._case.is_inverter.any():  # one that is tripped still works out a current
            current = current * self._condition.online
        read *= self._shown
        deviation += self._case.frequency
        snapshots = Snapshots.of(times[: len(read)], read, current, voltage, deviation)
        return snapshots if sound == len(read) else snapshots[:sound]
