"""What a COMTRADE record's channels are, by the schema for synchrophasors (IEEE C37.111-2013, Annex H)."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from cosim.common.types import Array
from cosim.errors import listing
from cosim.reading.recordings.comtrade_config import Analog, Configuration
from cosim.reading.recordings.marks import stat_faults
from cosim.reading.recordings.metadata import LINE_TO_LINE, PHASES, Wiring

# A phase field is a phase or a sequence, and then the part of the phasor, as in Am and Pa.
_PARTS = {"m": "magnitude", "a": "angle", "r": "real", "i": "imaginary"}
_PHASES = {
    name: phase
    for phase, letter, number in zip(PHASES, "RST", "123", strict=True)
    for name in (phase, letter, f"L{number}", f"{phase}N", f"{phase}G")
}
_BETWEEN = ("AB", "BC", "CA", "RS", "ST", "TR", "12", "23", "31")
_NEGATIVE, _ZERO = "of the negative sequence", "of the zero sequence"
_SEQUENCES = {"-": _NEGATIVE, "N": _NEGATIVE, "2": _NEGATIVE, "0": _ZERO, "Z": _ZERO}


def _phase(field: str, fields: Collection[str]) -> str:
    """`fields` are those of all the channels, in capitals like this one."""
    if field in _BETWEEN and not {f"{field[0]}M", f"{field[0]}I"} & {*fields}:  # beside CM, CA is an angle
        return LINE_TO_LINE
    if field in ("N", "G", "E"):
        return "of the neutral"
    # Alone, the first two only fill the field. Beside an M or an I, an A or an R is a part.
    if field in ("-", "0") or {"A": "M", "R": "I"}.get(field) in fields:
        return ""
    name = field[:-1] if len(field) > 1 and field[-1].lower() in _PARTS else field
    if name in ("1", "2", "3") and any(other[:1] == "3" for other in fields):
        return PHASES[int(name) - 1]
    return _PHASES.get(name) or _SEQUENCES.get(name, "")


def _part(field: str, phase: str) -> str:
    """Or the whole field, if it names none."""
    last = field[-1:].lower() if phase in PHASES else field[-1:]
    return _PARTS.get(last, field) if len(field) > 1 else field


def analog_columns(channels: Sequence[Analog]) -> list[tuple[str, Wiring]]:
    """The header of each. Channels that share a name are told apart by their part, and then by their phase."""
    fields, names = {channel.phase.upper() for channel in channels}, Counter(c.name for c in channels)
    phases = [_phase(channel.phase.upper(), fields) for channel in channels]
    parts = [_part(channel.phase, phase) for channel, phase in zip(channels, phases, strict=True)]
    twins = Counter((c.name, part, c.unit) for c, part in zip(channels, parts, strict=True))
    columns = []
    for channel, phase, part in zip(channels, phases, parts, strict=True):
        words = [channel.name, part] if names[channel.name] > 1 else [channel.name]
        if twins[channel.name, part, channel.unit] > 1:
            words.insert(1, phase if phase in PHASES else channel.phase[:-1])
        header = " ".join(filter(None, words)) + f" ({channel.unit})" * bool(channel.unit)
        columns.append((header, Wiring(phase, channel.ratio, channel.skew)))
    return columns


def quality_flags(layout: Configuration, digitals: Array, notes: list[str]) -> tuple[Array, dict[str, Array]]:
    """The time quality of each row, and each PMU's STAT as a column. Both are spread over digital channels."""
    clock, words, unused = np.zeros(len(digitals), int), dict[str, Array](), []
    for channel, bits in zip(layout.digitals, digitals.T, strict=True):
        # Programs agree on these names, but begin their phase fields at T0 or at T1.
        if found := re.search(r"TQ_CNT([0-3])$", channel.name.upper()):
            clock |= bits.astype(int) << int(found[1])
        elif re.fullmatch("S[0-9A-F]", channel.phase.upper()):
            station = (
                channel.name.partition(":")[0] if ":" in channel.name else channel.name.rpartition("_")[0]
            )
            words[station] = words.get(station, 0) | bits.astype(int) << int(channel.phase[1], 16)
        elif bits.any() and not bits.all():
            unused.append(f"{channel.name:.40}")
    if unused:
        notes.append(f"Digital channels that change, and are not used: {listing(unused, most=6)}.")
    columns = {
        f"{station}.status" if len(words) > 1 else "status": stat_faults(word)
        for station, word in words.items()
    }
    return np.maximum(clock, layout.clock), columns
