"""What the benchmark compares with: FilterPy's UKF, calling the same equations in NumPy a sigma point at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from cosim.common.types import Array
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.grid.reduction import Reduction


def unscented(
    mean: Array, std: Array, noise: Array, dt: float, move: Any, observe: Any
) -> UnscentedKalmanFilter:
    points = MerweScaledSigmaPoints(len(mean), np.sqrt(3 / len(mean)), 2, 0)
    peer = UnscentedKalmanFilter(len(mean), len(noise), dt, observe, move, points)
    peer.x, peer.P, peer.Q, peer.R = (
        mean.copy(),
        np.diag(std**2),
        np.diag((std / 100) ** 2),
        np.diag(noise**2),
    )
    return peer


def _rates(m: dict[str, Any], x: Array, i_d: Any, i_q: Any, v_ref: Any, p_ref: Any) -> Array:
    _, omega, eq1, ed1, efd, rf, vr, valve, turbine = x
    slip, feedback = omega - 1, m["KF"] / m["TF"] * efd - rf
    vr, valve = (
        np.minimum(np.maximum(vr, m["VRMIN"]), m["VRMAX"]),
        np.minimum(np.maximum(valve, m["VMIN"]), m["VMAX"]),
    )
    torque = (
        turbine
        + m["T2"] / m["T3"] * (valve - turbine)
        - ed1 * i_d
        - eq1 * i_q
        - (m["xq1"] - m["xd1"]) * i_d * i_q
    )
    voltage = np.hypot(ed1 + m["xq1"] * i_q, eq1 - m["xd1"] * i_d)
    return np.array(
        [
            m["omega0"] * slip,
            torque / (2 * m["H"]),
            (efd - eq1 - (m["xd"] - m["xd1"]) * i_d) / m["Td10"],
            ((m["xq"] - m["xq1"]) * i_q - ed1) / m["Tq10"],
            (vr - (m["KE"] + m["sat_A"] * np.exp(m["sat_B"] * efd)) * efd) / m["TE"],
            feedback / m["TF"],
            (m["KA"] * (v_ref - voltage - feedback) - vr) / m["TA"],
            (p_ref - slip / m["R"] - valve) / m["T1"],
            (valve - turbine) / m["T3"],
        ]
    )


def _runge_kutta(rates: Callable[[Array], Array], x: Array, dt: float) -> Array:
    a = rates(x)
    b = rates(x + dt / 2 * a)
    c = rates(x + dt / 2 * b)
    return x + dt / 6 * (a + 2 * b + 2 * c + rates(x + dt * c))


class WholeSystem:
    """Nine states a machine. It observes each terminal's voltage and current in polar form."""

    def __init__(self, case: Case) -> None:
        self._start, self._m = (
            case.initial,
            {name: case.machines[name].copy() for name in case.machines.dtype.names or ()},
        )
        self._currents, voltages = Reduction(
            case, Condition.initial(case), case.machines["ra"] + 1j * case.machines["xd1"]
        ).maps()
        self._voltages, self._saliency = voltages[case.generator_bus], self._m["xq1"] - self._m["xd1"]
        self._identity = np.eye(len(case.machines))

    def _sources(self, x: Array) -> tuple[Array, Array]:
        """The voltages behind X'd, and Id + jIq."""
        d_axis = -1j * np.exp(1j * x[0])
        turned, inner = self._currents * d_axis / d_axis[:, None], x[3] + 1j * x[2]
        inner = inner + self._saliency * np.linalg.solve(
            self._identity - turned.imag * self._saliency, (turned @ inner).imag
        )
        return inner * d_axis, turned @ inner

    def move(self, point: Array, dt: float) -> Array:
        def rates(x: Array) -> Array:
            current = self._sources(x)[1]
            return _rates(self._m, x, current.real, current.imag, self._start.v_ref, self._start.p_ref)

        return _runge_kutta(rates, point.reshape(-1, 9).T, dt).T.ravel()

    def observe(self, point: Array) -> Array:
        source = self._sources(point.reshape(-1, 9).T)[0]
        voltage, current = self._voltages @ source, self._currents @ source
        return np.array([np.abs(voltage), np.angle(voltage), np.abs(current), np.angle(current)]).T.ravel()


class OneMachine:
    """Only the nine states, driven by the measured `current` and corrected by the voltage."""

    def __init__(self, case: Case, unit: int) -> None:
        self._m = {name: float(case.machines[name][unit]) for name in case.machines.dtype.names or ()}
        self._references, self.current = (case.initial.v_ref[unit], case.initial.p_ref[unit]), 0j

    def _rotor_current(self, x: Array) -> complex:
        return 1j * self.current * np.exp(-1j * x[0])

    def move(self, point: Array, dt: float) -> Array:
        def rates(x: Array) -> Array:
            current = self._rotor_current(x)
            return _rates(self._m, x, current.real, current.imag, *self._references)

        return _runge_kutta(rates, point, dt)

    def observe(self, x: Array) -> Array:
        current = self._rotor_current(x)
        v_d, v_q = x[3] + self._m["xq1"] * current.imag, x[2] - self._m["xd1"] * current.real
        return np.array([np.hypot(v_d, v_q), x[0] - np.arctan2(v_d, v_q)])
