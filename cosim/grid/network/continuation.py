"""The power flow as its loads grow, round the nose: a tangent predictor and a locally parameterised corrector."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.common.types import Array
from cosim.grid.network.branches import Network
from cosim.grid.network.powerflow import PQ, PV, SLACK, Schedule

_STEP, _SHORTEST_STEP = 0.02, 1e-7  # pu or rad, of whatever moves most
_CORRECTIONS, _HALVINGS, _MOST_POINTS = 12, 26, 3000
_SOLVED, _AT_LIMIT = 1e-9, 1e-7  # pu
_LOWEST_VOLTAGE = 0.1  # pu, where the lower branch is left


@dataclass(frozen=True, eq=False)
class Point:
    """`state` has every angle, every magnitude, and the growth. `side` is 1 or -1 at a bus held to a reactive limit."""

    state: Array
    tangent: Array
    side: Array
    switched: int = -1  # the bus that has just reached a limit, or left it

    @property
    def voltage(self) -> Array:
        angle, size = self.state[:-1].reshape(2, -1)
        return size * np.exp(1j * angle)


class Continuation:
    """The injections are the schedule's, less `direction` times the growth."""

    def __init__(self, network: Network, schedule: Schedule, direction: Array, limits: bool) -> None:
        self._admittance, self._schedule = network.sparse_admittance().tocsr(), schedule
        self._direction, self._buses, self.scale = direction, len(direction), 1.0
        self._tolerance = max(_SOLVED, 1e-13 * abs(self._admittance).max())
        ranges = schedule.reactive_range if limits else None
        self._least, self._most = np.transpose(
            ranges if ranges is not None else [(-np.inf, np.inf)] * self._buses
        )

    def growth(self, point: Point) -> float:
        return float(point.state[-1] * self.scale)

    def _generation(self, point: Point) -> Array:
        voltage = point.voltage
        return (
            voltage * (self._admittance @ voltage).conj()
            + self._schedule.load
            + self.growth(point) * self._direction
        )

    def _solve(self, point: Point, held: int, right: Array | None) -> Array:
        """Newton's step with the `held` part of the state fixed or, with no mismatch, the tangent along that part."""
        kind = np.where(point.side, PQ, self._schedule.kind)
        rows = np.flatnonzero(np.concatenate([kind != SLACK, kind == PQ]))
        columns, voltage = np.append(rows, 2 * self._buses), point.voltage
        terms = sparse.diags_array(voltage) @ (self._admittance @ sparse.diags_array(voltage)).conj()
        injection = sparse.diags_array(terms.sum(axis=1))
        by_size = (terms + injection) @ sparse.diags_array(1 / point.state[self._buses : -1])
        slopes = sparse.hstack(
            [1j * (injection - terms), by_size, self.scale * self._direction[:, None]]
        ).tocsr()
        matrix = sparse.vstack([slopes.real, slopes.imag]).tocsr()[rows][:, columns]
        factors = splu(sparse.vstack([matrix, sparse.csr_array((columns == held)[None] * 1.0)]).tocsc())
        change = np.zeros(len(point.state))
        change[columns] = factors.solve(
            np.append(0.0 * rows, 1.0) if right is None else np.append(right[rows], 0.0)
        )
        return change

    def _mismatch(self, point: Point) -> Array:
        schedule, side, generation = self._schedule, point.side, self._generation(point)
        reactive = np.select([side > 0, side < 0], [self._most, self._least], schedule.generation.imag)
        active = (generation.real - schedule.generation.real) * (schedule.kind != SLACK)
        return np.append(active, (generation.imag - reactive) * ((schedule.kind == PQ) | (side != 0)))

    def _directed(self, point: Point, held: int, sign: float) -> Point:
        tangent = self._solve(point, held, None)
        return replace(point, tangent=tangent * np.sign(sign) / np.abs(tangent).max())

    def _ahead(self, point: Point, step: float) -> Point | None:
        held = int(np.abs(point.tangent).argmax())
        guess = new = Point(point.state + step * point.tangent, point.tangent, point.side)
        for _ in range(_CORRECTIONS):
            try:
                if np.abs(mismatch := self._mismatch(new)).max() < self._tolerance:
                    is_near = np.abs(new.state - guess.state).max() < step + _AT_LIMIT
                    return self._directed(new, held, point.tangent[held]) if is_near else None
                new = replace(new, state=new.state - self._solve(new, held, mismatch))
            except RuntimeError:  # it is singular
                return None
        return None

    def _beyond(self, point: Point) -> Array:
        """By bus: how far it is past a reactive limit, or past its set-point if it is held to one."""
        reactive, schedule = self._generation(point).imag, self._schedule
        free = np.where(
            schedule.kind == PV, np.maximum(reactive - self._most, self._least - reactive), -np.inf
        )
        passed = point.side * (np.abs(point.voltage) - np.abs(schedule.voltage))
        return np.where(self._most - self._least < _AT_LIMIT, -np.inf, np.where(point.side, passed, free))

    def _first_at(self, point: Point, step: float, end: Point, holds: Callable[[Point], bool]) -> Point:
        """By bisection of this step: just past where it comes to hold."""
        low = 0.0
        for _ in range(_HALVINGS):
            middle = self._ahead(point, (low + step) / 2)
            if middle and holds(middle):
                step, end = (low + step) / 2, middle
            else:
                low = (low + step) / 2
        return end

    def _switch(self, point: Point) -> Point:
        """A bus at its limit lets its voltage go. If that can only happen as the load falls, the limit is the nose."""
        bus, side, state = int(self._beyond(point).argmax()), point.side.copy(), point.state.copy()
        reactive, was = self._generation(point).imag[bus], side[bus]
        side[bus] = 0 if was else 1 if self._most[bus] - reactive < reactive - self._least[bus] else -1
        state[self._buses + bus] = abs(self._schedule.voltage[bus])
        new = Point(state, point.tangent, side, bus)
        if not was:
            return self._directed(new, self._buses + bus, -side[bus])
        new = self._directed(new, len(state) - 1, 1.0)
        nudged = replace(new, state=state + 1e-6 * new.tangent)
        outwards = was * (self._generation(nudged) - self._generation(new)).imag[bus] > 0
        return replace(new, tangent=-new.tangent) if outwards else new

    def trace(self, voltage: Array, lowest: float = 0.0) -> Iterator[Point]:
        """From this solution at no growth, until the lower branch is back at the `lowest` growth or gives out."""
        state = np.concatenate([np.angle(voltage), np.abs(voltage), [0.0]])
        point = Point(state, 0 * state, np.zeros(self._buses, int))
        reactive, is_pv = self._generation(point).imag, self._schedule.kind == PV
        side = is_pv * np.select(
            [reactive > self._most - _AT_LIMIT, reactive < self._least + _AT_LIMIT], [1, -1]
        )
        point = replace(point, side=side)
        # The growth is scaled to move as fast as the fastest voltage does at first.
        self.scale /= max(np.abs(self._solve(point, len(state) - 1, None)[:-1]).max(), 1e-12)
        point, step = self._directed(point, len(state) - 1, 1.0), _STEP
        yield point
        for _ in range(_MOST_POINTS):
            if step < _SHORTEST_STEP:
                return
            if not (new := self._ahead(point, step)):
                step /= 2
                continue

            def is_event(other: Point, rising: bool = point.tangent[-1] > 0) -> bool:
                is_turn = rising and other.tangent[-1] <= 0
                return bool(is_turn or self._beyond(other).max() > _AT_LIMIT)

            if is_event(new):
                new = self._first_at(point, step, new, is_event)
                new = self._switch(new) if self._beyond(new).max() > _AT_LIMIT else new
            point, step = new, min(2 * step, _STEP)
            yield point
            if self.growth(point) < lowest or point.state[self._buses : -1].min() < _LOWEST_VOLTAGE:
                return
