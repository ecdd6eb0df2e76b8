"""From a stream's stations and signals to a case's channels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, at, listing, suggest
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import CURRENT_PARTS, QUANTITIES, TIMED, VOLTAGE_PARTS, Channel, Channels, catalogue
from cosim.reading.recordings.headers import placed
from cosim.reading.recordings.mapping import Column, Mapping
from cosim.reading.recordings.units import to_per_unit
from cosim.streaming import codec, framing
from cosim.streaming.codec import Configuration, Signal, Station
from cosim.streaming.naming import wire_factor

_PARTS = {"polar": ("magnitude", "angle"), "rectangular": ("real", "imaginary")}
# The first codes, in the time quality and in STAT, that allow 100 µs. That is 2°, four times the standard's limit.
_BAD_CLOCK, _BAD_TIME_ERROR = 6, 4
_HIGHEST, _LOWEST = 1.45, 0.01  # pu; a bus below the second, and not dark, is in other units


@dataclass(frozen=True)
class _Column:
    station: int
    labels: tuple[str, str]  # as a mapping file names it: by its station's name, or by that and its ID code
    own: str  # the channel that it is, if the stream uses this project's names
    quantities: tuple[str, ...]  # what it can be


def _columns(position: int, station: Station) -> Iterator[_Column]:
    form = "polar" if station.format & codec.POLAR else "rectangular"

    def own(signal: Signal) -> str:
        return signal.name.lower().replace("line-", f"line{station.name[3:]}-")

    def column(rest: str, name: str, quantities: tuple[str, ...]) -> _Column:
        labels = f"{station.name}/{rest}", f"{station.name}#{station.id_code}/{rest}"
        return _Column(position, labels, name, quantities)

    for phasor in station.phasors:
        for part, quantity in zip(
            _PARTS[form], (CURRENT_PARTS if phasor.kind else VOLTAGE_PARTS)[form], strict=True
        ):
            yield column(f"{phasor.name}/{part}", f"{own(phasor)}.{quantity}", (quantity,))
    for quantity in ("freq", "rocof"):
        yield column(quantity, f"{station.name.lower()}.{quantity}", (quantity,))
    for analog in station.analogs:
        yield column(analog.name, own(analog), QUANTITIES)


def _entries(columns: list[_Column], mapping: Mapping) -> dict[int, Column]:
    """The mapping's, by the position of the value that each names."""
    places: dict[str, list[int]] = {}
    for position, column in enumerate(columns):
        for label in column.labels:
            places.setdefault(label.lower(), []).append(position)
    for label in mapping.columns:
        if len(found := places.get(label.lower(), [])) > 1:
            choices = dict.fromkeys(columns[k].labels[1] for k in found)
            advice = (
                f"Add the ID code: {listing(choices, 'or')}."
                if len(choices) > 1
                else "Rename one at the source."
            )
            raise InputError(f"{len(found)} signals of the stream are called '{label}'. {advice}")
        if not found:
            raise InputError(
                f"the stream has no signal '{label}'. {suggest(label, (c.labels[0] for c in columns))}"
            )
    return {places[label.lower()][0]: entry for label, entry in mapping.columns.items()}


