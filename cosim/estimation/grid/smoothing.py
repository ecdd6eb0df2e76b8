"""The Rauch-Tung-Striebel smoother: a backward pass along the hypothesis that has won."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cosim.common.types import Array
from cosim.estimation.base import Diverged, Estimate
from cosim.estimation.filters.base import Gaussian
from cosim.estimation.grid.circuit import Circuit, FaultSite
from cosim.estimation.grid.dynamics import within_limits
from cosim.estimation.grid.model import Model

_MOST_BYTES = 2**30  # of covariances; a longer run is smoothed in stretches that overlap by half
_LEAST_FRAMES = 20


@dataclass(frozen=True, eq=False)
class Stage:
    """One frame of one hypothesis. `transitions` lead to its prior from the posterior of its `parent`."""

    parent: int
    time: float
    transitions: tuple[Array, ...]
    prior: Gaussian
    posterior: Gaussian
    fault: FaultSite | None  # that its unknowns describe
    circuit: Circuit  # at the frame's stamp
    voltage: Array
    widening: float = 1.0  # of the variances, where the frame did not fit


class Smoother:
    """It keeps the stages by number, so that hypotheses share their past."""

    def __init__(self, model: Model) -> None:
        self._model, self._stages, self._count = model, dict[int, Stage](), 0
        self._capacity = max(_MOST_BYTES // (16 * model.unknowns.size**2), _LEAST_FRAMES)
        self._done: dict[float, Estimate] = {}

    def add(self, stage: Stage) -> int:
        if stage.time not in self._done:
            self._stages[self._count] = stage
        self._count += 1
        return self._count - 1

    def _lineage(self, number: int) -> Iterator[tuple[int, Stage]]:
        while stage := self._stages.get(number):
            yield number, stage
            number = stage.parent

    def make_room(self, open_ends: Sequence[int]) -> None:
        """These stages may still be continued. The first is the best."""
        if len(self._stages) <= self._capacity:
            return
        alive = {number: stage for last in open_ends for number, stage in self._lineage(last)}
        if len(alive) > 0.75 * self._capacity:
            estimates = list(self._backwards(open_ends[0]))
            self._done |= estimates[len(estimates) // 2 :]
        self._stages = {number: stage for number, stage in alive.items() if stage.time not in self._done}

    def estimates(self, best: int) -> dict[float, Estimate]:
        """By time."""
        return self._done | dict(self._backwards(best))

    def _backwards(self, last: int) -> Iterator[tuple[float, Estimate]]:
        later: tuple[Stage, Gaussian] | None = None
        for _, stage in self._lineage(last):
            belief = self._smoothed(stage, *later) if later else stage.posterior
            later = stage, belief
            with suppress(Diverged):
                yield stage.time, self._estimate(stage, belief)

    def _smoothed(self, stage: Stage, later: Stage, smoothed: Gaussian) -> Gaussian:
        unknowns, own, prior = self._model.unknowns, stage.posterior, later.prior
        cross = own.covariance.copy()  # F·P
        for transition in later.transitions:
            cross[: unknowns.states] = transition @ cross[: unknowns.dynamic]
        # A window's blend, and a fault that is new, owe nothing to the frame before.
        cross[unknowns.smears] = 0.0
        cross[unknowns.fault] *= later.fault is stage.fault
        variance = np.diagonal(prior.covariance)
        scale = np.divide(1, np.sqrt(np.abs(variance)), where=variance > 0, out=np.zeros(len(variance)))[
            :, None
        ]
        correlation = scale * prior.covariance * scale.T + 1e-10 * np.eye(len(scale))
        gain = (scale * np.linalg.solve(correlation, scale * cross)).T
        return Gaussian(
            own.mean + gain @ (smoothed.mean - prior.mean),
            own.covariance + gain @ (smoothed.covariance - prior.covariance) @ gain.T,
        )

    def _estimate(self, stage: Stage, belief: Gaussian) -> Estimate:
        model = self._model
        solution = model.dynamics.solve(belief.mean, stage.circuit, stage.voltage)
        values, variance = model.view.outputs(
            within_limits(belief.mean, solution), belief.covariance, solution
        )
        return model.turned_back(model.view.estimate(values, variance * stage.widening, solution.voltage))
