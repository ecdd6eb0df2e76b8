"""The error in δ that the whole-grid estimator is left with, for any sites, from one linearisation at rest."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import linalg

from cosim.common.types import Array
from cosim.devices.states import DELTA, N_STATES
from cosim.errors import ComputationError, InputError
from cosim.estimation.base import Diverged
from cosim.estimation.grid.circuit import Circuit
from cosim.estimation.grid.dynamics import Dynamics, Solution
from cosim.estimation.grid.sensors import Sensors
from cosim.estimation.grid.start import start
from cosim.estimation.grid.unknowns import MAX_BUSES, Uncertainty, Unknowns
from cosim.estimation.grid.view import View
from cosim.estimation.models.stand_ins import declared_case
from cosim.grid.equations import PARAMETER
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.pmu.channels import Channels
from cosim.pmu.settings import Pmu, measured_channels, true_noise

_PMU = Pmu(model="field")
_UNCERTAINTY = Uncertainty(parameters=0.1, dispatch=0.05)


def _prior(dynamics: Dynamics, sensors: Sensors) -> tuple[Solution, Array]:
    """The filter's start before any PMU, but with Xq known: at rest no site can tell its error from one in δ."""
    unknowns, blank = dynamics.unknowns, np.ones(len(sensors.channels))
    try:
        first = start(
            dynamics, sensors, Circuit(Condition.initial(unknowns.case)), np.zeros(0, int), blank, blank, 1.0
        )
    except (Diverged, np.linalg.LinAlgError):
        raise ComputationError(f"the whole-grid estimator finds no rest of {unknowns.case.name}.") from None
    known = [k for k, v in enumerate(unknowns.variables) if v.kind == PARAMETER and v.name == "xq"]
    covariance = first.covariance[: unknowns.dynamic, : unknowns.dynamic]
    cross = covariance[known]
    return first.solution, covariance - cross.T @ np.linalg.solve(cross[:, known], cross)


def _measurements(case: Case, sensors: Sensors, solution: Solution) -> tuple[Array, Array, Array]:
    """The columns of every phasor's size and angle, their slopes, and the variance of their errors."""
    channels, phasors = sensors.channels, sensors.phasors(solution)[sensors.phasor]
    values = np.where(channels.is_angle, np.angle(phasors), np.abs(phasors))
    columns = sensors.chosen(values)
    rows = sensors.linearise(solution, columns, values, true_noise(channels, _PMU, None).deviation(values))
    # At one operating point a transformer's error is as good as noise, so it needs no unknown.
    gain_std = Sensors(case, channels, _PMU.accuracy_class).gain_std.reshape(2, -1)
    error = gain_std[channels.is_angle[columns].astype(int), sensors.phasor[columns]] * abs(phasors[columns])
    return columns, rows.slopes[:, : solution.voltage_slopes.shape[1]], rows.variance + error**2


class Expectation:
    """The joint covariance of the rotor angles and of all that a PMU could measure. Sites are masks over the buses."""

    def __init__(self, case: Case) -> None:
        if len(case.buses) > MAX_BUSES:
            raise InputError(
                f"the whole-grid estimator takes up to {MAX_BUSES} buses, and {case.name} has "
                f"{len(case.buses):,}. Place PMUs for observability instead."
            )
        case.require_dynamics()
        case = declared_case(case)
        by_site = [measured_channels(case, _PMU, [bus], None) for bus in case.buses.tolist()]
        channels = Channels({channel.name: channel for own in by_site for channel in own}.values())
        sensors = Sensors(case, channels)
        dynamics = Dynamics(Unknowns(case, _UNCERTAINTY, sensors.gain_std))
        sensors.connect(dynamics)
        solution, prior = _prior(dynamics, sensors)
        columns, slopes, noise = _measurements(case, sensors, solution)
        angles = View(dynamics, ()).slopes(solution)[DELTA::N_STATES]
        if not (has_angle := angles.any(axis=1)).any():
            raise InputError(
                f"{case.name} has no machine or grid-forming inverter whose δ could be estimated."
            )
        self._generators, angles = np.array(case.generators)[has_angle], angles[has_angle]
        self._rows = np.array([np.isin(columns, channels.find(own.names)) for own in by_site])
        self._variance, self._cross = np.sum(angles @ prior * angles, axis=1), slopes @ prior @ angles.T
        self._covariance = slopes @ prior @ slopes.T + np.diag(noise)

    def _given(self, chosen: Array) -> tuple[Array, Array, Array]:
        """Their rows, and the covariance of those, once whitened, with all rows and with the angles."""
        rows = self._rows[chosen].sum(axis=0) > 0
        factor = linalg.cholesky(self._covariance[np.ix_(rows, rows)], lower=True)
        with_rows, with_angles = (
            linalg.solve_triangular(factor, whole[rows], lower=True)
            for whole in (self._covariance, self._cross)
        )
        return rows, with_rows, with_angles

    def error(self, chosen: Array) -> pd.Series:
        std = np.sqrt(self._variance - np.sum(self._given(chosen)[2] ** 2, axis=0))
        return pd.Series(std, pd.Index(self._generators, name="generator"), name="delta")

    def variance_with(self, chosen: Array) -> Callable[[int], float]:
        """The angles' total with one more site, by an update whose rank is the number of its own rows."""
        rows, with_rows, with_angles = self._given(chosen)
        left = self._variance.sum() - np.sum(with_angles**2)

        def variance(bus: int) -> float:
            new = np.flatnonzero(self._rows[bus] & ~rows)
            shared = with_rows[:, new]
            cross = self._cross[new] - shared.T @ with_angles
            covariance = self._covariance[np.ix_(new, new)] - shared.T @ shared
            return left - np.sum(cross * np.linalg.solve(covariance, cross))

        return variance


expectation = lru_cache(maxsize=2)(Expectation)
