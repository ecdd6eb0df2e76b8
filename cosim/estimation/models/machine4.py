"""The `machine4` model of Wang et al.: δ, ω, E'q and E'd, with Tm, Efd and the current as inputs."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.compile import compiled, inlined
from cosim.common.runge_kutta import steps_of
from cosim.common.types import Array
from cosim.devices import playback
from cosim.devices.library import library
from cosim.devices.playback import DRIVE, DURATION, HELD, Tables
from cosim.devices.roles import MACHINE, OMEGA0, SIZE
from cosim.devices.standard import FIELDS, MODELS, fastest_time_constant, steady_state
from cosim.errors import InputError, listing
from cosim.estimation.base import Estimate, Setup
from cosim.estimation.filters.base import Gaussian, Observation, diagonal
from cosim.estimation.models import priors
from cosim.estimation.models.base import Tuning
from cosim.estimation.models.known import Known
from cosim.estimation.models.slots import DELTA, EFD, NAMES, OMEGA, TURBINE
from cosim.estimation.models.terminals import IA, IM, VA, VM, Terminals, terminal_phasors, to_rotor, wrapped
from cosim.estimation.models.units import LONGEST_STEP
from cosim.pmu.channels import MACHINE_SIGNALS, wrap
from cosim.pmu.frames import Frame

_WIDTH = 4
_TM, _FIELD, _MAGNITUDE, _ANGLE = range(4)


@compiled
def _predict(tables: Tables, before: Array, after: Array, points: Array, dt: float, steps: int) -> Array:
    """Modified Euler (eq. 10-12), with the inputs on a straight line between the two frames."""
    out, count = points.copy(), points.shape[1]
    work, first, inputs = np.empty((tables.height, count)), np.empty((_WIDTH, count)), np.empty(4)
    for k in range(len(points)):
        playback.set_constants(tables, k, tables.constants[k], work, False)
        playback.load(tables, k, points[k], work, False)
        x, work[DURATION] = work[tables.units[k].delta :], dt / steps
        for stage in range(2 * steps):
            for j in range(4):
                inputs[j] = before[k, j] + (stage + 1) // 2 / steps * (after[k, j] - before[k, j])
            _apply(inputs, x[DELTA], work)
            playback.work_out(tables, k, work, False, playback.MOTION)
            for row in range(_WIDTH):
                change = work[tables.variables[k, tables.units[k].delta + row].rate]
                for p in range(count):
                    x[row, p] += (change[p] - first[row, p]) / 2 if stage % 2 else change[p]
                    first[row, p], out[k, p, row] = change[p], x[row, p]
    return out


@inlined
def _apply(inputs: Array, delta: Array, work: Array) -> None:
    for p in range(len(delta)):
        work[DRIVE, p], work[DRIVE + 1, p] = to_rotor(inputs[_MAGNITUDE], inputs[_ANGLE], delta[p])
        work[HELD, p], work[HELD + 1, p] = inputs[_FIELD], inputs[_TM]


@compiled
def _observe(tables: Tables, inputs: Array, points: Array, angles: Array, measured: Array) -> Array:
    """δ, ω, and the voltage in the form that it is measured in (eq. 4 and 8). `angles` end near the measured ones."""
    out, work = points.copy(), np.empty((tables.height, points.shape[1]))
    for k, unit in enumerate(tables.units):
        playback.set_constants(tables, k, tables.constants[k], work, False)
        playback.load(tables, k, points[k], work, False)
        _apply(inputs[k], work[unit.delta], work)
        playback.work_out(tables, k, work, False, playback.TERMINAL)
        for p in range(points.shape[1]):
            v_d, v_q = work[unit.v_d, p], work[unit.v_q, p]
            size, angle = math.sqrt(v_d * v_d + v_q * v_q), points[k, p, DELTA] - math.atan2(v_d, v_q)
            out[k, p, 2] = size if angles[k, 3] else size * math.cos(angle)
            out[k, p, 3] = angle if angles[k, 3] else size * math.sin(angle)
            for row in range(_WIDTH):
                if angles[k, row]:
                    near = out[k, 0, row] if p else measured[k, row]
                    near = near if math.isfinite(near) else 0.0
                    out[k, p, row] = near + wrapped(out[k, p, row] - near)
    return out


def _two_axis(machines: Array) -> Tables:
    """Of these standard records, whatever the machines' own models are."""
    kinds: playback.Kinds = {(library()[MODELS[MACHINE]],): np.arange(len(machines))}
    values = {name: machines[name] for name in FIELDS[MACHINE]}
    values |= {OMEGA0.name: machines["omega0"], SIZE.name: np.ones(len(machines))}
    constants = playback.constants_of(kinds, False, {f"{MACHINE}/{n}": v for n, v in values.items()}, {}, 0)
    tables = playback.tables_of(kinds, False, constants[:, 0])
    tables.variables["slot"] -= tables.units["delta"][:, None]
    return tables


class Machine4Model:
    disturbances = 0
    is_by_unit = True

    def __init__(self, setup: Setup) -> None:
        self._setup, self._terminals = setup, Terminals(setup, "machine4")
        self.units = self._terminals.units
        case = setup.case
        if models := dict.fromkeys(
            d.model for d in case.departures if d.role == MACHINE and d.generator in self.units
        ):
            setup.notes.append(f"this estimator works on a two-axis reduction of {listing(models)}.")
        self._known = Known(case, self.units, np.ones((len(self.units), _WIDTH), bool))
        self.machines = case.initial.machines[self.units]
        self._followed = b""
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
            [[f"{case.generators[unit]}.{s}" for s in NAMES[:_WIDTH]] for unit in self.units]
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
        if self._followed != self.machines.tobytes():  # a fault has changed them
            self._followed, self._tables = self.machines.tobytes(), _two_axis(self.machines)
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
            self._tables, self._before, self._inputs, np.ascontiguousarray(points), self._dt, steps
        )

    def observe(self, points: Array) -> Array:
        return _observe(
            self._tables, self._inputs, np.ascontiguousarray(points), self._angles, self._measured
        )

    def estimate(self, belief: Gaussian) -> Estimate:
        return self._known.estimate(belief.mean, belief.std)