class Incoming:
    """Signals that are neither mapped nor named like a channel are left out."""

    def __init__(self, case: Case, configuration: Configuration, mapping: Mapping) -> None:
        self.configuration, self._case, every = configuration, case, catalogue(case)
        self._all = [
            column for k, station in enumerate(configuration.stations) for column in _columns(k, station)
        ]
        entries, found = _entries(self._all, mapping), dict[str, tuple[int, float, float]]()
        # A station that the mapping names is not also read by its own names, if another has that name too.
        claimed = {configuration.stations[self._all[k].station].name for k in entries}
        shared = {
            name for name, n in Counter(s.name for s in configuration.stations).items() if n > 1
        } & claimed
        for position, column in enumerate(self._all):
            entry = entries.get(position, Column())
            is_own = column.own in every and configuration.stations[column.station].name not in shared
            if not (entry.channel or is_own or position in entries and column.own in every):
                continue
            with at(column.labels[0]):
                name, turn = placed(case, mapping, (entry.channel or column.own).lower())
                channel = every[every.column(name)]
            if channel.quantity not in column.quantities:
                raise InputError(
                    f"{column.labels[0]} cannot be {name}: it is a {listing(column.quantities, 'or')}."
                )
            if name in found:
                raise InputError(
                    f"{self._all[found[name][0]].labels[1]} and {column.labels[1]} are both {name}. "
                    "In a mapping file, give the one to use its channel."
                )
            found[name] = (
                position,
                *self._scaling(channel, entry.unit or mapping.units.get(channel.quantity), entry.sign * turn),
            )
        if not found:
            shown = listing((column.labels[0] for column in self._all), most=12)
            raise InputError(
                f"no signal of the stream is a channel of {case.name}. Name them with --mapping. It has {shown}."
            )
        self.names, self.unused = tuple(found), len(self._all) - len(found)
        self._channels: Channels = every.subset(every.find(self.names))
        self._positions, self._factors, self._turns = (
            np.array(part) for part in zip(*found.values(), strict=True)
        )
        self._stations = np.array([self._all[position].station for position in self._positions])
        self._is_timed = np.isin(self._channels.quantity, TIMED)
        if other := {configuration.stations[k].frequency for k in self._stations} - {round(case.frequency)}:
            raise InputError(
                f"the stream is from a {other.pop()} Hz grid, and {case.name} runs at {case.frequency:g} Hz."
            )

    def _scaling(self, channel: Channel, unit: str | None, sign: int) -> tuple[float, float]:
        """A factor and a turn. A current measured the other way has the same magnitude, half a turn on."""
        is_angle = channel.quantity in ("va", "ia")
        factor = to_per_unit(self._case, channel, unit) if unit else wire_factor(self._case, channel)
        if is_angle or channel.quantity in ("vm", "im"):
            return factor, np.pi * (is_angle and sign < 0)
        return factor * sign, 0.0

    def values(self, blocks: list[tuple[int, Array]], quality: int, counts: Counter[str]) -> Array:
        """What a station marks as wrong is left out, and counted."""
        values = np.concatenate([own for _, own in blocks])[self._positions] * self._factors + self._turns
        used = dict.fromkeys(self._stations.tolist())
        for k in used if quality or any(status for status, _ in blocks) else ():
            (status, own), name = blocks[k], self.configuration.stations[k].name
            # With absent values tagged, the rest are the PMU's own.
            error = status & (codec.ABSENT | codec.PMU_ERROR)
            if error == codec.ABSENT | codec.PMU_ERROR or error and not np.isnan(own).any():
                values[self._stations == k] = np.nan
                counts[f"frames of {name} reported an error or a test, and were not used"] += 1
            elif (
                quality & framing.CLOCK_ERROR >= _BAD_CLOCK
                or status >> codec.TIME_ERROR_SHIFT & 7 >= _BAD_TIME_ERROR
                or status & codec.SORTED_BY_ARRIVAL
                or (status & codec.OUT_OF_SYNC and len(used) > 1)
            ):
                values[(self._stations == k) & self._is_timed] = np.nan
                counts[f"frames of {name} had a failed or lost clock, so their angles were not used"] += 1
            elif status & codec.OUT_OF_SYNC:
                counts[
                    "frames came from a PMU that had lost its time source, so δ drifts with its clock"
                ] += 1
        return values

    def is_usable(self, values: Array) -> bool:
        """Whether it has more than the magnitudes and frequency that a failed clock leaves."""
        return bool(np.isfinite(values[self._is_timed if self._is_timed.any() else slice(None)]).any())

    def check_voltages(self, frames: Array) -> bool:
        """Refuse one that is out of all range in most of these frames. Returns whether there was any."""
        sizes, quantity, partner = np.abs(frames), self._channels.quantity, self._channels.partner
        sizes = np.where((quantity == "vr") & (partner >= 0), np.hypot(frames, frames[:, partner]), sizes)
        columns = np.flatnonzero((quantity == "vm") | (quantity == "vr") & (partner >= 0))
        for k in columns:
            size = sizes[sizes[:, k] > 0, k]
            level = float(np.median(size)) if size.size else 1.0
            if level > _HIGHEST or _LOWEST / 20 < level < _LOWEST:
                label = self._all[self._positions[k]].labels[0]
                cause, unit = ("line-to-line volts", "V") if 1.45 < level < 2.1 else ("kilovolts", "kV phase")
                advice = f'It looks like {cause}: write vm = "{unit}" (or vr and vi) under [units] in a mapping file.'
                raise InputError(
                    f"{label} is {level:.3g} pu of the bus's {self._case.network.base_kv[self._channels[k].bus]:g} kV. "
                    + (
                        advice
                        if level < 2.1
                        else "Is it from another bus, or beyond a transformer (--high-side)?"
                    )
                )
        return not columns.size or bool((sizes[:, columns] > 0).any())
