"""What a file says about its columns, beyond their names and units. Only COMTRADE says any of it."""

from __future__ import annotations

from dataclasses import dataclass, field

from cosim.common.types import Array

PHASES = ("A", "B", "C")
LINE_TO_LINE = "line to line"


@dataclass(frozen=True)
class Wiring:
    """How one column was measured."""

    phase: str = ""  # one of PHASES, nothing for the positive sequence, or words for anything else
    ratio: float | None = None  # primary to secondary, if its values are secondary; NaN if that is not given
    skew: float = 0.0  # s by which its samples follow their row's time


@dataclass
class Metadata:
    """Filled in while the file is opened. Columns go by their `name_key`."""

    wiring: dict[str, Wiring] = field(default_factory=dict)
    statuses: set[str] = field(
        default_factory=set
    )  # the columns that were put together from digital channels
    clock: Array | None = None  # C37.118's time quality in each row
    frequency: float = 0.0  # nominal, Hz; zero if not given
