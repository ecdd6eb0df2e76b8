"""The names that plants give their columns, when a file is of one unit and says no bus."""

from __future__ import annotations

import re
from typing import NamedTuple

from cosim.reading.recordings.metadata import PHASES
from cosim.reading.recordings.units import is_unit

_PARTS = {
    "m": ("", "m", "mag", "magnitude", "rms"),
    "a": ("a", "ang", "angle"),
    "r": ("r", "re", "real"),
    "i": ("i", "im", "imag", "imaginary"),
}
_PHASORS = {"v": ("v", "vt", "u", "volt", "voltage", "terminalvoltage"), "i": ("i", "current")}
_OTHERS = {
    "p": ("p", "pe", "activepower", "realpower", "mw"),
    "q": ("q", "qe", "reactivepower", "mvar"),
    "freq": ("f", "freq", "frequency"),
    "rocof": ("rocof", "dfdt"),
}
_QUANTITY = {
    name: phasor + part
    for phasor, stems in _PHASORS.items()
    for part, endings in _PARTS.items()
    for stem in stems
    for ending in endings
    for name in (stem + ending, *[ending + stem] * (len(ending) > 2))  # VoltageReal, or Real Voltage
} | {name: quantity for quantity, names in _OTHERS.items() for name in names}
PLAIN = tuple(dict.fromkeys(_QUANTITY.values()))
PHASOR_PARTS = tuple(phasor + part for phasor in _PHASORS for part in _PARTS)

_PHASE_WORDS = {
    word: phase
    for number, (phase, x) in enumerate(zip(PHASES, "abc", strict=True), 1)
    for word in (x, f"{x}n", f"ph{x}", f"phase{x}", f"{x}phase", f"l{number}", f"phasel{number}")
}
_PLACED = re.compile(
    r"((?:bus|gen|line)[\w-]*\.)?((?=.*[viu])[\w .:-]{1,50})"
)  # not a number, nor a unit in brackets
_TWO_PHASES = re.compile(r"(ab|bc|ca|ba|cb|ac)(?![a-z])")  # Vab is from line to line, and no angle of phase B
_STATUS = re.compile(r"(pmu|data)?(status|stat|quality)(word|flags?)?")
_BOOKKEEPING = re.compile(
    r"index|unnamed\d+|row|no|nr|n|sample|(term|pmu|station|device)?id|idcode|station|timecode|digitals?\d*"
    r"|(comment|remark|note)s?|description"
)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.lower())


def plain_quantity(name: str) -> tuple[str, str] | None:
    """The quantity and any unit, of a name such as VoltageMag or P_MW."""
    if (whole := _letters(name)) in _QUANTITY:
        return _QUANTITY[whole], name if whole in ("mw", "mvar") else ""
    stem, _, unit = name.strip().replace("_", " ").rpartition(" ")
    return (_QUANTITY[_letters(stem)], unit) if _letters(stem) in _QUANTITY and is_unit(unit) else None


class Phased(NamedTuple):
    """A name read as one phase's."""

    name: str  # without the phase: vm, or bus1.vm
    phase: str
    unit: str
    shape: str  # equal for the names that differ only in their phase
    is_short: bool  # so that it may be such a name by chance, as VAR is


def by_phase(name: str) -> Phased | None:
    """Of a name such as bus1.vm.b, VB Angle or Phase B Current. It may have another meaning too, as Va has."""
    if not (found := _PLACED.fullmatch(name.strip().lower())) or _TWO_PHASES.search(found[2]):
        return None
    place, (stem, _, suffix) = found[1] or "", found[2].replace("_", " ").rpartition(" ")
    for letters, unit in ((_letters(found[2]), ""), *[(_letters(stem), suffix)] * is_unit(suffix)):
        for word, phase in _PHASE_WORDS.items():
            for start in (k for k in range(len(letters)) if letters.startswith(word, k)):
                rest, length = letters[:start] + letters[start + len(word) :], len(found[2])
                if (quantity := _QUANTITY.get(rest)) in PHASOR_PARTS:
                    return Phased(f"{place}{quantity}", phase, unit, f"{place}{rest}{length}", length <= 3)
    return None


def status_place(name: str) -> str | None:
    """bus4 of bus4.status, nothing of Status, and None of a column that is no status."""
    place, _, last = name.lower().rpartition(".")
    return place if _STATUS.fullmatch(_letters(last)) else None


def is_bookkeeping(name: str) -> bool:
    return bool(_BOOKKEEPING.fullmatch(_letters(name)))
