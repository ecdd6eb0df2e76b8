"""Static weighted least squares, with the chi-square and largest-normalised-residual tests."""

from __future__ import annotations

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError
from cosim.estimation.base import Estimate, Setup
from cosim.estimation.misfit import Neighbourhoods
from cosim.estimation.scada.meters import Fit, Meters
from cosim.pmu.frames import Frame

FALSE_ALARMS = 0.01  # of the chi-square test, a frame
LARGEST_RESIDUAL = 3.0
_CRITICAL = 1e-4  # a meter with less redundancy than this is fitted exactly, and cannot be tested


class Wls:
    def __init__(self, setup: Setup) -> None:
        from scipy.special import chdtri

        for key in ("faults", "process_noise", "start", "start_error", "start_std"):
            if getattr(setup.settings, key):
                raise InputError(f"{key}: wls solves each frame alone, with no dynamics. Remove this key.")
        self._case, self._meters, self._chi_square = setup.case, Meters(setup), chdtri
        self._neighbourhoods = Neighbourhoods(setup)
        # A prior 1 pu wide weighs nothing beside a meter, and keeps unobservable buses from spoiling the rest.
        self._damping = np.eye(2 * self._meters.buses)

    def update(self, frame: Frame) -> Estimate:
        meters, estimate = self._meters, Estimate(self._case)
        estimate.flagged = np.zeros(len(frame.values), bool)
        values, deviation = meters.read(frame)
        while not (unknown := meters.unseen(values, deviation)).all():
            start = meters.aligned(meters.start, values)
            fit = meters.fit(start, values, deviation, self._damping, start)
            worst, misfit, covariance = self._judge(fit, deviation)
            if worst is None:
                estimate.misfit = self._neighbourhoods.mean(meters.columns, misfit)
                estimate.voltage = meters.voltage(
                    fit.state, covariance, np.where(unknown | (not fit.converged), np.inf, 0.0)
                )
                break
            values[worst] = np.nan
            estimate.flagged[meters.columns[worst]] = True
        return estimate

    def _judge(self, fit: Fit, deviation: Array) -> tuple[int | None, Array, Array]:
        """The meter to remove, if the fit fails both tests, each one's squared normalised residual, and P."""
        rows = np.flatnonzero(np.isfinite(fit.residual))
        residual, slope = (fit.residual / deviation)[rows], fit.jacobian[rows] / deviation[rows, None]
        gain = np.linalg.solve(slope.T @ slope + self._damping, slope.T)
        redundancy, covariance = 1 - (slope * gain.T).sum(axis=1), gain @ gain.T
        freedom, misfit = round(redundancy.sum()), np.full(len(deviation), np.nan)
        misfit[rows] = residual**2 / np.where(redundancy > _CRITICAL, redundancy, np.nan)
        if freedom < 1 or residual @ residual <= self._chi_square(freedom, FALSE_ALARMS):
            return None, misfit, covariance
        worst = int(np.nan_to_num(misfit).argmax())
        return worst if misfit[worst] > LARGEST_RESIDUAL**2 else None, misfit, covariance
