"""What the built-in controllers share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.devices.states import STATES
from cosim.errors import InputError, listing
from cosim.grid.equipment.case import Case


@dataclass(frozen=True, eq=False)
class Wiring:
    case: Case
    rate: float
    latency: float  # s from a frame's stamp to the end of its window
    estimator: str
    provided: (
        Array  # (generator, state): what that estimator gives, with a last column for any further states
    )
    gives_voltages: bool = False

    def require(self, states: Sequence[int], machines: int) -> Array:
        """The generators whose `states` are all estimated. There must be at least this many."""
        covered = np.asarray(self.provided[:, states].all(axis=1))
        if covered.sum() < machines:
            self.refuse(
                [(unit, state) for unit in np.flatnonzero(~covered & self.case.has_rotor) for state in states]
            )
        return covered

    def refuse(self, needed: Sequence[tuple[Any, Any]]) -> None:
        if lacking := dict.fromkeys(
            f"{self.case.generators[u]}.{(*STATES, '*')[s]}" for u, s in needed if not self.provided[u, s]
        ):
            raise InputError(
                f"estimator '{self.estimator}' does not estimate {listing(lacking, 'or', 4)}. "
                'Use model = "grid", or put PMUs at the generators.'
            )


def address(case: Case, unit: int) -> dict[str, Any]:
    """The keys that name a generator in a command."""
    bus, _, number = case.generators[unit].removeprefix("gen").partition("_")
    return {"bus": int(bus), "unit": int(number or 1)}
