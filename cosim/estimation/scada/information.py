"""The EKF of the pseudo-dynamic model, in square-root information form.

The usual form solves for hundreds of measurements, and this one for the far fewer states. Meters differ in
precision by many orders, which the normal equations would square, so it uses a QR factorisation.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from cosim.common.types import Array
from cosim.estimation.filters.base import Gaussian, Observation, root


class Information:
    """For a single model whose prediction is a shift, and whose `observe` is linear, with the slope `jacobian`."""

    misfit: Array | None = None

    def predict(self, model: Any, belief: Gaussian) -> Gaussian:
        return Gaussian(model.predict(belief.mean[:, None])[:, 0], belief.covariance + model.process_noise)

    def update(self, model: Any, prior: Gaussian, observation: Observation) -> Gaussian:
        rows, factor, size = observation.present[0], root(prior.covariance)[0], prior.mean.shape[1]
        deviation = np.sqrt(observation.variance[0, rows])
        innovation = (observation.values - model.observe(prior.mean[:, None])[:, 0])[0, rows] / deviation
        slope = model.jacobian[rows] @ factor / deviation[:, None]
        self.misfit = np.full(observation.values.shape, np.nan)
        self.misfit[0, rows] = innovation**2 / (1 + np.einsum("ij,ij->i", slope, slope))

        # Least squares for the standardised prediction error ξ: innovation = slope·ξ + noise, and 0 = ξ + noise.
        stacked = np.vstack([np.column_stack([slope, innovation]), np.eye(size, size + 1)])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))[:size]
        spread = solve_triangular(triangle[:, :size], factor.T, trans="T", check_finite=False).T
        return Gaussian(prior.mean + spread @ triangle[:, size], (spread @ spread.T)[None])
