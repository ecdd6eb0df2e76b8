"""The `machine4` model of Wang et al.: δ, ω, E'q and E'd, with Tm, Efd and the current as inputs."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.compile import compiled
from cosim.common.runge_kutta import steps_of
from cosim.common.types import Array
from cosim.devices.standard import fastest_time_constant, steady_state
from cosim.devices.states import DELTA, EFD, N_STATES, OMEGA, STATES, TURBINE
from cosim.errors import InputError
from cosim.estimation.base import Estimate, Setup
from cosim.estimation.filters.base import Gaussian, Observation, diagonal
from cosim.estimation.models import priors
from cosim.estimation.models.base import Tuning, unwrapped
from cosim.estimation.models.known import Known
from cosim.estimation.models.terminals import IA, IM, VA, VM, Terminals, terminal_phasors, to_rotor
from cosim.estimation.models.two_axis import rates, reductions, stator_voltage
from cosim.estimation.models.units import LONGEST_STEP
from cosim.pmu.channels import MACHINE_SIGNALS, wrap
from cosim.pmu.frames import Frame

_WIDTH = 4
_TM, _FIELD, _MAGNITUDE, _ANGLE = range(4)


@compiled
def _predict(machines: Array, before: Array, after: Array, points: Array, dt: float, steps: int) -> Array:
    """Modified Euler (eq. 10-12), with the inputs on a straight line between the two frames."""
    out = np.empty_like(points)
    x, slopes, h = np.zeros((N_STATES, 2)), np.zeros((N_STATES, 2)), dt / steps
    for unit in range(len(machines)):
        m, start, change = machines[unit], before[unit], after[unit] - before[unit]
        for k in range(points.shape[1]):
            for row in range(_WIDTH):
                x[row, 0] = points[unit, k, row]
            for step in range(steps):
                for stage in range(2):
                    share = (step + stage) / steps
                    x[TURBINE, stage] = start[_TM] + share * change[_TM]
                    x[EFD, stage] = start[_FIELD] + share * change[_FIELD]
                    size = start[_MAGNITUDE] + share * change[_MAGNITUDE]
                    i_d, i_q = to_rotor(size, start[_ANGLE] + share * change[_ANGLE], x[DELTA, stage])
                    rates(m, x, slopes, stage, i_d, i_q)
                    for row in range(_WIDTH):
                        x[row, 1] = x[row, 0] + h * (slopes[row, 0] + slopes[row, stage]) / 2
                for row in range(_WIDTH):
                    x[row, 0] = x[row, 1]
            for row in range(_WIDTH):
                out[unit, k, row] = x[row, 0]
    return out


@compiled
def _observe(machines: Array, inputs: Array, points: Array, rectangular: Array) -> Array:
    """δ, ω, and the voltage in the form that it is measured in (eq. 4 and 8)."""
    out = np.empty_like(points)
    for unit in range(len(machines)):
        x = points[unit].T
        for k in range(x.shape[1]):
            i_d, i_q = to_rotor(inputs[unit, _MAGNITUDE], inputs[unit, _ANGLE], x[DELTA, k])
            v_d, v_q = stator_voltage(machines[unit], x, k, i_d, i_q)
            size, angle = math.sqrt(v_d * v_d + v_q * v_q), x[DELTA, k] - math.atan2(v_d, v_q)
            out[unit, k, 0], out[unit, k, 1] = x[DELTA, k], x[OMEGA, k]
            out[unit, k, 2] = size * math.cos(angle) if rectangular[unit] else size
            out[unit, k, 3] = size * math.sin(angle) if rectangular[unit] else angle
    return out


class Machine4Model:
    disturbances = 0
    is_by_unit = True

    def __init__(self, setup: Setup) -> None:
        self._setup, self._terminals = setup, Terminals(setup, "machine4")
        self.units = self._terminals.units
        case = setup.case
        setup.notes.extend(reductions(case, self.units))
        self._known = Known(case, self.units, np.ones((len(self.units), _WIDTH), bool))
        self.machines = case.initial.machines[self.units]
        self._longest_step = min(LONGEST_STEP, fastest_time_constant(self.machines))
        names = [
            f"{setup.case.generators[unit]}.{signal}" for unit in self.units for signal in MACHINE_SIGNALS
        ]
        signals = setup.channels.find(names)
        if (signals < 0).any():
            raise InputError(
                f"the machine4 model needs {names[signals.argmin()]} and each machine's other signals. "
                "Add machine_signals = true under [pmu]."
            )
        self.columns = np.hstack([signals.reshape(-1, 4)[:, :2], self._terminals.columns[:, :IM]])
        self._input_columns = signals.reshape(-1, 4)[:, 2:]
        self._angles = setup.channels.is_angle[self.columns]
        self.names = np.array(
            [[f"{case.generators[unit]}.{s}" for s in STATES[:_WIDTH]] for unit in self.units]
        )
        self._tuning = Tuning.of(setup, self.names)
        self._drift = (
            priors.drift_std(self.machines, lambda role: case.departs(role)[self.units])[:, :_WIDTH] ** 2
        )
        self._rest = case.initial.states[self.units]
        current = terminal_phasors(case)[1][self.units]
        self._inputs = np.column_stack(
            [self._rest[:, TURBINE], self._rest[:, EFD], np.abs(current), np.angle(current)]
        )
        self._staleness = np.zeros(self._inputs.shape)  # seconds since each input was last measured

    def begin(self, frame: Frame, belief: Gaussian | None) -> tuple[Gaussian, Observation]:
        self._dt = dt = self._known.elapsed(frame)
        self._known.hear(frame, dt)
        phasors, phasor_std = self._terminals.read(frame)
        std = self._setup.noise.deviation(frame.values)
        if belief is None:
            belief = self._first(phasors)
        input_std = self._read_inputs(
            np.hstack([frame.values[self._input_columns], phasors[:, IM:]]),
            np.hstack([std[self._input_columns], phasor_std[:, IM:]]),
            self.machines["omega0"] * (belief.mean[:, OMEGA] - 1) * dt,
        )
        # The inputs' noise, and any jump between the frames, enter through Q and R.
        size = self._inputs[:, _MAGNITUDE]
        current_variance = input_std[:, _MAGNITUDE] ** 2 + (size * input_std[:, _ANGLE]) ** 2
        jump = np.abs(size * np.exp(1j * self._turn) - self._before[:, _MAGNITUDE]) ** 2
        effect = (10 * priors.jump_std(self.machines, dt)[:, :_WIDTH]) ** 2
        variance = (
            self._drift * dt + effect * (current_variance + input_std[:, _TM] ** 2 + jump / 12)[:, None]
        )
        variance[:, 2] += (input_std[:, _FIELD] * dt / self.machines["Td10"]) ** 2
        self.process_noise = diagonal(self._tuning.variance(variance, dt * self._setup.rate) + 1e-20)
        with_field = np.column_stack([belief.mean, self._inputs[:, _FIELD]])
        self.speed_limit = priors.speed_limit(self.machines, with_field, dt)[:, :_WIDTH].copy()
        self._measured, noise = frame.values[self.columns], std[self.columns] ** 2
        self._measured[self._terminals.unloaded(phasors), 2:] = np.nan
        noise[:, 2:] += (self.machines["xd1"] * self.machines["xq1"] * current_variance / 2)[:, None]
        return belief, Observation(self._measured, noise)

    def _first(self, phasors: Array) -> Gaussian:
        voltage, current = (
            phasors[:, size] * np.exp(1j * phasors[:, angle]) for size, angle in ((VM, VA), (IM, IA))
        )
        seen = steady_state(self.machines, voltage, current)[0]
        mean = np.where(np.isfinite(seen), seen, self._rest)[:, :_WIDTH]
        return self._tuning.first(mean, priors.start_std(self.machines)[:, :_WIDTH])

    def _read_inputs(self, values: Array, std: Array, rotor_turn: Array) -> Array:
        """A missing input is held, the current in the rotor's frame, and grows less certain. Returns its error."""
        self._before, missing = self._inputs, np.isnan(values)
        self._turn = np.nan_to_num(wrap(values[:, _ANGLE] - self._before[:, _ANGLE] - rotor_turn))
        self._inputs = np.where(missing, self._before, values)
        self._inputs[:, _ANGLE] = self._before[:, _ANGLE] + rotor_turn + self._turn
        self._staleness = np.where(missing, self._staleness + self._dt, 0.0)
        doubt = np.minimum(self._staleness + 0.02, 0.5) * np.where(
            np.arange(4) == _ANGLE, 1.0, np.abs(self._before)
        )
        return np.where(missing, doubt, std)

    def predict(self, points: Array) -> Array:
        steps = steps_of(self._longest_step, self._dt)
        return _predict(
            self.machines, self._before, self._inputs, np.ascontiguousarray(points), self._dt, steps
        )

    def observe(self, points: Array) -> Array:
        values = _observe(self.machines, self._inputs, np.ascontiguousarray(points), ~self._angles[:, 3])
        return np.where(self._angles[:, None], unwrapped(values, self._measured), values)

    def estimate(self, belief: Gaussian) -> Estimate:
        return self._known.estimate(belief.mean, belief.std)
