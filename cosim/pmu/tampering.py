"""Applying corruptions to the stream of frames."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.common.types import Array
from cosim.errors import at
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import Channels
from cosim.pmu.corruptions import Corruption, Function, Stealth
from cosim.pmu.distributions import Distribution, Source, Uniform
from cosim.pmu.field import Deriver
from cosim.pmu.scripted import Script
from cosim.pmu.stealth import Forger

_UNIT_INTERVAL = Uniform(low=0, high=1)


class Tamper:
    """One corruption at work, and the Window that it sees."""

    def __init__(
        self,
        corruption: Corruption,
        channels: Channels,
        columns: Array,
        rate: float,
        seed: int,
        repeat: object,
    ) -> None:
        self._corruption, self._rate, self._seed, self.columns = corruption, rate, seed, columns
        # Named by what it does, not by its place in the list, so that adding another leaves it alone.
        self._name = ("corruption", corruption.type, corruption.channels, corruption.start, repeat)
        devices = channels.device
        self._channels = channels.subset(self.columns)
        _, firsts, device = np.unique(devices[self.columns], return_index=True, return_inverse=True)
        self._leader = firsts[device]
        self._sources: dict[str, Source] = {}
        self._kept = self._frames(corruption._memory()) + 1
        self._history = np.empty((0, len(self.columns)))
        self._first: Array | None = None

    def _frames(self, seconds: float) -> int:
        return math.ceil(seconds * self._rate - 1e-6)

    def apply(self, times: Array, measured: Array, due: Array, corrupted: Array) -> None:
        """Change `measured` and `corrupted` in place, where a sample is `due`."""
        corruption, columns = self._corruption, self.columns
        end = math.inf if corruption.end is None else corruption.end
        if times[0] >= end - 1e-9:
            return
        block, past = measured[:, columns], len(self._history)
        self._history = np.concatenate([self._history[-self._kept :], block])
        past = min(past, self._kept)
        for row in range(max(past, 1), len(self._history)) if np.isnan(self._history).any() else ():
            missing = np.isnan(self._history[row])  # a slow channel's latest sample stands in
            self._history[row, missing] = self._history[row - 1, missing]
        rows = np.flatnonzero(corruption._is_on(times))
        if not rows.size:
            return
        self._rows, self.values, self.elapsed = past + rows, block[rows], times[rows, None] - corruption.start
        wrong, chosen = corruption._corrupt(self)
        place = np.ix_(rows, columns)
        chosen = chosen & due[place]
        measured[place] = np.where(chosen & ~np.isnan(self.values), wrong, self.values)
        corrupted[place] |= chosen

    def _draw(self, name: str, distribution: Distribution) -> Array:
        if name not in self._sources:
            self._sources[name] = Source(
                distribution, len(self.columns), self._rate, self._seed, *self._name, name
            )
        return self._sources[name].draw(len(self.values))

    def uniform(self, name: str) -> Array:
        return self._draw(name, _UNIT_INTERVAL)

    def draw(self, distribution: Distribution) -> Array:
        return self._draw("offset", distribution)

    def by_device(self, draws: Array) -> Array:
        return draws[:, self._leader]

    def earlier(self, seconds: float) -> Array:
        return self._history[np.maximum(self._rows - self._frames(seconds), 0)]

    def first(self) -> Array:
        if self._first is None:
            self._first = self._history[max(self._rows[0] - 1, 0)].copy()
        return self._first

    def rotated(self, angle: Array, rate: float) -> tuple[Array, Array]:
        quantity, values = self._channels.quantity, self.values
        sign = np.isin(quantity, ("vi", "ii")) * 1.0 - np.isin(quantity, ("vr", "ir"))
        turned = values * np.cos(angle) + sign * values[:, self._channels.partner] * np.sin(angle)
        polar, frequency = np.isin(quantity, ("va", "ia")), quantity == "freq"
        wrong = np.where(sign != 0, turned, values + polar * angle + frequency * rate / (2 * np.pi))
        return wrong, (polar | (sign != 0)) & (np.abs(angle) > 1e-12) | frequency & (rate != 0)


@dataclass(frozen=True, eq=False)
class Stage:
    """The part of a forger's or a script's work that falls on these columns. A script is asked at its first."""

    actor: Forger | Script
    columns: Array
    asks: bool

    def apply(self, times: Array, measured: Array, due: Array, corrupted: Array) -> None:
        self.actor.change(self.columns, measured, due, corrupted)


class Tampering:
    """A run's corruptions: those `at_source`, before a field PMU works out its other channels, and those `on_link`.

    A derived channel that is named together with its phasor follows the phasor, and is not corrupted twice.
    """

    def __init__(
        self,
        corruptions: Sequence[Corruption],
        case: Case,
        channels: Channels,
        rate: float,
        seed: int,
        deriver: Deriver | None,
    ) -> None:
        self.at_source: list[Tamper | Stage] = []
        self.on_link: list[Tamper | Stage] = []
        self.forgers: list[Forger] = []
        self.scripts: list[Script] = []
        self._channels, self._rate, self._seed = channels, rate, seed
        self._seen: Counter[tuple[object, ...]] = Counter()
        for index, corruption in enumerate(corruptions):
            own = None if corruption.link else deriver
            with at(f"corruptions[{index}]", ": " if isinstance(corruption, Function) else "."):
                if isinstance(corruption, Stealth):
                    self.forgers.append(Forger(corruption, case, channels))
                    self._add_stages(self.forgers[-1], own)
                elif isinstance(corruption, Function):
                    self.scripts.append(Script(corruption, case, channels))
                    self._add_stages(self.scripts[-1], own)
                else:
                    self._add_tampers(corruption, own)

    def _add_stages(self, actor: Forger | Script, deriver: Deriver | None) -> None:
        columns, asks = np.arange(len(self._channels)), isinstance(actor, Script)
        if not deriver:
            self.on_link.append(Stage(actor, columns, asks))
            return
        self.at_source.append(Stage(actor, np.setdiff1d(columns, deriver.columns), asks))
        if asks:  # it may have named derived channels too
            self.on_link.append(Stage(actor, deriver.columns, False))

    def _add_tampers(self, corruption: Corruption, deriver: Deriver | None) -> None:
        channels, key = self._channels, (corruption.type, corruption.channels, corruption.start)
        self._seen[key] += 1
        with at("channels"):
            columns = channels.match(corruption.channels)
        if corruption._whole_pmu:
            columns = np.flatnonzero(np.isin(channels.device, channels.device[columns]))
        if deriver:
            own = np.setdiff1d(columns, deriver.columns)
            columns = np.setdiff1d(columns, np.concatenate([own, deriver.following(own)]))
            if own.size:
                name = f"{self._seen[key]} at the source"
                self.at_source.append(Tamper(corruption, channels, own, self._rate, self._seed, name))
        if columns.size:
            self.on_link.append(
                Tamper(corruption, channels, columns, self._rate, self._seed, self._seen[key])
            )

    @property
    def notes(self) -> list[str]:
        actors: list[Forger | Script] = [*self.forgers, *self.scripts]
        return [note for actor in actors for note in actor.notes]
