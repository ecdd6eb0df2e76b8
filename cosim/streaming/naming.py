"""How channels are named and scaled on the wire."""

from __future__ import annotations

from cosim.grid.equipment.case import Case
from cosim.pmu.channels import Channel
from cosim.reading.recordings.units import to_per_unit
from cosim.streaming import codec

_WIRE_UNITS = (
    dict.fromkeys(("vm", "vr", "vi"), "V phase")
    | dict.fromkeys(("im", "ir", "ii"), "A")
    | {"p": "MW", "q": "Mvar"}
)


def wire_factor(case: Case, channel: Channel) -> float:
    return (
        to_per_unit(case, channel, _WIRE_UNITS[channel.quantity]) if channel.quantity in _WIRE_UNITS else 1.0
    )


def short_name(name: str) -> str:
    """A name that would not fit loses its first bus, which is the station's: line-10002.p."""
    return (
        name if len(name) <= codec.NAME_LENGTH else f"line-{name.partition('-')[2]}" if "-" in name else name
    )
