"""One account of what has happened to the grid, and the filter's belief if it is true."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from cosim.common.types import Array
from cosim.estimation.events import LOAD_STEP, UNEXPLAINED
from cosim.estimation.grid.circuit import Circuit, FaultSite
from cosim.estimation.grid.dynamics import Solution


class Finding(NamedTuple):
    """An event that the data suggest. `place` is the index of its bus, branch or unit."""

    kind: str
    place: int
    time: float  # of the first frame that showed it
    cost: float  # its negative log prior
    site: FaultSite | None = None


@dataclass(frozen=True, eq=False)
class Switching:
    """One that a PMU's window may still hold. Its frames are a blend of the grid `before` and after.

    Some events have their size among the unknowns. Those `slots` are opened again at each frame instead.
    """

    time: float
    before: Solution | None = None
    slots: Array | None = None
    variance: float = 0.0
    share: float | None = None  # of the old grid in the last frame
    is_timed: bool = False  # whether it was announced, so that the step has been split at its instant


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`distrusted`, `fitting` and `residual` are by channel."""

    mean: Array
    covariance: Array
    solution: Solution  # at or near the mean
    weight: float  # the logarithm, up to a constant
    findings: tuple[Finding, ...]
    switchings: tuple[Switching, ...]
    distrusted: Array  # for how many frames; 0 for one that is trusted
    fitting: Array  # for how many of the latest of those it would have fitted
    residual: Array  # of one that is distrusted, at its last sample
    depth_prior: float = 0.0  # the part of the weight that is the log prior of a fault's depth
    noise: float = 1.0  # what the sensors' stated variances are multiplied by
    drift: Array | float = 1.0  # and by slot, the process noise
    inflated_at: float = -math.inf  # when either last jumped
    stage: int = -1  # its last frame, as the smoother numbers it
    transitions: tuple[Array, ...] = ()  # of the steps since then

    @property
    def circuit(self) -> Circuit:
        return self.solution.circuit

    @property
    def key(self) -> tuple:
        """Hypotheses with one key predict alike from now on."""
        changes = tuple(f[:2] for f in self.findings[-2:] if f.kind in (LOAD_STEP, UNEXPLAINED))
        return *self.circuit.key, (self.distrusted > 0).tobytes(), changes, self.inflated_at
