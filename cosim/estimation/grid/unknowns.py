"""The state z of the whole-grid filter, as departures from the case, with its prior and its process noise."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np

from cosim.common.random import stream
from cosim.common.types import Array
from cosim.devices.kinds.bus import SCALES
from cosim.devices.library import Model
from cosim.devices.roles import MACHINE, SHUNT
from cosim.errors import InputError
from cosim.grid.equations import INPUT, PARAMETER, STATE, Equations, Variable
from cosim.grid.equipment.case import Case

MAX_BUSES, MAX_UNKNOWNS = 300, 1600  # a frame's cost grows with the cube of each
WIRES = ("delta", "speed", "field_voltage", "mechanical_power")
SMEARS = 2  # switchings that can be in a PMU's window at once


_OF_MACHINES = ("H", "xd", "xq", "xd1", "xq1", "Tq10")
_SHARES = ("current_p", "power_p", "current_q", "power_q")
_SHARE_STD = 0.3  # of the loads' constant current and constant power
_LEAST_DISPATCH_ERROR = 0.05
_LOAD_DRIFT = 0.01  # of each load, in a second
_LOAD_RESPONSE = (
    10.0  # its further drift for each pu that its voltage is off, and each unit of the model's error
)
_POWER_FACTOR = 0.8  # the correlation of a load's P with its Q
_SET_POINT_DRIFT = 3e-4  # pu in a second
_PARAMETER_DRIFT = 0.03  # of its prior spread in a second, so that what one swing teaches is not final
_STATE_DRIFT = 0.007  # pu in a second, for each unit of error in the parameters
_LEAST_PARAMETER_ERROR = 0.01
_UPSET = 0.05  # pu
_RATE_MEMORY = 0.1  # s for which a wrong time constant keeps one sign of error


@dataclass(frozen=True)
class Uncertainty:
    """How far the case may be from the grid. Each is a relative standard deviation."""

    parameters: float = 0.0
    dispatch: float = 0.0
    lines: float = 0.0
    exact: tuple[str, ...] = ()  # the parameters that are known, in lower case


def _moving(equations: Equations) -> tuple[Array, Array]:
    """By variable: whether it has a rate, and whether anything depends on it. A limit may hide either at rest."""
    random, first, count = stream(0), 2 * equations.buses, len(equations.variables)
    has_rate, acts = np.zeros(count, bool), np.zeros(first + count, bool)
    is_free = np.array([True] * first + [v.kind != PARAMETER for v in equations.variables])
    for size in (0.0, 1e-3, 1e-2, 0.1, 0.3, 0.3, 1.0):
        slopes = equations.evaluate(
            equations.rest + size * random.standard_normal(len(acts)) * is_free
        ).slopes
        rows, columns = (part[np.abs(slopes) > 0] for part in (equations.rows, equations.columns))
        has_rate[rows[rows < equations.states]] = acts[columns] = True
    return has_rate, acts[first:]


class Unknowns:
    """In order: the devices' `states`, inputs and parameters, the `lines`, the `fault`, the `gains` and the `smears`.

    Only the first `dynamic` act on the grid. A variable of the equations is its rest plus `scale` times z[`slot`].
    """

    def __init__(
        self, case: Case, uncertainty: Uncertainty, gain_std: Array, wires: Collection[str] = ()
    ) -> None:
        if len(case.buses) > MAX_BUSES:
            raise _too_large(f"{MAX_BUSES} buses, and {case.name} has {len(case.buses):,}")
        self.case, self.uncertainty = case, uncertainty
        self.dispatch_std = max(uncertainty.dispatch, _LEAST_DISPATCH_ERROR)
        self.power_std = self.dispatch_std * np.maximum(np.abs(case.initial.power.real), 0.2 * case.rating)
        self._model_error = max(uncertainty.parameters, _LEAST_PARAMETER_ERROR)
        self.equations = equations = Equations(case, list(dict.fromkeys([*WIRES, *wires])), self._varied)
        self._rest, (has_rate, acts) = equations.rest[2 * equations.buses :], _moving(equations)
        slots: dict[Hashable, int] = {}
        self.slot, self.scale = np.full(len(acts), -1), np.ones(len(acts))
        self.variables: list[Variable] = []
        for k, variable in enumerate(equations.variables):
            if (has_rate[k] if variable.kind == STATE else acts[k]) and (key := self._key(variable, k)):
                self.variables += [variable] * (key not in slots)
                self.slot[k] = slots.setdefault(key, len(slots))
                self.scale[k] = self._rest[k] if variable.kind == PARAMETER and variable.role else 1.0
        self.moving = np.flatnonzero(self.slot[: equations.states] >= 0)
        self.states, self.rest_states = len(self.moving), self._rest[self.moving]
        sizes = len(slots), len(case.network.start) * bool(uncertainty.lines), 3, len(gain_std), 2 * SMEARS
        ends = np.cumsum(sizes).tolist()
        self.lines, self.fault, self.gains, self.smears = map(slice, ends[:-1], ends[1:])
        self.dynamic, self.size = self.fault.stop, ends[-1]
        if self.size > MAX_UNKNOWNS:
            raise _too_large(f"{MAX_UNKNOWNS:,} unknowns, and {case.name} has {self.size:,}")
        self._position = {variable: k for k, variable in enumerate(equations.variables)}
        pairs = [
            [self.slot_of(INPUT, unit, "", name) for name in SCALES]
            for unit in range(len(equations.unit_bus))
        ]
        self.load_units = np.flatnonzero(np.min(pairs, axis=1) >= 0)
        self.loads = np.array(pairs)[self.load_units]  # (load, 2): the slots of its P and its Q
        self._load_buses = equations.unit_bus[self.load_units]
        self._first_voltage = np.abs(case.initial.voltage[self._load_buses])
        self._set_priors(gain_std)

    def _varied(self, model: Model | None) -> Collection[str]:
        if model is None:
            return _SHARES
        return [
            name
            for name in _OF_MACHINES
            if self.uncertainty.parameters
            and model.role == MACHINE
            and name in model.parameters
            and name.lower() not in self.uncertainty.exact
        ]

    def _key(self, variable: Variable, position: int) -> Hashable:
        """Variables with one key are one unknown. Reactances that are equal are so by construction."""
        case, (kind, unit, role, name) = self.case, variable
        if kind == PARAMETER and role:
            is_known = case.infinite[unit] or not self._rest[position]
            return None if is_known else (unit, role, "x" if name[0] == "x" else name, self._rest[position])
        if kind == INPUT and unit < case.injecting and case.device(unit, SHUNT):
            return None
        return name if kind == PARAMETER else variable

    def slot_of(self, kind: int, unit: int, role: str, name: str) -> int:
        """Or -1."""
        position = self._position.get(Variable(kind, unit, role, name))
        return -1 if position is None else int(self.slot[position])

    def _set_priors(self, gain_std: Array) -> None:
        """States and set-points have wide ones: the start ties them down."""
        std, drift = np.zeros((2, self.size))
        for k, (kind, unit, role, name) in enumerate(self.variables):
            if kind == STATE:
                std[k], drift[k] = 1.0, _STATE_DRIFT * self._model_error * (name not in ("delta", "omega"))
            elif kind == PARAMETER:
                std[k] = self.uncertainty.parameters if role else _SHARE_STD
                drift[k] = std[k] * _PARAMETER_DRIFT
            elif name in SCALES:
                std[k], drift[k] = self.dispatch_std, _LOAD_DRIFT
            else:
                size = self.case.rating[unit] if "power" in name else 1.0
                std[k], drift[k] = size, _SET_POINT_DRIFT * size
        std[self.lines], std[self.gains] = self.uncertainty.lines, gain_std
        self.std, self._drift = std, drift
        self._is_rated = np.array([v.name not in ("delta", "omega") for v in self.variables[: self.states]])

    @property
    def names(self) -> Array:
        """By slot: a device's state, like gen34.delta, or '' for what users do not set."""
        names = [f"{self.case.unit_names[v.unit]}.{v.name}".lower() for v in self.variables[: self.states]]
        return np.array(names + [""] * (self.size - self.states))

    def set_drift(self, given: Array) -> None:
        """In a second, by slot. NaN leaves it as it is."""
        self._drift = np.where(np.isnan(given), self._drift, given)

    def add_upset(self, covariance: Array) -> None:
        """For a change that no hypothesis explains: loads, set-points and devices may all have moved."""
        variance = np.zeros(self.size)
        for k, variable in enumerate(self.variables):
            if variable.kind != PARAMETER:
                variance[k] = (
                    _UPSET * (0.03 if variable.name in ("omega", "speed") else self.std[k] / 2)
                ) ** 2
        variance[self.loads] = (2 * _UPSET) ** 2
        self._add(covariance, variance)

    def prior(self, widening: float = 1.0) -> Array:
        """The covariance before any measurement, with the loads' spread multiplied."""
        std = self.std.copy()
        std[self.loads] *= widening
        covariance = np.zeros((self.size, self.size))
        self._add(covariance, std**2)
        return covariance

    def add_process_noise(
        self, covariance: Array, rates: Array, voltage: Array, seconds: float, factors: Array | float = 1.0
    ) -> None:
        """The parameters that are not unknowns make each rate wrong by about their own share."""
        variance = self._drift**2 * seconds
        wrong = self._model_error * rates * self._is_rated
        variance[: self.states] += wrong**2 * seconds * max(2 * _RATE_MEMORY, seconds)
        sag = np.abs(np.abs(voltage[self._load_buses]) - self._first_voltage)
        variance[self.loads] += (_LOAD_RESPONSE * self._model_error * sag[:, None]) ** 2 * seconds
        self._add(covariance, variance * factors)

    def _add(self, covariance: Array, variance: Array) -> None:
        covariance.ravel()[:: self.size + 1] += variance
        active, reactive = self.loads.T
        covariance[active, reactive] += _POWER_FACTOR * variance[active]
        covariance[reactive, active] += _POWER_FACTOR * variance[active]

    def values(self, z: Array) -> Array:
        """Of the equations' variables."""
        return self._rest + np.where(self.slot < 0, 0.0, self.scale * z[self.slot])


def _too_large(limit: str) -> InputError:
    return InputError(
        f'the grid model takes up to {limit}. Use model = "machine", with a PMU at each generator that matters, '
        'or method = "innova" for the voltages.'
    )
