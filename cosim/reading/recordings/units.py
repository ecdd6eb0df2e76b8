"""From the units of meters to those of channels: per unit, radians and hertz."""

from __future__ import annotations

import math

from cosim.errors import InputError, listing
from cosim.grid.equipment.case import Case
from cosim.grid.network.branches import BASE_MVA
from cosim.pmu.channels import ANGLES, Channel

_ROOT3 = math.sqrt(3)
_SPELLINGS = {
    **dict.fromkeys(("°", "º", "degree", "degrees"), "deg"),
    **dict.fromkeys(("radian", "radians", "rads"), "rad"),
    **dict.fromkeys(("p.u.", "p.u", "per unit"), "pu"),
    **dict.fromkeys(("amp", "amps", "amperes"), "a"),
    **{f"{volts} {kind}": volts for volts in ("v", "kv") for kind in ("line", "line-to-line", "ll", "l-l")},
    **{f"{volts} {kind}": f"{volts} phase" for volts in ("v", "kv") for kind in ("ln", "l-n")},
    "volts": "v",
    "hz/sec": "hz/s",
}
_UNITS = {"pu", "rad", "deg", "a", "ka", "hz", "hz/s", "s", "sec", "ms", "us", "ns", "utc"}
_UNITS |= {f"{volts}{kind}" for volts in ("v", "kv") for kind in ("", " phase")}
_UNITS |= {prefix + power for prefix in ("", "k", "m") for power in ("w", "var", "w phase", "var phase")}


def is_unit(text: str) -> bool:
    return spelling(text) in _UNITS


def factors(case: Case, channel: Channel) -> dict[str, float]:
    """The factor of each unit that suits the channel, its own first. Powers are three-phase, unless of one "phase"."""
    quantity, kilovolts = channel.quantity, float(case.network.base_kv[channel.bus])
    if quantity in ANGLES:
        return {"rad": 1.0, "deg": math.pi / 180}
    if quantity in ("vm", "vr", "vi"):
        line = {"kV": 1 / kilovolts, "V": 1e-3 / kilovolts}
        return {"pu": 1.0, **line, **{f"{unit} phase": _ROOT3 * factor for unit, factor in line.items()}}
    if quantity in ("im", "ir", "ii"):
        kiloamperes = BASE_MVA / (_ROOT3 * kilovolts)
        return {"pu": 1.0, "A": 1e-3 / kiloamperes, "kA": 1 / kiloamperes}
    if quantity in ("p", "q"):
        unit = "W" if quantity == "p" else "var"
        total = {f"M{unit}": 1 / BASE_MVA, f"k{unit}": 1e-3 / BASE_MVA, unit: 1e-6 / BASE_MVA}
        return {"pu": 1.0, **total, **{f"{name} phase": 3 * factor for name, factor in total.items()}}
    if quantity == "freq":
        return {"Hz": 1.0, "pu": case.frequency}
    if quantity == "omega":
        return {"pu": 1.0, "Hz": 1 / case.frequency}
    return {"Hz/s": 1.0} if quantity == "rocof" else {"pu": 1.0}


def spelling(unit: str) -> str:
    """Equal for the ways of writing one unit."""
    plain = " ".join(unit.lower().split())
    return _SPELLINGS.get(plain, plain)


def of_one_phase(unit: str) -> str:
    """A phase's voltage is to neutral, unless its unit says otherwise, as "kV line" does."""
    plain = unit.strip().lower()
    return {"kv": "kV phase", "v": "V phase", "volts": "V phase"}.get(plain, unit)


def to_per_unit(case: Case, channel: Channel, unit: str) -> float:
    """What a value in `unit` is multiplied by. "kV" and "V" are line to line; "V phase" is to neutral."""
    choices = factors(case, channel)
    for name, factor in choices.items():
        if name.lower() == spelling(unit):
            return factor
    raise InputError(f"'{unit:.40}' is not a unit of {channel.name}. It takes {listing(choices, 'or')}.")
