"""Wide-area damping through Vs: a discrete LQR on the linearised case, with a predictor for its delay."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import expm, solve_discrete_are

from cosim.common.types import Array
from cosim.control.base import Wiring, address
from cosim.control.settings import Damping
from cosim.devices.roles import EXCITER, LOAD
from cosim.devices.states import DELTA, N_STATES, OMEGA
from cosim.errors import InputError, at
from cosim.estimation.base import Estimate
from cosim.estimation.models.slots import FURTHER, NO_SLOT
from cosim.estimation.models.units import Units
from cosim.grid.equipment.case import Case
from cosim.grid.events.commands import STABILISING_RANGE, StabilisingSignal, controlled
from cosim.grid.events.switching import Event
from cosim.grid.linear import Linear, linearise
from cosim.pmu.channels import wrap

_WEIGHT = 25_000.0  # on the swing energy of a machine of average inertia, against 1 on Vs²
_DISCOUNT = 0.02  # 1/s; it leaves out the absolute angle, which is neither at rest nor controllable
_WASHOUT = 10.0  # s; a new operating point must not leave a standing Vs
_CUT_OUT = (0.5, 0.7)  # rad ahead of its first angle, over which a machine's negative Vs is taken away
_LOOK_AHEAD = 0.3  # s, about a quarter of a swing
MAX_MACHINES = 60


def _held(linear: Linear, inputs: Array, seconds: float) -> tuple[Array, Array]:
    """Where the state goes in this time, from itself and from an input that is held."""
    n, m = inputs.shape
    both = expm(np.block([[linear.a, inputs], [np.zeros((m, n + m))]]) * seconds)
    return both[:n, :n], both[:n, n:]


@lru_cache(maxsize=4)
def _design(case: Case, units: tuple[int, ...], period: float, delay: float) -> tuple[Linear, Array, Array]:
    """The gain on the state, and on each earlier command that is still on its way, newest first."""
    linear = linearise(case)
    inputs, speeds = linear.b[:, units], np.flatnonzero(linear.state == OMEGA)
    inertia = case.machines["H"][linear.unit[speeds]]
    relative = np.eye(len(speeds)) - inertia / case.machines["H"][~case.is_inverter].sum()
    cost = np.zeros(linear.a.shape)
    cost[np.ix_(speeds, speeds)] = _WEIGHT * relative.T @ np.diag(inertia / inertia.mean()) @ relative
    step, push = (matrix * math.exp(-_DISCOUNT * period) for matrix in _held(linear, inputs, period))
    value = solve_discrete_are(step, push, cost, np.eye(len(units)))
    gain = np.linalg.solve(np.eye(len(units)) + push.T @ value @ push, push.T @ value @ step)
    # The gain applies to the state when the command arrives, so it is carried back through the delay.
    pending = []
    for age in range(math.ceil(delay / period - 1e-9)):
        step, push = _held(linear, inputs, min(period, delay - age * period))
        pending.append(gain @ push)
        gain = gain @ step
    return linear, gain, np.array(pending).reshape(-1, len(units), len(units))


def _slots(linear: Linear, units: Units) -> tuple[Array, Array]:
    """Where estimators keep each state of the linear model, and the factor from their base to its."""
    places = {
        (unit, *key.split("/.")): (slots[row], units.scales[key][row])
        for key, slots in units.slots.items()
        for row, unit in enumerate(units.indices.tolist())
    }
    slots, scale = (
        np.array(  # the states of inverters, shunts and loads are not estimated, and count as at rest
            [
                places.get((unit, *owner), (NO_SLOT, 1.0))
                for unit, owner in zip(linear.unit.tolist(), linear.owners, strict=True)
            ]
        ).T
    )
    return slots.astype(int), linear.scale / scale


class Damper:
    def __init__(self, settings: Damping, wiring: Wiring) -> None:
        case = self._case = wiring.case
        if len(case.rating) > MAX_MACHINES:
            raise InputError(f"damping is designed for up to {MAX_MACHINES} machines.")
        with at("buses"):
            chosen = [case.plant_bus[case.generator_index(bus)] for bus in settings.buses or ()]
        self._units = [u for u in controlled(case, EXCITER) if not chosen or case.plant_bus[u] in chosen]
        if not self._units:
            raise InputError("damping needs a generator with an exciter.")
        try:
            linear, gain, self._pending_gain = _design(
                case, tuple(self._units), 1 / wiring.rate, wiring.latency + settings.latency + settings.delay
            )
        except np.linalg.LinAlgError:
            raise InputError("these generators cannot stabilise the linearised case. Add others.") from None
        units = Units(case, np.flatnonzero(~case.is_inverter))
        slots, scale = _slots(linear, units)
        main = slots != NO_SLOT
        self._gain, self._place = (gain * scale)[:, main], (linear.unit[main], slots[main])
        self._rest = np.zeros((len(case.rating), units.width))
        self._rest[units.indices] = units.at_rest(*units.case_terminals)
        self._rest[:, :N_STATES] = np.where(
            np.isfinite(case.initial.states), case.initial.states, self._rest[:, :N_STATES]
        )
        wiring.refuse([(unit, min(slot, N_STATES)) for unit, slot in zip(*self._place, strict=True)])
        self._pending, self._standing = (
            np.zeros((len(self._pending_gain), len(self._units))),
            np.zeros(len(self._units)),
        )
        self._washout = 1 / (wiring.rate * _WASHOUT)
        # About any rest x₀, the rates are A·(x - x₀). So they give the departure from a rest that nobody has to know.
        shifted = linear.a - np.eye(len(linear.a)) / _WASHOUT
        # A motor's flux turns with the grid's angle, which the linear model cannot follow.
        is_used = [role != LOAD for role, _ in linear.owners]
        self._rate_gain = np.linalg.solve(shifted.T, gain.T).T * linear.scale * is_used
        self._keys = [(unit, *owner) for unit, owner in zip(linear.unit.tolist(), linear.owners, strict=True)]
        self._addresses = [address(case, unit) for unit in self._units]
        self._first_angles: Array | None = None

    def _from_nine(self, estimate: Estimate) -> tuple[Array, Array]:
        """The gain times the state, and by generator whether that is known."""
        deviation = np.full(self._rest.shape, np.nan)
        deviation[:, :N_STATES] = estimate.states
        if estimate.further is not None:
            deviation[:, FURTHER : FURTHER + estimate.further.shape[1]] = estimate.further
        elif (self._place[1] >= FURTHER).any():
            raise InputError(
                "it needs every state of this case's models, and its estimator gives only a run's nine."
            )
        deviation -= self._rest
        deviation[self._case.infinite] = 0.0
        known, inertia = np.isfinite(deviation[:, DELTA]), self._case.machines["H"]
        if known.any():
            angles = wrap(deviation[:, DELTA] - deviation[(inertia * known).argmax(), DELTA])
            deviation[:, DELTA] = angles - np.average(angles[known], weights=inertia[known])
        return self._gain @ np.nan_to_num(deviation[self._place]), known

    def _lowest(self, estimate: Estimate) -> Array:
        """A machine that is heading far ahead of the others needs its field to keep in step."""
        case, (angles, speeds) = self._case, estimate.states[:, [DELTA, OMEGA]].T
        if self._first_angles is None:
            self._first_angles = angles.copy()
        heading = angles - self._first_angles + _LOOK_AHEAD * case.machines["omega0"] * (speeds - 1)
        if not case.infinite.any() and (known := np.isfinite(heading) & case.has_rotor).any():
            heading -= np.average(heading[known], weights=case.machines["H"][known])
        return np.interp(np.nan_to_num(heading[self._units]), _CUT_OUT, (-STABILISING_RANGE, 0.0))

    def update(self, time: float, estimate: Estimate) -> list[Event]:
        lowest: Array | float = -STABILISING_RANGE
        if estimate.rates is None:
            feedback, known = self._from_nine(estimate)
        else:
            known, lowest = np.isfinite(estimate.states[:, DELTA]), self._lowest(estimate)
            feedback = self._rate_gain @ [estimate.rates.get(key, 0.0) for key in self._keys]
        wanted = -feedback - np.einsum("aij,aj->i", self._pending_gain, self._pending)
        signal = np.clip(wanted - self._standing, lowest, STABILISING_RANGE) * known[self._units]
        self._standing += self._washout * signal
        self._pending = np.vstack([signal, self._pending])[:-1]
        return self._commands(signal)

    def stop(self) -> list[Event]:
        self._pending[:] = 0.0
        return self._commands(np.zeros(len(self._units)))

    def _commands(self, signal: Array) -> list[Event]:
        return [
            StabilisingSignal(value=v, **where)
            for v, where in zip(signal.tolist(), self._addresses, strict=True)
        ]
