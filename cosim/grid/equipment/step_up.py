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
    forwards, backwards = (f"line{name}" for name in network.branch_names[k])
    if network.start[k] == bus:
        return StepUp(int(network.buses[network.end[k]]), forwards, backwards, (ss, se), (es, ee))
    return StepUp(int(network.buses[network.start[k]]), backwards, forwards, (ee, es), (se, ss))
