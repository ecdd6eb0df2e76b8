"""A unit's step-up transformer: the one branch through which all its power leaves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cosim.grid.equipment.case import Case


@dataclass(frozen=True)
class StepUp:
    """The currents into it are `low` · (V low, V high) and `high` · (V low, V high)."""

    bus: int  # the number of its high side
    from_low: str  # the place of the channels at that end, such as line30-2
    from_high: str
    low: tuple[complex, complex]
    high: tuple[complex, complex]


def step_up(case: Case, unit: int) -> StepUp | None:
    network, bus = case.network, case.generator_bus[unit]
    branches = np.flatnonzero(((network.start == bus) | (network.end == bus)) & network.closed)
    if len(branches) != 1 or (case.generator_bus == bus).sum() > 1:
        return None
    k = branches[0]
    ss, se, es, ee = (complex(part[k]) for part in network.two_port)
    far, low, high = (
        (network.end[k], (ss, se), (es, ee))
        if network.start[k] == bus
        else (network.start[k], (ee, es), (se, ss))
    )
    near, far = network.buses[[bus, far]].tolist()
    suffix = f"_{network.circuit[k]}" if network.circuit[k] != 1 else ""
    return StepUp(far, f"line{near}-{far}{suffix}", f"line{far}-{near}{suffix}", low, high)
