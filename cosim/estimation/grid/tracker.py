"""The `robust` estimator on the `grid` model: frames in, estimates, events and flags out."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.estimation.base import Diverged, Estimate, Setup
from cosim.estimation.grid.adaptation import more_restless
from cosim.estimation.grid.bad_data import distrusting, misfit_of
from cosim.estimation.grid.creep import Creep
from cosim.estimation.grid.filter import Filter, Samples
from cosim.estimation.grid.following import Belief, Follower, widening
from cosim.estimation.grid.model import Model
from cosim.estimation.grid.naming import Naming
from cosim.estimation.grid.smoothing import Smoother
from cosim.estimation.misfit import Neighbourhoods
from cosim.estimation.verdict import MISFIT
from cosim.grid.events.condition import Change, Condition
from cosim.pmu.frames import Frame

_HISTORY = 3.0  # s that are filtered again without a PMU whose error has crept in
_SNAPSHOTS = 6  # in that time
_CHECK_TIME = 0.1  # s between looks for such an error
_REFUTED = 1e-3  # the chance of its residuals, had it been right


class WholeGrid:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._model = setup, Model(setup)
        model, self.columns = self._model, self._model.columns
        self._smoother = Smoother(model) if setup.settings.smooth else None
        filter = Filter(model.dynamics, model.sensors, setup.window_length)
        self._follower = Follower(filter, model.colouring, self._smoother)
        self._naming, self._creep = (
            Naming(model.unknowns, setup.channels, setup.window_length),
            Creep(model.sensors, model.unknowns.loads),
        )
        self._neighbourhoods = Neighbourhoods(setup)
        self._belief: Belief | None = None
        self._told, self._has_data = Condition.initial(setup.case), False
        # Each stretch of the history has the belief at its start, and then its frames.
        self._history: deque[tuple[Belief, list[tuple[Samples, tuple[Change, ...]]]]] = deque(
            maxlen=_SNAPSHOTS
        )
        self._next_check, self._pause, self._unseen = -math.inf, 0.0, list[str]()

    @property
    def found(self) -> list[dict[str, Any]]:
        return self._naming.found

    def update(self, frame: Frame) -> Estimate:
        self._told = frame.changes[-1].condition if frame.changes else self._told
        if self._belief is None or not self._has_data:
            samples = self._begin(frame)
        else:
            samples = self._model.samples(frame, frame.time - self._belief.time)
            self._advance(self._belief, samples, frame.changes)
        assert self._belief
        self._naming.follow(self._belief.hypotheses, frame.time)
        if self._smoother:
            beliefs = self._belief, *(belief for belief, _ in self._history)
            self._smoother.make_room(
                [hypothesis.stage for belief in beliefs for hypothesis in belief.hypotheses]
            )
        return self._estimate(self._belief, samples)

    def smoothed(self) -> dict[float, Estimate]:
        """By time."""
        return (
            self._smoother.estimates(self._belief.hypotheses[0].stage)
            if self._smoother and self._belief
            else {}
        )

    def _begin(self, frame: Frame) -> Samples:
        """Until a frame has data, the estimate is the case."""
        self._model.align(frame)
        samples = self._model.samples(frame, 1 / self._setup.rate)
        if self._belief is None or samples.columns.size:
            self._belief, self._has_data = (
                self._follower.begin(samples, self._told),
                bool(samples.columns.size),
            )
            first = self._belief.hypotheses[0]
            self._unseen = self._model.hardly_seen(first.covariance, first.solution)
            mean, covariance = self._model.tuned_start(first.mean, first.covariance)
            first = replace(first, mean=mean, covariance=covariance)
            first = self._follower.staged(first, self._belief.innovation, samples)
            self._belief = replace(self._belief, hypotheses=[first])
        return samples

    def _advance(self, belief: Belief, samples: Samples, changes: tuple[Change, ...]) -> None:
        if not self._history or belief.time - self._history[-1][0].time >= _HISTORY / _SNAPSHOTS:
            self._history.append((belief, []))
        self._history[-1][1].append((samples, changes))
        self._belief = belief = self._follower.advance(belief, samples, changes)
        if not belief.hypotheses[0].switchings:
            self._creep.add(belief.innovation, samples.seconds)
        if samples.time >= self._next_check:
            self._next_check = samples.time + _CHECK_TIME
            if (suspicion := self._creep.suspicion()) and suspicion.is_loads:
                self._creep.reset()
                hypotheses = [more_restless(h, self._model.unknowns, _CHECK_TIME) for h in belief.hypotheses]
                self._belief = replace(belief, hypotheses=hypotheses)
            elif suspicion:
                self._try_without(suspicion.channels, belief, samples)

    def _try_without(self, suspect: Array, belief: Belief, samples: Samples) -> None:
        """Filter the history again without this PMU. If the others then refute it, that belief is kept."""
        again, follower, history = self._history[0][0], self._follower, list(self._history)
        self._creep.reset()
        chance, seconds = 1.0, 0.0
        if (suspect | (belief.hypotheses[0].distrusted > 0))[samples.columns].mean() <= 0.5:
            try:
                for k, (_, frames) in enumerate(history):
                    history[k] = (
                        again,
                        [(replace(s, columns=s.columns[~suspect[s.columns]]), c) for s, c in frames],
                    )
                    for own, changes in history[k][1]:
                        again, seconds = follower.advance(again, own, changes), seconds + own.seconds
                best = distrusting(again.hypotheses[0], suspect)
                rows = follower.filter.innovation(replace(best, switchings=()), samples).rows
                chance = misfit_of(rows, suspect[rows.columns], rows.residual, best.covariance)
            except Diverged:
                pass
        if chance < _REFUTED and best.noise <= belief.hypotheses[0].noise * 1.1:
            residual = best.residual.copy()
            residual[rows.columns] = rows.residual
            kept = [
                replace(distrusting(h, suspect, is_old=True), residual=residual) for h in again.hypotheses
            ]
            self._belief, self._history, self._pause = (
                replace(again, hypotheses=kept),
                deque(history, _SNAPSHOTS),
                0.0,
            )
        else:
            # Each needless try makes the next wait longer, so that a wrong model cannot double the cost.
            self._pause = min(self._pause + 0.3, seconds) if seconds else self._pause
            self._next_check = samples.time + self._pause

    def _estimate(self, belief: Belief, samples: Samples) -> Estimate:
        """That of the best hypothesis. Its band takes in the others, and grows if nothing fits."""
        view, innovation, best = self._model.view, belief.innovation, belief.hypotheses[0]
        stamped = [self._follower.filter.at_stamp(h, samples) for h in belief.hypotheses]
        outputs = [
            view.outputs(h.mean, h.covariance, own) for h, own in zip(belief.hypotheses, stamped, strict=True)
        ]
        weights, values = np.exp([h.weight / 2 for h in belief.hypotheses]), outputs[0][0]
        # A unit keeps its estimate until no hypothesis has it running.
        for own, _ in outputs[1:]:
            values = np.where(np.isnan(values), own, values)
        spreads = np.array([variance + (own - values) ** 2 for own, variance in outputs])
        excess = widening(innovation)
        variance = weights @ np.nan_to_num(spreads) / (weights @ np.isfinite(spreads)) * excess
        estimate = self._model.turned_back(view.estimate(values, variance, stamped[0].voltage_at(best.mean)))
        estimate.rates = view.rates(best.mean, best.solution, belief.told.stabilising)
        rows, estimate.flagged = innovation.rows, self._model.flags(best.distrusted > 0, samples)
        misfit = best.noise * innovation.value**2 / np.diagonal(innovation.covariance)
        estimate.misfit = self._neighbourhoods.mean(rows.columns[innovation.trusted], misfit)
        estimate.misfit[np.isnan(estimate.misfit)] = misfit.mean() if misfit.size else np.nan
        if best.noise > MISFIT:
            estimate.misfit = np.fmax(estimate.misfit, best.noise)
        if estimate.flagged.any():
            is_reversed = self._model.sensors.reversed(rows)
            self._naming.count_flags(
                estimate.flagged & np.isin(np.arange(len(is_reversed)), rows.columns),
                is_reversed,
                samples.time,
                samples.seconds,
            )
        return estimate

    def notes(self) -> Iterator[str]:
        yield from self._model.notes_on(self._unseen)
        yield from self._naming.notes()
