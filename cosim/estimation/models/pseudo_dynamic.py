"""Bus angles and magnitudes, driven by the changes in measured power (Khosravi et al., eq. 24-29)."""

from __future__ import annotations

import numpy as np

from cosim.common.types import Array
from cosim.estimation.base import Estimate, Setup
from cosim.estimation.filters.base import Gaussian, Observation, diagonal
from cosim.estimation.models.base import Tuning
from cosim.estimation.scada.meters import Meters, phasors
from cosim.estimation.scada.unseen import Unseen
from cosim.pmu.frames import Frame

_WANDER = 0.02  # pu or rad in a second, for each state alone
_COMMON_WANDER = 0.1  # rad in a second, for all angles together
_START_STD = 0.3
_FALSE_JUMPS = 1e-6  # a frame
_LINEAR = 0.03  # pu or rad; after a smaller jump the first fit is near enough to linearise about
_DAMPING = 100.0  # powers say nothing of the common angle and little of the voltage level: B leaves those be


class PseudoDynamicModel:
    """`begin` predicts once and iterates the point of linearisation; `observe` is the tangent there."""

    disturbances = 0

    def __init__(self, setup: Setup) -> None:
        from scipy.special import chdtri

        self._case, self._rate, self._meters = setup.case, setup.rate, Meters(setup)
        meters = self._meters
        self.names = np.array([[f"bus{bus}.{part}" for part in ("va", "vm") for bus in setup.case.buses]])
        self.columns = meters.columns[None]
        self.speed_limit = np.full(self.names.shape, np.inf)
        self._tuning = Tuning.of(setup, self.names)
        self._inputs = meters.channels.is_scada & np.isin(meters.channels.quantity, ("p", "q"))
        self._angles = np.repeat([1.0, 0.0], meters.buses)
        self._time: float | None = None
        self._unseen = Unseen(setup.case.network)
        self._largest_correction = chdtri(2 * meters.buses, _FALSE_JUMPS)

    def begin(self, frame: Frame, belief: Gaussian | None) -> tuple[Gaussian, Observation]:
        meters = self._meters
        values, deviation = meters.read(frame)
        elapsed, self._time = 0.0 if self._time is None else frame.time - self._time, frame.time
        if belief is None:
            belief = self._tuning.first(meters.start[None], np.full(self.names.shape, _START_STD))
        state = meters.aligned(belief.mean[0], values)

        # U is the change since the estimate, which the PMUs may have moved since the last scan.
        change, jacobian = meters.linearise(state, values)
        rows = self._inputs & np.isfinite(values)
        slope = jacobian[rows] / deviation[rows, None]
        b = np.linalg.solve(slope.T @ slope + _DAMPING * np.eye(len(state)), slope.T)  # eq. 26, weighted
        predicted = state + b @ (change / deviation)[rows]
        self._shift = predicted - belief.mean[0]

        common = 0.0 if meters.reference is not None else _COMMON_WANDER**2 * elapsed
        shared = b @ b.T + common * np.outer(self._angles, self._angles)

        def information_with(wander: float) -> Array:
            own = self._tuning.variance(np.full(self.names.shape, wander), elapsed * self._rate)
            self.process_noise = diagonal(own) + shared
            return np.linalg.inv(belief.covariance + self.process_noise)[0]

        information = information_with(_WANDER**2 * elapsed)
        self._fit = meters.fit(predicted, values, deviation, information, predicted)
        # If the meters refute the prediction, the grid has jumped, and then so may any bus have.
        correction = self._fit.state - predicted
        if elapsed and correction @ information @ correction > self._largest_correction:
            information = information_with(_START_STD**2)
            if np.abs(correction).max() > _LINEAR:
                self._fit = meters.fit(self._fit.state, values, deviation, information, predicted)
        self._seen = ~meters.unseen(values, deviation) & self._fit.converged
        squares = (self._fit.residual / deviation)[np.isfinite(values)] ** 2
        self._variance_factor = max(squares.sum() / max(len(squares) - 2 * self._seen.sum(), 1), 1.0)
        self._fitted, self.jacobian = np.nan_to_num(values - self._fit.residual), self._fit.jacobian
        return belief, Observation(values[None], deviation[None] ** 2)

    def predict(self, points: Array) -> Array:
        return points + self._shift

    def observe(self, points: Array) -> Array:
        return self._fitted + (points - self._fit.state) @ self.jacobian.T

    def estimate(self, belief: Gaussian) -> Estimate:
        meters = self._meters
        reach = self._unseen.reach(phasors(belief.mean[0]), self._seen, meters.closed)
        # Meters that disagree, as when the network is not the one assumed, know less than their noise says.
        scale = np.tile(np.where(self._seen, np.sqrt(self._variance_factor), 1.0), 2)
        estimate, covariance = Estimate(self._case), belief.covariance[0] * np.outer(scale, scale)
        estimate.voltage = meters.voltage(belief.mean[0], covariance, reach)
        return estimate
