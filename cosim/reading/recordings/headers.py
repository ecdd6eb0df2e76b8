"""What the columns of a recording mean, from their names and the mapping."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from cosim.errors import InputError, at, listing, suggest
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.step_up import step_up
from cosim.pmu.channels import Channel, catalogue
from cosim.reading.recordings.mapping import Column, Mapping
from cosim.reading.recordings.metadata import LINE_TO_LINE, PHASES, Metadata, Wiring
from cosim.reading.recordings.names import PHASOR_PARTS, PLAIN, Phased, by_phase, plain_quantity, status_place
from cosim.reading.recordings.units import of_one_phase, spelling, to_per_unit
from cosim.reading.table import name_key

TIME_NAMES = (  # if a file has several, the first is used
    *("time", "timestamp", "time_stamp", "datetime", "date_time", "date/time", "date_and_time"),
    *("utc", "time_utc", "timestamp_utc", "t", "seconds", "time_s", "time_ms", "epoch", "timestamps", "date"),
)
_ADVICE = "A mapping file can rename a column or ignore it."
_WITH_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]{1,30})[)\]]")


def split_unit(name: str) -> tuple[str, str]:
    """The name and the unit of a header such as bus1.vm (kV)."""
    found = _WITH_UNIT.fullmatch(name) if name.endswith((")", "]")) and len(name) < 300 else None
    return (found[1], found[2].strip()) if found else (name, "")


def placed(case: Case, mapping: Mapping, name: str) -> tuple[str, int]:
    """The channel that a name stands for, and -1 if that counts the other way. It may be a bare quantity."""
    place, _, quantity = name.rpartition(".")
    is_plain, is_of_bus = name in PLAIN, quantity[:1] == "v" or quantity in ("freq", "rocof")
    if not (is_plain or mapping.high_side and quantity in PLAIN):
        return name, 1
    units = [k for k, is_machine in enumerate(case.has_rotor) if is_machine]
    units = units if mapping.generator is None else [case.unit_called(mapping.generator)]
    if is_plain and len(units) != 1:
        number = case.buses[case.generator_bus[0] if units else 0]
        raise InputError(
            f"it names no bus, and {case.name} has {len(units)} generators. Say whose it is with --generator, "
            f"or name it like {'bus' if is_of_bus else 'gen'}{number}.{name}."
        )
    described = case.description and case.description.file.transformer
    is_high = bool(described and described.pmu == "high") if mapping.high_side is None else mapping.high_side
    for unit in units:
        own = f"bus{case.buses[case.generator_bus[unit]]}" if is_of_bus else case.generators[unit]
        if not is_high:
            return f"{own}.{quantity}", 1
        if is_plain or place == own:
            if (step := step_up(case, unit)) is None or case.description and not described:
                raise InputError(
                    f"{case.generators[unit]} has no transformer of its own in {case.name}. Add it."
                )
            turn = 1 if is_of_bus or quantity == "im" else -1
            return f"{f'bus{step.bus}' if is_of_bus else step.from_high}.{quantity}", turn
    return name, 1


@dataclass(frozen=True)
class Source:
    """A column that holds a channel."""

    header: str
    channel: Channel
    unit: str  # empty if none was given
    factor: float
    sign: int
    phase: str = ""  # A, B or C, if it holds only that
    skew: float = 0.0  # s
    is_secondary: bool = False  # then `factor` includes the transformer's ratio


def _phase(channel: Channel, named: str, stated: str) -> str:
    """Of the phase that a column's name or the mapping gives, and the one that the file states, the first counts."""
    if named or channel.quantity not in PHASOR_PARTS:
        return named
    if stated in PHASES:
        return stated
    if stated and (stated, channel.quantity) != (LINE_TO_LINE, "vm"):
        raise InputError(
            f"its phase field says that it is {stated}, and {channel.name} is of the positive sequence. "
            "Ignore it in a mapping, or correct the field."
        )
    return ""


def _ratio(channel: Channel, unit: str, wiring: Wiring) -> float | None:
    """None if no instrument transformer scales it, as none does an angle, a frequency or a value in per unit."""
    if channel.quantity not in ("vm", "vr", "vi", "im", "ir", "ii", "p", "q") or spelling(unit) == "pu":
        return None
    if wiring.ratio is not None and math.isnan(wiring.ratio):
        raise InputError("it is in secondary values, and has no ratio. Add it.")
    return wiring.ratio


