"""The names of measurements, and what each one measures."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from typing import SupportsIndex

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, suggest
from cosim.grid.equipment.case import Case
from cosim.grid.network.branches import Network

VOLTAGE_PARTS = {"polar": ("vm", "va"), "rectangular": ("vr", "vi")}
CURRENT_PARTS = {"polar": ("im", "ia"), "rectangular": ("ir", "ii")}
MACHINE_SIGNALS = ("delta", "omega", "tm", "efd")
QUANTITIES = ("vm", "va", "vr", "vi", "freq", "rocof", "im", "ia", "ir", "ii", "p", "q", *MACHINE_SIGNALS)
ANGLES = ("va", "ia", "delta")
TIMED = (*ANGLES, "vr", "vi", "ir", "ii")  # what a wrong clock spoils
_MOST_COMPARED = 5000  # names, in search of one like a wrong one
_UNITS = {"va": "rad", "ia": "rad", "delta": "rad", "freq": "Hz", "rocof": "Hz/s"}


def wrap(angle: Array) -> Array:
    """To (-π, π]."""
    return angle - 2 * np.pi * np.ceil(angle / (2 * np.pi) - 0.5)


@dataclass(frozen=True, slots=True)
class Channel:
    name: str
    quantity: str
    bus: int  # index of the bus where it is measured
    element: str  # "bus", "gen", or the "start" or "end" of a branch
    index: int  # of that element

    @property
    def place(self) -> str:
        """bus16, gen34 or line15-16."""
        return self.name.rpartition(".")[0]

    @property
    def scada(self) -> bool:
        return self.name.startswith("scada.")


class Channels(Sequence[Channel]):
    """The columns of a frame."""

    def __init__(self, channels: Iterable[Channel]) -> None:
        self._channels = tuple(channels)
        self.names = tuple(channel.name for channel in self._channels)
        self._columns = {name: column for column, name in enumerate(self.names)}

    def __len__(self) -> int:
        return len(self._channels)

    def __getitem__(self, column: SupportsIndex) -> Channel:  # type: ignore[override]
        return self._channels[column]

    def __iter__(self) -> Iterator[Channel]:
        return iter(self._channels)

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def column(self, name: str) -> int:
        if name not in self._columns:
            raise InputError(f"there is no channel '{name}'. {self._suggest(name)}")
        return self._columns[name]

    def find(self, names: Iterable[str]) -> Array:
        """The column of each name, or -1."""
        return np.array([self._columns.get(name, -1) for name in names], int)

    def match(self, patterns: Iterable[str]) -> Array:
        """The columns that fit any of the patterns, each of which must fit one."""
        chosen = np.zeros(len(self), bool)
        for pattern in patterns:
            fits = [
                self._columns[name]
                for name in self._candidates(pattern.lower())
                if fnmatchcase(name, pattern.lower())
            ]
            if not fits:
                raise InputError(f"'{pattern}' matches no channel that is measured. {self._suggest(pattern)}")
            chosen[fits] = True
        return np.flatnonzero(chosen)

    @cached_property
    def element_index(self) -> Array:
        return np.array([channel.index for channel in self], int)

    @cached_property
    def _sorted(self) -> list[str]:
        return sorted(self.names)

    def _candidates(self, pattern: str) -> list[str]:
        """The names that begin as the pattern does before its first wildcard."""
        stem = re.split(r"[*?\[]", pattern, maxsplit=1)[0]
        return self._sorted[bisect_left(self._sorted, stem) : bisect_left(self._sorted, stem + "\U0010ffff")]

    def _suggest(self, wrong: str) -> str:
        if len(self) <= _MOST_COMPARED:
            return suggest(wrong, self.names)
        first = max(bisect_left(self._sorted, str(wrong).lower()) - _MOST_COMPARED // 2, 0)
        return suggest(wrong, self._sorted[first : first + _MOST_COMPARED])

    def subset(self, columns: Iterable[int]) -> Channels:
        return Channels(self._channels[column] for column in columns)

    @cached_property
    def quantity(self) -> Array:
        return np.array([channel.quantity for channel in self._channels], str)

    @cached_property
    def is_angle(self) -> Array:
        return np.isin(self.quantity, ANGLES)

    @cached_property
    def is_scada(self) -> Array:
        return np.array([channel.scada for channel in self._channels], bool)

    @cached_property
    def device(self) -> Array:
        """A number that is equal for the channels of one PMU. Each SCADA meter has its own."""
        return np.array([-1 - k if c.scada else c.bus for k, c in enumerate(self._channels)], int)

    @cached_property
    def units(self) -> list[str]:
        return [_UNITS.get(channel.quantity, "pu") for channel in self._channels]

    @cached_property
    def partner(self) -> Array:
        """The column that holds the other part of the same phasor or complex power, or -1."""
        pairs = [*VOLTAGE_PARTS.values(), *CURRENT_PARTS.values(), ("p", "q")]
        other = {a: b for pair in pairs for a, b in (pair, pair[::-1])}
        return self.find(f"{c.place}.{other.get(c.quantity)}" for c in self._channels)


def _branch_ends(network: Network) -> dict[int, list[tuple[str, str, int]]]:
    """For each bus index: the name, end and index of every branch there."""
    ends: dict[int, list[tuple[str, str, int]]] = {bus: [] for bus in range(len(network.buses))}
    for k, (forwards, backwards) in enumerate(network.branch_names):
        ends[network.start[k]].append((f"line{forwards}", "start", k))
        ends[network.end[k]].append((f"line{backwards}", "end", k))
    return ends


def pmu_channels(case: Case, buses: tuple[int, ...], form: str = "polar", signals: bool = False) -> Channels:
    """A PMU at each bus index reports the voltage and every current there."""
    return _pmu_channels(
        case.network.original, case.generators, tuple(case.generator_bus.tolist()), buses, form, signals
    )


@lru_cache(maxsize=8)
def _pmu_channels(
    network: Network,
    names: tuple[str, ...],
    sites: tuple[int, ...],
    buses: tuple[int, ...],
    form: str,
    signals: bool,
) -> Channels:
    """Cases that differ only in their loads, their branches' outages or their units' parameters share the result."""
    ends, channels = _branch_ends(network), []
    flows = (*CURRENT_PARTS[form], "p", "q")
    units: dict[int, list[int]] = {}
    for unit, bus in enumerate(sites):
        units.setdefault(bus, []).append(unit)
    for bus in buses:
        places: list[tuple[str, str, int, tuple[str, ...]]]
        places = [(f"bus{network.buses[bus]}", "bus", bus, (*VOLTAGE_PARTS[form], "freq", "rocof"))]
        for unit in units.get(bus, ()):
            places.append((names[unit], "gen", unit, flows + MACHINE_SIGNALS * signals))
        places += [(*end, flows) for end in ends[bus]]
        for place, element, index, quantities in places:
            channels += [Channel(f"{place}.{q}", q, bus, element, index) for q in quantities]
    return Channels(channels)


@lru_cache(maxsize=8)
def scada_channels(case: Case) -> Channels:
    """Every bus's voltage magnitude and net injection, and the flow at each end of every branch."""
    channels = []
    for bus, ends in _branch_ends(case.network).items():
        channels.append(Channel(f"scada.bus{case.buses[bus]}.vm", "vm", bus, "bus", bus))
        for place, element, index in [(f"bus{case.buses[bus]}", "bus", bus), *ends]:
            channels += [Channel(f"scada.{place}.{q}", q, bus, element, index) for q in ("p", "q")]
    return Channels(channels)


def catalogue(case: Case) -> Channels:
    """Every channel that the case could have."""
    everywhere = tuple(range(len(case.buses)))
    forms = [pmu_channels(case, everywhere, form, True) for form in VOLTAGE_PARTS] + [scada_channels(case)]
    return Channels({channel.name: channel for channels in forms for channel in channels}.values())
