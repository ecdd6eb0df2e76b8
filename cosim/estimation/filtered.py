"""A filter and a model, put together as an estimator."""

from __future__ import annotations

import numpy as np

from cosim.estimation.base import Diverged, Estimate, Setup
from cosim.estimation.filters.base import Filter, Gaussian
from cosim.estimation.models.base import GridModel
from cosim.pmu.frames import Frame


class Filtered:
    def __init__(self, setup: Setup, model: GridModel, filter: Filter) -> None:
        self.model, self.filter = model, filter
        self.belief: Gaussian | None = None

    def update(self, frame: Frame) -> Estimate:
        belief, observation = self.model.begin(frame, self.belief)
        prior = self.filter.predict(self.model, belief)
        self.belief = belief = self.filter.update(self.model, prior, observation)
        if not np.isfinite(belief.mean.sum() + belief.covariance.sum()):
            raise Diverged
        return self.model.estimate(belief)