class Headers:
    """Interprets a file's column names for one case and mapping."""

    def __init__(self, case: Case, mapping: Mapping, metadata: Metadata) -> None:
        self._case, self._mapping, self._metadata = case, mapping, metadata
        self._channels = {name_key(channel.name): channel for channel in catalogue(case)}
        self._entries = {name_key(name): entry for name, entry in mapping.columns.items()}
        self._time = [name_key(name) for name in mapping.time.column or TIME_NAMES]
        self.known = ("time", *self._channels, *mapping.columns, *(mapping.time.column or TIME_NAMES), *PLAIN)
        self._keys = set(map(name_key, self.known))

    def bare(self, header: str) -> str:
        """The known name in a header, which may also hold a unit and a phase."""
        stem = split_unit(header)[0]
        for key in map(name_key, (header, stem)):
            if key in self._keys:
                return key
        found = plain_quantity(stem) or by_phase(stem)
        return found[0] if found and found[0] in self._keys else name_key(stem)

    def knows(self, header: str) -> bool:
        return self.bare(header) in self._keys or self.is_status(header)

    def is_time(self, header: str) -> bool:
        return self.bare(header) in self._time

    def is_mapped(self, header: str) -> bool:
        return self.bare(header) in self._entries

    def is_status(self, header: str) -> bool:
        if status := self._mapping.status:
            return name_key(header) == name_key(status.column)
        return status_place(header) is not None and not self.is_mapped(header)

    @staticmethod
    def looks_like_channel(header: str) -> bool:
        return bool(re.match(r"(bus|gen|line|scada\.)[\w.-]*\.", name_key(header)))

    def ignored(self, header: str) -> bool:
        if (name := self.bare(header)) in self._entries:
            return False
        # A broad pattern such as * spares the time, and the flags that a COMTRADE record keeps apart from its columns.
        key = name_key(header)
        wild = name not in self._time and not (key in self._metadata.statuses and self.is_status(header))
        patterns = map(name_key, self._mapping.ignore)
        return any(
            pattern in (key, name_key(split_unit(header)[0])) or (wild and fnmatchcase(key, pattern))
            for pattern in patterns
        )

    def clock(self, header: Sequence[str]) -> list[str]:
        """The column of the time, or those of the date and the time of day."""
        present = {self.bare(name): name for name in header}
        if named := self._mapping.time.column:
            for name in named:
                if name_key(name) not in present:
                    raise InputError(
                        f"the mapping's time column '{name}' is missing. {suggest(name, header)}"
                    )
            return [present[key] for key in self._time]
        if not (found := [key for key in TIME_NAMES if key in present and key not in self._entries]):
            hint = suggest("time", (name for name in header if self.bare(name) not in self._keys))
            hint = hint.replace("Did you mean", "Is it") + " " if hint.endswith("?") else ""
            raise InputError(f'the column time is missing. {hint}Name it in a mapping file: time = "NAME".')
        return [present[key] for key in (["date"] if "date" in found[1:] else []) + found[:1]]

    def sources(self, header: Sequence[str], units: dict[str, str]) -> list[Source]:
        """`header` is without the time. `units` holds those in a row of their own."""
        present = {self.bare(name) for name in header}
        for name in self._mapping.columns:
            if name_key(name) not in present:
                raise InputError(f"the mapping's column '{name}' is missing. {suggest(name, header)}")
        if len(unknown := [name for name in header if not self.knows(name)]) > 1:
            raise InputError(
                f"{self._case.name} has no channel {listing((f'{name!r:.60}' for name in unknown), 'or', 8)}. "
                f"{suggest(split_unit(unknown[0])[0][:60], self._channels)} {_ADVICE}"
            )
        sources: dict[tuple[str, str], Source] = {}
        phased = self._phased(header)
        for name in header:
            source = self._source(name, units.get(name_key(name), ""), phased.get(name))
            if (first := sources.setdefault((source.channel.name, source.phase), source)) is not source:
                raise InputError(f"'{first.header}' and '{name}' are both {source.channel.name}. Ignore one.")
        if not sources:
            raise InputError(f"no channels follow time. {suggest('', self._channels)}")
        for source in sources.values():
            angle = sources.get((f"{source.channel.place}.ia", source.phase))
            if source.sign < 0 and source.channel.quantity == "im" and angle and angle.sign > 0:
                raise InputError(f"a magnitude has no direction. Give sign = -1 to '{angle.header}'.")
        return list(sources.values())

    def _phased(self, header: Sequence[str]) -> dict[str, Phased]:
        """The columns whose names give a phase. Va is an angle, unless it stands beside a Vb or a Vc."""
        stems = {name: split_unit(name)[0] for name in header}
        found = {name: phased for name, stem in stems.items() if (phased := by_phase(stem))}
        shapes = Counter(shape for shape, _ in {(phased.shape, phased.phase) for phased in found.values()})
        return {
            name: phased
            for name, phased in found.items()
            if shapes[phased.shape] > 1
            or not (phased.is_short or plain_quantity(stems[name]) or name_key(stems[name]) in self._channels)
        }

    def _meaning(self, header: str, entry: Column, below: str, phased: Phased | None) -> tuple[str, str, str]:
        """The channel or the bare quantity, the phase, and the unit that the file gives."""
        stem, written = split_unit(header)
        if not entry.channel:
            if phased:
                written = written or phased.unit or below
                # VB (kV) and VB (deg) differ only in their units.
                is_angle = phased.name.endswith("m") and spelling(written) in ("deg", "rad")
                return phased.name[:-1] + "a" if is_angle else phased.name, phased.phase, written
            name, phase = stem, ""
        elif (mapped := re.fullmatch(r"(.+)\.([abc])", entry.channel.lower())) and by_phase(entry.channel):
            name, phase = mapped[1], mapped[2].upper()
        else:  # an entry under a name with no phase serves all three
            is_own = name_key(header) in self._entries or name_key(stem) in self._entries
            name, phase = entry.channel, phased.phase if phased and not is_own else ""
        plain = plain_quantity(name) or (name_key(name), "")
        return plain[0], phase, written or plain[1] or below

    def _source(self, header: str, below: str, phased: Phased | None) -> Source:
        entry, stem = self._entries.get(self.bare(header), Column()), split_unit(header)[0]
        if phased and not {name_key(header), name_key(stem)} & self._entries.keys():
            entry = self._entries.get(phased.name, Column())
        wiring = self._metadata.wiring.get(name_key(header), Wiring())
        name, phase, written = self._meaning(header, entry, below, phased)
        with at(f"column {header:.60}"):
            name, turn = placed(self._case, self._mapping, name)
        if not (channel := self._channels.get(name)):
            name, advice = entry.channel or stem, "" if entry.channel else f" {_ADVICE}"
            raise InputError(
                f"{self._case.name} has no channel '{name:.60}'. {suggest(name[:60], self._channels)}{advice}"
            )
        with at(f"column {header:.60}"):
            if entry.sign < 0 and channel.quantity not in ("im", "ia", "ir", "ii", "p", "q"):
                raise InputError("only currents and powers take a sign. Remove it from the mapping.")
            phase = _phase(channel, phase, wiring.phase)
            unit = entry.unit or self._unit(channel, written, bool(entry.channel))
            unit = of_one_phase(unit) if phase else unit
            if wiring.phase in PHASES and channel.quantity in ("p", "q") and "phase" not in spelling(unit):
                raise InputError(
                    f"it is the power of phase {wiring.phase} alone. In a mapping, ignore it, or give it a unit "
                    'such as "MW phase" to take three times as much.'
                )
            ratio = _ratio(channel, unit, wiring)
            factor = (to_per_unit(self._case, channel, unit) if unit else 1.0) * (ratio or 1.0)
        return Source(header, channel, unit, factor, entry.sign * turn, phase, wiring.skew, ratio is not None)

    def _unit(self, channel: Channel, written: str, renamed: bool) -> str:
        usual = self._mapping.units.get(channel.quantity, "")
        if not (written and usual):
            return written or usual
        try:
            factor = to_per_unit(self._case, channel, written)
        except InputError:
            if renamed:  # the brackets are part of the user's name
                return usual
            raise
        if factor != to_per_unit(self._case, channel, usual.removesuffix(" phase")):
            raise InputError(
                f"the file says {written} and the mapping's [units] say {usual}. "
                "Give this column its own unit under [columns]."
            )
        return usual
