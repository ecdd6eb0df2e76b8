"""A filter and a model, put together as an estimator."""

from __future__ import annotations

import numpy as np

from cosim.estimation import misfit
from cosim.estimation.base import Diverged, Estimate, Setup
from cosim.estimation.faults import ModelFaults
from cosim.estimation.filters.base import Filter, Gaussian
from cosim.estimation.models.base import GridModel
from cosim.pmu.frames import Frame


class Filtered:
    def __init__(self, setup: Setup, model: GridModel, filter: Filter) -> None:
        self.model, self.filter, self.columns = model, filter, model.columns
        self.belief: Gaussian | None = None
        self._units = getattr(model, "units", np.zeros(0, int))
        self._neighbourhoods = None if getattr(model, "is_by_unit", False) else misfit.Neighbourhoods(setup)
        self._faults = ModelFaults(
            setup, model.names, *(getattr(model, n, None) for n in ("machines", "units", "devices"))
        )

    def update(self, frame: Frame) -> Estimate:
        self._faults.set_parameters(frame.time)
        belief, observation = self.model.begin(frame, self.belief)
        prior = self.filter.predict(self.model, belief)
        prior = Gaussian(self._faults.forced(frame.time, prior.mean), prior.covariance)
        self.belief = belief = self.filter.update(self.model, prior, observation)
        if not np.isfinite(belief.mean.sum() + belief.covariance.sum()):
            raise Diverged
        estimate = self.model.estimate(belief)
        if keep := getattr(self.model, "keep", None):
            keep(prior, belief)
        rows = misfit.by_row(self.model, self.filter, prior, belief, observation)
        if (flagged := getattr(self.filter, "flagged", None)) is not None:
            estimate.flagged = np.zeros(len(frame.values), bool)
            estimate.flagged[self.model.columns[flagged]] = True
            estimate.flagged &= np.isfinite(frame.values)
            rows = np.where(flagged, np.nan, rows)
        if self._neighbourhoods:
            estimate.misfit = self._neighbourhoods.mean(self.columns, rows)
        else:
            estimate.misfit = misfit.by_unit(rows, self._units, len(estimate.states))
        return estimate
